"""Terms that are not counts: Gaussian constraints, and any other function."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from typing import Protocol

import numpy as np

from poissonfit import work
from poissonfit.common import Array, every
from poissonfit.data.base import Draw
from poissonfit.objective.term import Expansion, Rows, Term
from poissonfit.prediction.cost_steps import CostDifferences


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

    def simulable(self, values: Array, anywhere: bool) -> Term:
        return self

    def simulator(self, truth: Array, fixed_total: bool) -> Draw:
        root = np.linalg.cholesky(self.covariance)
        return lambda generator, toys: [
            truth.T + generator.standard_normal((toys, len(root))) @ root.T
        ]

    def asimov(self, truth: Array) -> Term:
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


class OpaqueCost(Protocol):
    """A cost on the scale of -2 ln L. Where it cannot make other data, it raises an InputError."""

    def __call__(self, vector: Array) -> float: ...

    def expected(self, vector: Array) -> Array:
        """Return its data as they are expected at `vector`, flattened."""

    def simulator(self, vector: Array) -> Draw: ...

    def with_data(self, data: Array) -> OpaqueCost: ...


class FunctionTerm(Term):
    """A cost of which we know only the value. Its derivatives are finite differences."""

    has_likelihood_scale = True
    is_sum_of_squares = is_parabola = False

    def __init__(
        self, cost: OpaqueCost, names: list[str], bounds: tuple[Array, Array], ndata: float
    ) -> None:
        self.names, self.ndata, self._bounds = names, ndata, bounds
        self.costs = [cost]  # one for all fits, or one for each row
        self._steps = np.zeros(len(names))

    def as_counts(self) -> None:
        return None

    def _of_row(self, row: int) -> Callable[[Array], Array]:
        cost = self.costs[row if len(self.costs) > 1 else 0]
        return lambda vector: np.array([value if math.isfinite(value := cost(vector)) else np.inf])

    def _at_points(self, row: int, points: Array) -> Array:
        return np.array(list(map(self._of_row(row), points.T.copy())))

    def cost(self, values: Array, rows: Rows) -> Array:
        return np.concatenate([self._of_row(r)(v) for r, v in zip(rows, values.T, strict=True)])

    def expand(self, values: Array, rows: Rows, exact: Array) -> Expansion:
        size, result = len(values), Expansion.zeros(*values.shape)
        for i, row in enumerate(rows.tolist()):
            differences = CostDifferences(functools.partial(self._at_points, row), *self._bounds)
            differences.steps = self._steps
            work.spend(0)  # its size is not known, but progress is shown
            found = differences.expand(values[:, i : i + 1], 2)
            stack = found.arrays[:, 0, 0]
            if every(np.isfinite(stack)):
                result.cost[i], result.gradient[:, i] = stack[0], stack[1 : 1 + size]
                found.pairs.add_to(result.hessian[:, :, i], stack[1 + size :])
            else:
                result.cost[i] = np.inf
        return result

    def residual(self, vector: Array) -> Array:
        return np.zeros(0)

    def simulable(self, values: Array, anywhere: bool) -> Term:
        return self

    def simulator(self, truth: Array, fixed_total: bool) -> Draw:
        return self.costs[0].simulator(truth[:, 0])

    def asimov(self, truth: Array) -> Term:
        return self.with_observed([self.costs[0].expected(truth[:, 0])[None]])

    def with_observed(self, channels: Sequence[Array]) -> Term:
        return self.replace(costs=[self.costs[0].with_data(row) for row in channels[0]])

    def for_rows(self, rows: Rows) -> Term:
        return self if len(self.costs) == 1 else self.replace(costs=[self.costs[r] for r in rows])

    def why_no_goodness(self) -> str:
        return (
            "cost: the distribution of iminuit's own cost is not known here. Test the other parts "
            "alone."
        )
