"""The constants of a trace that are functions: linear maps across bins, and tables."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from poissonfit.common import Array, every

_LARGEST_MATRIX = 200_000  # entries; beyond that, a call for each fit is as quick
_FEW_ROWS = 4
_FINE = 0.15  # of the slopes, by which they change from one node of a table to the next
_EVEN, _MANY_PLACES = 1e-9, 1000  # spacing, for which arithmetic then beats a search
_STEADY = 0.3  # the correlation of neighbouring changes, above which they are no noise


class Take:
    """Some elements of the last axis."""

    def __init__(self, index: Array) -> None:
        self._index = index

    def __call__(self, array: Array) -> Array:
        if np.shape(array)[-1:] in ((), (1,)):  # the same in all elements
            return array
        return array.take(
            self._index if len(self._index) > 1 or array.ndim > 1 else self._index[0], -1
        )


class Linear:
    """A function that is linear in each of its arrays, applied to flat ones with leading axes."""

    def __init__(self, function: Callable[..., Any], shapes: Sequence[tuple[int, ...]]) -> None:
        self._function, self._shapes = function, tuple(shapes)
        self._sizes = [math.prod(shape) for shape in shapes]
        self.of_zeros = np.asarray(function(*map(np.zeros, shapes)))
        self._is_flat = len(shapes[0]) == 1 and self.of_zeros.ndim == (self.of_zeros.size > 1)

    def __call__(self, *arrays: Any) -> Any:
        if len(arrays) == 1 and (arrays[0].shape,) == self._shapes and self._is_flat:
            return self._function(arrays[0])  # one fit of a spectrum
        rows = max((len(a) for a in arrays if np.ndim(a) > 1), default=0)
        arrays = tuple(
            a if np.shape(a)[-1:] == (size,) else a * np.ones(size)
            for a, size in zip(arrays, self._sizes, strict=True)
        )
        if not rows:
            found = self._one(*arrays)
            return found if len(found) > 1 else found[0]
        if len(arrays) == 1 and rows > _FEW_ROWS and self._matrix is not None:
            return arrays[0] @ self._matrix
        stacks = (np.broadcast_to(a, (rows, a.shape[-1])) for a in arrays)
        return np.array([self._one(*row) for row in zip(*stacks, strict=True)])

    def _one(self, *arrays: Array) -> Array:
        return np.ravel(self._function(*map(np.ndarray.reshape, arrays, self._shapes)))

    @functools.cached_property
    def _matrix(self) -> Array | None:
        if self._sizes[0] * max(self._sizes[0] // 8, self.of_zeros.size) > _LARGEST_MATRIX:
            return None
        return np.array([self._one(unit) for unit in np.eye(self._sizes[0])])


class Table:
    """A function of one variable that knows its derivatives, such as a spline."""

    is_noisy = False

    def __init__(self, function: Callable[[Any, int], Any]) -> None:
        self._function = function

    def __call__(self, at: Any, order: Any) -> Any:
        return self._function(at, int(order))


class Polygon(Table):
    """Straight lines between nodes, and level beyond the ends.

    The second derivative is that of the curve which the nodes follow, since errors are about
    distances over which the kinks average out.
    """

    def __init__(self, nodes: Array, values: Array) -> None:
        self._nodes, self._values = np.array(nodes, dtype=float), np.array(values, dtype=float)
        widths = self._nodes[1:] - self._nodes[:-1]
        # Both have an entry for each piece, and for the two outside.
        self._slopes, self._bends = np.zeros((2, len(widths) + 2))
        self._slopes[1:-1] = slopes = (self._values[1:] - self._values[:-1]) / widths
        halves = (turns := slopes[1:] - slopes[:-1]) / (widths[1:] + widths[:-1])
        self._bends[1:-2] += halves
        self._bends[2:-1] += halves
        size = turns.dot(turns)
        is_fine = size <= _FINE**2 * slopes.dot(slopes)
        self.is_noisy = not (is_fine or turns[1:].dot(turns[:-1]) > _STEADY * size)
        self._spacing = widths[0] if every(np.abs(widths - widths[0]) < _EVEN * widths[0]) else None

    def __call__(self, at: Any, order: Any) -> Any:
        if order == 0:
            return np.interp(at, self._nodes, self._values)
        if self._spacing is None or np.size(at) < _MANY_PLACES:
            piece = self._nodes.searchsorted(at, "right")
        else:
            place = (at - self._nodes[0]) / self._spacing + 1
            piece = np.clip(place, 0, len(self._nodes)).astype(int)
        return (self._slopes if order == 1 else self._bends).take(piece, mode="clip")


class RowTable:
    """An array for each row of a batch, as a function of the row's number."""

    def __init__(self, rows: Array) -> None:
        self.rows = rows

    def __call__(self, number: Array) -> Array:
        chosen = self.rows.take(np.ravel(number).astype(np.intp), axis=0, mode="clip")
        return np.asarray(chosen if np.ndim(number) else chosen[0])
