"""The cost of all rows as a function of the parameters that they share. Each value takes a pass."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple, NoReturn

import numpy as np

from poissonfit.batch.arrow import Pooled, Reduced, eliminated
from poissonfit.batch.fits import Fits, fitted_rows
from poissonfit.batch.rows import Block, loaded
from poissonfit.batch.workers import Resources, run
from poissonfit.common import Array, InputError, every
from poissonfit.inference.estimate import Fitted, estimate
from poissonfit.objective.objective import Objective
from poissonfit.objective.term import Expansion, Rows, Term
from poissonfit.solvers.levenberg_marquardt import Options
from poissonfit.solvers.minimise import minimise
from poissonfit.solvers.minimum import Minimum, Status, have_minima
from poissonfit.solvers.steps import APPROACH

NO_TOYS = (
    "shared: toys of all rows at once are not made. Use the asymptotic method, or simulate the "
    "counts and call pf.fit_many on each set."
)


class Care(NamedTuple):
    """How a pass fits its rows. Without `is_placed`, each only follows its last minimum."""

    is_placed: Array | None = None
    refines: bool = False
    pooled: Pooled | None = None  # with it, the rows' results are wanted
    is_near: bool = False  # the first-order matrix of an earlier pass will do


class Passed(NamedTuple):
    """A block's minima, NaN where it has none, and how they follow the shared parameters."""

    fits: Fits | None
    values: Array
    follow: Array
    status: Array
    total: Reduced
    was_refined: bool


class PassTask:
    """Fit a block's own parameters. All columns of the start have the same shared ones."""

    def __init__(self, objective: Objective, shared: Array, is_convex: bool) -> None:
        self.objectives, self.shared, self._is_convex = [objective], shared, is_convex

    def __call__(self, start: Array, block: Block, centre: Array, care: Care) -> Passed:
        objective, sound, fractional = loaded(self.objectives[0], start, block)
        size, count, rows = len(start), len(sound), sound.nonzero()[0]
        passed = Passed(
            care.pooled and Fits.empty(objective, count, Status.BAD_INPUT),
            np.full((size, count), np.nan),
            np.zeros((size, len(centre), count)),
            np.full(count, Status.BAD_INPUT, dtype=np.int8),
            Reduced.zero(len(centre)),
            False,
        )
        if not len(rows):
            return passed
        pinned, start = objective.pinned(self.shared, centre), start.take(rows, 1)
        found: Minimum
        if care.is_placed is None and not care.refines:
            found, finer = minimise(pinned, start, rows, Options(near=True)), pinned
        else:
            fitted, strayed = self._fitted(pinned, start, rows, care.is_placed)
            found, finer, inaccurate = fitted
        passed.status[rows] = found.status
        # A row that is in the sum stays there, or else the cost would jump.
        is_in = have_minima(found.status) | (care.is_placed is None)
        if not every(np.isfinite(found.cost) | ~is_in):
            return passed._replace(total=passed.total._replace(cost=np.array([np.inf])))
        if len(kept := is_in.nonzero()[0]):
            own = found if len(kept) == len(rows) else found.take(kept)
            parts = eliminated(finer, own, rows[kept], self.shared, not care.is_near)
            passed.values[:, rows[kept]], passed.follow[..., rows[kept]] = own.values, parts.follow
            passed = passed._replace(total=parts.reduced.summed(), was_refined=finer is not pinned)
        if care.pooled is None:
            return passed
        if len(kept):
            care.pooled.spread_to(joint := fitted.estimate.take(kept), parts)
            fitted.estimate.put(kept, joint)
        fits = Fits.of(
            Fitted(fitted.estimate, objective.with_terms(finer.terms), inaccurate),
            rows,
            self.shared,
        )
        fits.strayed, fits.fractional = strayed, fractional[rows]
        return passed._replace(fits=fits.among(objective, rows, count))

    def _fitted(
        self, pinned: Objective, start: Array, rows: Array, is_placed: Array | None
    ) -> tuple[Fitted, Array]:
        if is_placed is None or self._is_convex:
            return estimate(pinned, start, rows, Options(), restart=False), rows < 0
        return fitted_rows(pinned, start, rows, is_placed | (pinned.lower == pinned.upper)[:, 0])


@dataclass
class Supply:
    """The rows to pass over. `arguments` gives a block's start values and its data."""

    blocks: Sequence[range]
    arguments: Callable[[range], tuple[Array, Block]]
    resources: Resources
    shape: tuple[int, ...]


class _State(NamedTuple):
    """Where the rows were after a pass."""

    centre: Array
    values: Array
    follow: Array
    status: Array
    total: Reduced


class AllRows(Term):
    """Each evaluation fits every row's own parameters, from where the best one so far left them."""

    is_sum_of_squares = is_parabola = False
    best: _State
    _is_near: bool

    def __init__(self, task: PassTask, supply: Supply) -> None:
        self.task, self.supply, self._refines = task, supply, False
        (self._rows,) = task.objectives
        self.names, self.ndata = [self._rows.names[j] for j in task.shared], 0
        self._known: dict[bytes, Reduced] = {}

    @property
    def has_likelihood_scale(self) -> bool:
        return self._rows.has_likelihood_scale

    @property
    def needs_sandwich(self) -> bool:
        return self._rows.needs_sandwich

    def objective(self) -> Objective:
        return Objective([self], self._rows.table, self.names)

    def begin(self, centre: Array, is_placed: Array, is_near: bool) -> None:
        """Fit all rows from their start values, and keep those that have a minimum."""
        self.best, self._is_near = self._passed(centre, Care(is_placed), None), is_near
        self._known = {centre.tobytes(): self.best.total}

    def review(self, pooled: Pooled, fits: Fits) -> None:
        """Fit all rows with every check, those that were left out too, and store the results."""
        is_placed = np.ones(len(self._rows.names), dtype=bool)
        care = Care(is_placed, pooled=pooled, is_near=self._is_near)
        self.best = self._passed(centre := pooled.estimate.values[:, 0], care, self.best, fits)
        self._known = {centre.tobytes(): self.best.total}

    def total(self, centre: Array) -> Reduced:
        if not every(np.isfinite(centre)):
            return Reduced.zero(len(centre))._replace(cost=np.array([np.inf]))
        if (key := centre.tobytes()) not in self._known:
            state = self._passed(
                centre, Care(refines=self._refines, is_near=self._is_near), self.best
            )
            self._known[key] = state.total
            if state.total.cost[0] < self.best.total.cost[0]:
                self.best = state._replace(status=self.best.status)
        return self._known[key]

    def _passed(
        self, centre: Array, care: Care, near: _State | None, fits: Fits | None = None
    ) -> _State:
        size, count = len(self._rows.names), self.supply.blocks[-1].stop
        values, follow = np.empty((size, count)), np.empty((size, len(centre), count))
        status, totals = np.empty(count, dtype=np.int8), {}
        for block, found in self._results(centre, care, near):
            part = slice(block.start, block.stop)
            values[:, part], follow[..., part], status[part], totals[block.start] = found[1:5]
            self._refines |= found.was_refined
            if fits is not None and found.fits is not None:
                fits.put(part, found.fits)
        total = Reduced.zero(len(centre))
        for first in sorted(totals):  # so that the sum does not depend on the workers
            total = total.plus(totals[first])
        if care.is_near and near is not None:
            total = total._replace(first_order=near.total.first_order, direct=near.total.direct)
        return _State(centre, values, follow, status, total.cleared())

    def _results(
        self, centre: Array, care: Care, near: _State | None
    ) -> Iterator[tuple[range, Passed]]:
        supply, lower, upper = self.supply, self._rows.lower, self._rows.upper

        def arguments(block: range) -> tuple[Array, Block, Array, Care]:
            start, rows = supply.arguments(block)
            if near is not None:
                last = near.values[:, block.start : block.stop]
                move = np.einsum(
                    "iaf,a->if", near.follow[..., block.start : block.stop], centre - near.centre
                )
                moved = last + np.clip(move, APPROACH * (lower - last), APPROACH * (upper - last))
                start = moved if care.is_placed is None else np.where(np.isnan(last), start, moved)
            start = start.copy()
            start[self.task.shared] = np.where(np.isnan(start).all(axis=0), np.nan, centre[:, None])
            return start, rows, centre, care

        return run(self.task, supply.blocks, arguments, supply.resources, shape=supply.shape)

    def cost(self, values: Array, rows: Rows) -> Array:
        return np.array([self.total(centre).cost[0] for centre in values.T.copy()])

    def expand(self, values: Array, rows: Rows, exact: Array) -> Expansion:
        result = Expansion.zeros(*values.shape)
        for column, centre in enumerate(values.T.copy()):
            total = self.total(centre)
            matrix = total.hessian if exact[column] else total.first_order
            result.put(slice(column, column + 1), Expansion(total.cost, total.gradient, matrix))
        return result

    def gradient_variance(self, values: Array, rows: Rows) -> Array:
        return np.concatenate([self.total(centre).scatter for centre in values.T.copy()], axis=-1)

    def residual(self, vector: Array) -> Array:
        return np.zeros(0)

    def as_counts(self) -> None:
        return None

    def for_rows(self, rows: Rows) -> Term:
        return self

    def why_no_goodness(self) -> str:
        return "shared: the rows are tested one by one. Use batch.goodness_of_fit()."

    def simulable(self, values: Array, anywhere: bool) -> Term:
        return self

    def simulator(self, truth: Array, fixed_total: bool) -> NoReturn:
        raise InputError(NO_TOYS)

    def asimov(self, truth: Array) -> NoReturn:
        raise InputError(NO_TOYS)

    def with_observed(self, channels: Sequence[Array]) -> NoReturn:
        raise InputError(NO_TOYS)
