"""What the other rows of a batch say about the parameters that a row shares with them."""

from collections.abc import Sequence

import numpy as np

from poissonfit.common import Array
from poissonfit.data.base import Draw
from poissonfit.objective.term import Expansion, Rows, Term


class OtherRows(Term):
    """Their cost to second order about `centre`, where it counts as zero.

    `slope`, `curvature` and `scatter`, the variance of the slope, have the rows on their last axis.
    """

    has_likelihood_scale = is_parabola = True
    is_sum_of_squares = False

    def __init__(
        self, names: list[str], centre: Array, slope: Array, curvature: Array, scatter: Array
    ) -> None:
        self.names, self.ndata = names, len(names)
        self.centre, self.slope, self.curvature, self.scatter = centre, slope, curvature, scatter

    def as_counts(self) -> None:
        return None

    def why_no_goodness(self) -> None:
        return None

    def for_rows(self, rows: Rows) -> Term:
        arrays = ("centre", "slope", "curvature", "scatter")
        return self.replace(**{name: _of(getattr(self, name), rows) for name in arrays})

    def cost(self, values: Array, rows: Rows) -> Array:
        return self.expand(values, rows, rows >= 0).cost

    def expand(self, values: Array, rows: Rows, exact: Array) -> Expansion:
        move, slope = values - _of(self.centre, rows), _of(self.slope, rows)
        curvature = _of(self.curvature, rows)
        change = (curvature * move).sum(axis=1)
        return Expansion(((slope + change / 2) * move).sum(axis=0), slope + change, curvature)

    def gradient_variance(self, values: Array, rows: Rows) -> Array:
        return _of(self.scatter, rows)

    def residual(self, vector: Array) -> Array:
        return np.zeros(0)

    def simulable(self, values: Array, anywhere: bool) -> Term:
        return self

    def simulator(self, truth: Array, fixed_total: bool) -> Draw:
        unit = np.sqrt(np.abs(self.curvature[:, :, 0].diagonal())) + 1e-300
        covariance = 2 * np.linalg.pinv(self.curvature[:, :, 0] / unit / unit[:, None])
        zero = np.zeros(len(unit))
        return lambda generator, toys: [
            truth.T + generator.multivariate_normal(zero, covariance, toys, "ignore") / unit
        ]

    def asimov(self, truth: Array) -> Term:
        return self.with_observed([truth.T])

    def with_observed(self, channels: Sequence[Array]) -> Term:
        return self.replace(centre=channels[0].T, slope=0 * self.slope)


def _of(array: Array, rows: Rows) -> Array:
    return array.take(rows, -1, mode="clip")  # one entry serves all rows
