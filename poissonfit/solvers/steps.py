"""Damped Newton steps that respect the bounds."""

from dataclasses import dataclass

import numpy as np

from poissonfit.common import Array
from poissonfit.solvers.linear_algebra import descent_step, identity, restricted
from poissonfit.solvers.minimum import Columns

# Far from the minimum, a step covers at most this share of the way to a bound. Landing on
# one early, at a width or an amplitude of zero, would hide the other parameters for good.
_APPROACH = 0.8


@dataclass
class Point(Columns):
    """The current state of the fits that are still running."""

    values: Array
    lower: Array
    upper: Array
    rows: Array
    cost: Array
    gradient: Array
    hessian: Array
    exact: Array  # whether `hessian` is the true one
    scale: Array  # the diagonal that the damping multiplies
    damping: Array


def held_at_bounds(values: Array, gradient: Array, lower: Array, upper: Array) -> Array:
    """Return which parameters are on a bound that the cost presses them against."""
    return ((values <= lower) & (gradient >= 0)) | ((values >= upper) & (gradient <= 0))


def bounded_step(point: Point, damping: Array) -> tuple[Array, Array, Array]:
    """Return a trial point, the predicted fall in cost to it, and that fall without new bounds."""
    values, gradient, matrix = point.values, point.gradient, point.hessian
    if damping.any():
        matrix = matrix + identity(len(values)) * (damping * point.scale)
    below, above = point.lower - values, point.upper - values
    free = np.minimum(-below, above) > 0
    if free.all():
        step = descent_step(matrix, gradient, point.scale)
    else:
        free = ~held_at_bounds(values, gradient, point.lower, point.upper)
        step = descent_step(restricted(matrix, free), gradient * free, point.scale)
    remaining = -0.5 * (gradient * step).sum(axis=0)
    crossing = (step < _APPROACH * below) | (step > _APPROACH * above)
    if not crossing.any():
        return values + step, remaining, remaining

    trial, fall = values + step, remaining.copy()
    some = np.flatnonzero(crossing.any(axis=0))
    trial[:, some], fall[some] = _stop_at_bounds(
        point.take(some), matrix[:, :, some], step[:, some], free[:, some]
    )
    return trial, fall, remaining


def _stop_at_bounds(point: Point, matrix: Array, step: Array, free: Array) -> tuple[Array, Array]:
    """Hold each parameter that would cross a bound there, and solve again for the others."""
    values, gradient = point.values, point.gradient
    reach = np.where(point.exact, 1.0, _APPROACH)
    below, above = reach * (point.lower - values), reach * (point.upper - values)
    for _ in range(len(values)):
        crossing = free & ((step < below) | (step > above))
        if not crossing.any():
            break
        free = free & ~crossing
        fixed = np.where(free, 0.0, np.clip(step, below, above))
        pull = (gradient + (matrix * fixed).sum(axis=1)) * free
        step = np.where(free, descent_step(restricted(matrix, free), pull, point.scale), fixed)
    fall = -(step * (gradient + 0.5 * (matrix * step).sum(axis=1))).sum(axis=0)
    trial = np.where(step <= point.lower - values, point.lower, values + step)
    trial = np.where(step >= point.upper - values, point.upper, trial)
    return np.clip(trial, point.lower, point.upper), fall
