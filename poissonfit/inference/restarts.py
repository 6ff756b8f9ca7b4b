"""Fit again from other starts where the first try is in doubt, and keep what is better."""

import dataclasses
from typing import Any

import numpy as np

from poissonfit import work
from poissonfit.common import Array, every, some
from poissonfit.inference.covariance import Estimate, verify
from poissonfit.objective.objective import Objective
from poissonfit.solvers.kinks import settle_on_kink, spiky
from poissonfit.solvers.levenberg_marquardt import Options, levenberg_marquardt
from poissonfit.solvers.minimise import all_bounds, minimise
from poissonfit.solvers.minimum import Minimum, Status, are_worth_retrying
from poissonfit.solvers.other_starts import other_starts

_FAINT = 10  # counts, or units of chi-square, for each free parameter
_CAUTIOUS: dict[str, Any] = {"near": False, "may_go_on": False, "max_steps": 100, "damping": 1.0}
_FIRST_LOOK = 5  # steps from each start, after which the costly ones are ranked
_FIRST_GROUP = 4  # of the starts, which get that look before the others
_UNVERIFIED = 0.01  # in cost, by which a minimum that is not verified must be lower to win
_SAME_MINIMUM = 0.005  # in cost, by which another one must be lower to replace a success
_VANISHED = 1e-6  # an expectation that is on its way to zero
_TINY, _TINIER = 1e-50, 1e-100  # expectations between which a bounded cost no longer falls


def verified(objective: Objective, minimum: Minimum, rows: Array) -> Estimate:
    """Return a solver's result with its final status and its covariance."""
    if objective.may_have_spikes and len(minimum.values):
        for column in spiky(objective, minimum, rows).tolist():
            settle_on_kink(objective, minimum, column, rows, objective.lower, objective.upper)
    result = verify(objective, minimum, rows)
    _mark_unbounded(objective, result, rows)
    return result


def try_other_starts(
    objective: Objective, result: Estimate, start: Array, rows: Array, options: Options
) -> None:
    """Improve `result`, as far as the budget of work allows."""
    may_be_local = _may_be_local(objective, result, rows)
    if every(result.success) and not some(may_be_local):
        return
    retried = np.flatnonzero((~result.success | may_be_local) & are_worth_retrying(result.status))
    if not len(retried):
        return
    search = _Search(objective, result, rows, options._replace(**_CAUTIOUS))
    with work.attempt(work.AMPLE if result.success[retried].all() else 1.0):
        starts = other_starts(objective.rough(), start[:, retried], rows[retried])
        if options.is_thrifty:
            search.in_turn(starts, retried, may_be_local)
        else:
            search.at_once(starts, retried)
    if options.is_thrifty and len(slow := np.flatnonzero(result.status == Status.TOO_MANY_STEPS)):
        search.options = options._replace(is_thrifty=False)  # it was cut short
        with work.attempt(options.share(result.cost[slow].min())):
            search.at_once(result.values[:, None, slow], slow)


@dataclasses.dataclass
class _Search:
    """`starts` have the shape (parameters, tries, fits), for the `columns` of the result."""

    objective: Objective
    result: Estimate
    rows: Array
    options: Options

    def at_once(self, starts: Array, columns: Array) -> None:
        objective, result, (size, tries, _) = self.objective, self.result, starts.shape
        rows = np.tile(self.rows[columns], tries)
        found = minimise(objective, starts.reshape(size, -1), rows, self.options)
        is_aborted = some(found.status == Status.ABORTED)
        found = verified(objective, found, rows)
        # At equal cost a verified minimum is better; at a higher cost it is only a local one.
        score = found.cost + _UNVERIFIED * ~found.success
        best = score.reshape(tries, -1).argmin(axis=0) * len(columns) + np.arange(len(columns))
        gain = np.where(result.success[columns], _SAME_MINIMUM, -_UNVERIFIED * found.success[best])
        better = score[best] < result.cost[columns] - gain
        spent = result.evaluations[columns] + found.evaluations.reshape(tries, -1).sum(axis=0)
        result.put(columns[better], found.take(best[better]))
        result.evaluations[columns] = spent
        if is_aborted:
            self._abort()

    def in_turn(self, starts: Array, columns: Array, may_be_local: Array) -> None:
        """Follow the most promising start first, and stop at a minimum that describes the data."""
        result, tries = self.result, starts.shape[1]
        good = self.options.implausible if self.options.implausible < np.inf else -np.inf
        for group in np.split(np.arange(tries), [_FIRST_GROUP]):
            look = None
            for rank in range(len(group)):
                is_good = result.success & (result.cost < good) & ~may_be_local
                going = np.flatnonzero((~is_good & (result.status != Status.ABORTED))[columns])
                if not len(going):
                    return
                if look is None:
                    look = self._ranked(starts[:, group], columns)
                if result.status[0] != Status.ABORTED:
                    self.at_once(look[:, rank : rank + 1, going], columns[going])

    def _ranked(self, starts: Array, columns: Array) -> Array:
        """Return where a first look from each start leads, the lowest first."""
        objective, (size, tries, _) = self.objective.rough(), starts.shape
        rows, options = np.tile(self.rows[columns], tries), self.options
        if not objective.is_traced:
            options = options._replace(max_steps=_FIRST_LOOK)
        bounds = all_bounds(objective, len(rows))
        look = levenberg_marquardt(objective, starts.reshape(size, -1), rows, bounds, options)
        self.result.evaluations[columns] += look.evaluations.reshape(tries, -1).sum(axis=0)
        if some(look.status == Status.ABORTED):
            self._abort()
        order = look.cost.reshape(1, tries, -1).argsort(axis=1)
        return np.take_along_axis(look.values.reshape(starts.shape), order, axis=1)

    def _abort(self) -> None:
        self.result.status[:], self.result.covariance[:] = Status.ABORTED, np.nan


def _may_be_local(objective: Objective, result: Estimate, rows: Array) -> Array:
    """Return the fits where chance makes minima: on a kink, with few counts or little structure."""
    is_linear = True
    total: Any = 0.0
    structure: Any = 0.0
    for term, _ in objective.count_parts():
        is_linear &= term.prediction.is_linear
    if is_linear:
        return np.zeros(len(rows), dtype=bool)
    for term, _ in objective.count_parts():
        own, excess = term.data.strength(term.observed[0])
        total, structure = total + own, structure + excess
    least = _FAINT * len(objective.names)
    if every(is_strong := np.asarray((total >= least) & (structure >= least))):
        return result.kinked.copy()
    return np.asarray(~is_strong.take(rows, mode="clip") | result.kinked)


def _mark_unbounded(objective: Objective, result: Estimate, rows: Array) -> None:
    """Recognise a run toward zero expectation in a bin whose cost falls without limit there."""
    if objective.is_sum_of_squares:
        return
    columns = np.flatnonzero(
        ~result.success & np.isfinite(result.cost) & (result.status != Status.ABORTED)
    )
    for term, place in objective.count_parts():
        if len(columns) and not term.is_sum_of_squares:
            expected = term.predicted(rows[columns]).expected(result.values[place][:, columns])
            near, nearer = (
                term.bin_costs(np.full_like(expected, tiny), rows[columns])
                for tiny in (_TINY, _TINIER)
            )
            falling = ((expected < _VANISHED) & (nearer < near - 1)).any(axis=1)
            result.status[columns[falling]] = Status.UNBOUNDED
            result.covariance[:, :, columns[falling]] = np.nan
