"""The arguments that every entry point shares, read and checked in one place."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from lmfit import Model, Parameter, Parameters

from poissonfit.adapters.model_facts import required_variables, takes, unknown_keywords
from poissonfit.adapters.model_reader import as_model
from poissonfit.adapters.parameter_reader import check_start, read_parameters, with_any_start
from poissonfit.common import InputError, unknown_name
from poissonfit.data.kinds import as_data
from poissonfit.prediction.parameters import ParameterTable
from poissonfit.problem.problem import Problem


@dataclass(frozen=True)
class AsGiven:
    """An independent variable that is not to be converted to float64."""

    value: Any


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
    statistic = data.statistic(cost)
    axes = 0 if data.axes is None else len(data.axes)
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
    added = data.added_parameters()
    if clash := added.keys() & {n for n in model.param_names if takes(model, n)}:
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
    required = [n for n in model.param_names if n in table.settings or takes(model, n)]
    check_start(table, dict.fromkeys([*required, *table.settings]))
    axis_names = _axis_names(model, table, variables, axes)
    if sorted(data.axis_labels) == sorted(axis_names):  # named axes are matched by name
        axis_names = list(data.axis_labels)
    return Problem(model, data, statistic, table, variables, axis_names)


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
        if name in table.settings and name not in used and not takes(model, name):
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
