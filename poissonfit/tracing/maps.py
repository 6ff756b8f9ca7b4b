"""The constants of a trace that are functions: linear maps across bins, and tables."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from poissonfit.common import Array

_LARGEST_MATRIX = 200_000  # entries; beyond that, a call for each fit is as quick
_FEW_ROWS = 4
_FINE = 0.15  # of the slopes, by which they change from one node of a table to the next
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
        self._function, self._shapes = function, shapes
        self._sizes = [math.prod(shape) for shape in shapes]
        self.of_zeros = np.asarray(function(*map(np.zeros, shapes)))

    def __call__(self, *arrays: Any) -> Any:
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
    """Straight lines between nodes, for arguments that lie between the first and the last.

    The second derivative is that of the curve which the nodes follow, since errors are about
    distances over which the kinks average out.
    """

    def __init__(self, nodes: Array, values: Array) -> None:
        self._nodes, self._values = np.array(nodes, dtype=float), np.array(values, dtype=float)
        self._slopes = np.diff(self._values) / np.diff(self._nodes)
        turns, middles = np.diff(self._slopes), (self._nodes[1:] + self._nodes[:-1]) / 2
        self._bends = np.convolve(np.r_[0, turns / np.diff(middles), 0], [0.5, 0.5], "valid")
        size = turns @ turns
        self.is_noisy = not (
            size <= _FINE**2 * (self._slopes @ self._slopes)
            or turns[1:] @ turns[:-1] > _STEADY * size
        )

    def __call__(self, at: Any, order: Any) -> Any:
        if order == 0:
            return np.interp(at, self._nodes, self._values)
        piece = self._nodes[1:-1].searchsorted(at, "right")
        return (self._slopes if order == 1 else self._bends)[piece]
