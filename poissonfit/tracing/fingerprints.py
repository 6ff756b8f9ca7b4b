"""All that a function can read, as one value that changes whenever any of that does.

It is known only for plain functions of numbers, arrays and libraries. An object may hide anything.
"""

from __future__ import annotations

import dis
import functools
import sys
import types
from typing import Any

import numpy as np
import scipy.sparse

from poissonfit.tracing.distributions import is_distribution
from poissonfit.tracing.rebinding import STEADY, global_names
from poissonfit.tracing.tracer import name_of

_PLAIN = frozenset((float, int, bool, complex, str, type(None), np.float64, np.int64))
_LIBRARIES = frozenset((*STEADY, "poissonfit", "numba", "_operator"))
_MOST_NUMBERS, _MOST_ITEMS, _DEEPEST = 50_000, 200, 12
# Names through which a function can reach files, or variables that it does not name.
_INDIRECT = "open input eval exec globals getattr vars __import__ __globals__ random"
_READERS = "load loadtxt genfromtxt fromfile fromregex memmap load_npz io"
_FAR_REACHING = frozenset(f"{_INDIRECT} {_READERS}".split())


class _UnknownError(Exception):
    pass


def fingerprint(value: Any) -> Any:
    """Return a key for a dict, or None if not all that `value` depends on can be seen."""
    try:
        return _of(value, _DEEPEST)
    except (_UnknownError, ValueError):  # the second comes of an empty cell
        return None


def _of(value: Any, depth: int) -> Any:
    if (kind := type(value)) in _PLAIN:
        return kind, value
    if kind is np.ufunc and "(vectorized)" not in value.__name__:  # as `frompyfunc` names them
        return kind, value
    if not depth:
        raise _UnknownError
    if kind is np.ndarray and value.size <= _MOST_NUMBERS and value.dtype.kind in "biufc":
        return value.dtype, value.shape, value.tobytes()
    if kind in (tuple, list) and len(value) <= _MOST_ITEMS:
        return kind, *[item if type(item) is str else _of(item, depth - 1) for item in value]
    if kind is dict and len(value) <= _MOST_ITEMS:
        return kind, *value, *[_of(item, depth - 1) for item in value.values()]
    if kind is types.FunctionType:
        return _of_function(value, depth - 1)
    if kind is types.ModuleType and _is_steady(value.__name__):
        return value.__name__
    return _of_other(value, depth - 1)


def _of_function(function: types.FunctionType, depth: int) -> Any:
    names, code = function.__globals__, function.__code__
    if _is_steady(names.get("__name__")):
        if function.__closure__ is None or _is_exported(function):
            return _harmless(function)
        raise _UnknownError
    found: list[Any] = [code]
    for name in _names_read(code):
        found.append(_of(names[name], depth) if name in names else None)
    for own in (function.__defaults__, function.__kwdefaults__, vars(function)):
        found.append(_of(own, depth) if own else None)
    for cell in function.__closure__ or ():
        found.append(_of(cell.cell_contents, depth))
    return tuple(found)


def _of_other(value: Any, depth: int) -> Any:
    kind = type(value)
    if kind is functools.partial:
        return kind, _of((value.func, value.args, value.keywords), depth)
    if kind in (scipy.sparse.csr_array, scipy.sparse.csr_matrix):
        return kind, _of((value.data, value.indices, value.indptr, value.shape), depth)
    if kind is np.vectorize:
        return kind, _of(value.pyfunc, depth)
    if name_of(kind).startswith("numba.") and hasattr(
        value, "py_func"
    ):  # it keeps the globals it had
        return value, _of(value.py_func, depth)
    if is_distribution(value) and value is getattr(sys.modules["scipy.stats"], _name(value), None):
        return _name(value)
    if callable(value) and _is_steady(getattr(value, "__module__", None)) and _is_exported(value):
        return _harmless(value)
    raise _UnknownError


def _name(distribution: Any) -> str:
    return str(getattr(distribution, "name", ""))


def _harmless(function: Any) -> Any:
    if function.__name__ in _FAR_REACHING:
        raise _UnknownError
    return function.__name__, function


@functools.lru_cache(maxsize=1024)
def _is_steady(module: str | None) -> bool:
    package, *parts = str(module).split(".")
    return package in _LIBRARIES and _FAR_REACHING.isdisjoint(parts)


def _is_exported(value: Any) -> bool:
    module = sys.modules.get(getattr(value, "__module__", ""))
    return getattr(module, getattr(value, "__name__", ""), None) is value


@functools.lru_cache(maxsize=1024)
def _names_read(code: types.CodeType) -> tuple[str, ...]:
    names = global_names(code) - {"__name__", "__package__"}
    if names & _FAR_REACHING or _imports(code):
        raise _UnknownError
    return tuple(names)


def _imports(code: types.CodeType) -> bool:
    inner = (c for c in code.co_consts if isinstance(c, types.CodeType))
    return dis.opmap["IMPORT_NAME"] in code.co_code[::2] or any(map(_imports, inner))
