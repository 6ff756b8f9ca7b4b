"""What tracing a function gave, kept for its next fit. Small fits tend to come in loops."""

from typing import Any, NamedTuple

import numpy as np

from poissonfit.common import Array, every
from poissonfit.prediction.curve import Curve
from poissonfit.prediction.sampling import Sampling
from poissonfit.tracing.program import Trace
from poissonfit.tracing.tape import UntraceableError

_MOST_POINTS, _MOST_REMEMBERED = 4096, 16  # with more points, tracing is little of a fit
_TELLING = 1e-6  # the share of the model that each parameter must account for where it is checked


class Checked(NamedTuple):
    """A trace, and a vector with the function's values there if it needed a check."""

    trace: Trace
    witness: tuple[Array, Array] | None


_remembered: dict[Any, Checked | UntraceableError] = {}


def key_of(curve: Curve, sampling: Sampling) -> Any:
    """Return all that a trace follows from, or None if that is not known."""
    if sampling.points > _MOST_POINTS:
        return None
    rest = sampling.variables, sampling.keep, str((sampling.shape, curve.may_have_windows))
    return curve.fingerprint(*rest)


def remember(key: Any, found: Checked | UntraceableError) -> None:
    """Keep it, if it holds for other start values too."""
    if key is not None and (
        _is_sure(found) if isinstance(found, Checked) else not found.has_branched
    ):
        if len(_remembered) >= _MOST_REMEMBERED:
            _remembered.clear()
        _remembered[key] = found


def _is_sure(found: Checked) -> bool:
    """A fault can hide behind an amplitude that is all but zero. An opaque call has a state."""
    if found.trace.program.is_opaque or found.witness is None:
        return not found.trace.program.is_opaque
    vector, values = found.witness
    slopes = found.trace.run(vector[:, None], len(values), 1).stack()[1:, 0]
    effects = np.abs(np.nan_to_num(slopes)).max(axis=1) * np.abs(vector)
    return every(effects > _TELLING * np.abs(values).max())


def recalled(key: Any, start: Array) -> Checked | UntraceableError | None:
    found = _remembered.get(key)
    if isinstance(found, Checked) and found.trace.guard and not found.trace.holds(start)[0]:
        return None
    return found
