"""Search widely for a lower minimum, where a fit has failed or describes its data badly."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from poissonfit import work
from poissonfit.common import Array, every, some
from poissonfit.inference.covariance import Estimate
from poissonfit.inference.equivalents import reorder
from poissonfit.inference.restarts import verified
from poissonfit.objective.objective import Objective
from poissonfit.solvers.levenberg_marquardt import Options
from poissonfit.solvers.minimise import minimise
from poissonfit.solvers.minimum import Status, are_worth_retrying, have_minima
from poissonfit.starts.guessing import searched
from poissonfit.starts.identity import roles_in_row, roles_of, strayed
from poissonfit.starts.landscape import Landscape
from poissonfit.starts.roles import Kind, Roles
from poissonfit.starts.usual import beyond, usual_cost

FAR_STEPS = 8  # a fit that took fewer has stayed near its start
_MANY = 40  # parameters, above which only a failure or a high cost gives a closer look
_AMONG_MANY = 2.0  # further standard deviations of the cost, for a row of a batch
_AFTER_BORROWING = 12.0  # and more cost, which chance gives less than one row in a million
_FAINT = 4.0  # standard errors, within which an amplitude may be chance
_BEYOND_CHANCE = 16.0  # the fall in cost that moving a placed component must bring
_LEFT_BEHIND = 3.0  # standard deviations of the counts at its place, which show a real feature
_LOWER, _NEARLY_AS_LOW = 0.01, 4.0  # in cost
_APART = 3.0  # standard errors, between two minima
_FOLLOWED, _LENT, _IN_VAIN = 4, 8, 3
_FEW, _REOPENED = 4, 2  # components that are all placed anew; and of more, how many faint ones
_STEPS_TO_PLACE = 80  # one component, at the least
_FOLLOWING = Options(max_steps=100)


@dataclass
class Findings:
    """What a single fit has to say. All of it goes into its message, and `doubts` are warnings."""

    remarks: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)
    strayed_rows: list[int] = field(default_factory=list)


@dataclass
class WiderSearch:
    """Improves `result`. `is_placed` marks the parameters whose start values are the user's."""

    objective: Objective
    result: Estimate
    start: Array
    rows: Array
    is_placed: Array
    options: Options
    findings: Findings

    def run(self, guesses: Array | None) -> None:
        """`guesses` are other starts of a single fit, from a search that has been made already."""
        result, size = self.result, len(self.start)
        if not (size and self.objective.count_parts()):
            return
        is_doubtful, is_far = self._are_doubtful(slice(None)), result.evaluations >= FAR_STEPS
        if guesses is None and every(self.is_placed) and not (some(is_doubtful) or some(is_far)):
            return
        if size > _MANY and len(self.rows) == 1 and every(self.is_placed):
            # Even to learn what each parameter does would take ten times as long as the fit.
            is_doubtful &= ~result.success | (result.cost > self.options.implausible)
        has_moved = is_far & (size <= _MANY) & result.success
        if guesses is not None and result.status[0] != Status.ABORTED:
            self._follow(0, guesses)
        if some(has_moved | is_doubtful):
            if len(self.rows) == 1 or not some(self.is_placed):
                is_doubtful |= self._are_faint()
            is_doubtful &= are_worth_retrying(result.status)
            if len(self.rows) > 1 and some(is_doubtful):
                is_doubtful = self._borrow(is_doubtful)
            if guesses is None or some(self.is_placed) or not result.success[0]:
                self._search(np.flatnonzero(is_doubtful))
        if some(has_moved | is_doubtful) or guesses is not None:
            reorder(self.objective, result, self.start, self.rows)
        if some(self.is_placed) and not every(self.is_placed):  # a guess may have led it away
            for column in np.flatnonzero(result.success).tolist():
                self._say_if_strayed(column)

    def _are_doubtful(self, columns: Array | slice, margin: float = 0.0) -> Array:
        """Return the fits that failed, or whose cost a right model would rarely have."""
        objective, result = self.objective, self.result
        is_doubtful, cost = ~result.success[columns], result.cost[columns]
        parts = objective.count_parts()
        if objective.has_events:
            return is_doubtful | self._misses_events()
        if self.options.implausible == np.inf:
            return is_doubtful
        if len(self.rows) > 1 and every(self.is_placed):  # or chance would put some rows in doubt
            cost = cost - _AMONG_MANY * np.sqrt(2 * objective.ndata) - margin
        # Every filled bin adds about 1, so most good fits need no prediction.
        rows, terms = self.rows[columns], [term for term, _ in parts]
        free = len(self.start) - sum(term.ndata for term, _ in objective.other_parts())
        filled: Any = sum(term.filled(rows) for term in terms)
        is_high = cost > beyond(filled - free)
        if some(is_high := is_high & ~is_doubtful):
            own = slice(None) if every(is_high) else is_high
            values = result.values[:, columns][:, own]
            expected = [t.predicted(rows[own]).expected(values.take(at, 0)) for t, at in parts]
            is_doubtful[own] = cost[own] > usual_cost(terms, expected, free)
        return is_doubtful

    def _misses_events(self) -> bool:
        """Their likelihood says nothing of the fit, so they are counted in its integral's cells."""
        for term, place in self.objective.count_parts():
            if term.data.events is not None and term.data.ndata < 10**6:
                values = self.result.values[place]
                deviances, means = term.deviances(values, term.prediction.expected(values)[0])
                if deviances.sum() > usual_cost([term], [means[None]], 0)[0]:
                    return True
        return False

    def _are_faint(self) -> Array:
        """Return the fits with a sharp component that is no more than a fluctuation."""
        roles, result = roles_of(self.objective), self.result
        is_sharp = roles.are(Kind.POSITION, Kind.FREQUENCY)
        own = [c.switch for c in roles.components() if some(is_sharp[c.shapes])]
        switches = [j for j in own if j is not None]
        is_clear = np.abs(result.values[switches]) > _FAINT * result.errors[switches]
        return np.asarray(~is_clear.all(axis=0))

    def _borrow(self, is_doubtful: Array) -> Array:
        """Try rows again from the values of others. Return those that are still in doubt."""
        good, bad = np.flatnonzero(~is_doubtful & self.result.success), np.flatnonzero(is_doubtful)
        if not len(good):
            return is_doubtful
        lent = self.result.values[:, good[:: -(-len(good) // _LENT)]]
        with work.attempt():
            rows = np.repeat(self.rows[bad], lent.shape[1])
            costs = self.objective.cost(np.tile(lent, len(bad)), rows).reshape(len(bad), -1)
            found = self._fitted(lent[:, costs.argmin(axis=1)], self.rows[bad])
            for k in np.flatnonzero(found.success & (found.cost < self.result.cost[bad] + _LOWER)):
                self._offer(bad[k], found.take(np.array([k])))
        is_doubtful = is_doubtful.copy()
        is_doubtful[bad] = self._are_doubtful(bad, _AFTER_BORROWING) | (
            self._are_faint()[bad] & ~some(self.is_placed)
        )
        return is_doubtful

    def _search(self, columns: Array) -> None:
        """Give up on a block of rows once several in turn have gained nothing."""
        in_vain = 0
        for column in columns.tolist():
            if in_vain >= _IN_VAIN and some(self.is_placed):
                return
            before, (start, is_open) = self.result.cost[column], self._opened(column)
            if some(is_open):
                with work.attempt():
                    found = searched(self.objective, self.rows[[column]], start, is_open)
                    self._follow(column, found.values)
            in_vain = 0 if self.result.cost[column] < before - _LOWER else in_vain + 1
            if self.result.success[column] and self._are_doubtful(np.array([column]))[0]:
                self._say_if_strayed(column)

    def _opened(self, column: int) -> tuple[Array, Array]:
        """Return where to search from, and for which parameters.

        A measured spectrum of many lines is rarely described perfectly, and placing them all anew
        takes a hundred times as long as the fit. Its clear lines are therefore left where they are.
        """
        result, roles = self.result, roles_of(self.objective)
        components, has_minimum = roles.components(), have_minima(result.status[column])
        is_near = has_minimum and result.cost[column] < self.options.implausible
        step = 1 + sum(term.traced_work for term, _ in self.objective.count_parts())
        if len(components) <= _FEW or (
            not (is_near and every(self.is_placed))
            and work.can_afford(len(components) * _STEPS_TO_PLACE * step)
        ):
            return self.start[:, column], np.ones(len(roles), dtype=bool)
        values, is_open = result.values[:, column], np.zeros(len(roles), dtype=bool)
        clarity = np.nan_to_num(np.abs(values) / result.errors[:, column])
        faint = [
            (clarity[c.switch], [c.switch, *c.shapes])
            for c in components
            if has_minimum and c.switch is not None and clarity[c.switch] < _FAINT
        ]
        for _, own in sorted(faint)[:_REOPENED]:
            is_open[own] = True
            is_open |= roles.are(Kind.LINEAR)
        return values, is_open

    def _fitted(self, starts: Array, rows: Array) -> Estimate:
        options = _FOLLOWING._replace(aim=self.options.aim, watch=self.options.watch)
        return verified(self.objective, minimise(self.objective, starts, rows, options), rows)

    def _follow(self, column: int, starts: Array) -> None:
        starts = starts[:, : _FOLLOWED if self.objective.is_traced else 1]
        if not starts.size:
            return
        rows = self.rows[[column]].repeat(starts.shape[1])
        found = self._fitted(starts, rows)
        if len(aborted := np.flatnonzero(found.status == Status.ABORTED)):
            self.result.put(np.array([column]), found.take(aborted[:1]))
            return
        reorder(self.objective, found, self.start[:, [column] * len(rows)], rows)
        ranks = np.argsort(found.cost + _LOWER * ~found.success, kind="stable")
        first = self.result.take(np.array([column]))
        self._offer(column, found.take(ranks[:1]))
        for other in (first, *(found.take(np.array([k])) for k in ranks)):
            if self._say_if_rival(column, other):
                break

    def _offer(self, column: int, found: Estimate) -> None:
        """Take a better fit, unless a component would leave a place where the user put it."""
        result, start = self.result, self.start[:, column]
        gain = result.cost[column] - found.cost[0]
        is_rescue = found.success[0] and not result.success[column] and gain > -_LOWER
        if not (gain > _LOWER or is_rescue):
            return
        roles, had_minimum = self._roles(column), have_minima(result.status[column])
        if result.success[column] and not have_minima(found.status[0]):
            return
        left, gone = (
            strayed(roles, start, own, self.is_placed)
            for own in (found.values[:, 0], result.values[:, column])
        )
        left = {j: width for j, width in left.items() if j not in gone}
        if (
            left
            and had_minimum
            and (gain < _BEYOND_CHANCE or self._leaves_a_feature(column, found, left))
        ):
            if gain >= _BEYOND_CHANCE:
                there = self._shown(found.values[:, 0], list(left))
                self.findings.doubts.append(
                    f"The cost is {gain:.3g} lower at {there}, "
                    "far from where you placed it, so the model seems to omit a feature there. The "
                    "fit stays at your place. Add a component, or mask those bins."
                )
            return
        if some(self.is_placed) and gain > _LOWER:
            before = f"a cost {gain:.3g} higher" if had_minimum else "no minimum"
            self.findings.remarks.append(
                f"A wider search found this; the start values led to {before}."
            )
        found.evaluations += result.evaluations[column]
        result.put(np.array([column]), found)
        self._say_if_strayed(column)

    def _leaves_a_feature(self, column: int, found: Estimate, left: dict[int, float]) -> bool:
        roles = self._roles(column)
        land = Landscape(self.objective, self.rows[[column]], roles, found.values)
        expected = land.expected(found.values)
        residuals, variances = land.measured - expected[0], 1 / land.weights(expected)[0]
        for j, width in left.items():
            axis, bins = roles[j].axis, land.bins[roles[j].term]
            if axis is not None and axis.x is not None:
                near = np.abs(axis.x - self.result.values[j, column]) < 1.5 * width
                if residuals[bins][near].sum() ** 2 > _LEFT_BEHIND**2 * variances[bins][near].sum():
                    return True
        return False

    def _say_if_strayed(self, column: int) -> None:
        start, vector = self.start[:, column], self.result.values[:, column]
        if gone := list(strayed(self._roles(column), start, vector, self.is_placed)):
            doubt = (
                f"The fit moved from {self._shown(start, gone)} to {self._shown(vector, gone)}, "
                "which may be another feature than you meant. If so, bound it, and model or mask "
                "the other one."
            )
            self.findings.strayed_rows.append(int(self.rows[column]))
            self.findings.doubts += [doubt] * (doubt not in self.findings.doubts)

    def _say_if_rival(self, column: int, other: Estimate) -> bool:
        best, errors = self.result.values[:, column], self.result.errors[:, column]
        rise = other.cost[0] - self.result.cost[column]
        apart = np.flatnonzero(np.abs(other.values[:, 0] - best) > _APART * errors).tolist()
        is_rival = bool(apart and other.success[0] and _LOWER < rise < _NEARLY_AS_LOW)
        if is_rival:
            there = self._shown(other.values[:, 0], apart)
            self.findings.remarks.append(f"Another minimum is only {rise:.2g} higher, at {there}.")
        return is_rival

    def _roles(self, column: int) -> Roles:
        return roles_in_row(self.objective, self.rows[[column]])

    def _shown(self, vector: Array, numbers: list[int]) -> str:
        return ", ".join(f"{self.objective.names[j]}={vector[j]:.6g}" for j in numbers)
