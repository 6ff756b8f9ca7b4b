"""Run the code in a trusted file, which may mention parts of an earlier release."""

import importlib
import inspect
import io
import sys
from collections import namedtuple
from typing import Any, NoReturn

import dill

from poissonfit.common import InputError
from poissonfit.pickling import with_state

_PACKAGE = "poissonfit"


def stored_code(payload: bytes) -> Any:
    return _Unpickler(io.BytesIO(payload)).load()


class _Unpickler(dill.Unpickler):  # type: ignore[misc]
    def find_class(self, module: str, name: str) -> Any:
        if (module, name) in _REPLACED:
            return _REPLACED[module, name]
        if module.partition(".")[0] != _PACKAGE:
            return super().find_class(module, name)
        if name in sys.modules[_PACKAGE].__all__:  # in whichever module it is now
            return getattr(sys.modules[_PACKAGE], name)
        try:
            found = super().find_class(module, name)
        except (ImportError, AttributeError):
            return _Gone
        return found if inspect.getmodule(found) in (None, sys.modules[module]) else _Gone


class _Gone:
    """A private part of an earlier release. It keeps the plain attributes that it had."""

    def __init__(self, *args: Any) -> None:
        pass

    def __setstate__(self, state: Any) -> None:
        attributes = state[0] if isinstance(state, tuple) else state
        vars(self).update(attributes if isinstance(attributes, dict) else {})

    def __getattr__(self, name: str) -> NoReturn:
        if name.startswith("_"):
            raise AttributeError(name)
        raise InputError(
            f"funcdefs: the stored code uses .{name} of a result or a cost, which was pickled by "
            "another release. Pass that function in funcdefs."
        )


class _Module:
    """Format 1 may hold a copy of one of our modules, which must not overwrite today's."""

    def __init__(self, name: str) -> None:
        self._name = name

    def __setstate__(self, state: Any) -> None:
        pass

    def __reduce__(self) -> tuple[Any, ...]:
        return importlib.import_module, (self._name,)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(importlib.import_module(self._name), name)


def _import(name: str, safe: bool = False) -> Any:
    is_ours = name.partition(".")[0] == _PACKAGE
    return (
        _Module(name) if is_ours else dill.Unpickler(io.BytesIO()).find_class(*_IMPORT)(name, safe)
    )


def _restore(kind: type[Any], payload: bytes) -> Any:
    state = stored_code(payload)
    attributes = state[0] if isinstance(state, tuple) else state
    if {"_problem", "_objective"}.isdisjoint(attributes) or "_fits" in attributes:
        return with_state(kind, state)
    earlier = _Gone()  # a result or a cost of format 1, whose computed attributes still serve
    earlier.__setstate__(state)
    return earlier


def _named_tuple(name: str, fields: Any, module: str, *rest: Any) -> Any:
    """dill would look the class up by its name, and ours may have other fields by now."""
    make = dill.Unpickler(io.BytesIO()).find_class(*_NAMED_TUPLE)
    if module.partition(".")[0] != _PACKAGE:
        return make(name, fields, module, *rest)
    today = _Unpickler(io.BytesIO()).find_class(module, name)
    return today if getattr(today, "_fields", None) == tuple(fields) else namedtuple(name, fields)


_NAMED_TUPLE = "dill._dill", "_create_namedtuple"
_IMPORT = "dill._dill", "_import_module"
_REPLACED = {
    _IMPORT: _import,
    _NAMED_TUPLE: _named_tuple,
    ("poissonfit.pickling", "_restore"): _restore,
}
