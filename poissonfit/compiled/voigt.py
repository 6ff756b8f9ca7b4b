"""The complex Voigt function of tracing/voigt.py, on vectors.

Near the line it is the rational approximation of J. A. C. Weideman, SIAM J. Numer. Anal. 31, 1497
(1994). Further out it is the continued fraction.
"""

from __future__ import annotations

import functools
import math
from typing import NamedTuple

import numpy as np

from poissonfit.compiled.lanes import Lanes

_TERMS = 40
_SCALE = math.sqrt(_TERMS / math.sqrt(2))
_FAR = 12.0  # |s| / sigma
_DEPTH = 12
# With a smaller gamma / sigma the wings drown in the approximation's absolute error.
_LEAST_GAMMA = 1e-5


class Complex(NamedTuple):
    real: Lanes
    imag: Lanes

    def times(self, other: Complex) -> Complex:
        return Complex(
            self.real.times_plus(other.real, -(self.imag * other.imag)),
            self.real.times_plus(other.imag, self.imag * other.real),
        )

    def scaled(self, factor: Lanes | float) -> Complex:
        return Complex(self.real * factor, self.imag * factor)

    def plus(self, other: Complex) -> Complex:
        return Complex(self.real + other.real, self.imag + other.imag)

    def into(self, numerator: float) -> Complex:
        """Return numerator / self."""
        factor = numerator / self.real.times_plus(self.real, self.imag * self.imag)
        return Complex(self.real * factor, -(self.imag * factor))


@functools.cache
def _coefficients() -> list[float]:
    """Return the Fourier coefficients of (L² + t²) exp(-t²) in the angle of t = L tan(θ / 2)."""
    angles = np.arange(-2 * _TERMS + 1, 2 * _TERMS) * np.pi / (2 * _TERMS)
    t = _SCALE * np.tan(angles / 2)
    samples = (_SCALE**2 + t * t) * np.exp(-t * t)
    return [float(samples @ np.cos(n * angles)) / (4 * _TERMS) for n in range(1, _TERMS + 1)]


def _faddeeva(z: Complex) -> Complex:
    inverse = Complex(z.imag + _SCALE, -z.real).into(1.0)
    mapped = Complex(-z.imag + _SCALE, z.real).times(inverse)
    # A polynomial with real coefficients, reduced by the real quadratic that has this root.
    trace, norm = mapped.real * 2.0, -mapped.real.times_plus(mapped.real, mapped.imag * mapped.imag)
    *rest, low, high = _coefficients()
    a, b = z.real.like(high), z.real.like(low)
    for coefficient in reversed(rest):
        a, b = a.times_plus(trace, b), a.times_plus(norm, coefficient)
    inner = Complex(a.times_plus(mapped.real, b), a * mapped.imag).times(inverse).scaled(2.0)
    return Complex(inner.real + 1 / math.sqrt(math.pi), inner.imag).times(inverse)


def voigt_series(x: Lanes, gamma: Lanes, sigma: Lanes) -> list[Complex]:
    """Return F and its first four derivatives. LLVM drops those that go unused.

    The result is NaN where it would be inaccurate, which sends that fit to the NumPy code.
    """
    s, variance = Complex(x, gamma), sigma * sigma
    near = [_faddeeva(s.scaled(math.sqrt(0.5) / sigma)).scaled(math.sqrt(0.5 / math.pi) / sigma)]
    product = s.times(near[0])
    near.append(Complex(product.real, product.imag - 1 / math.pi).scaled(-1.0 / variance))
    for n in range(1, 4):
        near.append(s.times(near[n]).plus(near[n - 1].scaled(n)).scaled(-1.0 / variance))

    denominator, ratios = s, []
    for n in range(_DEPTH, 0, -1):
        ratios.append(denominator.into(-n))
        denominator = s.plus(ratios[-1].scaled(variance))
    first = denominator.into(1 / math.pi)
    far = [Complex(-first.imag, first.real)]
    for n in range(1, 5):
        far.append(far[-1].times(ratios[-n]))

    is_far = x.times_plus(x, gamma * gamma).compare(">", variance * _FAR**2)
    spoil = gamma.compare(">", sigma * _LEAST_GAMMA).choose(1.0, math.nan)
    return [
        Complex(is_far.choose(f.real, n.real), is_far.choose(f.imag, n.imag)).scaled(spoil)
        for f, n in zip(far, near, strict=True)
    ]
