"""Independent variables: copied, put in the order of the counts, and matched with the axes."""

import copy
import inspect
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from lmfit import Model, Parameter
from lmfit.models import ConstantModel

from poissonfit.adapters.model_facts import required_variables
from poissonfit.common import Array, InputError, warn
from poissonfit.data.attached import Labels, aligned, gaps, is_rearranged, labels_of, without_unit
from poissonfit.data.base import Data
from poissonfit.data.captions import caption_of
from poissonfit.data.measurement import data_of
from poissonfit.models.template import TemplateModel
from poissonfit.prediction.parameters import ParameterTable
from poissonfit.problem.problem import Problem

_VARIABLE = "variable "  # ahead of its name, among the arguments that hide bins


@dataclass(frozen=True)
class AsGiven:
    """An independent variable that is not to be converted to float64."""

    value: Any


def is_array(value: Any) -> bool:
    if type(value) is np.ndarray:
        return value.ndim > 0
    return not isinstance(value, Mapping | Parameter) and (
        isinstance(value, list | tuple) or np.ndim(value) > 0
    )


def is_variable(model: Any, name: str, value: Any, data: Data) -> bool:
    """An array of one, such as ``x[[y.argmax()]]``, is a start value unless it fills the bins."""
    if not is_array(value):
        return False
    is_single = (
        np.shape(value) == (1,)
        if not isinstance(value, list | tuple)
        else len(value) == 1 and not is_array(value[0])
    )
    if not is_single or data.model_bins == 1 or not callable(model):
        return True
    return name == first_argument(model)


def first_argument(function: Any) -> str | None:
    try:
        return next(iter(inspect.signature(function).parameters), None)
    except ValueError:  # it is compiled
        return "x"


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


def read_variables(given: Mapping[str, Any], data: Data) -> tuple[dict[str, Any], Data]:
    """Return copies that are aligned with the counts, and the data less the bins that they mask."""
    variables, shape, missing = {}, data.counts.shape, {}
    is_per_bin = data.response is None or data.convolution is not None
    labels = data.labels if is_per_bin else None
    for name, value in given.items():
        own = value.value if isinstance(value, AsGiven) else value
        if type(own) is np.ndarray or not is_array(own):
            variables[name] = copied(value)
            continue
        if (hidden := gaps(own)) is not None:
            missing[f"{_VARIABLE}{name}"] = _masked_bins(name, hidden, data)
        ordered = _in_order(without_unit(own, name) if value is own else own, labels, name, shape)
        if labels is None and getattr(ordered, "shape", ()) == shape and is_per_bin:
            labels = labels_of(own)  # the others follow the first that has an index
        variables[name] = copied(ordered if value is own else AsGiven(ordered))
    missing |= {name: bins for name, bins in data.missing.items() if not name.startswith(_VARIABLE)}
    return variables, data.with_missing(missing)


def with_captions_of(keywords: Mapping[str, Any], data: Data) -> Data:
    """A variable that is given anew brings its own caption, or none."""
    own = {
        name: caption_of(value)
        for name, value in keywords.items()
        if name in data.captions or not isinstance(value, float | int | dict | Parameter)
        if not isinstance(value, AsGiven)
    }
    return data.with_captions(own)


def originals(given: Mapping[str, Any]) -> dict[str, Any]:
    """Return copies of the variables whose index or mask would apply to other counts too."""
    return {
        name: copy.deepcopy(value)
        for name, value in given.items()
        if labels_of(value) is not None or gaps(value) is not None
    }


def kept_variables(old: Problem, current: Mapping[str, Any], data: Data) -> dict[str, Any]:
    """Return the variables of an earlier problem, as arguments for other `data`."""
    kept, before, now = {}, old.data.labels, data.labels
    for name, value in current.items():
        if name in old.originals and value is old.variables[name]:
            kept[name] = old.originals[name]
            continue
        is_per_bin = isinstance(value, np.ndarray) and value.shape == old.data.counts.shape
        if is_per_bin and before and now and data.response is None and is_rearranged(now, before):
            value = aligned(value, now, name, before)
        kept[name] = AsGiven(value)
    return kept


def _in_order(value: Any, labels: Labels | None, name: str, shape: tuple[int, ...]) -> Any:
    """A table that is shorter than the counts is no variable of the bins, whatever its index."""
    if (own := labels_of(value)) is None:
        return value
    is_per_bin = own.names is not None or (
        value.ndim == len(shape) and value.size >= math.prod(shape)
    )
    return aligned(value, labels, name) if is_per_bin else value


def _masked_bins(name: str, hidden: Array, data: Data) -> Array:
    shape = data.counts.shape
    if hidden.shape[1:] == shape and hidden.ndim > len(shape):  # a row for each coordinate
        hidden = np.logical_or.reduce(hidden)
    is_per_bin = hidden.ndim == len(shape) and all(
        n in (1, m) for n, m in zip(hidden.shape, shape, strict=True)
    )
    if data.response is not None or data.events is not None or not is_per_bin:
        raise InputError(
            f"{name}: some entries are masked, but they do not belong to single measured bins. "
            "Fill them in, and leave bins out with pf.Histogram(counts, mask=...)."
        )
    return np.broadcast_to(hidden, shape)


def open_variables(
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


def matched_axes(model: Model, names: list[str], labels: Sequence[str]) -> list[str]:
    """Return which of the open variables `names` each axis gives. Named axes go by name."""
    if len(names) < 2:
        return names
    orders = []
    for leaf in model.components:
        if isinstance(leaf, TemplateModel):  # whose axes are in the order of its variables
            own, variables = data_of(leaf.template).axis_labels, list(leaf.independent_vars)
            is_named = sorted(own) == sorted(labels) and len(set(own)) == len(names)
            orders.append(
                [variables[own.index(label)] for label in labels] if is_named else variables
            )
        elif sorted(labels) == sorted(names) and not isinstance(leaf, ConstantModel):
            orders.append(list(labels))
    orders = [order for order in orders if sorted(order) == sorted(names)]
    if any(order != orders[0] for order in orders):
        raise InputError(
            "data: the model's components disagree on the order of its axes. Give the data and "
            "every template the same names for their axes, in the same order."
        )
    if not orders and (
        moved := [a for a, b in zip(labels, names, strict=False) if a != b and a in names]
    ):
        warn(
            f"data: its axes {list(labels)} are taken in order as the model's {names}, so axis "
            f"{moved[0]!r} is not the variable of that name. To match by name, name all alike."
        )
    return orders[0] if orders else names
