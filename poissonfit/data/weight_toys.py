"""Toys of weighted counts, in which the weights fluctuate as well as the number of events.

Two sums in each bin do not give the weights' distribution. We take the gamma or the lognormal one
whose toys scatter about their trend as the data do.
"""

import math
from typing import NamedTuple

import numpy as np

from poissonfit.common import Array
from poissonfit.data.weights import effective_counts, own_scales, pooled_scales, trend_of

_SHAPES = np.geomspace(0.02, 2000, 11)  # from a long tail to nearly equal weights
_CALIBRATION_BINS = 4000
_MOST_SINGLE_EVENTS = 100_000  # in a toy of lognormal weights, which are drawn one by one


class Spread(NamedTuple):
    """The weights in a bin: `shape` is their mean² over their variance."""

    shape: float
    is_lognormal: bool

    def events(self, effective: Array) -> Array:
        """Return the number of events that makes so many effective counts."""
        return effective * (1 + 1 / self.shape)

    def sums(
        self, generator: np.random.Generator, events: Array, scales: Array
    ) -> tuple[Array, Array]:
        """Return the sums of weights and of their squares, for so many events in each bin."""
        if not self.is_lognormal:
            return _gamma_sums(generator, events, scales, self.shape)
        owners = np.repeat(np.arange(events.size), events.ravel())
        variance = math.log1p(1 / self.shape)
        weights = np.exp(generator.normal(-1.5 * variance, math.sqrt(variance), len(owners)))
        sums, squares = (
            np.bincount(owners, weights**k, events.size).reshape(events.shape) for k in (1, 2)
        )
        return sums / scales, squares / scales**2


def _gamma_sums(
    generator: np.random.Generator, events: Array, scales: Array, shape: float
) -> tuple[Array, Array]:
    """Return the sums of gamma-distributed weights and of their squares, for so many `events`.

    The sum is a gamma variate. The squares' share of it is independent of that, and is drawn from
    the beta distribution of the same range, mean and variance.
    """
    n, k = np.maximum(events, 1.0), shape
    sums = generator.gamma(n * k) / ((k + 1) * scales) * (events > 0)
    mean = (k + 1) / (n * k + 1)
    variance = 2 * k * (n - 1) * mean / ((n * k + 1) * (n * k + 2) * (n * k + 3))
    span = np.maximum(1 - 1 / n, 1e-12)
    place = 1 / (n * k + 1)  # of the mean, in the range from 1 / n to 1
    size = np.maximum(place * (1 - place) * span**2 / np.maximum(variance, 1e-300) - 1, 1e-3)
    share = 1 / n + span * generator.beta(place * size, (1 - place) * size)
    return sums, sums * sums * np.where(n > 1, share, 1.0)


def spread_of(sums: Array, squares: Array) -> Spread:
    """Return the spread of the weights in one row. The width of the scatter gives its shape."""
    scales, generator = pooled_scales(sums, squares), np.random.default_rng(0)
    effective = (sums * scales).repeat(max(1, _CALIBRATION_BINS // sums.size), axis=0)
    width, lean = _scatter(sums, squares)

    def matched(is_lognormal: bool, shapes: Array) -> tuple[float, Spread]:
        spreads = [Spread(shape, is_lognormal) for shape in shapes]
        toys = (s.sums(generator, generator.poisson(s.events(effective)), scales) for s in spreads)
        widths, leans = np.array([_scatter(*toy) for toy in toys]).T
        place = np.interp(
            -math.log(width), -np.minimum.accumulate(np.log(widths)), np.arange(len(shapes))
        )
        shape, own = (np.interp(place, np.arange(len(shapes)), a) for a in (np.log(shapes), leans))
        return abs(own - lean), Spread(math.exp(shape), is_lognormal)

    found = [matched(False, _SHAPES)]
    affordable = _SHAPES[effective[0].sum() * (1 + 1 / _SHAPES) < _MOST_SINGLE_EVENTS]
    if len(affordable) > 1 and found[0][1].shape > affordable[0] / 10:
        effective = effective[: max(1, int(_MOST_SINGLE_EVENTS // max(effective[0].sum(), 1)))]
        found.append(matched(True, affordable))
    return min(found, key=lambda pair: pair[0])[1]


def _scatter(sums: Array, squares: Array) -> tuple[float, float]:
    """Return the width of the own scales' scatter about their trend, and how it leans."""
    effective, own = effective_counts(sums, squares), np.log(own_scales(sums, squares).clip(1e-300))
    filled, deviations = effective > 0, own - trend_of(own, effective)
    if not filled.any():
        return 1e-300, 0.0
    centred = deviations[filled] - deviations[filled].mean()
    width = np.mean(np.abs(deviations[filled]) * np.sqrt(effective[filled])) + 1e-300
    return float(width), float(np.mean(centred * np.abs(centred)) / (np.mean(centred**2) + 1e-300))
