"""Terms that are not counts: Gaussian constraints, and any other function."""

import math
from collections.abc import Callable, Sequence
from typing import NoReturn

import numpy as np

from poissonfit.common import Array, InputError
from poissonfit.data.base import Draw
from poissonfit.objective.term import Expansion, Rows, Term
from poissonfit.prediction.steps import CostDifferences


class GaussianTerm(Term):
    """A measurement of some parameters. `centres` has one row, or a row for each fit."""

    has_likelihood_scale = is_sum_of_squares = is_parabola = True

    def __init__(self, names: list[str], centres: Array, covariance: Array) -> None:
        self.names, self.ndata = names, len(names)
        self.centres, self.covariance = centres, covariance
        self._whiten = np.linalg.inv(np.linalg.cholesky(covariance))

    def as_counts(self) -> None:
        return None

    def why_no_goodness(self) -> None:
        return None

    def for_rows(self, rows: Rows) -> Term:
        return self if len(self.centres) == 1 else self.replace(centres=self.centres[rows])

    def simulator(self, truth: Array, fixed_total: bool) -> Draw:
        root = np.linalg.cholesky(self.covariance)
        return lambda generator, toys: [
            truth.T + generator.standard_normal((toys, len(root))) @ root.T
        ]

    def asimov(self, truth: Array) -> Term | None:
        return self.with_observed([truth.T])

    def with_observed(self, channels: Sequence[Array]) -> Term:
        return self.replace(centres=channels[0])

    def _pulls(self, values: Array, rows: Rows) -> Array:
        centres = self.centres if len(self.centres) == 1 else self.centres[rows]
        pulls: Array = self._whiten @ (values - centres.T)
        return pulls

    def cost(self, values: Array, rows: Rows) -> Array:
        cost: Array = (self._pulls(values, rows) ** 2).sum(axis=0)
        return cost

    def expand(self, values: Array, rows: Rows, exact: Array) -> Expansion:
        pulls = self._pulls(values, rows)
        hessian = np.repeat((2 * self._whiten.T @ self._whiten)[:, :, None], len(rows), axis=2)
        return Expansion((pulls**2).sum(axis=0), 2 * self._whiten.T @ pulls, hessian)

    def residual(self, vector: Array) -> Array:
        return -self._pulls(vector[:, None], np.zeros(1, dtype=int))[:, 0]


class FunctionTerm(Term):
    """A cost of which we know only the value. Its derivatives are finite differences."""

    has_likelihood_scale = True
    is_sum_of_squares = is_parabola = False

    def __init__(
        self,
        function: Callable[..., float],
        names: list[str],
        bounds: tuple[Array, Array],
        errordef: float,
        ndata: float,
    ) -> None:
        self.names, self.ndata = names, ndata
        self._function, self._errordef = function, errordef
        self._differences = CostDifferences(self._at, *bounds)

    def as_counts(self) -> None:
        return None

    def _at(self, vector: Array) -> Array:
        value = self._function(*vector) / self._errordef
        return np.array([value if math.isfinite(value) else np.inf])

    def cost(self, values: Array, rows: Rows) -> Array:
        return np.concatenate([self._at(vector) for vector in values.T])

    def expand(self, values: Array, rows: Rows, exact: Array) -> Expansion:
        size, found = len(values), self._differences.expand(values, 2)
        stack, result = found.arrays[:, :, 0], Expansion.zeros(*values.shape)
        valid = np.isfinite(stack).all(axis=0)
        result.cost[:] = np.where(valid, stack[0], np.inf)
        stack = np.where(valid, stack, 0.0)
        result.gradient[:] = stack[1 : 1 + size]
        found.pairs.add_to(result.hessian, stack[1 + size :])
        return result

    def residual(self, vector: Array) -> Array:
        return np.zeros(0)

    def simulator(self, truth: Array, fixed_total: bool) -> NoReturn:
        raise _no_toys()

    def asimov(self, truth: Array) -> None:
        return None

    def with_observed(self, channels: Sequence[Array]) -> NoReturn:
        raise _no_toys()

    def for_rows(self, rows: Rows) -> Term:
        return self

    def why_no_goodness(self) -> str:
        return (
            "cost: the distribution of iminuit's own cost is not known here. Test the other parts "
            "alone."
        )


def _no_toys() -> InputError:
    return InputError(
        "cost: the sum has an iminuit cost from which no toys can be drawn. Only costs from "
        "pf.make_cost and NormalConstraint can be simulated."
    )
