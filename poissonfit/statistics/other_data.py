"""The likelihoods of weighted, binomial, on/off and unbinned data, built on the Poisson one."""

import numpy as np
from scipy.special import gammaln, xlogy

from poissonfit.common import Floats
from poissonfit.data.on_off import profiled
from poissonfit.statistics.base import Statistic
from poissonfit.statistics.poisson import POISSON, Likelihood, is_empty, safe_inverse


class Scaled(Likelihood):
    """A statistic on effective counts: Bohm and Zech, Nucl. Instrum. Methods A 748, 1 (2014)."""

    def __init__(self, inner: Statistic) -> None:
        self._inner, self.name, self._title = inner, inner.name, inner._title

    def value(self, counts: Floats, expected: Floats, *scale: Floats) -> Floats:
        return self._inner.value(counts * scale[0], expected * scale[0])

    def slope(self, counts: Floats, expected: Floats, *scale: Floats) -> Floats:
        return scale[0] * self._inner.slope(counts * scale[0], expected * scale[0])

    def curvature(self, counts: Floats, expected: Floats, *scale: Floats) -> Floats:
        return scale[0] * scale[0] * self._inner.curvature(counts * scale[0], expected * scale[0])

    def _step_curvature(self, counts: Floats, expected: Floats, *scale: Floats) -> Floats:
        return (
            scale[0]
            * scale[0]
            * self._inner._step_curvature(counts * scale[0], expected * scale[0])
        )

    def _saturated(self, counts: Floats, *scale: Floats) -> Floats:
        return POISSON._saturated(counts * scale[0])


class Binomial(Likelihood):
    """The binomial deviance: the Poisson one of the successes plus that of the failures."""

    name = "binomial"
    _highest_expectation = 1.0

    def value(self, counts: Floats, expected: Floats, *trials: Floats) -> Floats:
        passed, failed = _outcomes(counts, expected, *trials)
        return POISSON.value(*passed) + POISSON.value(*failed)

    def slope(self, counts: Floats, expected: Floats, *trials: Floats) -> Floats:
        passed, failed = _outcomes(counts, expected, *trials)
        return trials[0] * (POISSON.slope(*passed) - POISSON.slope(*failed))

    def curvature(self, counts: Floats, expected: Floats, *trials: Floats) -> Floats:
        passed, failed = _outcomes(counts, expected, *trials)
        return trials[0] * trials[0] * (POISSON.curvature(*passed) + POISSON.curvature(*failed))

    def _step_curvature(self, counts: Floats, expected: Floats, *trials: Floats) -> Floats:
        passed, failed = _outcomes(counts, expected, *trials)
        return (
            trials[0]
            * trials[0]
            * (POISSON._step_curvature(*passed) + POISSON._step_curvature(*failed))
        )

    def _saturated(self, counts: Floats, *trials: Floats) -> Floats:
        (total,) = trials
        terms = [xlogy(k, k) - gammaln(k + 1) for k in (counts, total - counts, total)]
        return np.asarray(-2 * (terms[0] + terms[1] - terms[2]))


def _outcomes(
    passed: Floats, p: Floats, trials: Floats
) -> tuple[tuple[Floats, Floats], tuple[Floats, Floats]]:
    return (passed, trials * p), (trials - passed, trials * (1.0 - p))


class WStatistic(Likelihood):
    """The deviance of on and off counts, with the background profiled in each bin."""

    name = "wstat"
    _is_smooth = False  # at zero signal, in a bin that is empty both on and off
    _lowest_expectation = -np.inf  # the background makes up for a negative signal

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

    def _step_curvature(self, counts: Floats, expected: Floats, *background: Floats) -> Floats:
        ratio, (on_mean, off_mean) = background[1], profiled(counts, expected, *background)
        # The cost of a bin that is empty on both sides is a V, whose scale is about one count.
        floor = is_empty(counts + background[0]) + 1e-6
        return 2.0 / (on_mean + ratio * ratio * off_mean + floor)

    def _saturated(self, counts: Floats, *background: Floats) -> Floats:
        return POISSON._saturated(counts) + POISSON._saturated(background[0])


def _spread(counts: Floats, mean: Floats) -> Floats:
    """Return mean² / counts. Without counts, that is infinite unless the mean is held at zero."""
    return np.where(counts > 0, mean * mean / counts, np.where(mean > 0, np.inf, 0.0))


class Unbinned(Likelihood):
    """-2 ln f for each event (count 1), and twice the integral of f in each cell (count 0)."""

    name = "unbinned"
    is_sum_of_squares = False
    _title = "-2 ln L"

    def value(self, counts: Floats, expected: Floats, *extra: Floats) -> Floats:
        return np.where(counts > 0, -2.0 * np.log(expected), 2.0 * expected)

    def slope(self, counts: Floats, expected: Floats, *extra: Floats) -> Floats:
        return 2.0 * (is_empty(counts) - counts * safe_inverse(counts, expected))

    def curvature(self, counts: Floats, expected: Floats, *extra: Floats) -> Floats:
        return POISSON.curvature(counts, expected)

    def residual(self, counts: Floats, expected: Floats, *extra: Floats) -> Floats:
        return np.nan * expected

    def _saturated(self, counts: Floats, *extra: Floats) -> Floats:
        return 0.0 * counts
