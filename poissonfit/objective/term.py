"""What the solvers need from each part of a cost."""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple, Self, TypeAlias

import numpy as np

from poissonfit.common import Array, InputError
from poissonfit.data.base import Draw

# Which data set each column of `values` is fitted to. Ignored where there is only one.
Rows: TypeAlias = Array


class Expansion(NamedTuple):
    """A cost to second order, with the fits on the last axis. `cost` is inf where invalid."""

    cost: Array
    gradient: Array
    hessian: Array

    @classmethod
    def zeros(cls, size: int, fits: int) -> Expansion:
        return cls(np.zeros(fits), np.zeros((size, fits)), np.zeros((size, size, fits)))

    def put(self, columns: Array | slice, part: Expansion) -> None:
        for whole, piece in zip(self, part, strict=True):
            whole[..., columns] = piece


class Term(ABC):
    """One addend of an objective, on the scale of -2 ln L."""

    names: list[str]
    ndata: float
    is_approximate = False  # so that `refined` may change it

    @property
    def has_likelihood_scale(self) -> bool:
        return True

    @property
    def is_sum_of_squares(self) -> bool:
        return True

    @abstractmethod
    def cost(self, values: Array, rows: Rows) -> Array:
        """Return the cost of each fit: inf where the expectation is not valid."""

    @abstractmethod
    def expand(self, values: Array, rows: Rows, exact: Array) -> Expansion:
        """Return cost and gradient, with the Hessian where `exact` and a safer matrix elsewhere."""

    def residual(self, vector: Array) -> Array:
        """Return signed residuals. If `is_sum_of_squares`, their squares sum to `host_cost`."""
        return np.zeros(0)

    def host_cost(self, vector: Array) -> float:
        """Return the cost for a minimiser that knows nothing of invalid expectations."""
        return float(self.cost(vector[:, None], FIRST_ROW)[0])

    def host_gradient(self, vector: Array) -> Array:
        return self.expand(vector[:, None], FIRST_ROW, np.zeros(1, dtype=bool)).gradient[:, 0]

    def gradient_variance(self, values: Array, rows: Rows) -> Array:
        """Return the covariance of the gradient over repeated experiments."""
        return 2 * self.expand(values, rows, np.ones(len(rows), dtype=bool)).hessian

    def for_rows(self, rows: Rows) -> Term:
        """Return the term of the chosen data sets."""
        return self

    def simulator(self, truth: Array, fixed_total: bool) -> Draw:
        """Return a function that draws toy data at the column of values `truth`."""
        raise InputError(
            "cost: the sum has an iminuit cost from which no toys can be drawn. Only costs from "
            "pf.make_cost and NormalConstraint can be simulated."
        )

    def asimov(self, truth: Array) -> Term | None:
        """Return the term of data that equal their expectation at `truth`, if there are such."""
        return None

    def with_observed(self, channels: Sequence[Array]) -> Term:
        """Return the term of other data, such as its simulator draws."""
        raise NotImplementedError

    def replace(self, **changes: Any) -> Self:
        other = copy.copy(self)
        vars(other).update(changes)
        return other

    def refined(self, values: Array) -> tuple[Term, Array]:
        """Return this term made accurate at `values`, and the fits for which it still is not."""
        return self, np.zeros(values.shape[1], dtype=bool)


FIRST_ROW = np.zeros(1, dtype=np.intp)
