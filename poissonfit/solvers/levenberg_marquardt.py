"""Levenberg-Marquardt for any cost, after Fowler (2014), section 4.1.

Far from the minimum the curvature matrix is Fowler's Eq. 7 with each count at its expectation,
which is positive even for an empty histogram. Within about a standard error it is the full
Hessian: Eq. 7 plus the model's second derivatives. That converges quadratically, and leaves the
matrix from which the covariance follows.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from poissonfit.common import Array
from poissonfit.objective.objective import Objective
from poissonfit.solvers.linear_algebra import diagonal
from poissonfit.solvers.minimum import Columns, Minimum, Status
from poissonfit.solvers.steps import Point, bounded_step

TOLERANCE = 1e-3  # distance to the minimum, in standard errors

_NEAR = 2.0  # predicted fall in cost below which the full Hessian is used
_PATIENCE = 25  # steps in a row without progress
_INVALID_TRIALS = 8

Stepper: TypeAlias = Callable[[Point, Array], tuple[Array, Array, Array]]


@dataclass(frozen=True)
class Options:
    """Settings of one minimisation. `watch` sees each trial, and returns True to abort."""

    aim: float = TOLERANCE
    max_steps: int = 400
    near: bool = False  # the start is close to the minimum
    damping: float = 1e-3
    watch: Callable[[Array], bool] | None = None


@dataclass
class _History(Columns):
    column: Array
    idle: Array  # steps since the cost last fell
    invalid: Array
    exact_steps: Array
    far_scale: Array


def levenberg_marquardt(
    objective: Objective,
    start: Array,
    rows: Array,
    bounds: tuple[Array, Array],
    options: Options,
    stepper: Stepper = bounded_step,
) -> Minimum:
    """Minimise from each column of `start`. All arguments have one column for each fit."""
    fits = len(rows)
    result = Minimum.unsolved(start, Status.INFEASIBLE)
    exact = np.full(fits, options.near)
    cost, gradient, hessian = objective.expand(start, rows, exact)
    scale = np.abs(diagonal(hessian))
    damping = np.full(fits, 0.0 if options.near else options.damping)
    point = Point(start, *bounds, rows, cost, gradient, hessian, exact, scale, damping)
    zeros = np.zeros(fits, dtype=np.int64)
    history = _History(np.arange(fits), zeros, zeros, zeros, scale)
    result.evaluations[:] = 1
    if not np.isfinite(cost).all():
        valid = np.flatnonzero(np.isfinite(cost))
        point, history = point.take(valid), history.take(valid)

    steps, aborted = 0, False
    while len(point.rows):
        steps += 1
        trial, fall, remaining = stepper(point, point.damping)
        arrived = point.exact & (remaining <= options.aim**2)
        out_of_steps = aborted or steps >= options.max_steps
        # No fit can be stuck before it has had the steps to show it.
        ended = arrived if steps < _INVALID_TRIALS else arrived | _stuck(history, stepper)
        if out_of_steps or ended.any():
            ended = _record(
                result, point, history, stepper, remaining, ended | out_of_steps, options, steps
            )
            if aborted:
                result.status[history.column] = Status.ABORTED
            if ended.all():
                break
            if ended.any():
                going = np.flatnonzero(~ended)
                point, history = point.take(going), history.take(going)
                trial, fall = trial.take(going, axis=1), fall[going]
        _try(objective, point, history, trial, fall)
        aborted = options.watch is not None and options.watch(trial[:, 0])
        if aborted:
            options = Options(options.aim, max_steps=0)
    return result


def _stuck(history: _History, stepper: Stepper) -> Array:
    stuck: Array = history.idle >= _PATIENCE
    if stepper is bounded_step:  # which cannot follow the edge of the valid region
        stuck |= history.invalid >= _INVALID_TRIALS
    return stuck


def _try(objective: Objective, point: Point, history: _History, trial: Array, fall: Array) -> None:
    """Evaluate the trial point, move there if it is no worse, and adapt the damping."""
    size = np.abs(point.cost)
    exact = fall < _NEAR + 1e-3 * size
    cost, gradient, hessian = objective.expand(trial, point.rows, exact)
    fell, rounding = point.cost - cost, 1e-7 + 1e-12 * size
    accepted = fell > -rounding
    own = np.abs(diagonal(hessian))
    scale = np.where(exact & (own > 0), own, np.maximum(own, 0.5 * point.scale))
    good = fell > 0.3 * fall - rounding
    history.idle = (history.idle + 1) * (fell <= rounding)
    history.exact_steps = history.exact_steps + exact
    if good.all() and accepted.all():
        point.damping = np.where(point.damping > 1e-14, 0.1 * point.damping, 0.0)
        point.values, point.cost, point.gradient, point.hessian = trial, cost, gradient, hessian
        point.exact, point.scale = exact, scale
        history.far_scale = np.where(exact, history.far_scale, own)
        return
    history.invalid = history.invalid + (cost == np.inf)
    # Each rejection in a row raises the damping faster than the one before.
    raised = np.maximum(point.damping, 1e-4 * (history.idle > 1) + 1e-9) * np.minimum(
        3.0**history.idle, 1e4
    )
    point.damping = np.where(accepted, point.damping * np.where(good, 0.1, 2.0), raised)
    history.far_scale = np.where(accepted & ~exact, own, history.far_scale)
    new = {"values": trial, "cost": cost, "gradient": gradient, "hessian": hessian}
    for name, array in (new | {"exact": exact, "scale": scale}).items():
        setattr(point, name, np.where(accepted, array, getattr(point, name)))


def _record(
    result: Minimum,
    point: Point,
    history: _History,
    stepper: Stepper,
    remaining: Array,
    candidates: Array,
    options: Options,
    steps: int,
) -> Array:
    """Store the candidates that have really ended, and return which those are."""
    chosen = np.flatnonzero(candidates)
    if len(chosen) < len(candidates):
        here, past, remaining = point.take(chosen), history.take(chosen), remaining[chosen]
    else:
        here, past = point, history
    damped = here.damping > 0
    out_of_steps = steps >= options.max_steps
    if damped.any():  # damping shortens the step, and would fake an arrival
        remaining = stepper(here, 0 * here.damping)[2]
    converged = here.exact & (remaining <= max(options.aim, TOLERANCE) ** 2)
    stuck = _stuck(past, stepper)
    if not converged.all():
        # Parameters far from zero may be unable to come closer than their own rounding.
        spacing = (np.spacing(np.abs(here.values)) ** 2 * here.scale).sum(axis=0)
        converged |= here.exact & (remaining <= np.minimum(spacing, 1e-2))
    column = past.column
    result.values[:, column], result.cost[column] = here.values, here.cost
    result.gradient[:, column], result.hessian[:, :, column] = here.gradient, here.hessian
    result.remaining[column], result.evaluations[column] = remaining, steps
    failure = np.where(stuck, Status.STALLED, Status.TOO_MANY_STEPS)
    result.status[column] = np.where(converged, Status.CONVERGED, failure)
    ratio = here.scale / past.far_scale
    usual = ((ratio > 0.03) & (ratio < 30)).all(axis=0)
    result.doubtful[column] = ~usual | (past.exact_steps > 5) | options.near
    ended = candidates.copy()
    ended[chosen] = converged | stuck | out_of_steps
    if not ended.all():
        point.damping = np.where(candidates, 1e-3 * point.damping, point.damping)
    return ended
