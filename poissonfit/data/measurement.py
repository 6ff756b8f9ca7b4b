"""The face that a kind of data shows to users."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from typing import Any, Generic, TypeVar, cast

from poissonfit.common import Array, InputError, no_fit_warnings
from poissonfit.data.base import Data

_T = TypeVar("_T")

# Every kind by its name in saved files.
KINDS: dict[str, type[Measurement]] = {}


class Fact(Generic[_T]):
    """An attribute of a Measurement that its Data holds. Setting it checks the data again."""

    def __init__(self, shown: Callable[[Any], _T] = lambda value: value) -> None:
        self._shown = shown

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, measurement: Measurement | None, owner: type | None = None) -> _T:
        if measurement is None:
            return cast(_T, self)
        if "_checked" not in vars(measurement):  # a subclass, before it calls our constructor
            return cast(_T, vars(measurement)[self._name])
        return self._shown(getattr(measurement._checked, self._name))

    def __set__(self, measurement: Measurement, value: _T) -> None:
        if "_checked" not in vars(measurement):
            vars(measurement)[self._name] = value
            return
        data = measurement._checked
        if self._name not in (arguments := data.arguments()):
            raise InputError(f"{self._name}: pf.{data.kind} does not take it. Make new data.")
        arguments[self._name] = value
        measurement._checked = data_of(KINDS[data.kind](**arguments))
        measurement._checked.axis_labels = data.axis_labels


class Measurement:
    """The base of `Histogram` and the other data objects.

    It has only what users may rely on. The methods that fits need are on the `Data` inside.
    """

    counts = Fact[Array]()
    mask = Fact[Array | None]()
    exposure = Fact[Array | None]()
    response = Fact[Any]()
    systematics = Fact[Any]()
    discrete = Fact[bool]()

    def __init__(self, data: Data) -> None:
        self._checked = data

    def __init_subclass__(cls, kind: type[Data] | None = None) -> None:
        if kind is not None:
            kind.kind, KINDS[cls.__name__] = cls.__name__, cls

    def __repr__(self) -> str:
        """Summarise the data."""
        return repr(self._checked).replace(self._checked.kind, type(self).__name__, 1)

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_checked" not in state:  # inside a function in a format 1 file, with plain attributes
            public = next(kind for kind in KINDS.values() if isinstance(self, kind))
            state = state | {"edges": state.get("_axes")}
            given = {n: state[n] for n in inspect.signature(public).parameters if n in state}
            with no_fit_warnings():
                state = state | vars(public(**given))
        vars(self).update(state)


def data_of(measurement: Measurement) -> Data:
    return measurement._checked
