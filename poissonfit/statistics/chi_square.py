"""The chi-square costs that Fowler (2014) and Jading and Riisager (1996) compare."""

from abc import abstractmethod

import numpy as np

from poissonfit.common import Floats
from poissonfit.statistics.base import Statistic
from poissonfit.statistics.poisson import inverse_variance, safe_inverse


class FixedWeights(Statistic):
    """weight (y - target)², where neither weight nor target depends on the model."""

    _title = "chi-square"

    @abstractmethod
    def _weight(self, counts: Floats) -> Floats: ...

    def _target(self, counts: Floats) -> Floats:
        return counts

    def value(self, counts: Floats, expected: Floats) -> Floats:
        difference = expected - self._target(counts)
        return self._weight(counts) * difference * difference

    def slope(self, counts: Floats, expected: Floats) -> Floats:
        return 2.0 * self._weight(counts) * (expected - self._target(counts))

    def curvature(self, counts: Floats, expected: Floats) -> Floats:
        return 2.0 * self._weight(counts)


class Neyman(FixedWeights):
    """(c - y)² / max(c, 1): Fowler Eq. 1."""

    name = "neyman"

    def _weight(self, counts: Floats) -> Floats:
        return 1.0 / np.maximum(counts, 1.0)


class Mighell(FixedWeights):
    """(c + min(c, 1) - y)² / (c + 1): Fowler Eq. 3."""

    name = "mighell"

    def _weight(self, counts: Floats) -> Floats:
        return 1.0 / (counts + 1.0)

    def _target(self, counts: Floats) -> Floats:
        return counts + np.minimum(counts, 1.0)


class Unweighted(FixedWeights):
    """(c - y)²: Jading and Riisager Eq. 5."""

    name = "unweighted"
    _title = "sum of squares"
    _has_likelihood_scale = False

    def _weight(self, counts: Floats) -> Floats:
        return 0.0 * counts + 1.0


class Pearson(Statistic):
    """(c - y)² / y: Fowler Eq. 2."""

    name = "pearson"
    _title = "chi-square"

    def value(self, counts: Floats, expected: Floats) -> Floats:
        return (expected - counts) * (1.0 - counts * safe_inverse(counts, expected))

    def slope(self, counts: Floats, expected: Floats) -> Floats:
        ratio = counts * safe_inverse(counts, expected)
        return 1.0 - ratio * ratio

    def curvature(self, counts: Floats, expected: Floats) -> Floats:
        inverse = safe_inverse(counts, expected)
        ratio = counts * inverse
        return 2.0 * (ratio * ratio * inverse)

    def _step_curvature(self, counts: Floats, expected: Floats, *extra: Floats) -> Floats:
        # slope / (y - c), with which one step takes a single bin to its minimum.
        inverse = inverse_variance(counts, expected)
        return inverse * (1.0 + counts * inverse)


class GaussML(Pearson):
    """(c - y)² / y + ln y: Fowler Eq. 4. It falls without limit as y -> 0 in an empty bin."""

    name = "gauss_ml"
    is_sum_of_squares = False
    _is_unbounded_in_empty_bins = True
    _title = "-2 ln L (Gauss)"

    def value(self, counts: Floats, expected: Floats) -> Floats:
        logarithm: Floats = np.log(expected)
        return super().value(counts, expected) + logarithm

    def slope(self, counts: Floats, expected: Floats) -> Floats:
        return super().slope(counts, expected) + 1.0 / expected

    def curvature(self, counts: Floats, expected: Floats) -> Floats:
        return super().curvature(counts, expected) - 1.0 / (expected * expected)

    def residual(self, counts: Floats, expected: Floats, *extra: Floats) -> Floats:
        return Pearson().residual(counts, expected)

    def _step_curvature(self, counts: Floats, expected: Floats, *extra: Floats) -> Floats:
        return super()._step_curvature(counts, expected) + 1.0 / (expected * expected)
