"""What the solvers need from each part of a cost."""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, Self, TypeAlias

import numpy as np

from poissonfit.common import Array
from poissonfit.data.base import Draw

if TYPE_CHECKING:
    from poissonfit.objective.counts import CountTerm

# Which data set each column of `values` is fitted to. Ignored where there is only one.
Rows: TypeAlias = Array
# The cost of one fit with its gradient and Hessian, and their function of a vector and `exact`.
OneExpansion: TypeAlias = tuple[float, Array, Array]
ExpandOne: TypeAlias = Callable[[Array, bool], OneExpansion]


class Expansion(NamedTuple):
    """A cost to second order, with the fits on the last axis. `cost` is inf where invalid."""

    cost: Array
    gradient: Array
    hessian: Array

    @classmethod
    def zeros(cls, size: int, fits: int) -> Expansion:
        return cls(np.zeros(fits), np.zeros((size, fits)), np.zeros((size, size, fits)))

    @classmethod
    def of_one(cls, found: OneExpansion) -> Expansion:
        return cls(np.array([found[0]]), found[1][:, None], found[2][:, :, None])

    def put(self, columns: Array | slice, part: Expansion) -> None:
        for whole, piece in zip(self, part, strict=True):
            whole[..., columns] = piece


class Stepped(NamedTuple):
    """Where undamped steps have taken each fit. `step` is the next one, which would gain `fall`."""

    values: Array
    here: Expansion
    exact: Array
    far_scale: Array
    evaluations: Array
    fall: Array
    step: Array
    has_arrived: Array


def one_fit_of(expand: Callable[[Array, Rows, Array], Expansion], rows: Rows) -> ExpandOne:
    def expand_one(vector: Array, is_exact: bool) -> OneExpansion:
        cost, gradient, hessian = expand(vector[:, None], rows, np.array([is_exact]))
        return float(cost[0]), gradient[:, 0], hessian[:, :, 0]

    return expand_one


class Term(ABC):
    """One addend of an objective, on the scale of -2 ln L.

    Whatever depends on the kind of term is abstract. A kind that has no answer raises an
    InputError with the remedy.
    """

    names: list[str]
    ndata: float
    is_approximate = False  # so that `refined` may change it

    # Fitting.

    @property
    @abstractmethod
    def has_likelihood_scale(self) -> bool:
        """Whether a rise of 1 is one standard error."""

    @property
    @abstractmethod
    def is_sum_of_squares(self) -> bool:
        """Whether the squares of `residual` sum to `host_cost`."""

    @property
    @abstractmethod
    def is_parabola(self) -> bool:
        """Whether the cost is known to be quadratic in its parameters."""

    @abstractmethod
    def as_counts(self) -> CountTerm | None:
        """Return the term itself if it has bins and a prediction for them."""

    @abstractmethod
    def cost(self, values: Array, rows: Rows) -> Array:
        """Return the cost of each fit: inf where the expectation is not valid."""

    @abstractmethod
    def expand(self, values: Array, rows: Rows, exact: Array) -> Expansion:
        """Return cost and gradient, with the Hessian where `exact` and a safer matrix elsewhere."""

    @abstractmethod
    def residual(self, vector: Array) -> Array:
        """Return signed residuals, of which there may be none."""

    # Other data: toys, and expected ones. `truth` is a column of values.

    @abstractmethod
    def simulable(self, values: Array, anywhere: bool) -> Term:
        """Return the same likelihood near the columns `values`, in a form that has other data.

        With `anywhere`, it must hold wherever a signal may be moved.
        """

    @abstractmethod
    def simulator(self, truth: Array, fixed_total: bool) -> Draw:
        """Return a function that draws toy data."""

    @abstractmethod
    def asimov(self, truth: Array) -> Term:
        """Return the term of data that equal their expectation."""

    @abstractmethod
    def with_observed(self, channels: Sequence[Array]) -> Term:
        """Return the term of other data, such as its simulator draws."""

    @abstractmethod
    def for_rows(self, rows: Rows) -> Term:
        """Return the term of the chosen data sets."""

    @abstractmethod
    def why_no_goodness(self) -> str | None:
        """Return the error's text if its cost is no test of fit."""

    # What follows from the above.

    def for_one_fit(self, rows: Rows) -> ExpandOne:
        """Return `expand` for the one data set in `rows`, without its axis over fits."""
        return one_fit_of(self.expand, rows)

    def stepped(
        self,
        start: Array,
        rows: Rows,
        bounds: tuple[Array, Array],
        exact: bool,
        enough: float,
        most: int,
    ) -> Stepped | None:
        """Take up to `most` of the solver's plain steps, if the term has a quicker way than it."""
        return None

    def inverses(self, matrices: Array) -> tuple[Array, Array] | None:
        """Return those of Hessians, and which are definite, if it is quicker than NumPy."""
        return None

    def host_cost(self, vector: Array) -> float:
        """Return the cost for a minimiser that knows nothing of invalid expectations."""
        return float(self.cost(vector[:, None], FIRST_ROW)[0])

    def host_gradient(self, vector: Array) -> Array:
        return self.expand(vector[:, None], FIRST_ROW, np.zeros(1, dtype=bool)).gradient[:, 0]

    @property
    def needs_sandwich(self) -> bool:
        """Whether `gradient_variance` is other than twice the Hessian."""
        return not self.has_likelihood_scale

    def gradient_variance(self, values: Array, rows: Rows) -> Array:
        """Return the covariance of the gradient over repeated experiments."""
        return 2 * self.expand(values, rows, np.ones(len(rows), dtype=bool)).hessian

    def replace(self, **changes: Any) -> Self:
        other = copy.copy(self)
        vars(other).update(changes)
        return other

    def refined(self, values: Array, rows: Rows) -> tuple[Term, Array]:
        """Return this term made accurate at `values`, and the fits for which it still is not."""
        return self, np.zeros(values.shape[1], dtype=bool)


FIRST_ROW = np.zeros(1, dtype=np.intp)
