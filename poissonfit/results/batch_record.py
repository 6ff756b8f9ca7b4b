"""All that is known of a finished batch, as one record."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from poissonfit.batch.afterwards import RowTask
from poissonfit.batch.backend import Backend, block_size, blocks_of
from poissonfit.batch.fits import Fits
from poissonfit.batch.rows import Loader
from poissonfit.batch.shared import Joint
from poissonfit.batch.workers import Resources, run
from poissonfit.common import Array, InputError
from poissonfit.objective.objective import Objective
from poissonfit.problem.coordinates import Frame
from poissonfit.problem.stacks import Stack
from poissonfit.solvers.minimum import are_successes

MOST_RESULT_BYTES = 16 * 2**30


def new_fits(objective: Objective, count: int, argument: str, copies: int = 1) -> Fits:
    """Allocate the results, unless they could not be held."""
    each = copies * sum(array.nbytes for array in vars(Fits.empty(objective, 1)).values())
    if count * each > MOST_RESULT_BYTES:
        raise InputError(
            f"{argument}: the results of {count:,} fits would not fit in the limit of 16 GiB. "
            f"Do at most {MOST_RESULT_BYTES // each:,} at a time."
        )
    return Fits.empty(objective, count)


@dataclass
class Batch:
    """`rows` gives what `load` needs to make a block's objective. Toys have no `stack`."""

    backend: Backend
    fits: Fits
    shape: tuple[int, ...]
    resources: Resources
    rows: Callable[[range], Any]
    load: Loader
    stack: Stack | None = None
    joint: Joint | None = None
    shown: Any = None  # makes the FitResult of a row's solution; a FitResult can make batches

    def __post_init__(self) -> None:
        # An executor may be shut down by the time that more is asked for.
        self.resources = dataclasses.replace(self.resources, executor=None)
        if self.joint is not None:
            self.joint.rows.supply.resources = self.resources

    @property
    def objective(self) -> Objective:
        return self.backend.objective

    @property
    def frame(self) -> Frame | None:
        return self.stack.frame if self.stack else None

    def allowed(self, workers: int | None, executor: Any) -> Resources:
        return dataclasses.replace(
            self.resources, workers=workers or self.resources.workers, executor=executor
        )

    def measured(self, wanted: str) -> Stack:
        if self.stack is None:
            raise InputError(
                f"{wanted}: toys are not kept. Pass study.counts(toy) to pf.fit or pf.fit_many."
            )
        return self.stack

    def answers(self, task: RowTask, resources: Resources) -> Iterator[tuple[slice, list[Array]]]:
        """Yield each block's answers, once its cost shows that it is what was fitted."""

        def arguments(block: range) -> tuple[Array, Any]:
            return self.fits.point[:, block.start : block.stop], self.rows(block)

        if not self.objective.is_traced:  # or it has its own copy of all that the model reads
            self.require_same_model()
        blocks = blocks_of(len(self.fits.cost), block_size(self.objective, task.fits_per_row))
        for block, (cost, *found) in run(task, blocks, arguments, resources, shape=self.shape):
            self.require_same(part := slice(block.start, block.stop), cost)
            yield part, found

    def require_same_model(self) -> None:
        """A row's cost does not show a change in a signal that it has none of."""
        with np.errstate(all="ignore"):
            if any(term.prediction.has_changed() for term, _ in self.objective.count_parts()):
                raise InputError(
                    "model: it no longer gives the fitted cost, since a variable that it reads has "
                    "changed. Restore that variable, or fit again."
                )

    def require_same(self, part: slice, cost: Array) -> None:
        is_same = np.isclose(cost, self.fits.cost[part], rtol=1e-6, atol=0.01)
        if (changed := ~is_same & are_successes(self.fits.status[part])).any():
            raise InputError(
                f"counts: row {part.start + changed.argmax()} no longer gives the fitted cost; the "
                "counts or the model have changed. Fit again."
            )
