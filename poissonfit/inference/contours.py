"""Profiles in the forms that lmfit gives: all parameters along one, and a grid of two."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy.special import erf

from poissonfit.common import Array, InputError, unknown_name
from poissonfit.inference.covariance import Estimate
from poissonfit.inference.intervals import first_scale, require_likelihood
from poissonfit.inference.profile import held_minimum, lowest_cost
from poissonfit.inference.sandwich import error_factors, warn_if_uncorrected
from poissonfit.inference.scan import scan
from poissonfit.objective.objective import Objective
from poissonfit.objective.term import FIRST_ROW

_MOST_GRID_POINTS = 1_000_000


def traces(
    objective: Objective, estimate: Estimate, ends: Mapping[str, Sequence[tuple[float, float]]]
) -> dict[str, dict[str, Array]]:
    """Return all parameters along each profile, as ``conf_interval(trace=True)`` does."""
    every = list(objective.table.settings)
    result = {}
    for name, pairs in ends.items():
        finite = [value for _, value in pairs if np.isfinite(value)]
        found = scan(objective, estimate, name, np.linspace(min(finite), max(finite), 25))
        with np.errstate(all="ignore"):
            values = objective.table.compute(every, objective.names, found.values)
            factor = error_factors(objective, estimate.values, FIRST_ROW, [name])[0, 0]
        rise = np.maximum(found.cost - estimate.cost[0], 0.0) / factor**2
        result[name] = dict(zip(every, values, strict=True)) | {"prob": erf(np.sqrt(rise / 2))}
    return result


def grid(
    objective: Objective,
    estimate: Estimate,
    names: tuple[str, str],
    sizes: tuple[int, int],
    limits: Any,
    nsigma: float,
) -> tuple[Array, Array, Array]:
    """Return two axes, and the cost minimised over the other parameters at each pair of values."""
    require_likelihood(objective)
    for name in names:
        if name not in objective.names:
            raise unknown_name("x_name, y_name", name, objective.names)
    warn_if_uncorrected(objective, estimate.values, "contours")
    if names[0] == names[1]:
        raise InputError("y_name: it is the same as x_name. Name two parameters.")
    if min(sizes) < 1 or sizes[0] * sizes[1] > _MOST_GRID_POINTS:
        raise InputError(
            f"nx, ny: got {sizes}. The grid may have 1 to {_MOST_GRID_POINTS:,} points."
        )
    place = [objective.names.index(name) for name in names]
    with np.errstate(all="ignore"):
        if limits is None:
            centre, reach = estimate.values[place], nsigma * first_scale(estimate)[place]
            limits = np.clip(
                centre + reach * [1, -1], objective.lower[place], objective.upper[place]
            )
        x, y = (
            np.linspace(low, high, size) for (high, low), size in zip(limits, sizes, strict=True)
        )
        start = estimate.values.repeat(x.size * y.size, axis=1)
        start[place] = np.reshape(np.meshgrid(x, y), (2, -1))
        held = np.zeros(start.shape, dtype=bool)
        held[place] = True
        cost = lowest_cost(
            held_minimum(objective, start, np.zeros(start.shape[1], dtype=int), held)
        )[0]
    cost[((start < objective.lower) | (start > objective.upper)).any(axis=0)] = np.inf
    return x, y, cost.reshape(y.size, x.size)
