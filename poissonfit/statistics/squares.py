"""Weighted least squares, as the solvers use it on the way to a minimum."""

import functools

import numpy as np

from poissonfit.common import Floats
from poissonfit.statistics.base import Statistic


class Squares(Statistic):
    """weight (y - target)², plus `push` times that weight on the distance outside a range.

    The channels are the target, the weight, and the two ends of the range. Any y is valid.
    """

    _lowest_expectation = -np.inf

    def __init__(self, push: float) -> None:
        self._push = push

    def _excess(self, expected: Floats, channels: tuple[Floats, ...]) -> Floats:
        if not self._push:
            return 0.0 * expected
        return np.minimum(expected - channels[1], 0.0) + np.maximum(expected - channels[2], 0.0)

    def value(self, counts: Floats, expected: Floats, *channels: Floats) -> Floats:
        return channels[0] * (
            (expected - counts) ** 2 + self._push * self._excess(expected, channels) ** 2
        )

    def slope(self, counts: Floats, expected: Floats, *channels: Floats) -> Floats:
        return (
            2.0 * channels[0] * (expected - counts + self._push * self._excess(expected, channels))
        )

    def curvature(self, counts: Floats, expected: Floats, *channels: Floats) -> Floats:
        outside: Floats = self._excess(expected, channels) != 0
        return 2.0 * channels[0] * (1.0 + self._push * outside)


squares = functools.cache(Squares)
