"""The arguments that every entry point shares, read and checked in one place."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from lmfit import Model, Parameters

from poissonfit.adapters.model_facts import required_variables, takes, unknown_keywords
from poissonfit.adapters.parameter_reader import check_given, read_parameters
from poissonfit.common import InputError, unknown_name
from poissonfit.data.attached import in_power_of, require_same_units, unit_of
from poissonfit.data.base import Data
from poissonfit.data.checks import warn_if_multiples
from poissonfit.data.kinds import as_data
from poissonfit.data.measurement import data_of
from poissonfit.models.template import TemplateModel
from poissonfit.prediction.parameters import ParameterTable
from poissonfit.problem.coordinates import from_coordinates
from poissonfit.problem.functions import read_function
from poissonfit.problem.problem import Problem
from poissonfit.problem.templates import finite_templates
from poissonfit.problem.together import Together
from poissonfit.problem.trial import tried
from poissonfit.problem.variables import (
    is_array,
    matched_axes,
    open_variables,
    originals,
    read_variables,
    with_captions_of,
)

# Arguments of lmfit's fit. The covariance is always computed and never scaled.
NOT_NEEDED = ("scale_covar", "calc_covar", "verbose", "coerce_farray")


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
    keywords = dict(keywords)
    keywords.pop("weights", None)
    nan_policy = nan_policy or getattr(model, "nan_policy", "raise")
    if nan_policy not in ("raise", "omit", "propagate"):
        raise unknown_name("nan_policy", nan_policy, ["raise", "omit", "propagate"])
    given_data, data = data, as_data(data, omit_nan=nan_policy == "omit")
    data = with_captions_of(keywords, data)
    if data.labels is not None and data.axes is None:
        keywords = keywords | from_coordinates(model, given_data, data, params, keywords)
    statistic = data.statistic(cost)
    axes = 0 if data.axes is None else len(data.axes)
    if 0 < axes < data.counts.ndim:
        raise InputError(
            f"edges: the counts have {data.counts.ndim} dimensions, but there are edges for "
            f"{axes}. Give edges for each axis, or fit the rows one by one with pf.fit_many."
        )

    plain_function = not isinstance(model, Model)
    if plain_function:
        model, params = read_function(model, params, keywords, data)
    elif is_array(params):
        params = _by_position(model, params)
    known = {*model.param_names, *[model.prefix + hint for hint in model.param_hints]}
    known.update(params if (is_by_name := isinstance(params, Mapping)) else ())
    added = data.added_parameters()
    if clash := [name for name in added if name in model.param_names and takes(model, name)]:
        raise InputError(
            f"response: {min(clash)!r} is also a parameter of the model, which is convolved. "
            "Remove it from the model, or choose another name."
        )
    known.update(added)
    starts = {name: value for name, value in keywords.items() if name in known}
    given = {name: value for name, value in keywords.items() if name not in known}
    variables, data = read_variables(given, data)
    unknown = unknown_keywords(model, variables)
    for name in NOT_NEEDED if unknown else ():
        if name in unknown:
            del variables[name], given[name], unknown[unknown.index(name)]
    if unknown:
        if unknown[0] in ("edges", "variances", "mask", "exposure", "response", "systematics"):
            raise InputError(
                f"{unknown[0]}: it belongs to the data. Pass pf.Histogram(counts, "
                f"{unknown[0]}=...)."
            )
        raise unknown_name("keyword", unknown[0], [*required_variables(model), *model.param_names])

    units = {name: unit for name, value in given.items() if (unit := unit_of(value)) is not None}
    table = _table(model, params, starts, data, units)
    if plain_function and model.param_hints:
        table = _within_annotations(table, model)
    if is_by_name and not isinstance(params, Parameters) and not spare_parameters:
        _refuse_misspelt(model, table, params.keys() - added.keys())
    # lmfit adds derived names to a model's own list as a side effect of make_params.
    required = [n for n in model.param_names if n in table.settings or takes(model, n)]
    table = check_given(table, dict.fromkeys([*required, *table.settings]))
    if plain_function and not table.settings:
        _refuse_array_of_starts(variables, data)
    axis_names = matched_axes(
        model, open_variables(model, table, variables, axes), data.axis_labels
    )
    for leaf in model.components:
        if isinstance(leaf, TemplateModel):
            shape = data_of(leaf.template)
            if data.axes and not (shape.axes or data.discrete) and shape.counts.size > 1:
                raise InputError(
                    "template: the data have edges and it has none. Pass "
                    "TemplateModel((counts, edges))."
                )
            require_same_units("edges", shape.units["edges"], data.units.get("edges"))
    if data.units.get("edges") is not None:
        units |= dict.fromkeys(axis_names[:1], data.units["edges"])
    warn_if_multiples(data.raw_counts(data.observed()))
    problem = Problem(
        model, data, statistic, table, variables, axis_names, None, units, originals(given)
    )
    if len(finite_templates(model)) > 1:
        Together().adding([problem])
    return tried(problem, given, is_plain=plain_function, has_spare=spare_parameters)


def _by_position(model: Model, starts: Any) -> dict[str, Any]:
    table = read_parameters(model, None, {})
    if len(starts) != len(table.free):
        raise InputError(
            f"params: got {len(starts)} start values for {', '.join(table.free)}. Pass one for "
            "each, or give them by name."
        )
    return dict(zip(table.free, starts, strict=True))


def _table(
    model: Model, params: Any, starts: Mapping[str, Any], data: Data, units: Mapping[str, Any]
) -> ParameterTable:
    known = [unit for unit in (*units.values(), data.units.get("edges")) if unit is not None]
    if known and all(unit == known[0] for unit in known) and data.units.get("exposure") is None:
        starts = _in_units(starts, known[0])
        if isinstance(params, Mapping) and not isinstance(params, Parameters):
            params = _in_units(params, known[0])
    return read_parameters(model, params, starts, data.added_parameters())


def _in_units(starts: Mapping[str, Any], unit: Any) -> dict[str, Any]:
    """Convert quantities to the one unit of the variables, or to a power of it."""
    return {
        name: _in_units(given, unit)
        if isinstance(given, Mapping) and name != "user_data"
        else given
        if name == "user_data"
        else in_power_of(given, unit)
        for name, given in starts.items()
    }


def _refuse_array_of_starts(variables: Mapping[str, Any], data: Data) -> None:
    for name, value in variables.items():
        if (
            isinstance(value, np.ndarray)
            and value.ndim == 1
            and len(value) not in data.counts.shape
        ):
            raise InputError(
                f"{name}: an array is taken as an independent variable, which leaves nothing to "
                "fit. Give the function one argument for each parameter, as in f(x, a, b)."
            )


def _within_annotations(table: ParameterTable, model: Model) -> ParameterTable:
    settings = dict(table.settings)
    for name, hint in model.param_hints.items():
        if name in settings:
            s = settings[name]
            settings[name] = s._replace(min=max(s.min, hint["min"]), max=min(s.max, hint["max"]))
    return ParameterTable(settings, table.symbols)


def _refuse_misspelt(model: Model, table: ParameterTable, params: Iterable[str]) -> None:
    for name in unknown_keywords(model, params):
        if name in table.settings and name not in table.needed_for(table.derived):
            raise unknown_name("params", name, model.param_names)
