"""The solver's plain steps and the inverse of a Hessian, with a fit in each lane.

There is no formula here. The solver's own functions are run on arrays of `Lanes`, which writes
their code; this module only has the loop, and keeps each lane's state.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from numba.core import cgutils

from poissonfit.common import Array
from poissonfit.compiled.lanes import INTEGER, Lanes, spread
from poissonfit.compiled.layout import WIDTH
from poissonfit.compiled.writer import Memory, Writer
from poissonfit.solvers.linear_algebra import eliminate, is_pivot
from poissonfit.solvers.steps import crosses, held_at_bounds, is_good, near_fall, newton_fall

# The rows of `Given.progress`. The scale and the next step follow, with a row for each parameter.
EXACT, STEPS, FALL, ARRIVED, SCALE = range(5)


def _each(function: Callable[..., Any], *arrays: Any) -> Array:
    return np.asarray(np.frompyfunc(function, len(arrays), 1)(*arrays))


def _rows(memory: Memory, first: int, count: int, column: Any) -> Array:
    return _each(lambda row: memory.lanes(first + row, column), np.arange(count))


def _solved(matrix: Array, right: Array) -> tuple[Array, Lanes]:
    solution, pivots = eliminate(matrix[:, :, None], right[:, :, None])
    definite = _each(is_pivot, pivots[:, 0], matrix.diagonal())
    return solution[:, :, 0], np.bitwise_and.reduce(definite)


def write_fits(writer: Writer, size: int) -> None:
    """Write the whole kernel: an evaluation, and steps in `size` parameters if that is not 0."""
    build, given = writer.builder, writer.given
    with cgutils.for_range_slice(build, INTEGER(0), given.values.shape[1], INTEGER(WIDTH)) as (
        first,
        _,
    ):
        with cgutils.for_range(build, given.values.shape[0]) as row:
            given.trial.store(given.values.lanes(row.index, first), row.index, 0)
        given.flags.store(given.progress.lanes(EXACT, first), 0, 0)
        given.flags.store(Lanes(build, 1.0), 1, 0)
        if not size:
            writer.evaluate(first)
            with cgutils.for_range(build, given.out.shape[0]) as row:
                given.out.store(given.there.lanes(row.index, 0), row.index, first)
            return
        with cgutils.for_range(build, INTEGER(2**31)) as loop:
            writer.evaluate(first)
            is_first = Lanes(build, spread(build, build.icmp_signed("==", loop.index, INTEGER(0))))
            going = _step(writer, size, first, is_first)
            given.flags.store(going.choose(1.0, 0.0), 1, 0)
            with build.if_then(build.not_(going.any())):
                loop.do_break()


def _step(writer: Writer, size: int, first: Any, is_first: Lanes) -> Lanes:
    """Take the trial where it is good, and set the next. Return the lanes that go on."""
    build, given, progress = writer.builder, writer.given, writer.given.progress
    enough, most = (Lanes(build, spread(build, given.rule.number(k))) for k in range(2))
    fell = given.out.lanes(0, first) - given.there.lanes(0, 0)
    is_taken = is_first | (
        (given.flags.lanes(1, 0) > 0) & is_good(fell, progress.lanes(FALL, first))
    )

    def update(memory: Memory, row: int, new: Lanes, where: Lanes = is_taken) -> Lanes:
        memory.store(kept := where.choose(new, memory.lanes(row, first)), row, first)
        return kept

    here = _each(
        lambda k: update(given.out, k, given.there.lanes(k, 0)), np.arange(1 + size + size**2)
    )
    values = _each(lambda j: update(given.values, j, given.trial.lanes(j, 0)), np.arange(size))
    is_exact = update(progress, EXACT, given.flags.lanes(0, 0)) > 0
    steps = update(progress, STEPS, progress.lanes(STEPS, first) + 1)
    cost, gradient, hessian = here[0], here[1 : 1 + size], here[1 + size :].reshape(size, size)
    for j in range(size):
        update(progress, SCALE + j, hessian[j, j], is_first | (is_taken & ~is_exact))

    lower, upper = (_rows(given.bounds, k * size, size, first) for k in range(2))
    free = ~_each(held_at_bounds, values, gradient, lower, upper)
    matrix = _each(Lanes.choose, free & free[:, None], hessian, np.eye(size))
    solution, definite = _solved(matrix, _each(Lanes.choose, free, -gradient, 0.0)[:, None])
    step = solution[:, 0]
    fall = update(progress, FALL, newton_fall(gradient, step))
    is_plain = (
        is_taken & definite & ~np.bitwise_or.reduce(_each(crosses, values, step, lower, upper))
    )
    is_there = is_plain & is_exact & (fall <= enough) & (cost < np.inf)
    update(progress, ARRIVED, is_there.choose(1.0, 0.0))
    for j in range(size):
        update(progress, SCALE + size + j, step[j])
        given.trial.store(values[j] + step[j], j, 0)
    given.flags.store((fall < near_fall(cost)).choose(1.0, 0.0), 0, 0)
    going: Lanes = is_plain & ~is_there & (steps <= most) & (cost + fall < np.inf)
    return going


def write_inverses(size: int, build: Any, matrices: Memory, inverses: Memory) -> None:
    """Both have a row for each entry. `inverses` has one more, for whether it is definite."""
    with cgutils.for_range_slice(build, INTEGER(0), matrices.shape[1], INTEGER(WIDTH)) as (
        first,
        _,
    ):
        matrix = _rows(matrices, 0, size * size, first).reshape(size, size)
        inverse, definite = _solved(matrix, _each(lambda entry: Lanes(build, entry), np.eye(size)))
        for row, entry in enumerate([*inverse.ravel(), definite.choose(1.0, 0.0)]):
            inverses.store(entry, row, first)
