"""One row of a batch as a fit of its own, and the expected counts of all rows."""

from __future__ import annotations

import dataclasses
import operator
from typing import Any

import numpy as np

from poissonfit.batch.backend import block_size, blocks_of
from poissonfit.batch.remote import quietly
from poissonfit.batch.rows import Block, loaded
from poissonfit.common import Array, InputError, no_fit_warnings, some
from poissonfit.inference.covariance import Estimate
from poissonfit.inference.estimate import estimate
from poissonfit.objective.objective import Objective
from poissonfit.objective.term import FIRST_ROW
from poissonfit.prediction.choose import predict, refined
from poissonfit.prediction.rows import RowInputs
from poissonfit.results.batch_record import MOST_RESULT_BYTES, Batch
from poissonfit.results.single_solution import SingleSolution
from poissonfit.results.solution import Request
from poissonfit.solvers.levenberg_marquardt import Options
from poissonfit.solvers.minimum import Status, have_minima


def row_number(batch: Batch, index: Any) -> int:
    index = index if isinstance(index, tuple) else (index,)
    try:
        own = [operator.index(entry) for entry in index]
    except TypeError:
        own = []
    if len(own) != len(index) or len(own) != len(batch.shape):
        raise InputError(
            f"index: the rows have shape {batch.shape}, so pass {len(batch.shape)} whole "
            "number(s) for one of them. For many, index batch.values[name]."
        )
    if not all(-size <= entry < size for entry, size in zip(own, batch.shape, strict=True)):
        raise IndexError(f"row {index} is outside rows of shape {batch.shape}")
    return int(np.ravel_multi_index(own, batch.shape, "wrap")) if own else 0


def solution_of_row(batch: Batch, row: int) -> SingleSolution:
    """Return the row's fit as the batch made it. One without a minimum is shown at its start."""
    stack, one, fits = batch.measured("batch[i]"), slice(row, row + 1), batch.fits
    status, block = Status(fits.status[row]), stack.rows(range(row, row + 1))
    with no_fit_warnings():
        problem = stack.problem_of(row)
    if status == Status.BAD_INPUT:
        raise InputError(f"counts: row {row} has a start value or an input that cannot be used.")
    batch.require_same_model()
    names = problem.table.free
    best = fits.point[:, one] if status.has_minimum else problem.table.start(names)
    with np.errstate(all="ignore"):
        objective = problem.objective(dict(zip(names, best[:, 0], strict=True)))
        ((term, _),) = objective.count_parts()
        # Weights are as the batch had them, and not as the row alone would pool them.
        channels = [
            term.data.in_use(np.asarray(channel, float))[None] for channel in block.channels
        ]
        channels += [
            term.data.in_use(c)[None] for c in stack.problem.data.channels()[len(channels) :]
        ]
        others = batch.load(batch.objective, best, block).objective.terms[1:] * status.has_minimum
        objective = objective.with_terms([term.with_observed(channels), *others])
        if status.has_minimum:
            found, objective, _ = estimate(
                objective, best, FIRST_ROW, Options(near=True), restart=False
            )
            batch.require_same(one, found.cost)
        else:
            found = _failed(objective, best, status)
        solution = SingleSolution(Request(problem), objective, found)
    if batch.joint is not None and status.has_minimum:
        shared = ", ".join(batch.joint.rows.names)
        solution.message += f" It shares {shared} with the other rows, which count in all errors."
    return solution


def _failed(objective: Objective, start: Array, status: Status) -> Estimate:
    found = estimate(objective, start, FIRST_ROW, Options(), restart=False).estimate
    found.values, found.cost = start, objective.cost(start, FIRST_ROW)
    found.status[:], found.covariance[:] = status, np.nan
    return found


def expected_counts(batch: Batch) -> Array:
    """Return them in all bins, masked ones too, and NaN in rows without a minimum."""
    stack, objective = batch.measured("best_fit"), batch.objective
    ((term, _),), shape = objective.count_parts(), stack.problem.data.counts.shape
    if stack.size * 8 * term.data.counts.size > MOST_RESULT_BYTES:
        raise InputError(
            "best_fit: it would not fit in the limit of 16 GiB. Use batch[i].best_fit, or fit "
            "fewer rows at a time."
        )
    expected = np.full((stack.size, term.data.counts.size), np.nan)
    for block in blocks_of(stack.size, block_size(objective, 16)):
        part = slice(block.start, block.stop)
        if some(have_minima(batch.fits.status[part])):
            rows, cost, found = quietly(
                _expected, objective, batch.fits.point[:, part], stack.rows(block)
            )
            batch.require_same(part, cost)
            expected[block.start + rows] = found
    return expected.reshape(batch.shape + shape)


def _expected(objective: Objective, best: Array, block: Block) -> tuple[Array, Array, Array]:
    objective, sound, _ = loaded(objective, best, block)
    rows, cost = sound.nonzero()[0], np.full(len(sound), np.nan)
    if not len(rows):
        return rows, cost, np.zeros((0, 1))
    best = best[:, rows]
    ((term, _),) = objective.refined(best, rows)[0].count_parts()
    fitted = term.predicted(rows).expected(best)
    cost[rows] = term.costs_at(best, fitted, rows).sum(axis=1)
    if term.data.used is None and block.hidden is None:
        return rows, cost, fitted
    inputs = term.inputs.of(rows) if term.inputs else RowInputs(np.zeros((0, 1)))
    curve, whole = (
        dataclasses.replace(term.prediction.curve, is_shape_only=False),
        inputs.extended(best),
    )
    shown = refined(predict(curve, term.data, whole[:, :1], masked_too=True), whole)[0].expected(
        whole
    )
    shown = shown * (1.0 if block.exposure is None else block.exposure[rows])
    used = slice(None) if term.data.used is None else term.data.used
    is_fitted = np.ones(fitted.shape, bool) if inputs.factors is None else inputs.factors > 0
    if term.is_shape:
        shown *= (fitted.sum(axis=1) / np.where(is_fitted, shown[:, used], 0.0).sum(axis=1))[
            :, None
        ]
    shown[:, used] = np.where(is_fitted, fitted, shown[:, used])
    return rows, cost, shown
