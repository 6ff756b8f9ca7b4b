"""The arguments that every entry point shares, read and checked in one place."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from lmfit import Model, Parameter, Parameters

from poissonfit.adapters.model_reader import LmfitFunction, as_model, required_variables
from poissonfit.adapters.parameter_reader import check_start, read_parameters
from poissonfit.common import Array, InputError, unknown_name
from poissonfit.data.base import Data
from poissonfit.data.convert import as_data
from poissonfit.objective.counts import CountTerm
from poissonfit.prediction.choose import predict
from poissonfit.prediction.curve import Curve
from poissonfit.prediction.parameters import ParameterTable
from poissonfit.prediction.sampling import Bins
from poissonfit.statistics.base import Statistic
from poissonfit.statistics.names import statistic_for


@dataclass(frozen=True)
class Problem:
    """A model, its data, a statistic and the parameters' settings."""

    model: Model
    data: Data
    statistic: Statistic
    table: ParameterTable
    variables: dict[str, Any]
    axis_names: list[str]

    def replace(self, **changes: Any) -> Problem:
        return dataclasses.replace(self, **changes)

    def function(self) -> LmfitFunction:
        return LmfitFunction(self.model, self.table.settings, [*self.variables, *self.axis_names])

    def curve(self, names: list[str]) -> Curve:
        return Curve(self.function(), self.table, names, self.variables, self.axis_names)

    def needed(self) -> list[str]:
        """Return the parameters that the model depends on and that are not derived."""
        needed = set(self.table.needed_for(self.function().parameter_names))
        return [n for n, s in self.table.settings.items() if n in needed and s.expr is None]

    def term(self, names: list[str], start: Array | None = None) -> CountTerm:
        """Return the cost as a function of `names`, with the other parameters as they are set."""
        start = self.table.start(names) if start is None else start
        with np.errstate(all="ignore"):
            prediction = predict(self.curve(names), Bins(self.data), start)
        return CountTerm(self.data, self.statistic, prediction)

    def expected(self, values: Mapping[str, float]) -> Array:
        """Return the expected counts in every bin, masked ones too, in the shape of the counts."""
        start = np.array(list(values.values()), dtype=float)[:, None]
        with np.errstate(all="ignore"):
            prediction = predict(self.curve(list(values)), Bins(self.data, masked_too=True), start)
            return prediction.expected(start)[0].reshape(self.data.counts.shape)


def read_problem(
    model: Any,
    data: Any,
    params: Any,
    cost: Any,
    keywords: Mapping[str, Any],
    nan_policy: str | None = None,
    *,
    spare_parameters: bool = False,
) -> Problem:
    """Check and copy a user's arguments. `spare_parameters` may belong to other costs of a sum."""
    if keywords.get("weights") is not None:
        raise InputError(
            "weights: a count cost sets its own weights from the counts. Remove weights=; to leave "
            "bins out, use pf.Histogram(counts, mask=...)."
        )
    keywords = {name: value for name, value in keywords.items() if name != "weights"}
    nan_policy = nan_policy or getattr(model, "nan_policy", "raise")
    if nan_policy not in ("raise", "omit", "propagate"):
        raise unknown_name("nan_policy", nan_policy, ["raise", "omit", "propagate"])
    data = as_data(data, omit_nan=nan_policy == "omit")
    statistic = statistic_for(data, cost)
    axes = 0 if data._axes is None else len(data._axes)
    if 0 < axes < data.counts.ndim:
        raise InputError(
            f"edges: the counts have {data.counts.ndim} dimensions, but there are edges for {axes}. "
            "Give edges for each axis, or fit the rows one by one with pf.fit_many."
        )

    plain_function = not isinstance(model, Model)
    if plain_function:
        arrays = [name for name, value in keywords.items() if is_array(value)]
        valued = {*keywords, *(params if isinstance(params, Mapping) else ())} - set(arrays)
        model = as_model(model, valued, arrays, axes)
    known = {*model.param_names, *(model.prefix + hint for hint in model.param_hints)}
    known.update(params if isinstance(params, Mapping) else ())
    starts = {name: value for name, value in keywords.items() if name in known}
    variables = {name: copied(value) for name, value in keywords.items() if name not in known}
    if unknown := unknown_keywords(model, variables):
        raise unknown_name("keyword", unknown[0], [*required_variables(model), *model.param_names])

    table = read_parameters(model, params, starts)
    if plain_function:
        table = _within_annotations(table, model)
    if isinstance(params, Mapping) and not isinstance(params, Parameters) and not spare_parameters:
        _refuse_misspelt(model, table, params)
    # lmfit adds derived names to a model's own list as a side effect of make_params.
    required = [n for n in model.param_names if n in table.settings or _takes(model, n)]
    check_start(table, dict.fromkeys([*required, *table.settings]))
    return Problem(
        model, data, statistic, table, variables, _axis_names(model, table, variables, axes)
    )


def unknown_keywords(model: Model, names: Mapping[str, Any]) -> list[str]:
    """Return the keywords that no component of the model takes."""
    return [name for name in names if not _takes(model, name)]


def _takes(model: Model, name: str) -> bool:
    return any(
        leaf._strip_prefix(name) in leaf._func_allargs
        or (leaf._func_haskeywords and not hasattr(leaf, "expr"))
        for leaf in model.components
    )


def is_array(value: Any) -> bool:
    return not isinstance(value, Mapping | Parameter) and (
        isinstance(value, list | tuple) or np.ndim(value) > 0
    )


def copied(value: Any) -> Any:
    """Copy a numeric array as float64, as lmfit converts it; leave anything else alone."""
    if not is_array(value):
        return value
    try:
        array = np.asarray(value)
    except ValueError:  # a tuple of arrays of several shapes
        return tuple(copied(item) for item in value)
    return array.astype(np.float64) if array.dtype.kind in "iuf" else array.copy()


def _within_annotations(table: ParameterTable, model: Model) -> ParameterTable:
    settings = dict(table.settings)
    for name, hint in model.param_hints.items():
        if name in settings:
            s = settings[name]
            settings[name] = s._replace(min=max(s.min, hint["min"]), max=min(s.max, hint["max"]))
    return ParameterTable(settings, table.symbols)


def _refuse_misspelt(model: Model, table: ParameterTable, params: Mapping[str, Any]) -> None:
    used = table.needed_for(table.derived)
    for name in params:
        if name in table.settings and name not in used and not _takes(model, name):
            raise unknown_name("params", name, model.param_names)


def _axis_names(
    model: Model, table: ParameterTable, variables: Mapping[str, Any], axes: int
) -> list[str]:
    """Return the independent variables that take their values from the histogram's axes."""
    missing = [
        n for n in required_variables(model) if n not in variables and n not in table.settings
    ]
    if not axes and missing:
        raise InputError(
            f"{missing[0]}: the model needs this independent variable. Pass {missing[0]}=, or "
            "give the bin edges with pf.Histogram(counts, edges)."
        )
    if axes and not missing:
        raise InputError(
            f"{next(iter(variables), 'model')}: the histogram's edges already say where the model "
            "is evaluated, and the model needs an independent variable left open for them. Leave "
            "this one out to integrate over the bins, or pass the bare counts with it."
        )
    if axes and len(missing) not in (1, axes):
        raise InputError(
            f"model: the histogram has {axes} dimension(s), but the independent variables without "
            f"values are {missing}. Pass those that are not axes as keywords."
        )
    return missing
