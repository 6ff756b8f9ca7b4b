"""The likelihood of a source spectrum with a measured background."""

from dataclasses import replace

import numpy as np

from poissonfit.common import Array, Floats
from poissonfit.statistics.criterion import Likelihood
from poissonfit.statistics.poisson import POISSON, is_empty


def profiled(on: Array, signal: Array, off: Array, ratio: Array) -> tuple[Array, Array]:
    """Return the expected on and off counts with the most likely background for this signal.

    Each is the root of a quadratic, in the form that does not cancel.
    """
    scaled, total = (1.0 + ratio) * signal, ratio * (on + off)
    plus, minus = total + scaled, total - scaled
    square = np.where(
        signal > 0,
        minus * minus + 4.0 * ratio * off * scaled,
        plus * plus - 4.0 * ratio * on * scaled,
    )
    root = np.sqrt(square)
    on_mean = np.where(
        plus < 0, 2.0 * ratio * on * signal / (plus - root), (plus + root) / (2.0 * (1.0 + ratio))
    )
    off_mean = np.where(
        minus < 0,
        2.0 * off * signal / (root - minus),
        (minus + root) / (2.0 * ratio * (1.0 + ratio)),
    )
    return on_mean, off_mean


class WStatistic(Likelihood):
    """The deviance of on and off counts, with the background profiled in each bin."""

    name = "wstat"
    traits = replace(
        POISSON.traits,
        lowest=-np.inf,  # the background makes up for a negative signal
        is_smooth=False,  # at zero signal, in a bin that is empty both on and off
        needs_expectation=False,
        takes_weights=False,
        takes_templates=False,
        suits_iwls=False,
    )

    def value(self, counts: Floats, expected: Floats, *background: Floats) -> Floats:
        on_mean, off_mean = profiled(counts, expected, *background)
        return POISSON.value(counts, on_mean) + POISSON.value(background[0], off_mean)

    def slope(self, counts: Floats, expected: Floats, *background: Floats) -> Floats:
        (off, ratio), (on_mean, off_mean) = background, profiled(counts, expected, *background)
        # The two agree, unless one of the means is held at zero.
        return np.where(
            expected < 0, -POISSON.slope(off, off_mean) / ratio, POISSON.slope(counts, on_mean)
        )

    def curvature(self, counts: Floats, expected: Floats, *background: Floats) -> Floats:
        (off, ratio), (on_mean, off_mean) = background, profiled(counts, expected, *background)
        variance = _spread(counts, on_mean) + ratio * ratio * _spread(off, off_mean)
        return np.where(variance > 0, 2.0 / variance, 0.0)

    def step_curvature(self, counts: Floats, expected: Floats, *background: Floats) -> Floats:
        ratio, (on_mean, off_mean) = background[1], profiled(counts, expected, *background)
        # The cost of a bin that is empty on both sides is a V, whose scale is about one count.
        floor = is_empty(counts + background[0]) + 1e-6
        return 2.0 / (on_mean + ratio * ratio * off_mean + floor)

    def saturated(self, counts: Floats, *background: Floats) -> Floats:
        return POISSON.saturated(counts) + POISSON.saturated(background[0])


def _spread(counts: Floats, mean: Floats) -> Floats:
    """Return mean² / counts. Without counts, that is infinite unless the mean is held at zero."""
    return np.where(counts > 0, mean * mean / counts, np.where(mean > 0, np.inf, 0.0))
