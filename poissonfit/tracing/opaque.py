"""A call that cannot be traced, as one step that depends on the parameters which it takes."""

from __future__ import annotations

import traceback
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from poissonfit.common import Array
from poissonfit.tracing.tape import Tape, UntraceableError, users_line
from poissonfit.tracing.tracer import Traced, Tracer, tape_in


def explained(error: Exception) -> UntraceableError:
    """Return any error of a trace as a refusal that names the user's line."""
    if isinstance(error, UntraceableError):
        return error
    frames = reversed(list(traceback.walk_tb(error.__traceback__)))
    return UntraceableError(f"needs plain numbers ({type(error).__name__}){users_line(frames)}")


class OpaqueFunction:
    """A function of the arguments at `places`, with its own copy of the others."""

    def __init__(self, function: Any, arguments: dict[Any, Any], places: list[Any]) -> None:
        self._function, self._places = function, places
        self._arguments = {k: None if k in places else _own(v) for k, v in arguments.items()}
        self._arrays = [k for k, v in self._arguments.items() if isinstance(v, np.ndarray)]
        self._positional = sum(isinstance(key, int) for key in arguments)

    def __call__(self, inputs: Sequence[Any] | Array) -> Array:
        given = self._arguments.copy()
        for key in self._arrays:
            given[key] = _own(given[key])
        for number, key in enumerate(self._places):
            given[key] = inputs[number]
        if self._positional == len(given):
            result = self._function(*given.values())
        else:
            result = self._function(*[given.pop(k) for k in range(self._positional)], **given)
        if type(result) is not np.ndarray and not isinstance(result, float | list):
            raise TypeError(f"it returned a {type(result).__name__}")
        return np.asarray(result).astype(float, casting="safe")


def _own(value: Any) -> Any:
    return (
        np.array(value) if isinstance(value, np.ndarray) and not hasattr(value, "unit") else value
    )


def opaque_call(
    tape: Tape,
    refusal: UntraceableError,
    function: Any,
    args: Sequence[Any],
    options: Mapping[str, Any],
) -> Tracer:
    """Record the call if its traced arguments are single numbers, and fewer than all parameters."""
    arguments: dict[Any, Any] = {**dict(enumerate(args)), **options}
    traced = {key: value for key, value in arguments.items() if tape_in(value) is not None}
    are_numbers = all(
        isinstance(v, Traced) and not v.shape and v.dtype == float for v in traced.values()
    )
    if tape.opaque is None or not are_numbers or len(traced) >= len(tape.point):
        raise refusal
    call, inputs = (
        OpaqueFunction(function, arguments, list(traced)),
        [v.position for v in traced.values()],
    )
    try:
        shape = call(np.array([tape.value(position) for position in inputs])).shape
    except Exception:
        raise refusal from None
    numbers = [step[1] if (step := tape.steps[p])[0] == "parameter" else None for p in inputs]
    differenced = tape.function(tape.opaque(call, shape, numbers, refusal.may_broadcast))
    tape.refusal = None
    tape.reasons.append(f"{getattr(function, '__name__', 'a function')} {refusal}")
    return Tracer(tape, tape.record(("opaque", differenced, *inputs), bool(shape)), shape)
