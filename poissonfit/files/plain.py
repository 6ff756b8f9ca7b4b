"""Plain data beyond JSON's own, such as users keep in ``user_data``. None of it runs code."""

import base64
import datetime
import pathlib
from collections.abc import Callable
from typing import Any

import numpy as np

_OTHER_ARRAYS = "cSUMm"  # complex numbers, text and times


def _has_fixed_zone(value: Any) -> bool:
    return type(getattr(value, "tzinfo", None)) in (type(None), datetime.timezone)


def described(value: Any) -> tuple[str, list[Any]] | None:
    """Return a kind and the arguments that make the value again, if it is plain."""
    kind = type(value)
    if kind in (datetime.datetime, datetime.date, datetime.time) and _has_fixed_zone(value):
        return kind.__name__, [value.isoformat()]
    if kind is datetime.timedelta:
        return "timedelta", [value.days, value.seconds, value.microseconds]
    if kind in (set, frozenset):
        return kind.__name__, [list(value)]
    if kind is complex:
        return "complex", [value.real, value.imag]
    if kind is bytes:
        return "bytes", [base64.b64encode(value).decode()]
    if isinstance(value, dict):
        return "pairs", [list(value.items())]
    if isinstance(value, pathlib.Path):
        return "path", [str(value)]
    if (kind is np.ndarray or isinstance(value, np.generic)) and value.dtype.kind in _OTHER_ARRAYS:
        return "buffer", [value.tobytes(), value.dtype.str, value.shape]
    return None


def _array(buffer: bytes, dtype: str, shape: tuple[int, ...]) -> Any:
    if np.dtype(dtype).kind not in _OTHER_ARRAYS or (not buffer and sum(shape) > 1000):
        raise ValueError("an array of text or times is not one")
    return np.frombuffer(buffer, dtype).reshape(shape).copy()[()]


MAKERS: dict[str, Callable[..., Any]] = {
    "datetime": datetime.datetime.fromisoformat,
    "date": datetime.date.fromisoformat,
    "time": datetime.time.fromisoformat,
    "timedelta": datetime.timedelta,
    "set": set,
    "frozenset": frozenset,
    "complex": complex,
    "bytes": base64.b64decode,
    "pairs": dict,
    "path": pathlib.Path,
    "buffer": _array,
}
