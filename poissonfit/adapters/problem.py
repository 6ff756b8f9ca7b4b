"""The arguments that every entry point shares, read and checked in one place."""

from __future__ import annotations

import copy
import dataclasses
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from lmfit import Model, Parameter, Parameters

from poissonfit.adapters.model_reader import LmfitFunction, as_model, required_variables
from poissonfit.adapters.parameter_reader import check_start, read_parameters, with_any_start
from poissonfit.adapters.renaming import Renamed, renamed_table
from poissonfit.adapters.templates import template_variance
from poissonfit.common import Array, InputError, unknown_name
from poissonfit.data.base import Data
from poissonfit.data.convert import as_data
from poissonfit.data.histogram import Histogram
from poissonfit.data.response import Convolution
from poissonfit.objective.counts import CountTerm
from poissonfit.objective.templates import TemplateTerm
from poissonfit.prediction.choose import predict
from poissonfit.prediction.curve import Curve, ModelFunction
from poissonfit.prediction.parameters import ParameterTable
from poissonfit.statistics.base import Statistic
from poissonfit.statistics.names import statistic_for


@dataclass(frozen=True)
class AsGiven:
    """An independent variable that is not to be converted to float64."""

    value: Any


@dataclass(frozen=True)
class Problem:
    """A model, its data, a statistic and the parameters' settings."""

    model: Model
    data: Data
    statistic: Statistic
    table: ParameterTable
    variables: dict[str, Any]
    axis_names: list[str]
    # The table's name for each parameter that the model may take. None means all, as they are.
    aliases: dict[str, str] | None = None

    def replace(self, **changes: Any) -> Problem:
        return dataclasses.replace(self, **changes)

    def own_names(self) -> dict[str, str]:
        return self.aliases or {name: name for name in self.table.settings}

    def within(self, table: ParameterTable) -> Problem:
        """Return the problem as part of a sum, where the model must not pick up others' names."""
        return self.replace(
            table=table, aliases={o: n for o, n in self.own_names().items() if n in table.settings}
        )

    def renamed(self, changes: Mapping[str, str]) -> Problem:
        table = renamed_table(self.table, self.inputs(), changes)
        aliases = {own: changes.get(name, name) for own, name in self.own_names().items()}
        return self.replace(aliases=aliases).within(table)

    def _bound(self, function: ModelFunction) -> ModelFunction:
        return function if self.aliases is None else Renamed(function, self.aliases)

    def function(self) -> ModelFunction:
        variables = [*self.variables, *self.axis_names]
        return self._bound(
            LmfitFunction(self.model, self.aliases or self.table.settings, variables)
        )

    def curve(self, names: list[str]) -> Curve:
        return Curve(self.function(), self.table, names, self.variables, self.axis_names)

    def _data(self) -> Data:
        """Return the data, with the parameters of a convolution under the table's names."""
        response = self.data.response
        if self.aliases is None or not isinstance(response, Convolution):
            return self.data
        data, arguments = copy.copy(self.data), response._arguments()
        arguments.update(
            {a: self.aliases.get(getattr(response, a)) for a in ("shift", "background")}
        )
        data.response = Convolution(**arguments)
        return data

    def inputs(self) -> list[str]:
        """Return the parameters that the model and the response take."""
        return [*self.function().parameter_names, *_response_defaults(self._data())]

    def needed(self) -> list[str]:
        """Return the parameters that the cost depends on and that are not derived."""
        needed = set(self.table.needed_for(self.inputs()))
        return [n for n, s in self.table.settings.items() if n in needed and s.expr is None]

    def term(self, names: list[str], start: Array | None = None) -> CountTerm:
        """Return the cost as a function of `names`, with the other parameters as they are set."""
        start = self.table.start(names) if start is None else start
        variance = template_variance(self.model, self.data, self.statistic)
        with np.errstate(all="ignore"):
            prediction = predict(self.curve(names), self._data(), start)
            if variance is None:
                return CountTerm(self.data, self.statistic, prediction)
            curve = Curve(self._bound(variance), self.table, names, {}, [])
            bins = Histogram(np.zeros(self.data.counts.shape), mask=self.data._fitted())
            return TemplateTerm(self.data, self.statistic, prediction, predict(curve, bins, start))

    def expected(self, values: Mapping[str, float]) -> Array:
        """Return the expected counts in every bin, masked ones too, in the shape of the counts."""
        start = np.array(list(values.values()), dtype=float).reshape(-1, 1)
        with np.errstate(all="ignore"):
            prediction = predict(self.curve(list(values)), self._data(), start, masked_too=True)
            return self.data._visible(prediction.expected(start)[0].reshape(self.data.counts.shape))


def _response_defaults(data: Data) -> dict[str, dict[str, float]]:
    return data.response._defaults() if isinstance(data.response, Convolution) else {}


def refuse_systematics(problem: Problem, where: str) -> None:
    if problem.data.systematics is not None:
        raise InputError(
            f"systematics: {where} would ignore them. Use pf.fit or pf.minimize with method='iwls'."
        )


def read_problem(
    model: Any,
    data: Any,
    params: Any,
    cost: Any,
    keywords: Mapping[str, Any],
    nan_policy: str | None = None,
    *,
    spare_parameters: bool = False,
    needs_start: bool = True,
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
            f"edges: the counts have {data.counts.ndim} dimensions, but there are edges for "
            f"{axes}. Give edges for each axis, or fit the rows one by one with pf.fit_many."
        )

    plain_function = not isinstance(model, Model)
    if plain_function:
        arrays = [name for name, value in keywords.items() if is_array(value)]
        valued = {*keywords, *(params if isinstance(params, Mapping) else ())} - set(arrays)
        model = as_model(model, valued, arrays, axes)
    known = {*model.param_names, *(model.prefix + hint for hint in model.param_hints)}
    known.update(params if isinstance(params, Mapping) else ())
    added = _response_defaults(data)
    if clash := added.keys() & {n for n in model.param_names if _takes(model, n)}:
        raise InputError(
            f"response: {min(clash)!r} is also a parameter of the model, which is convolved. "
            "Remove it from the model, or choose another name."
        )
    known.update(added)
    starts = {name: value for name, value in keywords.items() if name in known}
    variables = {name: copied(value) for name, value in keywords.items() if name not in known}
    if unknown := unknown_keywords(model, variables):
        if unknown[0] in ("edges", "variances", "mask", "exposure", "response", "systematics"):
            raise InputError(
                f"{unknown[0]}: it belongs to the data. Pass pf.Histogram(counts, "
                f"{unknown[0]}=...)."
            )
        raise unknown_name("keyword", unknown[0], [*required_variables(model), *model.param_names])

    table = read_parameters(model, params, starts, added)
    if plain_function:
        table = _within_annotations(table, model)
    if isinstance(params, Mapping) and not isinstance(params, Parameters) and not spare_parameters:
        _refuse_misspelt(model, table, params.keys() - added.keys())
    if not needs_start:
        table = with_any_start(table, model.param_names)
    # lmfit adds derived names to a model's own list as a side effect of make_params.
    required = [n for n in model.param_names if n in table.settings or _takes(model, n)]
    check_start(table, dict.fromkeys([*required, *table.settings]))
    axis_names = _axis_names(model, table, variables, axes)
    if sorted(data._axis_labels) == sorted(axis_names):  # named axes are matched by name
        axis_names = list(data._axis_labels)
    return Problem(model, data, statistic, table, variables, axis_names)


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
    if isinstance(value, AsGiven):
        return value.value.copy() if isinstance(value.value, np.ndarray) else value.value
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


def _refuse_misspelt(model: Model, table: ParameterTable, params: Iterable[str]) -> None:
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
