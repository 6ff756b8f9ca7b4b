"""Trace a curve at the points of a sampling."""

import numpy as np

from poissonfit.common import Array
from poissonfit.prediction.black_box import Opaque
from poissonfit.prediction.curve import Curve
from poissonfit.prediction.sampling import Sampling
from poissonfit.tracing.opaque import explained
from poissonfit.tracing.program import Trace
from poissonfit.tracing.tape import Tape, UntraceableError
from poissonfit.tracing.tracer import Tracer, as_operand, position_in, whole


def record_curve(
    curve: Curve, sampling: Sampling, start: Array
) -> tuple[Trace, list[str]] | UntraceableError:
    """Return the trace at a column, and why each opaque call is one; or why there is none."""
    tape = Tape(start[:, 0].tolist(), lambda *args: Opaque(curve.table.bounds(curve.names), *args))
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
        return refusal
    finally:
        tape.is_finished = True
    return tape.finished(output), tape.reasons
