"""Plain data beyond JSON's own, such as users keep in ``user_data``. None of it runs code."""

import base64
import datetime
import pathlib
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.lib.format import descr_to_dtype, dtype_to_descr

from poissonfit.data.attached import unit_of

_LONGEST_EMPTY = 1000  # the sum of the axes of an array that holds nothing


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
    if isinstance(value, pathlib.PurePath):
        return "path" if isinstance(value, pathlib.Path) else kind.__name__, [str(value)]
    if kind is np.ma.MaskedArray:
        return "masked", [np.asarray(value), np.ma.getmaskarray(value)]
    if kind is np.ndarray and value.dtype.kind in "OT":
        return "objects", [value.ravel().tolist(), value.dtype.kind, value.shape]
    if (kind is np.ndarray or isinstance(value, np.generic)) and not value.dtype.hasobject:
        return "buffer", [value.tobytes(), dtype_to_descr(value.dtype), value.shape]
    return None


def is_json(array: Any) -> bool:
    """Return whether JSON's own numbers hold all that an array says."""
    is_bare = unit_of(array) is None and not np.ma.isMA(array)
    return bool(is_bare and array.dtype.kind in "biuf" and array.dtype.itemsize <= 8)


def _shaped(array: Any, shape: tuple[int, ...]) -> Any:
    if not array.nbytes and sum(shape) > _LONGEST_EMPTY:
        raise ValueError("an empty array has a large shape")
    return array.reshape(shape)


def _from_buffer(buffer: bytes, description: Any, shape: tuple[int, ...]) -> Any:
    return _shaped(np.frombuffer(buffer, descr_to_dtype(description)), shape).copy()[()]


def _from_objects(items: list[Any], kind: str, shape: tuple[int, ...]) -> Any:
    return _shaped(np.fromiter(items, object).astype("T" if kind == "T" else "O"), shape)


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
    "PurePosixPath": pathlib.PurePosixPath,
    "PureWindowsPath": pathlib.PureWindowsPath,
    "masked": lambda values, mask: np.ma.array(values, mask=mask),
    "objects": _from_objects,
    "buffer": _from_buffer,
}
