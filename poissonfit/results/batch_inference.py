"""Intervals, significance and goodness of fit for each row of a batch."""

from __future__ import annotations

import contextlib
import dataclasses
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import numpy as np

from poissonfit.batch.afterwards import BiasTask, IntervalTask, RootTask
from poissonfit.batch.all_rows import NO_TOYS
from poissonfit.batch.shared import Joint
from poissonfit.batch.simulation import checked_seed
from poissonfit.batch.workers import Resources, keeping
from poissonfit.common import Array, FitWarning, InputError, some, warn
from poissonfit.hypotheses.goodness import MomentsTask
from poissonfit.hypotheses.ratios import RatioTest
from poissonfit.inference.bias import Bias, require_bias, warn_about_bias
from poissonfit.inference.goodness import GoodnessOfFit, has_cumulants
from poissonfit.inference.interval import Interval
from poissonfit.inference.intervals import checked_names, profile_ends, warn_if_no_width
from poissonfit.inference.profile import UNDERCUT
from poissonfit.inference.reach import Pin
from poissonfit.objective.objective import Objective
from poissonfit.objective.term import FIRST_ROW
from poissonfit.progress import Progress
from poissonfit.results.batch_record import Batch
from poissonfit.results.batch_rows import solution_of_row
from poissonfit.results.low_counts import (
    check_goodness,
    check_significance,
    found_significance,
    null_out_of_bounds,
    require_own_likelihood,
    tested_goodness,
)
from poissonfit.results.solution import Solution
from poissonfit.solvers.minimum import are_successes, have_minima
from poissonfit.solvers.other_starts import reach_of

_Answer = TypeVar("_Answer")
_LINKED = (
    0.3  # standard errors by which a row moves a shared parameter, so that its profile matters
)
_FURTHER = 1.5  # a null moves a shared parameter by more than the covariance predicts
_NO_PARABOLA = 0.03  # the share of a row's rise by which that profile may miss its parabola


def _is_shared(batch: Batch, name: str) -> bool:
    """Return whether a quantity is the same in all rows."""
    objective = batch.objective
    if batch.joint is None or objective.held(FIRST_ROW).keys() & objective.table.needed_for([name]):
        return False
    return set(objective.used_by(name)) <= set(batch.joint.rows.names)


@contextlib.contextmanager
def _of_all_rows(joint: Joint, resources: Resources) -> Iterator[Objective]:
    supply = joint.rows.supply
    earlier, supply.resources = supply.resources, resources
    try:
        with np.errstate(all="ignore"):
            yield joint.rows.objective()
    finally:
        supply.resources = earlier


def row_intervals(
    batch: Batch,
    values: dict[str, Array],
    names: Any,
    sigma: float,
    cl: float,
    resources: Resources,
) -> dict[str, Interval]:
    fits, chosen = batch.fits, checked_names(batch.objective, names)
    ends = np.full((len(chosen), 2, len(fits.cost)), np.nan)
    flags, undercut = np.zeros(ends.shape, dtype=bool), 0
    is_shared = np.array([_is_shared(batch, name) for name in chosen], dtype=bool)
    shared, own = (
        [n for n, flag in zip(chosen, is_shared, strict=True) if flag == k] for k in (1, 0)
    )

    def result() -> dict[str, Interval]:
        return {
            name: Interval(values[name], *(a.reshape(batch.shape) for a in (*end, *flag)), cl)  # type: ignore[call-arg]
            for name, end, flag in zip(chosen, ends, flags, strict=True)
        }

    with keeping(result):
        if batch.joint is not None and some(has_minimum := have_minima(fits.status)):
            with _of_all_rows(batch.joint, resources) as outer:
                if shared:
                    found = profile_ends(
                        outer, batch.joint.pooled.estimate, FIRST_ROW, shared, [sigma]
                    )
                    ends[is_shared] = np.where(has_minimum, found.end[:, 0], np.nan)
                    flags[is_shared] = found.at_limit[:, 0] & has_minimum
                _warn_unless_parabola(batch, batch.joint, outer, own, sigma)
        task = IntervalTask(batch.objective, batch.load, own, sigma)
        for part, (end, at_limit, lowest) in batch.answers(task, resources) if own else ():
            ends[~is_shared, :, part], flags[~is_shared, :, part] = end, at_limit
            undercut += int(np.count_nonzero(lowest < fits.cost[part] - UNDERCUT))
        if lost := np.count_nonzero(np.isnan(ends).any(axis=(0, 1)) & are_successes(fits.status)):
            warn(f"In {lost} fits that succeeded, an interval's end was not found, and is NaN.")
        for name, end in zip(chosen, ends, strict=True):
            warn_if_no_width(name, *end)
        if undercut:
            warn(
                f"The profiles of {undercut} fits fall below their minimum, which is only a "
                "local one."
            )
    return result()


def _warn_unless_parabola(
    batch: Batch, joint: Joint, outer: Objective, names: Sequence[str], sigmas: Array | float
) -> None:
    """A row's own profile takes the cost of the other rows to second order."""
    found, covariance = joint.pooled.estimate, batch.fits.covariance
    uses = np.flatnonzero(np.any([batch.objective.uses(name) for name in names], axis=0))
    errors = batch.fits.errors[: len(covariance)]
    for k, j in enumerate(joint.pooled.shared):
        shifts = np.nan_to_num(np.abs(sigmas * covariance[uses, j] / errors[uses] / errors[j]))
        if (sigma := shifts.max(initial=0.0)) > _LINKED:
            move = sigma * found.covariance[:, k] / found.errors[k]
            points = found.values + np.hstack([move, -move])
            points = points[:, ((points >= outer.lower) & (points <= outer.upper)).all(axis=0)]
            parabola = (move * (joint.pooled.total.hessian[:, :, 0] @ move)).sum() / 2
            rises = outer.cost(points, FIRST_ROW.repeat(points.shape[1])) - found.cost
            # That miss changes a row's own rise, of which it is only a part.
            if some(
                np.abs(rises - parabola)
                > _NO_PARABOLA * parabola * np.max(np.abs(sigmas)) ** 2 / sigma**2
            ):
                warn(
                    f"shared: the cost of all rows is no parabola in {outer.names[k]!r}, so the "
                    "answers for the rows' own parameters are approximate. For exact ones, add "
                    "the rows' costs and use pf.minimize."
                )
                return


def _one_by_one(
    batch: Batch, rows: Array, answer: Callable[[Solution, int], _Answer], resources: Resources
) -> Iterator[tuple[int, _Answer]]:
    """Ask each row as a single fit. Each kind of warning is given once, for all its rows."""
    said: dict[str, list[tuple[int, str]]] = {}
    with Progress(resources.progress, len(rows), "row") as progress:
        for row in rows.tolist():
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always", FitWarning)
                found = answer(solution_of_row(batch, row), row)
            for text in (str(warning.message) for warning in caught):
                kind = "".join(filter(str.isalpha, text))
                said.setdefault(kind, []).append((row, text))
            progress.update(1)
            yield row, found
    for (first, text), *others in said.values():
        warn(
            f"In row {first} and {f'{len(others)} others' if others else 'perhaps others'}: {text}"
        )


def row_significance(
    batch: Batch, name: str, method: str, null: float, toys: int, seed: Any, resources: Resources
) -> Array:
    objective, fits = batch.objective, batch.fits
    by_toys = check_significance(objective, name, method, null, toys)
    good, found = np.flatnonzero(have_minima(fits.status)), np.full(len(fits.cost), np.nan)
    if batch.joint is not None and _is_shared(batch, name) and len(good):
        found[good] = _shared_significance(batch.joint, name, null, by_toys, resources)
        return found.reshape(batch.shape)
    waiting = good
    if len(good) and not by_toys and _is_amplitude(batch, name, null, good[0]):
        pin = Pin(null, [objective.names.index(name)], [null])
        for part, (roots,) in batch.answers(RootTask(objective, batch.load, pin), resources):
            found[part] = roots
        # The row of the least significance that matters shows whether counts are too few.
        sizes = np.where(np.abs(found) > 1, np.abs(found), np.inf)
        waiting = np.union1d(good[np.isnan(found[good])], good[[sizes[good].argmin()]])
        waiting = waiting if batch.stack else waiting[:0]
        if batch.joint is not None:
            with _of_all_rows(batch.joint, resources) as outer:
                _warn_unless_parabola(
                    batch, batch.joint, outer, [name], _FURTHER * np.nan_to_num(found)
                )
    seed, quiet = checked_seed(seed), dataclasses.replace(resources, progress=False)

    def answer(solution: Solution, row: int) -> float:
        return found_significance(solution, name, method, null, toys, seed + row, quiet)

    for row, z in _one_by_one(batch, waiting, answer, resources):
        found[row] = z
    return found.reshape(batch.shape)


def _is_amplitude(batch: Batch, name: str, null: float, row: int) -> bool:
    """The null of any other parameter has other minima, which only a single fit looks for."""
    objective, best = batch.objective, batch.fits.point[:, [row]]
    if name not in objective.names:
        return False
    j = objective.names.index(name)
    if not objective.lower[j, 0] <= null <= objective.upper[j, 0]:
        raise null_out_of_bounds(name, null)
    with np.errstate(all="ignore"):
        own = batch.load(objective, best, batch.rows(range(row, row + 1))).objective
        return bool(reach_of(own, best + (best == 0))[1][j, 0])


def _shared_significance(
    joint: Joint, name: str, null: float, by_toys: bool, resources: Resources
) -> float:
    with _of_all_rows(joint, resources) as outer:
        if by_toys:
            raise InputError(NO_TOYS)
        test = RatioTest(outer, joint.pooled.estimate, name, null, 0, 0, resources)
        if not test.is_null_reachable:
            raise null_out_of_bounds(name, null)
        hypothesis = test.hypothesis(null)
        if hypothesis.doubt:
            warn(f"The fit with {name} = {null:g} {hypothesis.doubt}.")
        return hypothesis.root / test.error_factor + 0.0


def row_goodness(
    batch: Batch, statistic: str, method: str, toys: int, seed: Any, resources: Resources
) -> GoodnessOfFit:
    objective, count = batch.objective, len(batch.fits.cost)
    check_goodness(objective, statistic, method, toys)
    numbers, methods = np.full((5, count), np.nan), np.full(count, "", dtype="U7")
    waiting = have_minima(batch.fits.status)
    is_plain = [len(term.observed) for term, _ in objective.count_parts()] == [1]
    if method in ("auto", "moments") and is_plain and has_cumulants(objective):
        rough = np.zeros(count, dtype=bool)
        task = MomentsTask(objective, batch.load, statistic)
        for part, (found, is_calibrated) in batch.answers(task, resources):
            numbers[:4, part], rough[part] = found, waiting[part] & ~is_calibrated
        numbers[4, waiting], methods[waiting] = 0.0, "moments"
        waiting = rough & (method == "auto")
        if method == "moments" and some(rough):
            warn(
                f"In {rough.sum()} rows there are too few counts for a p-value from moments. "
                "Leave method= out."
            )
    seed = checked_seed(seed)
    quiet = dataclasses.replace(resources, progress=False, backend=batch.backend.name)

    def answer(solution: Solution, row: int) -> GoodnessOfFit:
        return tested_goodness(solution, statistic, method, toys, seed + row, quiet)

    for row, test in _one_by_one(batch, np.flatnonzero(waiting), answer, resources):
        numbers[:, row] = test.statistic, test.expected, test.std, test.pvalue, test.pvalue_error
        methods[row] = test.method
    arrays: list[Any] = [
        array.reshape(batch.shape) for array in (*numbers[:4], methods, numbers[4])
    ]
    return GoodnessOfFit(*arrays, name=statistic)  # type: ignore[misc]


def row_bias(batch: Batch, resources: Resources) -> dict[str, Array]:
    objective, fits = batch.objective, batch.fits
    require_own_likelihood(objective)
    require_bias(objective)
    if batch.joint is not None:
        raise InputError(
            "bias: with shared parameters, every row adds to that of all others. Simulate the "
            "counts from best_fit, and fit them again."
        )
    task = BiasTask(objective, batch.load)
    bias, names = Bias(*task.blank(len(fits.cost))), [*objective.names, *objective.table.derived]
    for part, found in batch.answers(task, resources):
        bias.values[:, part], bias.is_near_bound[:, part] = found
    has_none = ~are_successes(fits.status)
    bias.values[np.isnan(fits.errors) | has_none], bias.is_near_bound[:, has_none] = np.nan, False
    warn_about_bias(names, bias, np.where(fits.errors > 0, fits.errors, np.inf))
    return {name: own.reshape(batch.shape) for name, own in zip(names, bias.values, strict=True)}
