"""Pickling of objects that hold lmfit models, which standard pickle refuses."""

import importlib
import io
import operator
import site
import sys
import sysconfig
import threading
import types
from typing import Any

import cloudpickle
import dill
from asteval import Interpreter
from lmfit.model import CompositeModel

_REGISTRY = threading.Lock()  # cloudpickle has one for the whole process


class _Reducer:
    """What both picklers must do differently."""

    def __init__(self, *args: Any, **options: Any) -> None:
        super().__init__(*args, **options)
        self._flattened: set[int] = set()

    def reduced(self, item: Any) -> Any:
        if isinstance(item, Interpreter):  # of an ExpressionModel; it holds the standard output
            symbols = {name: item.symtable[name] for name in item.user_defined_symbols()}
            return Interpreter, (), symbols, None, None, _define
        if not isinstance(item, CompositeModel) or id(item) in self._flattened:
            return NotImplemented
        # Inner sums go first and are then referred to, or a long one would overflow the stack.
        sums = [item]
        for model in sums:
            sums += [side for side in (model.left, model.right) if isinstance(side, CompositeModel)]
        self._flattened.update(map(id, sums))
        return operator.getitem, (sums[::-1], -1)


class _Pickler(_Reducer, dill.Pickler):  # type: ignore[misc]
    def reducer_override(self, item: Any) -> Any:
        """Refer to our own modules by name. Outside site-packages, dill would copy all of them."""
        if isinstance(item, types.ModuleType) and item.__name__.partition(".")[0] == __package__:
            return importlib.import_module, (item.__name__,)
        return self.reduced(item)


class _WorkersPickler(_Reducer, cloudpickle.Pickler):  # type: ignore[misc]
    def reducer_override(self, item: Any) -> Any:
        own = self.reduced(item)
        return super().reducer_override(item) if own is NotImplemented else own


def _define(interpreter: Interpreter, symbols: dict[str, Any]) -> None:
    interpreter.symtable.update(symbols)


def by_value(item: Any) -> bytes:
    """Pickle anything, lambdas and local functions included, for ``pickle.loads``."""
    stream = io.BytesIO()
    _Pickler(stream, recurse=True).dump(item)
    return stream.getvalue()


def with_users_modules(item: Any) -> bytes:
    """Pickle for a worker, with the user's own modules as they are now rather than on disk."""
    with _REGISTRY:
        registered = cloudpickle.list_registry_pickle_by_value()
        modules = [module for module in _users_modules() if module.__name__ not in registered]
        try:
            for module in modules:
                cloudpickle.register_pickle_by_value(module)
            _WorkersPickler(stream := io.BytesIO()).dump(item)
            return stream.getvalue()
        except Exception:  # they hold something, such as a C library, that only an import restores
            return by_value(item)
        finally:
            for module in modules:
                cloudpickle.unregister_pickle_by_value(module)


def _users_modules() -> list[types.ModuleType]:
    """Return the modules that are plain files, and no part of Python or of an installed package."""
    paths = sysconfig.get_paths()
    installed = (paths["stdlib"], paths["purelib"], paths["platlib"], *site.getsitepackages())
    hosts = (__package__, "__main__", "lmfit", "iminuit", "numpy", "scipy")
    return [
        module
        for name, module in list(sys.modules.items())
        if type(module) is types.ModuleType
        and module.__name__ == name
        and (file := str(vars(module).get("__file__"))).endswith(".py")
        and not (file.startswith(installed) or "site-packages" in file)
        and name.partition(".")[0] not in hosts
    ]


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
