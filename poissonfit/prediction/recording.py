"""Trace a curve at the points of a sampling."""

import math
from collections.abc import Iterator

import numpy as np

from poissonfit.common import Array, every, some
from poissonfit.prediction.black_box import Opaque
from poissonfit.prediction.curve import Curve
from poissonfit.prediction.pointwise import away_from
from poissonfit.prediction.sampling import Sampling
from poissonfit.tracing.opaque import explained
from poissonfit.tracing.program import Trace
from poissonfit.tracing.tape import Tape, UntraceableError
from poissonfit.tracing.tracer import Tracer, as_operand, position_in, whole

_MOST_BRANCHES = 16  # beyond which the function itself is called
_NEARBY, _BESIDE_ZERO = 1e-4, 1e-6  # a share of a value, and a distance from zero


def record_curve(
    curve: Curve, sampling: Sampling, start: Array
) -> tuple[Trace, list[str]] | UntraceableError:
    """Return the trace at a column, and why each opaque call is one; or why there is none."""
    tape = Tape(
        start[:, 0].tolist(),
        lambda *args: Opaque(curve.table.bounds(curve.names), *args),
        math.prod(sampling.shape),
    )
    tracers = [Tracer(tape, tape.record(("parameter", j), False)) for j in range(len(start))]
    try:
        returned = whole(as_operand(tape, curve(tracers, sampling.variables, tracing=True)))
        if tape.refusal is not None:  # which the function caught, and went another way
            raise tape.refusal
        if returned.shape != sampling.shape:
            is_spread = np.broadcast_shapes(returned.shape, sampling.shape) == sampling.shape
            if not is_spread or (returned.ndim and returned.size == 1):
                raise tape.refuse("returns another shape than that of the counts")
        output = position_in(tape, returned, sampling.shape)
        if sampling.keep is not None:
            output = tape.gather(output, sampling.keep)
    except Exception as error:
        refusal = tape.refusal or explained(error)
        tape.refusal, refusal.__traceback__ = None, None  # its frames would keep the tape alive
        refusal.__context__ = None
        refusal.has_branched = tape.has_branched
        return refusal
    finally:
        tape.is_finished = True
    if (trace := tape.finished(output)).guard is None or _holds_nearby(trace, start):
        return trace, tape.reasons
    refusal = UntraceableError("takes another way right beside the values of its parameters")
    refusal.has_branched = refusal.is_at_a_fork = True
    return refusal


def record_near(
    curve: Curve, sampling: Sampling, start: Array
) -> tuple[Trace, list[str]] | UntraceableError:
    """Return `record_curve` beside the start, if that lies at a fork."""
    found = record_curve(curve, sampling, start)
    if isinstance(found, UntraceableError) and found.is_at_a_fork:
        beside = away_from(start[:, 0], curve.table, curve.names)
        return record_curve(curve, sampling, beside[:, None])
    return found


def _holds_nearby(trace: Trace, start: Array) -> bool:
    """At a fork, as for one value alone or from a cache, a branch has the wrong derivatives."""
    moves = np.diag(np.where(start == 0, _BESIDE_ZERO, _NEARBY * start).ravel())
    return every(trace.holds(np.concatenate([start + moves, start - moves], 1)))


class Branches:
    """The traces of the other ways through a function, each made when a fit first takes it."""

    def __init__(self, first: Trace, curve: Curve, sampling: Sampling) -> None:
        self._first, self._curve, self._sampling = first, curve, sampling
        self._others: list[Trace] = []

    def of(self, values: Array) -> Iterator[tuple[Array, Trace | None]]:
        """Yield the fits that leave the first trace, each group with its own if it has one."""
        left, others = np.flatnonzero(~self._first.holds(values)), self._others
        for number in range(_MOST_BRANCHES):
            if len(left) and number == len(others):
                new = record_curve(self._curve, self._sampling, values[:, left[:1]])
                others += [] if isinstance(new, UntraceableError) else [new[0]]
            if not len(left) or number == len(others):
                break
            if some(holds := others[number].holds(values[:, left])):
                yield left[holds], others[number]
                left = left[~holds]
        if len(left):
            yield left, None
