"""A profile on a grid of values."""

import numpy as np
from scipy.optimize import minimize

from poissonfit.common import Array, every
from poissonfit.inference.covariance import Estimate
from poissonfit.inference.derived import TINY, gradients
from poissonfit.inference.profile import DerivedProfile, FreeProfile, ProfilePoint
from poissonfit.objective.objective import Objective
from poissonfit.solvers.linear_algebra import diagonal

_BETTER = 1e-3  # in cost, by which a point from another start must win
_REACHED = 1e-4  # of the distance to a target
_ON_TARGET = 1e-4  # standard errors, from which the rest is extrapolated
_MOST_AIMS = 6


def scan(objective: Objective, estimate: Estimate, name: str, targets: Array) -> ProfilePoint:
    """Return the profile of one fit at `targets`, which must be sorted."""
    count = len(targets)
    rows, paths = np.zeros(count, dtype=int), np.arange(count)
    with np.errstate(all="ignore"):
        origin = objective.table.compute([name], objective.names, estimate.values)[0]
        profile = _profile(objective, name, rows, origin.repeat(count))
        found = profile.at(paths, targets, estimate.values.repeat(count, axis=1))
        # A far point may settle on a worse branch than its neighbour toward the minimum leads to.
        neighbour = np.clip(paths + np.where(targets < origin, 1, -1), 0, count - 1)
        again = profile.at(paths, targets, found.values[:, neighbour])
    better = np.flatnonzero(again.cost < found.cost - _BETTER)
    found.put(better, again.take(better))
    return found


def profile_at(
    objective: Objective, best: Array, rows: Array, name: str, targets: Array, start: Array
) -> ProfilePoint:
    """Return the profile of each of many fits, whose minima are `best`, at its own target."""
    paths = np.arange(len(rows))
    if name in objective.names:
        return _profile(objective, name, rows, targets).at(paths, targets, start)
    # The spring's stiffness follows the quantity's error near the target: the best fit may be at
    # an infinite value of it.
    errors = np.sqrt(2 / diagonal(objective.expand(start, rows, rows < 0).hessian))
    errors = np.where(np.isfinite(errors), errors, 0.0)
    slopes = gradients(objective, [name], start, errors + TINY)[1][0]
    scale = np.sqrt(np.nansum((slopes * errors) ** 2, axis=0))
    scale = np.where(
        scale > 0,
        scale,
        np.abs(targets - objective.table.compute([name], objective.names, best)[0]),
    )
    aims = targets
    for _ in range(_MOST_AIMS):  # it stops short, so aim further by as much
        found = DerivedProfile(objective, name, rows, aims - scale).at(paths, aims, start)
        short = np.nan_to_num(targets - found.quantity)
        if every(np.abs(short) <= _ON_TARGET * scale):
            break
        aims, start = aims + short, found.values
    found.cost = found.cost + np.where(short != 0, found.slope * short, 0.0)
    return found


def _profile(
    objective: Objective, name: str, rows: Array, origins: Array
) -> FreeProfile | DerivedProfile:
    if name in objective.names:
        return FreeProfile(objective, np.full(len(rows), objective.names.index(name)), rows)
    return DerivedProfile(objective, name, rows, origins)


def nearest_value(
    objective: Objective, name: str, target: float, start: Array, scale: Array
) -> float:
    """Return `target` if a derived quantity can take it within the bounds, or else the nearest."""
    lower, upper = objective.lower[:, 0], objective.upper[:, 0]
    uses = np.flatnonzero(np.isin(objective.names, objective.table.needed_for([name])))
    now = objective.table.compute([name], objective.names, start)[0]
    reach = abs(now[0] - target)
    if not 0 < reach < np.inf:
        return target

    def quantity(steps: Array) -> float:
        point = start.copy()
        point[uses, 0] = np.clip(start[uses, 0] + steps * scale[uses, 0], lower[uses], upper[uses])
        return float(objective.table.compute([name], objective.names, point)[0, 0])

    def miss(steps: Array) -> float:
        return float(
            np.nan_to_num(((quantity(steps) - target) / reach) ** 2, nan=1e30, posinf=1e30)
        )

    limits = np.array([lower - start[:, 0], upper - start[:, 0]])[:, uses] / scale[uses, 0]
    # A simplex needs no slope at the start, and expands as far as it must.
    found = minimize(
        miss,
        np.zeros(len(uses)),
        method="Nelder-Mead",
        options={
            "initial_simplex": np.vstack(
                [np.zeros(len(uses)), np.diag(np.where(limits[1] > -limits[0], 1.0, -1.0))]
            ),
            "xatol": 1e-9,
            "fatol": 1e-14,
        },
    )
    return target if found.fun < _REACHED**2 else quantity(found.x)
