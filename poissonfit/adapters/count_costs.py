"""iminuit's own costs for counts, as one of our models and one of our kinds of data."""

from __future__ import annotations

import copy
import functools
import operator
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from lmfit import Model

from poissonfit.adapters.calls import Call
from poissonfit.adapters.marks import CUMULATIVE, SHAPE_ONLY
from poissonfit.common import Array
from poissonfit.data.base import Data
from poissonfit.data.checks import shown_edges
from poissonfit.data.counts import Counts
from poissonfit.data.events import EventList
from poissonfit.data.histogram import Histogram
from poissonfit.models.template import TemplateModel


class Translated(NamedTuple):
    """The model's parameters are in the order of the cost's. Without `variables`, x is open."""

    model: Model
    data: Data
    variables: dict[str, Any]


def translated(cost: Any) -> Translated | None:
    """Return the same likelihood, if we have it. A subclass may compute something else."""
    import iminuit.cost as known

    kind = type(cost)
    if kind in (known.UnbinnedNLL, known.ExtendedUnbinnedNLL):
        is_shape = kind is known.UnbinnedNLL
        call = _call(cost, 0, cost.npar, returns="normalised" if is_shape else "pair")
        call.is_log = bool(cost._log)
        model = call.model()
        setattr(model, SHAPE_ONLY, is_shape)
        return Translated(model, EventList(cost._masked, None, None), {})
    if kind in (known.BinnedNLL, known.ExtendedBinnedNLL):
        return _binned(cost, is_shape=kind is known.BinnedNLL)
    if kind is known.Template and cost._impl is known.template_chi2_da:
        return _templates(cost)
    return None


@dataclass
class _Gathered:
    """A model f(x, par), called with single parameters."""

    function: Any

    def __call__(self, x: Any, *values: Any) -> Any:
        return self.function(x, np.array(values))


def with_numbered_parameters(cost: Any, count: int) -> Any:
    """Name the parameters of a cost of f(x, par) or f(x, *par) as Minuit does. Return any other."""
    if not hasattr(cost, "_model") or cost.npar > 1 or cost.npar == count:
        return cost
    other = copy.copy(cost)
    other._parameters = dict.fromkeys(f"x{k}" for k in range(count))
    other._model, other._model_grad = _Gathered(cost._model) if cost.npar else cost._model, None
    if hasattr(cost, "_pred_impl"):
        other._pred_impl = getattr(other, cost._pred_impl.__name__)
    return other


def function_in(cost: Any, number: int) -> Any:
    """Return a cost's model; of a Template, that of one component."""
    model = cost._model_data[number][0] if hasattr(cost, "_model_data") else cost._model
    return model.function if isinstance(model, _Gathered) else model


def _call(cost: Any, number: int, size: int, **convention: Any) -> Call:
    names, origin = [f"p{k}" for k in range(size)], [type(cost).__name__, number]
    positional = (
        ["x", names] if isinstance(getattr(cost, "_model", 0), _Gathered) else ["x", *names]
    )
    return Call(function_in(cost, number), positional, [], ["x"], origin=origin, **convention)


def _axes(cost: Any) -> list[Array]:
    return list(cost.xe) if isinstance(cost.xe, tuple) else [cost.xe]


def _facts(cost: Any) -> dict[str, Any]:
    counts, variances = np.array(cost.data), None
    if counts.ndim > len(_axes(cost)):
        counts, variances = np.moveaxis(counts, -1, 0)
    mask = np.zeros(counts.shape, dtype=bool)
    mask[... if cost.mask is None else cost.mask] = True
    return {"counts": counts, "variances": variances, "mask": mask, "weighting": "per_bin"}


def _binned(cost: Any, *, is_shape: bool) -> Translated:
    facts, axes, way = _facts(cost), _axes(cost), cost._pred_impl.__name__
    if way == "_pred_approximate":
        facts["discrete"] = "centres"
    # BinnedNLL trusts its model to be normalised, unless it has a mask.
    is_trusted = is_shape and cost.mask is None
    if is_trusted and facts["variances"] is not None:  # and is then a Poisson likelihood
        facts["exposure"] = facts["counts"].sum()
        is_shape = is_trusted = False
    model = _call(cost, 0, cost.npar, returns="normalised" if is_trusted else "values").model()
    setattr(model, CUMULATIVE, way == "_pred_cdf")
    setattr(model, SHAPE_ONLY, is_shape)
    return Translated(model, Counts(edges=axes, **facts), {})


def _templates(cost: Any) -> Translated:
    facts, axes = _facts(cost), _axes(cost)
    if all(isinstance(shape, np.ndarray) for shape, _ in cost._model_data):
        facts["mask"] &= sum(shape for shape, _ in cost._model_data) > 0  # as iminuit does
    centres = [(own[1:] + own[:-1]) / 2 for own in map(shown_edges, axes)]
    x = centres[0] if len(axes) == 1 else np.array(np.meshgrid(*centres, indexing="ij"))
    model = functools.reduce(operator.add, _components(cost, axes))
    return Translated(model, Counts(**facts), {"x": x})


def _components(cost: Any, axes: list[Array]) -> Iterator[Model]:
    for number, (first, second) in enumerate(cost._model_data):
        if isinstance(first, np.ndarray):
            scale = first.sum() / second.sum()  # which gives raw counts back
            template = Histogram(first * scale, variances=second * scale**2)
            yield TemplateModel(template, finite_statistics=True, prefix=f"x{number}_")
        else:
            yield _call(cost, number, second, edges=axes).model(f"x{number}_")
