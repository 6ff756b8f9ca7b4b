"""One joint fit of all rows: Newton steps in the shared parameters, with the others profiled."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from poissonfit.batch.all_rows import AllRows, PassTask, Supply
from poissonfit.batch.arrow import Pooled
from poissonfit.batch.backend import block_size
from poissonfit.batch.fits import Fits, FitTask
from poissonfit.batch.incidental import warn_if_biased
from poissonfit.batch.remote import quietly
from poissonfit.batch.rows import Block, loaded
from poissonfit.batch.workers import Resources
from poissonfit.common import Array, every, some, warn
from poissonfit.inference.covariance import verify
from poissonfit.inference.messages import describe
from poissonfit.objective.objective import Objective
from poissonfit.objective.term import FIRST_ROW
from poissonfit.prediction.black_box import fresh_steps
from poissonfit.solvers.levenberg_marquardt import Options
from poissonfit.solvers.linear_algebra import descent_step, diagonal, restricted
from poissonfit.solvers.minimise import minimise
from poissonfit.solvers.minimum import Status, have_minima
from poissonfit.starts.identity import orders, roles_of
from poissonfit.starts.roles import Kind
from poissonfit.starts.usual import beyond, mean_cost

_OPTIONS = Options(aim=0.005, max_steps=60)  # each step is a pass over the rows
_SAMPLE = 512  # rows, from all over the batch, on which the start is found
_TOYS = 1024  # and those that are simulated, to look for a bias
_BRIGHTEST = 3  # of them, whose separate fits offer other starts
_ROUNDS = 4  # of steps, each followed by a review of the rows
_SAME_CURVATURE, _AS_GOOD = 0.01, 0.01  # relative; and in cost
_UNSETTLED = 0.1  # standard errors, by which the last review may move the minimum


class Joint(NamedTuple):
    """A shared fit: its cost, and its minimum."""

    rows: AllRows
    pooled: Pooled

    @property
    def rank(self) -> tuple[int, float]:
        """The lower the better. Costs compare only if they are of as many rows."""
        found = self.pooled.estimate
        left_out = int(np.count_nonzero(~have_minima(self.rows.best.status)))
        return left_out, float(found.cost[0]) + _AS_GOOD * (not found.success[0])


def fit_shared(
    objective: Objective, shared: Array, is_placed: Array, supply: Supply, fits: Fits
) -> Joint:
    """Fill in `fits`. `shared` are the numbers of those parameters."""
    is_own = ~np.isin(np.arange(len(is_placed)), shared)
    with np.errstate(all="ignore"):
        ((term, _),), is_linear = objective.count_parts(), roles_of(objective).are(Kind.LINEAR)
        is_convex = term.statistic == term.data.likelihood and every(is_linear[is_own])
        task = PassTask(objective, shared, is_convex)
        centre, is_near = _start(task, is_placed, supply)
        joint = _settled(AllRows(task, supply), centre, is_placed, is_near, fits)
        # A row that these values cannot describe at all must have its say.
        for row in np.flatnonzero(joint.rows.best.status == Status.INFEASIBLE)[:_ROUNDS].tolist():
            if joint.rows.best.status[row] == Status.INFEASIBLE:
                start, block = supply.arguments(range(row, row + 1))
                start[shared] = joint.pooled.estimate.values
                alone = quietly(FitTask(objective, is_placed | True), start, block).point[shared, 0]
                if every(np.isfinite(alone)):
                    own = Fits.empty(objective, len(fits.cost))
                    other = _settled(AllRows(task, supply), alone, is_placed, False, own)
                    if other.rank < joint.rank:
                        joint = other
                        fits.put(slice(None), own)
        _warn_about(joint)
        state, some_rows = joint.rows.best, _sample(task, supply, _TOYS)
        if joint.pooled.estimate.success[0] and some(is_own):
            count, block = int(have_minima(state.status).sum()), supply.arguments(some_rows)[1]
            values, follow = (own[..., :: some_rows.step] for own in (state.values, state.follow))
            with fresh_steps():
                warn_if_biased(objective, joint.pooled, count, values, follow, block)
    return joint


def _settled(
    rows: AllRows, centre: Array, is_placed: Array, is_near: bool, fits: Fits | None = None
) -> Joint:
    """Minimise, and go on for as long as a closer look at the rows moves the minimum."""
    outer = rows.objective()
    rows.begin(centre, is_placed, is_near)
    for _ in range(_ROUNDS):
        minimum = minimise(outer, centre[:, None], FIRST_ROW, _OPTIONS._replace(near=is_near))
        minimum.doubtful[:] = True  # sums of many rows hide a degeneracy well
        found = verify(outer, minimum, FIRST_ROW)
        centre, is_near = found.values[:, 0].copy(), True
        joint = Joint(rows, Pooled(rows.task.shared, found, rows.total(centre)))
        if fits is None:
            break
        rows.review(joint.pooled, fits)
        before, after = (diagonal(t.hessian) for t in (joint.pooled.total, rows.best.total))
        is_same = every(np.abs(after - before) <= _SAME_CURVATURE * np.abs(before))
        if is_same and (_distance(joint) < 2 * _OPTIONS.aim or not found.success[0]):
            break
    return joint


def _distance(joint: Joint) -> float:
    """Return how many standard errors lie between the fit and the minimum of the last pass."""
    total, found = joint.rows.best.total, joint.pooled.estimate
    free = ~(found.at_limit | found.undetermined)
    gradient = total.gradient * free
    step = descent_step(restricted(total.hessian, free), gradient, diagonal(total.first_order))
    return math.sqrt(abs((gradient * step).sum()) / 2)


def _sample(task: PassTask, supply: Supply, most: int) -> range:
    """Return rows from all over the batch, and fewer if each takes long."""
    count = supply.blocks[-1].stop
    step = -(-count // min(most, 4 * block_size(task.objectives[0])))
    while math.gcd(step, math.prod(supply.shape[1:])) > 1:  # or it would take a few columns
        step += 1
    return range(0, count, step)


def _start(task: PassTask, is_placed: Array, supply: Supply) -> tuple[Array, bool]:
    """Return shared values from a fit of some rows, and whether that fit succeeded."""
    (objective,), numbers = task.objectives, _sample(task, supply, _SAMPLE)
    start, block = supply.arguments(numbers)

    def arguments(own: range) -> tuple[Array, Block]:
        return (
            (start, block)
            if len(own) == len(numbers)
            else supply.arguments(numbers[own.start : own.stop])
        )

    sample = Supply([range(len(numbers))], arguments, Resources(progress=False), ())
    given = objective.table.start(objective.names)[task.shared, 0]
    tried = []
    for centre in _candidates(task, is_placed, start, block):
        tried.append(_settled(AllRows(task, sample), centre, is_placed, False))
        if _describes(best := min(tried, key=lambda joint: joint.rank), block):
            break
    if not tried or not have_minima(best.pooled.estimate.status)[0]:
        return given, False
    if not best.pooled.estimate.success[0] and numbers.step > 1 and every(is_placed[task.shared]):
        return given, False  # the sample may have missed the rows that tell
    return _in_order(best, start, block, is_placed), bool(best.pooled.estimate.success[0])


def _candidates(task: PassTask, is_placed: Array, start: Array, block: Block) -> Iterator[Array]:
    """Yield the user's values; then those of the rows' sum, and of bright rows on their own."""
    (objective,), shared = task.objectives, task.shared
    given = objective.table.start(objective.names)
    if every(is_placed[shared]):
        yield given[shared, 0]
    own, sound, _ = loaded(objective, start, block)
    ((term, _),) = own.count_parts()
    separately = FitTask(objective, is_placed)
    if some(sound) and len(term.observed) == 1 and not (block.numbers or block.arrays):
        added = block.take(sound.nonzero()[0]).summed()
        summed = quietly(separately, np.median(start[:, sound], axis=1)[:, None], added).point
        yield from (centre for centre in summed[shared].T if every(np.isfinite(centre)))
    for row in np.argsort(np.where(sound, -term.observed[0].sum(axis=1), np.inf))[:_BRIGHTEST]:
        alone = quietly(separately, start[:, [row]], block.take(np.array([row]))).point
        yield from (centre for centre in alone[shared].T if every(np.isfinite(centre)))
    if not every(is_placed[shared]):
        yield given[shared, 0]


def _describes(joint: Joint, block: Block) -> bool:
    """Return whether a fit succeeded, at a cost that a right model would have."""
    state, (objective,) = joint.rows.best, joint.rows.task.objectives
    rows = np.flatnonzero(have_minima(state.status))
    if not (joint.pooled.estimate.success[0] and len(rows)) or some(
        state.status == Status.INFEASIBLE
    ):
        return False
    ((term, _),) = loaded(objective, state.values, block).objective.count_parts()
    expected = term.predicted(rows).expected(state.values[:, rows])
    free = len(rows) * (len(state.values) - len(state.centre))
    return bool(state.total.cost[0] < beyond(mean_cost([term], [expected]).sum() - free))


def _in_order(joint: Joint, start: Array, block: Block, is_placed: Array) -> Array:
    """Return the shared values, with like components in the order of their start values."""
    state, task = joint.rows.best, joint.rows.task
    objective = loaded(task.objectives[0], state.values, block).objective
    row = np.flatnonzero(have_minima(state.status))[:1]
    order = orders(objective, state.values[:, row], (start * is_placed[:, None])[:, row], row)
    is_closed = len(row) and set(order[task.shared, 0]) == set(task.shared)
    return state.values[order[task.shared, 0], row[0]] if is_closed else state.centre


def _warn_about(joint: Joint) -> None:
    found, status = joint.pooled.estimate, joint.rows.best.status
    if not some(have_minima(status)):
        return
    if not found.success[0]:
        warn(f"shared: {describe(joint.rows.objective(), found)}")
    elif (distance := _distance(joint)) > _UNSETTLED:
        warn(
            f"shared: the minimum is known only to {distance:.2g} standard errors, because rows "
            "keep changing theirs. Bound or fix what faint rows do not determine, or mask them."
        )
    if failed := np.count_nonzero(~have_minima(status) & (status != Status.BAD_INPUT)):
        warn(
            f"shared: {failed} rows have no minimum and were left out, which may bias the shared "
            "parameters. See batch.status, and bound what those rows do not determine."
        )
