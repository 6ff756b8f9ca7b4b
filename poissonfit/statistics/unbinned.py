"""The extended likelihood of single events."""

from dataclasses import replace

import numpy as np

from poissonfit.common import Floats
from poissonfit.statistics.criterion import Likelihood
from poissonfit.statistics.poisson import POISSON, is_empty, safe_inverse


class Unbinned(Likelihood):
    """-2 ln f for each event (count 1), and twice the integral of f in each cell (count 0)."""

    name = "unbinned"
    is_sum_of_squares = False
    traits = replace(
        POISSON.traits,
        title="-2 ln L",
        takes_weights=False,
        takes_templates=False,
        suits_iwls=False,
    )

    def value(self, counts: Floats, expected: Floats, *extra: Floats) -> Floats:
        return np.where(counts > 0, -2.0 * np.log(expected), 2.0 * expected)

    def slope(self, counts: Floats, expected: Floats, *extra: Floats) -> Floats:
        return 2.0 * (is_empty(counts) - counts * safe_inverse(counts, expected))

    def curvature(self, counts: Floats, expected: Floats, *extra: Floats) -> Floats:
        return POISSON.curvature(counts, expected)

    def step_curvature(self, counts: Floats, expected: Floats, *extra: Floats) -> Floats:
        return self.curvature(counts, expected)

    def residual(self, counts: Floats, expected: Floats, *extra: Floats) -> Floats:
        return np.nan * expected

    def saturated(self, counts: Floats, *extra: Floats) -> Floats:
        return 0.0 * counts


class WeightedUnbinned(Unbinned):
    """Each term times its weight, which is the second channel."""

    traits = replace(Unbinned.traits, takes_weights=True)

    def value(self, counts: Floats, expected: Floats, *extra: Floats) -> Floats:
        return extra[0] * super().value(counts, expected)

    def slope(self, counts: Floats, expected: Floats, *extra: Floats) -> Floats:
        return extra[0] * super().slope(counts, expected)

    def curvature(self, counts: Floats, expected: Floats, *extra: Floats) -> Floats:
        return extra[0] * super().curvature(counts, expected)

    def step_curvature(self, counts: Floats, expected: Floats, *extra: Floats) -> Floats:
        return abs(self.curvature(counts, expected, *extra))
