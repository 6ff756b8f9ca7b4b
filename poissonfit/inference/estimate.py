"""A whole fit: minimise, check the integration, verify, and try other starts where in doubt."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from poissonfit.common import Array, some
from poissonfit.inference.covariance import Estimate, verify
from poissonfit.inference.roughness import smooth_errors
from poissonfit.objective.objective import Objective
from poissonfit.solvers.kinks import settle_on_kink, spiky
from poissonfit.solvers.levenberg_marquardt import Options
from poissonfit.solvers.minimise import minimise
from poissonfit.solvers.minimum import Minimum, Status, are_worth_retrying
from poissonfit.solvers.other_starts import other_starts

_FAINT = 10  # counts, or units of chi-square, for each free parameter
_RESTART: dict[str, Any] = {
    "near": False,
    "watch": None,
    "max_steps": 100,
    "damping": 1.0,
}  # cautious, and short
_UNVERIFIED = 0.01  # in cost, by which a minimum that is not verified must be lower to win
_SAME_MINIMUM = 0.005  # in cost, by which another one must be lower to replace a success
_VANISHED = 1e-6  # an expectation that is on its way to zero
_TINY, _TINIER = 1e-50, 1e-100  # expectations between which a bounded cost no longer falls

Solver: TypeAlias = Callable[[Objective, Array, Array, Options], Minimum]


class Fitted(NamedTuple):
    """The estimates, the objective as finally refined, and where its integrals are inaccurate."""

    estimate: Estimate
    objective: Objective
    inaccurate: Array


def estimate(
    objective: Objective,
    start: Array,
    rows: Array,
    options: Options,
    solver: Solver = minimise,
    *,
    restart: bool = True,
) -> Fitted:
    """Fit from each column of `start`."""
    result = _verified(objective, solver(objective, start, rows, options), rows)
    while True:
        _mark_unbounded(objective, result, rows)
        if restart and len(start):
            _restart(objective, result, start, rows, options)
        valid = np.isfinite(result.cost)
        inaccurate = np.zeros(len(rows), dtype=bool)
        if not (objective.is_approximate and some(valid)):
            break
        finer, inaccurate[valid] = objective.refined(result.values[:, valid], rows[valid])
        if finer is objective or result.status[0] == Status.ABORTED:
            break
        objective, spent = finer, result.evaluations
        result = _verified(objective, solver(objective, result.values, rows, options), rows)
        result.evaluations += spent
    return Fitted(result, smooth_errors(objective, result, rows), inaccurate)


def _verified(objective: Objective, minimum: Minimum, rows: Array) -> Estimate:
    if not objective.is_smooth and len(minimum.values):
        for column in spiky(objective, minimum, rows).tolist():
            settle_on_kink(objective, minimum, column, rows, objective.lower, objective.upper)
    return verify(objective, minimum, rows)


def _restart(
    objective: Objective, result: Estimate, start: Array, rows: Array, options: Options
) -> None:
    """Fit again from other starts where the first try is in doubt, and keep what is better."""
    doubtful = ~result.success | _may_be_local(objective, result, rows)
    if not some(doubtful):
        return
    retried = np.flatnonzero(doubtful & are_worth_retrying(result.status))
    if not len(retried):
        return
    starts = other_starts(objective, start[:, retried], rows[retried])
    size, tries, _ = starts.shape
    again = np.tile(rows[retried], tries)
    options = dataclasses.replace(options, **_RESTART)
    found = _verified(
        objective, minimise(objective, starts.reshape(size, -1), again, options), again
    )
    # At equal cost a verified minimum is better; at a higher cost it is only a local one.
    score = found.cost + _UNVERIFIED * ~found.success
    best = score.reshape(tries, -1).argmin(axis=0) * len(retried) + np.arange(len(retried))
    gain = np.where(result.success[retried], _SAME_MINIMUM, -_UNVERIFIED * found.success[best])
    better = score[best] < result.cost[retried] - gain
    spent = result.evaluations[retried] + found.evaluations.reshape(tries, -1).sum(axis=0)
    result.put(retried[better], found.take(best[better]))
    result.evaluations[retried] = spent
    _mark_unbounded(objective, result, rows)


def _may_be_local(objective: Objective, result: Estimate, rows: Array) -> Array:
    """Return the fits where chance makes minima: on a kink, with few counts or little structure."""
    terms = [term for term, _ in objective.count_parts()]
    if all(term.prediction.is_linear for term in terms):
        return np.zeros(len(rows), dtype=bool)
    total: Any = 0.0
    structure: Any = 0.0
    for term in terms:
        own, excess = term.data.strength(term.observed[0])
        total, structure = total + own, structure + excess
    faint: Array = ~(np.minimum(total, structure) >= _FAINT * len(objective.names))
    return np.asarray(faint.take(rows, mode="clip") | result.kinked)


def _mark_unbounded(objective: Objective, result: Estimate, rows: Array) -> None:
    """Recognise a run toward zero expectation in a bin whose cost falls without limit there."""
    if objective.is_sum_of_squares:
        return
    columns = np.flatnonzero(
        ~result.success & np.isfinite(result.cost) & (result.status != Status.ABORTED)
    )
    for term, place in objective.count_parts():
        if len(columns) and not term.is_sum_of_squares:
            expected = term.prediction.expected(result.values[place][:, columns])
            near, nearer = (
                term.bin_costs(np.full_like(expected, tiny), rows[columns])
                for tiny in (_TINY, _TINIER)
            )
            falling = ((expected < _VANISHED) & (nearer < near - 1)).any(axis=1)
            result.status[columns[falling]] = Status.UNBOUNDED
            result.covariance[:, :, columns[falling]] = np.nan
