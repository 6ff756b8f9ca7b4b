"""Fit a block of data sets."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from poissonfit import work
from poissonfit.batch.rows import Block, loaded
from poissonfit.common import Array, every
from poissonfit.inference.derived import derived_with_errors
from poissonfit.inference.determined import determined
from poissonfit.inference.estimate import Fitted, Starts, allowance, estimate
from poissonfit.inference.wider import Findings
from poissonfit.objective.objective import Objective
from poissonfit.solvers.levenberg_marquardt import Options
from poissonfit.solvers.minimum import Columns, Status, have_minima
from poissonfit.starts.guessing import guessed_for_rows

_NONE = np.zeros(0, dtype=int)


@dataclass
class Fits(Columns):
    """What a batch keeps of each fit. `values` and `errors` hold free, then derived parameters."""

    values: Array
    errors: Array
    covariance: Array
    point: Array  # of the minimum, with what is undetermined too
    at_limit: Array
    cost: Array
    status: Array
    left_out: Array  # the number of bins that the row's own mask hides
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
            np.full((size, fits), np.nan),
            np.zeros((size, fits), dtype=bool),
            np.full(fits, np.nan),
            np.full(fits, int(status), dtype=np.int8),
            np.zeros(fits, dtype=np.int32),
            *np.zeros((3, fits), dtype=bool),
        )

    @classmethod
    def of(cls, fitted: Fitted, rows: Array, shared: Array = _NONE) -> Fits:
        """Keep only numbers that can be quoted: the others become NaN."""
        found, objective, inaccurate = fitted
        point = values = found.values
        errors, covariance, cost = found.errors, found.covariance, found.cost
        if objective.table.derived:
            derived = derived_with_errors(objective, found, objective.held(rows))
            values, errors = np.vstack([values, derived[0]]), np.vstack([errors, derived[1]])
        if not every(found.success):
            failed = ~have_minima(found.status)
            point, values, errors, covariance, cost = (
                np.where(failed, np.nan, own) for own in (point, values, errors, covariance, cost)
            )
            if len(own := np.flatnonzero(found.status == Status.DEGENERATE)):
                kept = determined(objective, found.take(own), rows[own], shared)
                values[:, own], errors[:, own], covariance[:, :, own] = kept
        return cls(
            values,
            errors,
            covariance,
            point,
            found.at_limit,
            cost,
            found.status,
            sum((term.left_out(rows) for term, _ in objective.count_parts()), 0 * rows),
            inaccurate,
            *np.zeros((2, len(rows)), dtype=bool),
        )

    def among(self, objective: Objective, rows: Array, count: int) -> Fits:
        """Return these as the `rows` of a block whose others were bad input."""
        if len(rows) == count:
            return self
        fits = Fits.empty(objective, count, Status.BAD_INPUT)
        fits.put(rows, self)
        return fits


def fitted_rows(
    objective: Objective, start: Array, rows: Array, is_placed: Array
) -> tuple[Fitted, Array]:
    """Fit with all searches, and guess what is not placed. Also return which rows have strayed."""
    starts = Starts(is_placed, None, Findings())
    if not every(is_placed):
        with work.Budget(work.AMPLE * len(rows) * allowance(objective)):
            start = guessed_for_rows(objective, rows, start, ~is_placed)
    fitted = estimate(objective, start, rows, Options(), starts=starts)
    strayed = starts.findings.strayed_rows
    return fitted, np.isin(rows, strayed) if strayed else np.zeros(len(rows), dtype=bool)


class FitTask:
    """Fit each row from its column of start values."""

    def __init__(self, objective: Objective, is_placed: Array) -> None:
        self.objectives, self._is_placed = [objective], is_placed

    def __call__(self, start: Array, block: Block) -> Fits:
        objective, sound, fractional = loaded(self.objectives[0], start, block)
        if not len(rows := sound.nonzero()[0]):
            return Fits.empty(objective, len(sound), Status.BAD_INPUT)
        fitted, strayed = fitted_rows(objective, start.take(rows, 1), rows, self._is_placed)
        fits = Fits.of(fitted, rows)
        fits.strayed, fits.fractional = strayed, fractional[rows]
        return fits.among(objective, rows, len(sound))
