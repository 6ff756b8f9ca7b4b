"""Sums of weights of both signs, as after a subtraction or in a simulation at higher order.

Their variance does not vanish with their mean. It is taken as (mean + offset) / scale, which makes
scale × (sum + offset) nearly a Poisson count. Arrays have the rows of a batch first.
"""

from __future__ import annotations

import numpy as np
from scipy.ndimage import uniform_filter

from poissonfit.common import Array, InputError
from poissonfit.data.base import Draw
from poissonfit.data.weighted import Weights
from poissonfit.data.weights import own_scales

_LEAST_WEIGHT = 0.05  # of the most that the sums allow
_IN_WINDOW = 60  # events, at the least
_LEAST_WIDTH = 3  # bins
_LEAST_OFFSET = 0.01  # of a weight


class SignedWeights(Weights):
    """The channels are those of `Weights`, and then the offset."""

    are_equal = False

    def of_rows(self, sums: Array, squares: Array) -> tuple[Array, ...]:
        if not self.is_pooled:
            return np.abs(own_scales(np.abs(sums), squares)), np.ones(sums.shape), 0 * sums
        in_use = self.in_use.reshape(-1, *sums.shape[1:])
        weight, offset = _weights_and_offsets(sums, squares, in_use)
        shifted = np.where(sums + offset == 0, np.inf, sums + offset)
        return 1 / weight, squares / (weight * shifted), offset

    def pooled(self) -> tuple[Array, ...]:
        channels = SignedWeights(self.sums, self.squares, self.in_use, "pooled").channels(0)
        return tuple(channel[self.in_use] for channel in channels)

    def simulator(self, expected: Array, fixed_total: bool) -> Draw:
        """Draw events of one size of weight and of both signs."""
        if fixed_total:
            raise InputError("fixed_total: weights of both signs have no total to fix. Remove it.")
        scale, _, offset = self.pooled()
        negative = scale * offset / 2

        def draw(generator: np.random.Generator, toys: int) -> list[Array]:
            plus, minus = (
                generator.poisson(means, (toys, len(scale))) / scale
                for means in (scale * expected + negative, negative)
            )
            return self.channels_of_toys(plus - minus, (plus + minus) / scale)

        return draw


def _weights_and_offsets(sums: Array, squares: Array, in_use: Array) -> tuple[Array, Array]:
    """Split each variance into weight × mean and a smooth rest.

    The weight is the slope of Σw² on Σw, from bin to bin. So the rest is not correlated with a
    bin's own luck, and cannot bias the fit.
    """
    axes = tuple(range(1, sums.ndim))

    def total(per_bin: Array) -> Array:
        return np.asarray(per_bin.sum(axis=axes, keepdims=True))

    def nearby(per_bin: Array, width: int) -> Array:
        size = (1, *[width] * len(axes))
        share = uniform_filter(1.0 * in_use, size, mode="constant")
        return np.asarray(uniform_filter(per_bin, size, mode="constant") / share.clip(1e-9))

    bins = np.maximum(total(in_use), 1)
    luck, of_squares = (in_use * (a - nearby(a, _LEAST_WIDTH)) for a in (sums, squares))
    variance = nearby(squares, _LEAST_WIDTH) + 0.01 * total(squares) / bins + 1e-300
    most = (total(squares) + 1e-300) / (total(np.abs(sums)) + 1e-300)
    slope = total(luck * of_squares / variance) / (total(luck * luck / variance) + 1e-300)
    weight = np.clip(slope, _LEAST_WEIGHT * most, most)

    events = float(np.median(total(squares) / most**2 / bins)) + 1e-9
    width = max(_LEAST_WIDTH, int(min(_IN_WINDOW / events, sums[0].size) ** (1 / len(axes))) | 1)
    mean, variance = nearby(sums, width).clip(0), nearby(squares, width).clip(0)
    is_light = (variance < weight * mean) & (variance > 1e-9 * weight**2)
    weight = np.where(is_light, variance / np.where(is_light, mean, 1.0), weight)
    return weight, np.maximum(variance / weight - mean, _LEAST_OFFSET * weight)
