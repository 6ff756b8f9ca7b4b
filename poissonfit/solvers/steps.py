"""Damped Newton steps that respect the bounds."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from poissonfit.common import Array, every, some
from poissonfit.objective.term import Expansion
from poissonfit.solvers.linear_algebra import descent_step, diagonal, identity, restricted
from poissonfit.solvers.minimum import Columns

# Far from the minimum, a step covers at most this share of the way to a bound. Landing on
# one early, at a width or an amplitude of zero, would hide the other parameters for good.
APPROACH = 0.8

_NEAR = 2.0  # predicted fall in cost below which the full Hessian is used
_NEAR_SHARE = 1e-3  # of the cost, added to that: a model that cannot fit converges only with it
_GOOD = 0.3  # share of the predicted fall in cost that a step must reach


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
    far_scale: Array  # the diagonal of the last one that was not
    damping: Array
    column: Array  # in the result
    idle: Array  # damped steps since the cost last fell
    invalid: Array  # trials so far that left the valid region

    @classmethod
    def at(
        cls,
        values: Array,
        bounds: tuple[Array, Array],
        rows: Array,
        here: Expansion,
        exact: Array,
        far_scale: Array,
        damping: float,
    ) -> "Point":
        never, columns = np.zeros(len(rows), dtype=np.int64), np.arange(len(rows))
        return cls(
            values, *bounds, rows, *here, exact, far_scale, never + damping, columns, never, never
        )

    @property
    def scale(self) -> Array:
        """The positive diagonal that the damping multiplies."""
        own = np.abs(diagonal(self.hessian))
        return np.where(own > 0, own, np.abs(self.far_scale))


# The rules of a step. One fit, a block of them and the kernel each run these on their own numbers.


def held_at_bounds(values: Any, gradient: Any, lower: Any, upper: Any) -> Any:
    """Return which parameters are on a bound that the cost presses them against."""
    return ((values <= lower) & (gradient >= 0)) | ((values >= upper) & (gradient <= 0))


def crosses(values: Any, step: Any, lower: Any, upper: Any) -> Any:
    """Return which parameters a step takes too near to a bound."""
    beyond = values + step * (1 / APPROACH)
    return (beyond < lower) | (beyond > upper)


def newton_fall(gradient: Array, step: Array) -> Any:
    return -0.5 * np.add.reduce(gradient * step)


def is_good(fell: Any, predicted: Any) -> Any:
    return fell > _GOOD * predicted


def near_fall(cost: Any) -> Any:
    return _NEAR + _NEAR_SHARE * abs(cost)


def bounded_step(point: Point, damping: Array) -> tuple[Array, Array, Array]:
    """Return a trial point, the predicted fall in cost to it, and that fall without new bounds."""
    values, gradient, matrix = point.values, point.gradient, point.hessian
    if np.count_nonzero(damping):
        matrix = matrix + identity(len(values)) * (damping * point.scale)
    if every(point.lower < values) and every(values < point.upper):
        step = descent_step(matrix, gradient, point.far_scale)
    else:
        free = ~held_at_bounds(values, gradient, point.lower, point.upper)
        step = descent_step(restricted(matrix, free), gradient * free, point.far_scale)
    remaining = newton_fall(gradient, step)
    if not some(crossing := crosses(values, step, point.lower, point.upper)):
        return values + step, remaining, remaining

    trial, fall = values + step, remaining.copy()
    stopped = np.flatnonzero(crossing.any(axis=0))
    trial[:, stopped], fall[stopped] = _stop_at_bounds(
        point.take(stopped), matrix[:, :, stopped], step[:, stopped]
    )
    return trial, fall, remaining


def _stop_at_bounds(point: Point, matrix: Array, step: Array) -> tuple[Array, Array]:
    """Hold each parameter that would cross a bound there, and solve again for the others."""
    values, gradient = point.values, point.gradient
    free = ~held_at_bounds(values, gradient, point.lower, point.upper)
    reach = np.where(point.exact, 1.0, APPROACH)
    below, above = reach * (point.lower - values), reach * (point.upper - values)
    for _ in range(len(values)):
        crossing = free & ((step < below) | (step > above))
        if not some(crossing):
            break
        free = free & ~crossing
        fixed = np.where(free, 0.0, np.clip(step, below, above))
        pull = (gradient + (matrix * fixed).sum(axis=1)) * free
        step = np.where(free, descent_step(restricted(matrix, free), pull, point.far_scale), fixed)
    fall = -(step * (gradient + 0.5 * (matrix * step).sum(axis=1))).sum(axis=0)
    trial = np.where(step <= point.lower - values, point.lower, values + step)
    trial = np.where(step >= point.upper - values, point.upper, trial)
    return np.clip(trial, point.lower, point.upper), np.abs(fall)
