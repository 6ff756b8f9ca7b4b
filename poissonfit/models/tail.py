"""A Voigt profile convolved with an exponential tail toward low energies.

That is the integral of F(s + length u) exp(-u) over u > 0, with F the complex Voigt function. F is
analytic above the real axis, so the path is turned by 45°, where the integrand has no sharp peak.
A trapezoid rule in ln u, thinned out toward zero, then gives about 1e-8.
"""

import math
from typing import Any

import numpy as np
from scipy.special import wofz

from poissonfit.common import Array

_STEP = 0.2
_GRID = np.arange(-3.2, 9.2, _STEP)
NODES = 0.004 * np.exp(_GRID - np.exp(-_GRID) + 0.25j * math.pi)
WEIGHTS = _STEP * NODES * (1 + np.exp(-_GRID)) * np.exp(-NODES)


def tailed_voigt(x: Any, gamma: Any, sigma: Any, length: Any) -> Array:
    """Return the unit-area profile."""
    s, scale = np.asarray(x + 1j * gamma), sigma * math.sqrt(2)
    total = sum(w * wofz((s + length * u) / scale) for u, w in zip(NODES, WEIGHTS, strict=True))
    return np.asarray(np.real(total) / (scale * math.sqrt(math.pi)))
