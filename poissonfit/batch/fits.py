"""Fit a block of data sets, and find their intervals."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from poissonfit import work
from poissonfit.common import Array, every, some
from poissonfit.inference.derived import derived_with_errors
from poissonfit.inference.estimate import Fitted, Starts, allowance, estimate
from poissonfit.inference.intervals import profile_ends
from poissonfit.inference.plateaus import at_edge_of_plateau
from poissonfit.inference.wider import Findings
from poissonfit.objective.objective import Objective
from poissonfit.solvers.levenberg_marquardt import Options
from poissonfit.solvers.minimum import Columns, Status, have_minima
from poissonfit.starts.guessing import guessed_for_rows


@dataclass
class Fits(Columns):
    """What a batch keeps of each fit. `values` and `errors` hold free, then derived parameters."""

    values: Array
    errors: Array
    covariance: Array
    at_limit: Array
    cost: Array
    status: Array
    inaccurate: Array
    fractional: Array
    strayed: Array  # a component is far from where the user placed it

    @classmethod
    def empty(cls, objective: Objective, fits: int, status: Status = Status.ABORTED) -> Fits:
        size = len(objective.names)
        values = np.full((size + len(objective.table.derived), fits), np.nan)
        return cls(
            values,
            values.copy(),
            np.full((size, size, fits), np.nan),
            np.zeros((size, fits), dtype=bool),
            np.full(fits, np.nan),
            np.full(fits, int(status), dtype=np.int8),
            *np.zeros((3, fits), dtype=bool),
        )

    @classmethod
    def of(cls, fitted: Fitted) -> Fits:
        """Keep only numbers that can be quoted: those of a failed fit become NaN."""
        found, objective, inaccurate = fitted
        values, errors, covariance, cost = found.values, found.errors, found.covariance, found.cost
        if not every(found.success):
            failed = ~have_minima(found.status)
            values, cost = (
                np.where(failed | found.undetermined, np.nan, values),
                np.where(failed, np.nan, cost),
            )
            covariance = np.where(found.success, covariance, np.nan)
        if objective.table.derived:
            derived, derived_errors = derived_with_errors(objective, found)
            if not every(found.success):
                derived = objective.table.compute(objective.table.derived, objective.names, values)
            values, errors = (
                np.concatenate([values, derived]),
                np.concatenate([errors, derived_errors]),
            )
        return cls(
            values,
            errors,
            covariance,
            found.at_limit,
            cost,
            found.status,
            inaccurate,
            inaccurate & False,
            inaccurate & False,
        )


def with_rows(objective: Objective, channels: Sequence[Array]) -> Objective:
    """Return the objective of one data set with rows of other data, in all its bins."""
    ((term, _),) = objective.count_parts()
    used = slice(None) if term.data.used is None else term.data.used
    rows = [np.ascontiguousarray(np.asarray(channel)[:, used], dtype=float) for channel in channels]
    return objective.with_terms([term.with_observed(rows)])


class _OnCounts:
    """A task on rows of the one data set of an objective."""

    def __init__(self, objective: Objective) -> None:
        self.objective, self.objectives = objective, [objective]

    def _load(self, start: Array, channels: Sequence[Array]) -> tuple[Objective, Array, Array]:
        """Return these data's objective, which rows can be fitted, and which hold fractions."""
        objective = with_rows(self.objective, channels)
        ((term, _),) = objective.count_parts()
        observed, given = term.observed, np.asarray(channels[0])
        sound = np.logical_and.reduce(
            np.isfinite(start) & (start >= self.objective.lower) & (start <= self.objective.upper)
        )
        fractional = np.zeros(len(sound), dtype=bool)
        if len(channels) == 1:  # bare counts; data objects have checked themselves
            sound &= term.data.for_batch().acceptable_rows(
                [given if term.data.used is None else observed[0], *observed[1:]]
            )
            if (
                given.dtype.kind == "f"
                and len(observed) == 1
                and some(observed[0] != np.rint(observed[0]))
            ):
                fractional = (np.abs(observed[0] - np.rint(observed[0])) > 1e-6).any(axis=1) & sound
        return objective, sound, fractional


class FitTask(_OnCounts):
    """Fit each row from its column of start values. Those that are not `is_placed` are guessed."""

    def __init__(self, objective: Objective, is_placed: Array) -> None:
        super().__init__(objective)
        self._is_placed = is_placed

    def __call__(self, start: Array, *channels: Array) -> Fits:
        objective, sound, fractional = self._load(start, channels)
        fits, rows = Fits.empty(objective, len(sound), Status.BAD_INPUT), sound.nonzero()[0]
        if len(rows):
            start, starts = start.take(rows, 1), Starts(self._is_placed, None, Findings())
            if not every(self._is_placed):
                with work.budget(work.AMPLE * len(rows) * allowance(objective)):
                    start = guessed_for_rows(objective, rows, start, ~self._is_placed)
            found = Fits.of(estimate(objective, start, rows, Options(), starts=starts))
            found.strayed[:] = np.isin(rows, starts.findings.strayed_rows)
            if len(rows) == len(sound):
                fits = found
            else:
                fits.put(rows, found)
        fits.fractional = fractional
        return fits


class IntervalTask(_OnCounts):
    """Return the ends and their limit flags, each of shape (names, 2, rows), and two checks."""

    def __init__(self, objective: Objective, names: Sequence[str], sigma: float) -> None:
        super().__init__(objective)
        self._names, self._sigma = names, sigma

    def __call__(self, best: Array, *channels: Array) -> tuple[Array, Array, Array, Array]:
        return self.ends(*self._load(best, channels)[:2], best)

    def ends(
        self, objective: Objective, sound: Array, best: Array
    ) -> tuple[Array, Array, Array, Array]:
        ends = np.full((len(self._names), 2, len(sound)), np.nan)
        at_limit, (cost, lowest) = (
            np.zeros(ends.shape, dtype=bool),
            np.full((2, len(sound)), np.nan),
        )
        usable = sound.nonzero()[0]
        for group in objective.groups(best[:, usable], usable) if len(usable) else ():
            rows, options = usable[group], Options(near=True)
            # The fits were made with accurate integrals, and may lie on the edge that those give.
            own = objective.refined(best[:, rows], rows)[0]
            there = own.cost(best[:, rows], rows)
            found, own, _ = estimate(own, best[:, rows], rows, options, restart=False)
            cost[rows] = np.where(there < np.inf, there, found.cost)
            kept = have_minima(found.status).nonzero()[0]
            if len(rows := rows[kept]):
                found = at_edge_of_plateau(own, found.take(kept), rows)
                result = profile_ends(own, found, rows, self._names, [self._sigma])
                ends[..., rows], at_limit[..., rows] = result.end[:, 0], result.at_limit[:, 0]
                lowest[rows] = result.lowest_cost.min(axis=(0, 1, 2))
        return ends, at_limit, cost, lowest
