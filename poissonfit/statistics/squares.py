"""Weighted least squares, as the solvers use it on the way to a minimum."""

import functools
from dataclasses import replace

import numpy as np

from poissonfit.common import Floats
from poissonfit.statistics.criterion import Criterion
from poissonfit.statistics.poisson import POISSON


class Squares(Criterion):
    """weight (y - target)², plus `push` times that weight on the distance outside a range.

    The channels are the target, the weight, and the two ends of the range. Any y is valid.
    """

    name = "squares"
    traits = replace(
        POISSON.traits,
        title="Q",
        lowest=-np.inf,
        needs_expectation=False,
        takes_weights=False,
        takes_templates=False,
    )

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

    def step_curvature(self, counts: Floats, expected: Floats, *channels: Floats) -> Floats:
        return abs(self.curvature(counts, expected, *channels))


squares = functools.cache(Squares)
