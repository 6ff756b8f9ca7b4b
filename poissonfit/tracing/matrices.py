"""Matrices: the user's own, which multiply a tracer, and small ones that hold parameters."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse

from poissonfit.tracing.linear import linear
from poissonfit.tracing.maps import Product
from poissonfit.tracing.tracer import as_operand, tape_in, tape_of, traces

_LARGEST = 4  # rows of a matrix whose determinant is written out


class Dense(np.ndarray):
    """A view of a matrix. NumPy's method `dot` would turn a tracer into an array."""

    def dot(self, other: Any, out: Any = None) -> Any:
        return np.dot(np.asarray(self), other, *([] if out is None else [out]))

    def __array_wrap__(self, array: Any, context: Any = None, scalar: bool = False) -> Any:
        return array.view(Dense if array.ndim == 2 else np.ndarray) if array.ndim else array[()]


class Sparse:
    """Stands in for one of SciPy's sparse matrices."""

    __array_ufunc__ = None  # so that NumPy leaves `vector @ matrix` to it

    def __init__(self, original: Any) -> None:
        self.__wrapped__ = original

    def __getattr__(self, name: str) -> Any:
        value = getattr(self.__wrapped__, name)
        return Sparse(value) if scipy.sparse.issparse(value) else value

    def dot(self, other: Any) -> Any:
        matrix = self.__wrapped__
        return matrix.dot(other) if tape_in(other) is None else linear(Product(matrix), other)

    def __rmatmul__(self, other: Any) -> Any:
        return self.T.dot(np.transpose(other)).T

    def __mul__(self, other: Any) -> Any:
        is_product = isinstance(self.__wrapped__, scipy.sparse.spmatrix) and np.ndim(other)
        return self.dot(other) if is_product else self.__wrapped__ * other

    def __rmul__(self, other: Any) -> Any:
        return other * self.__wrapped__

    __matmul__ = dot


def _rows(matrix: Any) -> list[list[Any]]:
    matrix = as_operand(tape := tape_of(matrix), matrix)
    if matrix.ndim != 2 or len(matrix) > _LARGEST:
        raise tape.refuse(f"does linear algebra on more than {_LARGEST} rows of parameters")
    return list(map(list, matrix))


def _cofactor(rows: list[list[Any]], j: int, k: int) -> Any:
    rest = [row[:k] + row[k + 1 :] for row in rows[:j] + rows[j + 1 :]]
    return (-1) ** (j + k) * _determinant(rest)


def _determinant(rows: list[list[Any]]) -> Any:
    return sum(entry * _cofactor(rows, 0, k) for k, entry in enumerate(rows[0])) if rows else 1.0


@traces("numpy", "det")
@traces("scipy", "det")
def _det(function: Any, matrix: Any) -> Any:
    return _determinant(_rows(matrix))


@traces("numpy", "inv")
@traces("scipy", "inv")
def _inverse(function: Any, matrix: Any) -> Any:
    numbers = range(len(rows := _rows(matrix)))
    cofactors = [[_cofactor(rows, k, j) for k in numbers] for j in numbers]
    return as_operand(tape_of(matrix), cofactors) / _determinant(rows)
