"""Combine independent measurements that have asymmetric errors."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import brentq, minimize_scalar

from poissonfit.common import Array, InputError, real_array, unknown_name
from poissonfit.inference.interval import Interval, level


def _two_sided(d: Array, minus: Array, plus: Array) -> Array:
    return np.where(d < 0, minus, plus) ** 2


def _linear_sigma(d: Array, minus: Array, plus: Array) -> Array:
    return np.asarray(
        np.maximum((2 * minus * plus + (plus - minus) * d) / (plus + minus), 0.0) ** 2
    )


def _linear_variance(d: Array, minus: Array, plus: Array) -> Array:
    return np.asarray(np.maximum(minus * plus + (plus - minus) * d, 0.0))


# The variance at a distance d from a measurement. Each makes d² / variance equal 1 at both errors.
_VARIANCES: dict[str, Callable[[Array, Array, Array], Array]] = {
    "two_sided_gaussian": _two_sided,
    "linear_sigma": _linear_sigma,
    "linear_variance": _linear_variance,
}


def combine(
    values: ArrayLike,
    minus: ArrayLike,
    plus: ArrayLike,
    method: str = "two_sided_gaussian",
    *,
    sigma: float | None = None,
    cl: float | None = None,
) -> Interval:
    """Combine independent measurements of one quantity, by adding approximate likelihoods.

    Parameters
    ----------
    values : array_like
    minus, plus : array_like
        The distances to the ends of each 1 sigma interval, both positive.
    method : {"two_sided_gaussian", "linear_sigma", "linear_variance"}, optional
        The first is the appendix of Gorman and Müller (1972). The others are Barlow's
        Gaussians whose width, or variance, changes linearly; they are closer to
        the likelihood of a count.
    sigma, cl : float, optional
        The level of the combined interval. Default 1 sigma.

    Returns
    -------
    Interval

    Examples
    --------
    >>> values = [5168.25, 5168.09, 5168.14, 5168.45]
    >>> combined = pf.combine(values, [0.14, 0.11, 0.16, 0.18], [0.29, 0.19, 0.21, 0.19])
    >>> print(f"{combined:.3f}")
    5168.244 -0.087 +0.101
    """
    if method not in _VARIANCES:
        raise unknown_name("method", method, _VARIANCES)
    sigma, cl = level(sigma, cl)
    centres = np.atleast_1d(real_array(values, "values"))
    if centres.ndim != 1 or not centres.size or not np.isfinite(centres).all():
        raise InputError("values: pass a list of one or more finite numbers.")
    below, above = (
        _errors(errors, name, len(centres)) for errors, name in ((minus, "minus"), (plus, "plus"))
    )
    origin, unit = centres[np.argmin(below + above)], (below + above).min()
    offsets, below, above = (centres - origin) / unit, below / unit, above / unit

    def cost(x: float) -> float:
        with np.errstate(divide="ignore"):
            return float(
                min(
                    ((x - offsets) ** 2 / _VARIANCES[method](x - offsets, below, above)).sum(),
                    1e300,
                )
            )

    # A linear sigma can give several minima, so look over the whole range first.
    grid = np.unique(np.r_[np.linspace(offsets.min() - 1, offsets.max() + 1, 1001), offsets])
    nearest = int(np.clip(np.argmin([cost(x) for x in grid]), 1, len(grid) - 2))
    if cost(grid[nearest]) >= 1e300:
        raise InputError(
            f"values: they disagree so much that {method!r} allows no common value. Check them."
        )
    with np.errstate(all="ignore"):
        best = minimize_scalar(
            cost, bounds=grid[[nearest - 1, nearest + 1]], options={"xatol": 1e-10}
        ).x
    target = cost(best) + sigma**2

    def end(direction: int) -> float:
        inner = 0.0
        for outer in 0.01 * 1.5 ** np.arange(100):
            if cost(best + direction * outer) > target:
                return float(
                    best
                    + direction
                    * brentq(lambda d: np.arctan(cost(best + direction * d) - target), inner, outer)
                )
            inner = outer
        return direction * np.inf

    value, lower, upper = (float(origin + unit * x) for x in (best, end(-1), end(1)))
    return Interval(value, lower, upper, cl=cl, method=method)


def _errors(errors: ArrayLike, argument: str, count: int) -> Array:
    array = real_array(errors, argument)
    if array.shape not in ((), (count,)) or not ((array > 0) & (array < np.inf)).all():
        raise InputError(
            f"{argument}: pass {count} positive, finite distances, without a minus sign."
        )
    return np.broadcast_to(array, count)
