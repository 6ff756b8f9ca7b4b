"""The mean and variance of each cost's estimate of a constant, without simulation.

Every estimate is a ratio of two sums over the bins, or the root of one. Writing 1 / s and √s as
integrals over exp(-t s) turns the expectation for N independent bins into a single integral.
"""

import math
import numbers
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.stats import poisson

from poissonfit.common import Array, InputError, Number, real_array
from poissonfit.statistics.chi_square import FixedWeights, GaussML, Pearson
from poissonfit.statistics.names import find_statistic
from poissonfit.statistics.poisson import POISSON

_LARGEST_MEAN = 1e6
_STEP = 0.2  # in ln t
_T = np.exp(np.arange(-70, 70, _STEP))[:, None]


@dataclass(frozen=True)
class ConstantBias:
    """The result of `constant_bias`; arrays, if the mean was one.

    Attributes
    ----------
    expectation, variance : float
        Of the estimate.
    bias : float
        The expectation minus the true mean.

    Examples
    --------
    >>> print(f"{pf.constant_bias('pearson', mean=20, bins=np.inf).bias:.3f}")
    0.494
    """

    expectation: Number
    variance: Number
    bias: Number


def constant_bias(
    cost: str, mean: ArrayLike, bins: float, *, replace_empty: bool = False
) -> ConstantBias:
    """Return the expectation and variance of a cost's estimate of a flat spectrum.

    Parameters
    ----------
    cost : str
        A built-in cost for counts.
    mean : float or array_like
        The true counts in each bin, up to 1e6.
    bins : int or math.inf
        The number of bins.
    replace_empty : bool, optional
        For ``"neyman"``: count an empty bin as 1, as Table 2 of Jading and Riisager
        (1996) does for finite N. Our cost raises only its variance to 1.

    Returns
    -------
    ConstantBias

    Examples
    --------
    >>> found = pf.constant_bias("neyman", mean=5, bins=2, replace_empty=True)
    >>> print(f"{found.expectation:.3f} {found.variance:.3f}")
    4.522 2.783
    """
    statistic, means = find_statistic(cost, POISSON), real_array(mean, "mean")
    if not (statistic in (POISSON, Pearson(), GaussML()) or isinstance(statistic, FixedWeights)):
        raise InputError(
            f"cost: only built-in costs for counts have a closed form, and {statistic.name!r} has "
            "none. Use pf.toy_study."
        )
    if not ((means >= 0) & (means <= _LARGEST_MEAN)).all():
        raise InputError(f"mean: pass numbers from 0 to {_LARGEST_MEAN:,.0f}.")
    if not (isinstance(bins, numbers.Real) and bins >= 1 and (bins == math.inf or bins % 1 == 0)):
        raise InputError(f"bins: got {bins!r}. Pass a positive whole number, or math.inf.")
    if replace_empty and statistic.name != "neyman":
        raise InputError("replace_empty: it applies only to cost='neyman'. Remove it.")

    def moments(mu: float) -> tuple[float, float]:
        if statistic.name in ("poisson", "unweighted"):
            return mu, mu / bins
        spread = 12 * math.sqrt(mu) + 30
        # Steps well below the width sum a smooth distribution exactly.
        k = np.arange(
            max(0, int(mu - spread)), mu + spread, max(1, int(math.sqrt(mu) / 8)), dtype=float
        )
        chance = poisson.pmf(k, mu) / poisson.pmf(k, mu).sum()
        if isinstance(statistic, FixedWeights):
            weight = statistic.weight(k)
            return _of_ratio(
                weight * (np.maximum(k, 1) if replace_empty else statistic.target(k)),
                weight,
                chance,
                bins,
            )
        offset = 0.5 * (statistic.name == "gauss_ml")
        expectation, variance = _of_root(k * k + offset**2, chance, bins)
        return expectation - offset, variance

    with np.errstate(all="ignore"):
        expectation, variance = (
            np.array([moments(mu) for mu in means.ravel()])
            .reshape(-1, 2)
            .T.reshape(2, *means.shape)
        )
    return ConstantBias(expectation[()], variance[()], (expectation - means)[()])


def _log_transform(exponents: Array, chance: Array) -> Array:
    """Return ln E[exp(-z)] for each row of `exponents`, accurately at both extremes."""
    change = np.expm1(-exponents) @ chance
    return np.asarray(
        np.where(change > -0.5, np.log1p(change), np.log(np.exp(-exponents) @ chance))
    )


def _of_ratio(top: Array, bottom: Array, chance: Array, bins: float) -> tuple[float, float]:
    """Return the mean and variance of Σ top / Σ bottom."""
    limit = float(top @ chance / (bottom @ chance))
    if bins == math.inf:
        return limit, 0.0
    centred, bottom = (top - limit * bottom) / (bottom @ chance), bottom / (bottom @ chance)
    exponents, t = _T * bottom / bins, _T[:, 0]
    log_each = np.maximum(_log_transform(exponents, chance), -1e4)
    first = np.where(
        exponents.max(axis=1) < 1,
        np.expm1(-exponents) @ (centred * chance),
        np.exp(-exponents) @ (centred * chance),
    )
    second = np.exp(-exponents) @ (centred**2 * chance)
    others = np.exp((bins - 1) * log_each)
    pairs = (bins - 1) * first**2 * np.exp(max(bins - 2, 0) * log_each)
    offset = _STEP * float(t @ (first * others))
    return limit + offset, _STEP * float(t**2 @ (second * others + pairs)) / bins - offset**2


def _of_root(squares: Array, chance: Array, bins: float) -> tuple[float, float]:
    """Return the mean and variance of the root of the mean of `squares`."""
    middle = float(squares @ chance)
    if bins == math.inf or middle == 0:
        return math.sqrt(middle), 0.0
    t, centred = _T[:, 0], _T * (squares / middle - 1) / bins
    # ln E[exp(-t s)] + t, with its linear part removed by hand where it would cancel.
    curved = np.where(
        np.abs(centred) < 1e-4, centred**2 * (1 / 2 - centred / 6), np.expm1(-centred) + centred
    )
    near = np.exp(-t) * np.expm1(bins * np.log1p(curved @ chance))
    far = np.exp(bins * _log_transform(_T * squares / middle / bins, chance)) - np.exp(-t)
    shortfall = _STEP * float(np.where(t < 20, near, far) @ t**-0.5) / (2 * math.sqrt(math.pi))
    return math.sqrt(middle) * (1 - shortfall), middle * shortfall * (2 - shortfall)
