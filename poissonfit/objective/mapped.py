"""A term of fixed or derived parameters, seen as a term of the free ones."""

from collections.abc import Sequence

import numpy as np

from poissonfit.common import Array
from poissonfit.data.base import Draw
from poissonfit.objective.term import Expansion, Rows, Term
from poissonfit.prediction.parameters import ParameterTable
from poissonfit.prediction.quantities import quantity_prediction


class MappedTerm(Term):
    """`inner` applied to whatever its parameters come to, by the chain rule."""

    is_parabola = False

    def __init__(self, inner: Term, table: ParameterTable, free: list[str]) -> None:
        self.inner, self.ndata = inner, inner.ndata
        needed = set(table.needed_for(inner.names))
        self.names = [name for name in free if name in needed]
        self._quantities = [quantity_prediction(table, name, self.names) for name in inner.names]

    def as_counts(self) -> None:
        return None

    def why_no_goodness(self) -> str | None:
        return self.inner.why_no_goodness()

    @property
    def has_likelihood_scale(self) -> bool:
        return self.inner.has_likelihood_scale

    @property
    def is_sum_of_squares(self) -> bool:
        return self.inner.is_sum_of_squares

    def simulable(self, values: Array, anywhere: bool) -> Term:
        return self

    def simulator(self, truth: Array, fixed_total: bool) -> Draw:
        return self.inner.simulator(self.quantities(truth), fixed_total)

    def asimov(self, truth: Array) -> Term:
        return self.replace(inner=self.inner.asimov(self.quantities(truth)))

    def with_observed(self, channels: Sequence[Array]) -> Term:
        return self.replace(inner=self.inner.with_observed(channels))

    def for_rows(self, rows: Rows) -> Term:
        return self.replace(inner=self.inner.for_rows(rows))

    def quantities(self, values: Array) -> Array:
        """Return the inner term's parameters, a row each."""
        return np.array([quantity.expected(values)[:, 0] for quantity in self._quantities])

    def cost(self, values: Array, rows: Rows) -> Array:
        cost = self.inner.cost(self.quantities(values), rows)
        return np.where(np.isfinite(cost), cost, np.inf)

    def expand(self, values: Array, rows: Rows, exact: Array) -> Expansion:
        size = len(values)
        expanded = [quantity.expand(values, 1 + bool(exact.any())) for quantity in self._quantities]
        first = np.array([stack[: 1 + size, :, 0] for stack, _ in expanded])
        cost, slope, curvature = self.inner.expand(first[:, 0], rows, exact)
        jacobian = first[:, 1:]
        hessian = np.einsum("ajf,abf,bkf->jkf", jacobian, curvature, jacobian)
        for (stack, pairs), weight in zip(expanded, slope, strict=True):
            pairs.add_to(hessian, stack[1 + size :, :, 0] * (weight * exact))
        valid = np.isfinite(cost + hessian.sum(axis=(0, 1)))
        gradient = np.einsum("ajf,af->jf", jacobian, slope)
        return Expansion(
            np.where(valid, cost, np.inf),
            np.where(valid, gradient, 0.0),
            np.where(valid, hessian, 0.0),
        )

    def residual(self, vector: Array) -> Array:
        return self.inner.residual(self.quantities(vector[:, None])[:, 0])


def on_free_parameters(term: Term, table: ParameterTable, free: list[str]) -> Term:
    """Return `term` as a function of parameters in `free` alone."""
    return term if set(term.names) <= set(free) else MappedTerm(term, table, free)
