"""Confidence intervals for the mean behind a single count."""

import numpy as np
from numpy.typing import ArrayLike

from poissonfit.common import Array, Number, real_array, unknown_name
from poissonfit.data.checks import check_counts
from poissonfit.inference.interval import level
from poissonfit.statistics.poisson import garwood


def _van_der_waerden(k: Array, g: float) -> tuple[Array, Array]:
    upper = k + g * g / 2 + g * np.sqrt(k + g * g / 4)
    return k * k / upper, upper  # the two roots multiply to k²


def _likelihood(k: Array, g: float) -> tuple[Array, Array]:
    # With mean = k e^u, the deviance is g² where e^u - 1 - u = a. That is convex in u, so Newton's
    # method converges from starts outside the two roots.
    a = g * g / (2 * np.where(k > 0, k, 1.0))
    u = np.array([-np.sqrt(2 * a) - a, np.log1p(np.sqrt(2 * a) + a)])
    for _ in range(12):
        u -= (np.expm1(u) - u - a) / np.expm1(u)
    return k * np.exp(u[0]), np.where(k > 0, k * np.exp(u[1]), g * g / 2)


_METHODS = {"van_der_waerden": _van_der_waerden, "garwood": garwood, "likelihood": _likelihood}


def count_interval(
    k: ArrayLike,
    sigma: float | None = None,
    method: str = "van_der_waerden",
    *,
    cl: float | None = None,
) -> tuple[Number, Number]:
    """Return the ends of the interval for a Poisson mean, given a count.

    Parameters
    ----------
    k : array_like
        Observed counts.
    sigma : float, optional
        The level in standard deviations. Default 1.
    method : {"van_der_waerden", "garwood", "likelihood"}, optional
        The score interval (Gorman and Müller 1972, Eq. 1); the exact central
        interval, which never undercovers; or where the deviance is ``sigma**2``.
    cl : float, optional
        The level as a probability, in place of `sigma`.

    Returns
    -------
    lower, upper : float or ndarray

    Examples
    --------
    >>> lower, upper = pf.count_interval(6)
    >>> print(lower, upper)
    4.0 9.0
    """
    if not isinstance(method, str) or method.lower() not in _METHODS:
        raise unknown_name("method", method, _METHODS)
    counts = real_array(k, "k")
    if counts.size:
        check_counts(np.atleast_1d(counts), None, "k")
    lower, upper = _METHODS[method.lower()](counts, level(sigma, cl)[0])
    return np.asarray(lower)[()], np.asarray(upper)[()]
