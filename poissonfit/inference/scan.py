"""A profile on a grid of values."""

import numpy as np

from poissonfit.common import Array, every
from poissonfit.inference.covariance import Estimate
from poissonfit.inference.derived import TINY, gradients
from poissonfit.inference.profile import DerivedProfile, FreeProfile, ProfilePoint
from poissonfit.objective.objective import Objective
from poissonfit.solvers.linear_algebra import diagonal

_BETTER = 1e-3  # in cost, by which a point from another start must win
_ON_TARGET = 1e-4  # standard errors, from which the rest is extrapolated
_ABOUT_THERE = 0.1  # and beyond which the target was missed
_MOST_STEP = 100.0  # times a parameter's size
_MOST_AIMS = 12
_MOST_LEVER = 30.0  # by which an aim is moved further than the quantity fell short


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
    steps = np.minimum(errors, _MOST_STEP * (np.abs(start) + 1))  # on a plateau, errors are vast
    slopes = gradients(objective, [name], start, steps + TINY)[1][0]
    scale = np.sqrt(np.nansum((slopes * errors) ** 2, axis=0))
    scale = np.where(
        scale > 0,
        scale,
        np.abs(targets - objective.table.compute([name], objective.names, best)[0]),
    )
    aims, moved, earlier = targets, 0 * targets, np.inf
    for _ in range(_MOST_AIMS):  # it stops short, so aim further
        found = DerivedProfile(objective, name, rows, aims - scale).at(paths, aims, start)
        short = np.nan_to_num(targets - found.quantity)
        if every(np.abs(short) <= _ON_TARGET * scale):
            break
        lever = np.clip(np.nan_to_num(moved / (earlier - short)), 1.0, _MOST_LEVER)
        moved, earlier = lever * short, short
        aims, start = aims + moved, found.values
    is_there = np.abs(targets - found.quantity) <= _ABOUT_THERE * scale
    found.settled = found.settled & (is_there | (found.cost == np.inf))
    found.cost = found.cost + np.where(short != 0, found.slope * short, 0.0)
    return found


def _profile(
    objective: Objective, name: str, rows: Array, origins: Array
) -> FreeProfile | DerivedProfile:
    if name in objective.names:
        return FreeProfile(objective, np.full(len(rows), objective.names.index(name)), rows)
    return DerivedProfile(objective, name, rows, origins)
