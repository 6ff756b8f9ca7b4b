"""Functions of which only values can be had: a whole model, or one opaque call in a trace."""

from __future__ import annotations

import contextlib
import contextvars
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from poissonfit import work
from poissonfit.common import Array, every
from poissonfit.prediction.steps import ModelDifferences

_SAME, _SAME_BESIDE_LARGEST = 1e-9, 1e-12  # what rounding explains: of a value, and of the largest
_LEAST_IN_BLOCK, _LEAST_ON_TRIAL = 4, 64  # points; a trial may make Numba compile anew
_NEW_SIZE = 1.5  # times the largest block so far, from which every row is checked
_MOST_IN_BLOCK = 2**15  # numbers, so that they stay in the processor's cache

_differences: contextvars.ContextVar[dict[Any, ModelDifferences] | None] = contextvars.ContextVar(
    "differences", default=None
)


@contextlib.contextmanager
def fresh_steps() -> Iterator[None]:
    """Find the steps of differences anew, so that a block does not depend on the others."""
    token = _differences.set({})
    try:
        yield
    finally:
        _differences.reset(token)


def is_same(ours: Array, reference: Array) -> bool:
    if every((difference := np.abs(ours - reference)) < _SAME * (size := np.abs(reference))):
        return True
    finite = np.isfinite(reference)
    allowed = _SAME * size + _SAME_BESIDE_LARGEST * size[finite].max(initial=0.0)
    return bool(np.where(finite, difference <= allowed, ~np.isfinite(ours)).all())


class BlackBox:
    """A function of a vector, which may also take a block of them at once."""

    points: int
    may_broadcast = False  # as far as the call that stopped its trace suggests
    broadcasts: bool | None = None  # as far as is known
    _largest_checked = 0

    def call(self, vector: Array) -> Array:
        raise NotImplementedError

    def call_block(self, vectors: Array) -> Array:
        """Call the function once with an array for each parameter, and return a row for each."""
        raise NotImplementedError

    def bounds(self) -> tuple[Array, Array]:
        raise NotImplementedError

    @property
    def differences(self) -> ModelDifferences:
        if (known := _differences.get()) is None:
            known = vars(self).setdefault("_own_differences", {})
        if self not in known:
            known[self] = ModelDifferences(self.call_each, *self.bounds())
        return known[self]

    def call_each(self, vectors: Array) -> Array:
        """Return a row for each column of `vectors`."""
        count, width = vectors.shape[1], _MOST_IN_BLOCK // self.points
        least = _LEAST_IN_BLOCK if self.broadcasts or self.may_broadcast else _LEAST_ON_TRIAL
        if self.broadcasts is not False and count >= least and width >= _LEAST_IN_BLOCK:
            parts = np.array_split(vectors, -(-count // width), axis=1)
            return np.concatenate([self._checked_block(part) for part in parts])
        return self.call_one_by_one(vectors)

    def call_one_by_one(self, vectors: Array) -> Array:
        return np.array([self.call(vector) for vector in vectors.T.copy()])

    def _checked_block(self, vectors: Array) -> Array:
        """Rows can spoil each other, as in a test of any, so every block is checked."""
        if self.broadcasts is not False:
            with contextlib.suppress(Exception):  # these are our arguments, not the user's
                block = self.call_block(vectors)
                is_new = len(block) > _NEW_SIZE * self._largest_checked
                rows = range(len(block)) if is_new else (0, -1)[len(block) < _LEAST_ON_TRIAL :]
                if all(is_same(block[row], self.call(vectors[:, row].copy())) for row in rows):
                    self.broadcasts = True
                    self._largest_checked = len(block) if is_new else self._largest_checked
                    return block
            self.broadcasts = bool(self.broadcasts)
        return self.call_one_by_one(vectors)


class Opaque(BlackBox):
    """A call in a trace. `numbers` say which of its inputs are parameters, and so have bounds."""

    def __init__(
        self,
        bounds: tuple[Array, Array],
        function: Callable[[Any], Array],
        shape: tuple[int, ...],
        numbers: Sequence[int | None],
        may_broadcast: bool,
    ) -> None:
        self._function, self._shape, self.points = function, shape, math.prod(shape)
        self.may_broadcast = may_broadcast
        lower, upper = bounds
        self._lower = np.array([[-np.inf if j is None else lower.item(j)] for j in numbers])
        self._upper = np.array([[np.inf if j is None else upper.item(j)] for j in numbers])

    def bounds(self) -> tuple[Array, Array]:
        return self._lower, self._upper

    def call(self, vector: Array) -> Array:
        work.spend(1 + self.points / work.POINTS_IN_A_CALL)
        return self._spread(self._function(vector))

    def call_one_by_one(self, vectors: Array) -> Array:
        (size, count), numbers = vectors.shape, list(vectors.T.flat)
        work.spend(count * (1 + self.points / work.POINTS_IN_A_CALL))
        found = np.empty((count, self.points))
        for row in range(count):
            found[row] = self._spread(self._function(numbers[row * size : (row + 1) * size]))
        return found

    def _spread(self, found: Array) -> Array:
        return (
            found if found.shape == self._shape else np.broadcast_to(found, self._shape)
        ).ravel()

    def call_block(self, vectors: Array) -> Array:
        count = vectors.shape[1]
        work.spend(count * (1 + self.points / work.POINTS_IN_A_CALL))
        found = self._function(vectors.reshape(len(vectors), count, *[1] * len(self._shape)).copy())
        return np.broadcast_to(found, (count, *self._shape)).reshape(count, -1)

    def __call__(self, order: int, *inputs: Any) -> dict[tuple[int, ...], Array]:
        """Return the value and its derivatives, keyed by the inputs that they are taken by."""
        if is_one := all(not getattr(value, "shape", ()) for value in inputs):
            values = np.array(inputs, dtype=float)[:, None]
        else:
            is_one = all(np.ndim(value) < 2 for value in inputs)
            values = np.array([np.ravel(v) for v in np.broadcast_arrays(*inputs)], dtype=float)
        if not order:
            return {(): self.call_each(values)[0 if is_one else slice(None)]}
        found = self.differences.expand(values, order)
        keys = [(), *((j,) for j in range(len(values))), *found.pairs.pairs]
        return dict(zip(keys, found.arrays[:, 0] if is_one else found.arrays, strict=False))
