"""The chi-square costs that Fowler (2014) and Jading and Riisager (1996) compare."""

from abc import abstractmethod
from dataclasses import replace

import numpy as np

from poissonfit.common import Floats
from poissonfit.statistics.criterion import Criterion
from poissonfit.statistics.poisson import POISSON, inverse_variance, safe_inverse

_CHI_SQUARE = replace(
    POISSON.traits,
    title="chi-square",
    needs_expectation=False,
    takes_weights=False,
    takes_templates=False,
    suits_iwls=False,
)


class FixedWeights(Criterion):
    """weight (y - target)², where neither weight nor target depends on the model."""

    traits = _CHI_SQUARE

    @abstractmethod
    def weight(self, counts: Floats) -> Floats: ...

    def target(self, counts: Floats) -> Floats:
        return counts

    def value(self, counts: Floats, expected: Floats) -> Floats:
        difference = expected - self.target(counts)
        return self.weight(counts) * difference * difference

    def slope(self, counts: Floats, expected: Floats) -> Floats:
        return 2.0 * self.weight(counts) * (expected - self.target(counts))

    def curvature(self, counts: Floats, expected: Floats) -> Floats:
        return 2.0 * self.weight(counts)

    def step_curvature(self, counts: Floats, expected: Floats, *extra: Floats) -> Floats:
        return self.curvature(counts, expected)


class Neyman(FixedWeights):
    """(c - y)² / max(c, 1): Fowler Eq. 1."""

    name = "neyman"
    traits = replace(_CHI_SQUARE, takes_weights=True)

    def weight(self, counts: Floats) -> Floats:
        return 1.0 / np.maximum(counts, 1.0)


class Mighell(FixedWeights):
    """(c + min(c, 1) - y)² / (c + 1): Fowler Eq. 3."""

    name = "mighell"

    def weight(self, counts: Floats) -> Floats:
        return 1.0 / (counts + 1.0)

    def target(self, counts: Floats) -> Floats:
        return counts + np.minimum(counts, 1.0)


class Unweighted(FixedWeights):
    """(c - y)²: Jading and Riisager Eq. 5."""

    name = "unweighted"
    traits = replace(_CHI_SQUARE, title="sum of squares", has_likelihood_scale=False)

    def weight(self, counts: Floats) -> Floats:
        return 0.0 * counts + 1.0


class Pearson(Criterion):
    """(c - y)² / y: Fowler Eq. 2."""

    name = "pearson"
    traits = replace(_CHI_SQUARE, takes_weights=True)

    def value(self, counts: Floats, expected: Floats) -> Floats:
        return (expected - counts) * (1.0 - counts * safe_inverse(counts, expected))

    def slope(self, counts: Floats, expected: Floats) -> Floats:
        ratio = counts * safe_inverse(counts, expected)
        return 1.0 - ratio * ratio

    def curvature(self, counts: Floats, expected: Floats) -> Floats:
        inverse = safe_inverse(counts, expected)
        ratio = counts * inverse
        return 2.0 * (ratio * ratio * inverse)

    def step_curvature(self, counts: Floats, expected: Floats, *extra: Floats) -> Floats:
        # slope / (y - c), with which one step takes a single bin to its minimum.
        inverse = inverse_variance(counts, expected)
        return inverse * (1.0 + counts * inverse)


class GaussML(Pearson):
    """(c - y)² / y + ln y: Fowler Eq. 4. It falls without limit as y -> 0 in an empty bin."""

    name = "gauss_ml"
    is_sum_of_squares = False
    traits = replace(_CHI_SQUARE, title="-2 ln L (Gauss)", is_unbounded_in_empty_bins=True)

    def value(self, counts: Floats, expected: Floats) -> Floats:
        logarithm: Floats = np.log(expected)
        return super().value(counts, expected) + logarithm

    def slope(self, counts: Floats, expected: Floats) -> Floats:
        return super().slope(counts, expected) + 1.0 / expected

    def curvature(self, counts: Floats, expected: Floats) -> Floats:
        return super().curvature(counts, expected) - 1.0 / (expected * expected)

    def residual(self, counts: Floats, expected: Floats, *extra: Floats) -> Floats:
        return Pearson().residual(counts, expected)

    def step_curvature(self, counts: Floats, expected: Floats, *extra: Floats) -> Floats:
        return super().step_curvature(counts, expected) + 1.0 / (expected * expected)
