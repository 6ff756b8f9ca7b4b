"""The default solver: Levenberg-Marquardt, with recovery from bad starts and at the edge."""

import numpy as np

from poissonfit import work
from poissonfit.common import Array, every, some
from poissonfit.objective.objective import Objective
from poissonfit.solvers.edge import EdgeStepper
from poissonfit.solvers.kinks import settle_on_kink
from poissonfit.solvers.levenberg_marquardt import TOLERANCE, Options, levenberg_marquardt
from poissonfit.solvers.linear_algebra import diagonal
from poissonfit.solvers.minimum import Minimum, Status
from poissonfit.solvers.recovery import recover
from poissonfit.solvers.valleys import leap

_MORE_STEPS = 50  # after a leap
_TOUCHING = 8 * TOLERANCE**2  # gap² × curvature of a parameter twice the tolerance from its bound
_OFF_SADDLE, _LEAST_FALL = 0.1, 1e-4  # in cost: aimed at by a step off a saddle, and required
_SADDLE_SHARES = 1.0, 0.1  # of that step, which are tried
_NO_WORSE = 1e-9  # a rise in cost that moving it there may bring


def all_bounds(objective: Objective, fits: int) -> tuple[Array, Array]:
    """Return the objective's bounds with a column for each fit."""
    return objective.lower.repeat(fits, axis=1), objective.upper.repeat(fits, axis=1)


def minimise(
    objective: Objective,
    start: Array,
    rows: Array,
    options: Options,
    bounds: tuple[Array, Array] | None = None,
) -> Minimum:
    """Find the local minimum below each column of `start`. Equal bounds pin a parameter."""
    if bounds is None:
        bounds = (
            all_bounds(objective, len(rows))
            if len(rows) != 1
            else (objective.lower, objective.upper)
        )
    lower, upper = bounds
    if not len(start):
        return _evaluate_only(objective, start, rows)
    start = np.maximum(start, lower)  # which may be a floor just above the user's bound
    result = levenberg_marquardt(objective, start, rows, (lower, upper), options)

    def resume(columns: Array, values: Array, stepper: EdgeStepper | None = None) -> None:
        spent = result.evaluations[columns]
        rest = options._replace(near=False, max_steps=options.max_steps - spent.max())
        arguments = objective, values, rows[columns], (lower[:, columns], upper[:, columns]), rest
        if stepper is None:
            part = levenberg_marquardt(*arguments)
        else:
            part = levenberg_marquardt(*arguments, stepper)
            if len(stepper.normals):
                part.edges[0], part.doubtful[0] = stepper.normals, True
                part.gradient[:, 0], part.hessian[:, :, 0] = stepper.gradient, stepper.hessian
        part.evaluations += spent
        result.put(columns, part)

    if not every(result.converged):
        invalid = np.flatnonzero(result.status == Status.INFEASIBLE)
        if len(invalid):
            limits = lower[:, invalid], upper[:, invalid]
            resume(invalid, recover(objective, start[:, invalid], rows[invalid], limits))
        is_slow = (result.status == Status.TOO_MANY_STEPS) & (result.cost < options.implausible)
        if options.may_go_on and len(slow := np.flatnonzero(is_slow)):
            with work.attempt(work.AMPLE):
                limits = lower[:, slow], upper[:, slow]
                further = leap(objective, result.values[:, slow], rows[slow], limits)
                options = options._replace(max_steps=options.max_steps + _MORE_STEPS)
                resume(slow, further)
        if any(t.statistic.traits.lowest == 0 for t, _ in objective.count_parts()):
            for one in np.flatnonzero(result.status == Status.STALLED)[:, None]:
                with work.attempt(options.share(result.cost[one[0]])):
                    resume(one, result.values[:, one], EdgeStepper(objective, rows[one]))
        if not objective.is_smooth:
            for column in np.flatnonzero(result.status == Status.STALLED).tolist():
                with work.attempt(options.share(result.cost[column])):
                    own = lower[:, [column]], upper[:, [column]]
                    settle_on_kink(objective, result, column, rows, *own)
    if some(bends_down := diagonal(result.hessian) < 0) and some(
        bends_down := bends_down & (lower < upper) & result.converged
    ):
        columns, values = _off_saddles(objective, result, rows, bends_down, (lower, upper))
        if len(columns):
            resume(columns, values)
    _settle_on_bounds(objective, result, rows, lower, upper)
    return result


def _off_saddles(
    objective: Objective, result: Minimum, rows: Array, moved: Array, bounds: tuple[Array, Array]
) -> tuple[Array, Array]:
    """Return the fits that a step in a parameter without slope improves, and their new values.

    A width that is added in quadrature has none at zero, so it would stay there along a profile.
    """
    columns = np.flatnonzero(moved.any(axis=0))
    values, lower, upper = (a[:, columns] for a in (result.values, *bounds))
    curvature = np.where(moved, diagonal(result.hessian), 0.0)[:, columns]
    place = curvature.argmin(axis=0), np.arange(len(columns))
    inward = np.where(upper - values >= values - lower, 1.0, -1.0)[place]
    step, falls = inward * np.sqrt(-2 * _OFF_SADDLE / curvature[place]), columns < 0
    for share in _SADDLE_SHARES:
        trial = values.copy()
        trial[place] += share * step
        trial = np.clip(trial, lower, upper)
        better = ~falls & (
            objective.cost(trial, rows[columns]) < result.cost[columns] - _LEAST_FALL
        )
        values, falls = np.where(better, trial, values), falls | better
    return columns[falls], values[:, falls]


def _evaluate_only(objective: Objective, start: Array, rows: Array) -> Minimum:
    result = Minimum.unsolved(start, Status.INFEASIBLE)
    result.cost, result.remaining[:] = objective.cost(start, rows), 0
    result.status[np.isfinite(result.cost)] = Status.CONVERGED
    return result


def _settle_on_bounds(
    objective: Objective, result: Minimum, rows: Array, lower: Array, upper: Array
) -> None:
    """Move parameters onto a bound that they only approach, because the cost is flat at it."""
    if len(rows) > 1:  # a quick look at the extremes, since most blocks have nothing near
        values, least = result.values, np.abs(diagonal(result.hessian)).min(axis=1)
        room = np.minimum(values.min(1) - lower.max(1), upper.min(1) - values.max(1))
        if every((room > 0) & (room * room * least >= _TOUCHING)):
            return
    below, above = result.values - lower, upper - result.values
    gap = np.minimum(below, above)
    if not some(close := np.abs(gap * gap * diagonal(result.hessian)) < _TOUCHING):
        return
    close &= (gap > 0) & result.converged & (diagonal(result.hessian) > 0)
    for j in np.flatnonzero(close.any(axis=1)):
        columns = np.flatnonzero(close[j])
        values = result.values[:, columns]
        values[j] = np.where(below[j] < above[j], lower[j], upper[j])[columns]
        cost = objective.cost(values, rows[columns])
        better = cost <= result.cost[columns] + _NO_WORSE
        result.values[:, columns[better]] = values[:, better]
        result.cost[columns[better]], result.doubtful[columns[better]] = cost[better], True
