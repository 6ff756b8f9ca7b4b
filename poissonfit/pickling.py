"""Pickling of objects that hold lmfit models, which standard pickle refuses."""

import importlib
import io
import types
from typing import Any

import dill
from asteval import Interpreter


class _Pickler(dill.Pickler):  # type: ignore[misc]
    def reducer_override(self, item: Any) -> Any:
        """Rebuild an ExpressionModel's interpreter, which holds on to the standard output.

        Refer to our own modules by name. Outside site-packages, dill would copy all of them.
        """
        if isinstance(item, types.ModuleType) and item.__name__.partition(".")[0] == __package__:
            return importlib.import_module, (item.__name__,)
        if not isinstance(item, Interpreter):
            return NotImplemented
        symbols = {name: item.symtable[name] for name in item.user_defined_symbols()}
        return Interpreter, (), symbols, None, None, _define


def _define(interpreter: Interpreter, symbols: dict[str, Any]) -> None:
    interpreter.symtable.update(symbols)


def by_value(item: Any) -> bytes:
    """Pickle anything, lambdas and local functions included, for ``pickle.loads``."""
    stream = io.BytesIO()
    _Pickler(stream, recurse=True).dump(item)
    return stream.getvalue()


class PickledByValue:
    """Makes standard pickle and deepcopy use `by_value`."""

    def __reduce__(self) -> tuple[Any, ...]:
        return _restore, (type(self), by_value(self.__getstate__()))


def _restore(kind: type[Any], payload: bytes) -> Any:
    return with_state(kind, dill.loads(payload))


def with_state(kind: type[Any], state: Any) -> Any:
    restored = object.__new__(kind)
    attributes, slots = state if isinstance(state, tuple) else (state, {})
    vars(restored).update(attributes or {})
    for name, value in slots.items():
        setattr(restored, name, value)
    return restored
