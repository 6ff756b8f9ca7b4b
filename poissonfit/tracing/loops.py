"""Code that is written for one element at a time, traced for all elements at once.

A loop over the bins is run with the array of all indices as its index. Where it branches on an
element, it is run once for each way through its body, and `where` joins the results.
"""

from __future__ import annotations

import contextlib
import contextvars
import dis
import functools
import sys
import types
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from poissonfit.common import every, some
from poissonfit.tracing.built_ins import FLOAT
from poissonfit.tracing.tape import Tape
from poissonfit.tracing.tracer import (
    FUNCTIONS,
    Known,
    Traced,
    Tracer,
    apply,
    as_operand,
    elements,
    overwrite,
    position_in,
)

_MOST_WAYS = 16

_tape: contextvars.ContextVar[Tape | None] = contextvars.ContextVar("tape", default=None)


@contextlib.contextmanager
def taking_loops_whole(tape: Tape) -> Iterator[None]:
    """Give the functions that are traced within this block `BUILT_INS`."""
    tokens = _tape.set(tape), elements.set(outer := elements.get())
    try:
        yield
        if elements.get() is not outer:
            raise tape.refuse("leaves a loop over the bins early")
    finally:
        _tape.reset(tokens[0])
        elements.reset(tokens[1])


def takes_loops_whole() -> bool:
    return _tape.get() is not None


class _Ways:
    """The ways through some code, for arrays of one shape. It is the tracer's `Elements`."""

    def __init__(self, tape: Tape, shape: tuple[int, ...]) -> None:
        self._tape, self._shape = tape, shape
        self.index = np.arange(shape[0]).view(Known)
        self.masks: list[Any] = []  # for each way so far, the elements that take it
        self._waiting: list[list[bool]] = [[]]
        self._before: dict[int, tuple[Any, Any]] = {}  # arrays that were written to, as they were
        self._keys: dict[tuple[int, int], Any] = {}
        self._written: dict[tuple[int, int], tuple[Any, list[tuple[Any, Any]]]] = {}
        self._looked_into: list[Any] = []

    def __iter__(self) -> Iterator[Any]:
        if elements.get() is not None:
            raise self._tape.refuse("has one loop over the bins inside another")
        while self._waiting:
            if len(self.masks) == _MOST_WAYS:
                raise self._tape.refuse(f"takes over {_MOST_WAYS} ways through a loop")
            self._planned = self._waiting.pop()
            self._taken: list[bool] = []
            self.masks.append(True)
            elements.set(self)
            yield self.index
            elements.set(None)
            self._set_aside()
        self._tape.collect = None if self._written else self._collected
        for (target, _), (key, parts) in self._written.items():
            array = self._before[target][0]
            is_everywhere = len(parts) == len(self.masks)
            self._put(
                array, key, self.joined(parts if is_everywhere else [*parts, (0, array[key])])
            )

    def decide(self, condition: Any) -> bool:
        if condition.shape != self._shape:
            raise self._tape.refuse("branches on each element of an array")
        if type(condition) is Known:
            if every(condition := np.asarray(condition, dtype=bool)) or not some(condition):
                return some(condition)
        elif not condition.is_boolean:
            condition = condition != 0
        if len(self._taken) == len(self._planned):
            self._waiting.append([*self._taken, False])
            self._planned.append(True)
        self._taken.append(outcome := self._planned[len(self._taken)])
        own = condition if outcome else ~condition
        self.masks[-1] = own if self.masks[-1] is True else self.masks[-1] & own
        return outcome

    def joined(self, parts: list[tuple[Any, Any]]) -> Any:
        """Return the values whose masks hold, and the last ones elsewhere."""
        found = parts[-1][1]
        for mask, value in parts[-2::-1]:
            found = apply(self._tape, "where", mask, value, found)
        return found

    def _collected(self, items: list[Any]) -> Any:
        """Return the array of a list to which each way has added an item, if it is such."""
        if len(items) != len(self.masks) or {np.shape(i) for i in items} - {()} != {self._shape}:
            return None
        self._tape.collect = None
        return self._traced(self.joined(list(zip(self.masks, items, strict=True))), self._shape)

    def note_reading(self, array: Any, key: Any) -> None:
        if key is not self.index:
            self._looked_into.append(array)

    def write(self, array: Any, key: Any, value: Any) -> None:
        self._before.setdefault(id(array), (array, array.copy()))
        self._keys[id(array), id(key)] = key
        self._put(array, key, value)

    def _is_all(self, array: Any, key: Any) -> bool:
        return key is self.index and array.shape == self._shape and key.item(0) == 0

    def _put(self, array: Any, key: Any, value: Any) -> None:
        if self._is_all(array, key):
            overwrite(array, self._traced(value, self._shape))
            return
        token = elements.set(None)
        array[key] = value
        elements.reset(token)

    def _traced(self, value: Any, shape: tuple[int, ...]) -> Tracer:
        return Tracer(
            self._tape, position_in(self._tape, as_operand(self._tape, value), shape), shape
        )

    def _set_aside(self) -> None:
        """Keep what this way has written, and give the next one the arrays as they were."""
        if any(id(array) in self._before for array in self._looked_into):
            raise self._tape.refuse("computes each element of an array from others")
        for place, key in self._keys.items():
            array = self._before[place[0]][0]
            value = array.copy() if self._is_all(array, key) else array[key]
            if value.shape != self._shape:
                raise self._tape.refuse("adds up the bins one at a time")
            self._written.setdefault(place, (key, []))[1].append((self.masks[-1], value))
        self._keys = {}
        for array, before in self._before.values():
            overwrite(array, self._traced(before, array.shape))


def for_each_element(tape: Tape, function: Callable[..., Any], *args: Any, **options: Any) -> Any:
    """Trace a function of single numbers, as ``np.vectorize`` applies it."""
    shape = np.broadcast_shapes(*map(np.shape, (*args, *options.values())))
    if not shape or elements.get() is not None:
        return function(*args, **options)

    def own(value: Any) -> Any:
        """It may change its arguments in place, which does no harm to a number."""
        if isinstance(value, np.ndarray | list) and not hasattr(value, "tape"):
            return np.broadcast_to(value, shape).copy().view(Known)
        return np.broadcast_to(value, shape).copy() if np.ndim(value) else value

    with taking_loops_whole(tape):
        ways = _Ways(tape, shape)
        values = [
            function(*map(own, args), **{k: own(v) for k, v in options.items()}) for _ in ways
        ]
    tape.collect = None
    return np.broadcast_to(ways.joined(list(zip(ways.masks, values, strict=True))), shape)


@functools.lru_cache(maxsize=256)
def _is_independent(code: types.CodeType, offset: int) -> bool:
    """Return whether a loop begins there whose passes hand no variable on, as a total would be."""
    steps = [step for step in dis.get_instructions(code) if step.offset >= offset]
    if steps[0].opname != "FOR_ITER":
        return False
    read, written = set(), set()
    for step in (step for step in steps if step.offset < steps[0].argval):
        # Later Pythons join two such instructions into one.
        kinds = [word for word in step.opname.split("_") if word in ("LOAD", "STORE")]
        if "_FAST" in step.opname or "_DEREF" in step.opname:
            names = step.argval if isinstance(step.argval, tuple) else [step.argval]
            for kind, name in zip(kinds, names, strict=False):
                if kind == "STORE":
                    written.add(name)
                elif name not in written:
                    read.add(name)
    return read.isdisjoint(written)


def _is_long(items: Any) -> bool:
    if (tape := _tape.get()) is None:
        return False
    is_flat = type(items) is range or (isinstance(items, np.ndarray | Traced) and items.ndim == 1)
    return is_flat and tape.is_long(len(items))


def _passes(*columns: Any, as_tuples: bool = True) -> Iterator[Any]:
    """Yield all elements at once, for each way through the loop that asks for them."""
    tape, caller = _tape.get(), sys._getframe(1)
    assert tape is not None
    if not _is_independent(caller.f_code, caller.f_lasti):
        raise tape.refuse("takes the bins one at a time, and hands a value from each to the next")
    ways = _Ways(tape, (count := min(map(len, columns)),))
    arrays = [(c if isinstance(c, Traced) else np.array(c).view(Known))[:count] for c in columns]
    if type(columns[0]) is range:
        ways.index = arrays[0]
    for _ in ways:  # a pass may change its own values in place, which does no harm to a number
        values = [array if array is ways.index else array.copy() for array in arrays]
        yield tuple(values) if as_tuples else values[0]


def _elements(items: Any) -> Iterator[Any] | None:
    return _passes(items, as_tuples=False) if _is_long(items) else None


def whole_range(*args: int) -> Any:
    return _elements(numbers := range(*args)) or numbers


def _enumerated(items: Any, start: int = 0) -> Any:
    if not _is_long(items):
        return enumerate(items, start)
    return _passes(range(start, start + len(items)), items)


def _zipped(*columns: Any, **options: Any) -> Any:
    return _passes(*columns) if all(map(_is_long, columns)) else zip(*columns, **options)  # noqa: B905


def _type(value: Any) -> Any:
    """Compiled code makes its constants with the type of an argument."""
    is_element = elements.get() is not None and isinstance(value, Traced | Known)
    return FLOAT if is_element or isinstance(value, FLOAT) else type(value)


FUNCTIONS["iter"] = _elements
BUILT_INS = {"range": whole_range, "enumerate": _enumerated, "zip": _zipped, "type": _type}
