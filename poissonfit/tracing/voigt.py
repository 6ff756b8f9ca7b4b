"""The complex Voigt function and its derivatives.

With s = x + i gamma, F(s) = w(s / (sigma √2)) / (sigma √(2π)) has the Voigt profile as its real
part. It is analytic in s and obeys the heat equation, dF/dsigma = sigma F'', so derivatives with
respect to s give all the others.
"""

import math
from typing import Any

import numpy as np
from scipy.special import wofz

from poissonfit.common import Array
from poissonfit.models.tail import NODES, WEIGHTS

# Beyond this |s| / sigma the Gaussian core has underflowed and a continued fraction converges fast.
FAR = 38.0
FRACTION_DEPTH = 8


def voigt_series(x: Any, gamma: Any, sigma: Any, highest: int) -> list[Array]:
    """Return F and its derivatives with respect to s, up to order `highest`."""
    s = np.asarray(x + 1j * gamma)
    inverse_variance = 1.0 / (sigma * sigma)
    series = [wofz(s / (sigma * math.sqrt(2))) / (sigma * math.sqrt(2 * math.pi))]
    if highest == 0:
        return series
    series.append((1j / math.pi - s * series[0]) * inverse_variance)
    for n in range(1, highest):
        series.append((s * series[n] + n * series[n - 1]) * -inverse_variance)
    # That recurrence cancels in the far wings. Run backwards, it is stable there.
    far = ((s.real**2 + s.imag**2) * inverse_variance > FAR**2) & (s.imag >= 0)
    if far.any():
        series = [np.asarray(term) for term in series]
        s = np.broadcast_to(s, far.shape)[far]
        variance = np.broadcast_to(sigma * sigma, far.shape)[far]
        ratios: list[Any] = [0.0]
        for n in range(FRACTION_DEPTH, 0, -1):
            ratios.append(-n / (s + variance * ratios[-1]))
        term = series[0][far]
        for n in range(1, highest + 1):
            term = term * ratios[-n]
            series[n][far] = term
    return series


def tail_series(x: Any, gamma: Any, sigma: Any, length: Any, highest: int) -> list[Array]:
    """Return each of `voigt_series` integrated over a tail, weighted with 1, u and u²."""
    x, gamma, sigma, length = (np.asarray(a)[..., None] for a in (x, gamma, sigma, length))
    series = voigt_series(x + length * NODES.real, gamma + length * NODES.imag, sigma, highest)
    weights = WEIGHTS[:, None] * NODES[:, None] ** np.arange(3)
    return [np.moveaxis(term @ weights, -1, 0) for term in series]
