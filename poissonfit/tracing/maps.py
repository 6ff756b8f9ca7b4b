"""The constants of a trace that are functions: maps across bins."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.ndimage
import scipy.sparse

from poissonfit.common import Array

_LARGEST_MATRIX = 200_000  # entries; beyond that, a call for each fit is as quick
_FEW_ROWS = 4
_STRIP = 32  # columns of a matrix
_WIDEST = 100  # times the data, for the kernel of a blur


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
        arrays = tuple(map(spread, arrays, self._sizes))
        if not rows:
            found = self._one(*arrays)
            return found if len(found) > 1 else found[0]
        if len(arrays) == 1 and rows > _FEW_ROWS and self._strips:
            found = np.empty((rows, self.of_zeros.size))
            for inputs, outputs, strip in self._strips:
                found[:, outputs] = arrays[0][:, inputs] @ strip
            return found
        stacks = (np.broadcast_to(a, (rows, a.shape[-1])) for a in arrays)
        return np.array([self._one(*row) for row in zip(*stacks, strict=True)])

    def _one(self, *arrays: Array) -> Array:
        return np.ravel(self._function(*map(np.ndarray.reshape, arrays, self._shapes)))

    @functools.cached_property
    def _strips(self) -> list[tuple[slice, slice, Any]]:
        """The matrix in strips, each without the zeros at its ends, since most are banded."""
        if isinstance(self._function, Product):
            matrix = self._function.matrix.T
        elif self._sizes[0] * max(self._sizes[0] // 8, self.of_zeros.size) <= _LARGEST_MATRIX:
            matrix = np.array([self._one(unit) for unit in np.eye(self._sizes[0])])
        else:
            return []
        if scipy.sparse.issparse(matrix):
            return [(slice(None), slice(None), matrix)]
        strips = []
        for first in range(0, matrix.shape[1], _STRIP):
            outputs = slice(first, first + _STRIP)
            used = np.flatnonzero(matrix[:, outputs].any(axis=1))
            inputs = slice(used[0], used[-1] + 1) if len(used) else slice(0)
            strips.append((inputs, outputs, matrix[inputs, outputs].copy()))
        return strips


class Product:
    """A copy of a matrix, dense or sparse, as a function of a vector."""

    def __init__(self, matrix: Any) -> None:
        is_sparse = scipy.sparse.issparse(matrix)
        self.matrix = scipy.sparse.csr_array(matrix, copy=True) if is_sparse else np.array(matrix)

    def __call__(self, vector: Array) -> Any:
        return self.matrix @ vector


def spread(values: Any, size: int) -> Array:
    """Return values that are the same in all elements as an array of them."""
    return np.asarray(values if np.shape(values)[-1:] == (size,) else values * np.ones(size))


class Blur:
    """SciPy's Gaussian filter along one axis, differentiated `order` times by its sigma."""

    is_grainy = True  # the cost jumps a little wherever the kernel grows by a bin

    def __init__(self, shape: tuple[int, ...], axis: int, mode: str, truncate: float) -> None:
        self._shape, self._axis, self._mode, self._truncate = shape, axis, mode, truncate

    def __call__(self, order: Any, sigma: Any, values: Any) -> Array:
        values = spread(values, math.prod(self._shape))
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


class RowTable:
    """An array for each row of a batch, as a function of the row's number."""

    def __init__(self, rows: Array) -> None:
        self.rows = rows

    def __call__(self, number: Array) -> Array:
        chosen = self.rows.take(np.ravel(number).astype(np.intp), axis=0, mode="clip")
        return np.asarray(chosen if np.ndim(number) else chosen[0])
