"""The constants of a trace that are functions: linear maps across bins, and tables."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.ndimage
import scipy.sparse

from poissonfit.common import Array, every

_LARGEST_MATRIX = 200_000  # entries; beyond that, a call for each fit is as quick
_FEW_ROWS = 4
_SPARSE = 0.02  # the share of a matrix's entries below which it is quicker without its zeros
_WIDEST = 100  # times the data, for the kernel of a blur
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
        if (matrix := getattr(function, "matrix", None)) is not None:
            vars(self)["_matrix"] = matrix.T
        self._function, self._shapes = function, tuple(shapes)
        self._sizes = [math.prod(shape) for shape in shapes]
        self.of_zeros = np.asarray(function(*map(np.zeros, shapes)))
        self._is_flat = len(shapes[0]) == 1 and self.of_zeros.ndim == (self.of_zeros.size > 1)

    def __call__(self, *arrays: Any) -> Any:
        if len(arrays) == 1 and (arrays[0].shape,) == self._shapes and self._is_flat:
            return self._function(arrays[0])  # one fit of a spectrum
        rows = max((len(a) for a in arrays if np.ndim(a) > 1), default=0)
        arrays = tuple(map(_spread, arrays, self._sizes))
        if not rows:
            found = self._one(*arrays)
            return found if len(found) > 1 else found[0]
        if len(arrays) == 1 and rows > _FEW_ROWS and self._matrix is not None:
            return np.ascontiguousarray(arrays[0] @ self._matrix)
        stacks = (np.broadcast_to(a, (rows, a.shape[-1])) for a in arrays)
        return np.array([self._one(*row) for row in zip(*stacks, strict=True)])

    def _one(self, *arrays: Array) -> Array:
        return np.ravel(self._function(*map(np.ndarray.reshape, arrays, self._shapes)))

    @functools.cached_property
    def _matrix(self) -> Any:
        if self._sizes[0] * max(self._sizes[0] // 8, self.of_zeros.size) > _LARGEST_MATRIX:
            return None
        matrix = np.array([self._one(unit) for unit in np.eye(self._sizes[0])])
        is_sparse = np.count_nonzero(matrix) < _SPARSE * matrix.size
        return scipy.sparse.csc_array(matrix) if is_sparse else matrix


class Product:
    """A copy of a matrix, dense or sparse, as a function of a vector."""

    def __init__(self, matrix: Any) -> None:
        is_sparse = scipy.sparse.issparse(matrix)
        self.matrix = scipy.sparse.csr_array(matrix, copy=True) if is_sparse else np.array(matrix)

    def __call__(self, vector: Array) -> Any:
        return self.matrix @ vector


def _spread(values: Any, size: int) -> Array:
    return np.asarray(values if np.shape(values)[-1:] == (size,) else values * np.ones(size))


class Blur:
    """SciPy's Gaussian filter along one axis, differentiated `order` times by its sigma."""

    is_grainy = True  # the cost jumps a little wherever the kernel grows by a bin

    def __init__(self, shape: tuple[int, ...], axis: int, mode: str, truncate: float) -> None:
        self._shape, self._axis, self._mode, self._truncate = shape, axis, mode, truncate

    def __call__(self, order: Any, sigma: Any, values: Any) -> Array:
        values = _spread(values, math.prod(self._shape))
        kernels = self._kernels(int(order), np.reshape(sigma, (-1, 1)))
        rows = values.reshape(-1, *self._shape)
        found = np.empty((max(len(rows), len(kernels)), *self._shape))
        for k, row in enumerate(found):
            own, kernel = rows[k % len(rows)], kernels[k % len(kernels)]
            scipy.ndimage.correlate1d(own, kernel, self._axis, row, self._mode)
        is_block = values.ndim > 1 or np.ndim(sigma) > 1
        return found.reshape(len(found), -1) if is_block else found.ravel()

    def _kernels(self, order: int, sigma: Array) -> list[Array]:
        """SciPy cuts each off at a whole number of bins. One that it could not make is NaN."""
        reach = self._truncate * sigma + 0.5
        is_valid = (sigma > 0) & (reach < _WIDEST * self._shape[self._axis])
        radii = np.where(is_valid, reach, 0).astype(int)
        places = np.arange(-(most := radii.max()), most + 1)
        squares = (places / np.where(is_valid, sigma, np.nan)) ** 2
        kernels = np.exp(-0.5 * squares) * (np.abs(places) <= radii)
        kernels /= kernels.sum(1, keepdims=True)
        if order:
            excess = squares - (kernels * squares).sum(1, keepdims=True)
            if order > 1:
                excess = excess * (excess - 3) - (kernels * excess * excess).sum(1, keepdims=True)
            kernels *= excess / sigma**order
        return [
            kernel[most - radius : most + radius + 1]
            for kernel, radius in zip(kernels, radii.ravel().tolist(), strict=True)
        ]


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

    is_grainy = True

    def __init__(self, nodes: Array, values: Array) -> None:
        self._nodes, self._values = np.array(nodes, dtype=float), np.array(values, dtype=float)
        self._widths = widths = self._nodes[1:] - self._nodes[:-1]
        self._slopes, self._bends = self._by_piece(1, values), self._by_piece(2, values)
        turns = (slopes := self._slopes[1:-1])[1:] - slopes[:-1]
        size = turns.dot(turns)
        is_fine = size <= _FINE**2 * slopes.dot(slopes)
        self.is_noisy = not (is_fine or turns[1:].dot(turns[:-1]) > _STEADY * size)
        self._spacing = widths[0] if every(np.abs(widths - widths[0]) < _EVEN * widths[0]) else None

    def __call__(self, at: Any, order: Any) -> Any:
        if order == 0:
            return np.interp(at, self._nodes, self._values)
        return (self._slopes if order == 1 else self._bends).take(self._piece(at), mode="clip")

    def _by_piece(self, order: int, values: Array) -> Array:
        """Return a derivative in each piece, and in the two outside."""
        widths, found = self._widths, np.zeros((*values.shape[:-1], len(self._nodes) + 1))
        slopes = (values[..., 1:] - values[..., :-1]) / widths
        if order == 1:
            found[..., 1:-1] = slopes
        else:
            halves = (slopes[..., 1:] - slopes[..., :-1]) / (widths[1:] + widths[:-1])
            found[..., 1:-2] = halves
            found[..., 2:-1] += halves
        return found

    def _piece(self, at: Any) -> Any:
        if self._spacing is None or np.size(at) < _MANY_PLACES:
            return self._nodes.searchsorted(at, "right")
        place = (at - self._nodes[0]) / self._spacing + 1
        return np.clip(place, 0, len(self._nodes)).astype(int)


class ChangingPolygon(Polygon):
    """One whose values are fitted too. Those that it is made with only show how noisy it is."""

    def __init__(self, nodes: Array, values: Array, points: int) -> None:
        super().__init__(nodes, values)
        self._points = points

    def __call__(self, order: Any, at: Any, values: Any) -> Any:  # type: ignore[override]
        nodes, at, values = (
            self._nodes,
            _spread(at, self._points),
            _spread(values, len(self._nodes)),
        )
        if not order and at.ndim == values.ndim == 1:
            return np.interp(at, nodes, values)
        if order:
            return _each_row(self._by_piece(int(order), values), self._piece(at))
        below = np.clip(self._piece(at) - 1, 0, len(nodes) - 2)
        share = np.clip((at - nodes[below]) / self._widths[below], 0, 1)
        return _each_row(values, below) * (1 - share) + _each_row(values, below + 1) * share


def _each_row(values: Array, index: Array) -> Array:
    if values.ndim == 1 or index.ndim == 1:
        return values.take(index, -1, mode="clip")
    return values.take(index + values.shape[1] * np.arange(len(values))[:, None], mode="clip")


class RowTable:
    """An array for each row of a batch, as a function of the row's number."""

    def __init__(self, rows: Array) -> None:
        self.rows = rows

    def __call__(self, number: Array) -> Array:
        chosen = self.rows.take(np.ravel(number).astype(np.intp), axis=0, mode="clip")
        return np.asarray(chosen if np.ndim(number) else chosen[0])
