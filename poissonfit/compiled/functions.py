"""Each operation of a graph on vectors, with our own exp and log, which the C library lacks."""

import math
from collections.abc import Callable, Sequence
from typing import Any

from numpy.polynomial import Chebyshev, Polynomial

from poissonfit.compiled.lanes import Lanes, integers
from poissonfit.tracing.operations import PRIMITIVES

# ln 2 in two parts; the first has so few bits that its product with an exponent is exact.
_LN2_HIGH = 0.693145751953125
_LN2_LOW = 1.42860682030941723212e-6
_ROUNDER = 1.5 * 2.0**52  # adding it leaves the nearest integer in the lowest bits
_BITS_OF_ROOT_HALF = 0x3FE6A09E667F3BCD


def _polynomial(x: Lanes, coefficients: Sequence[float]) -> Lanes:
    """Evaluate the even and the odd terms apart, which halves the longest chain."""
    square = x * x
    halves = []
    for terms in (coefficients[0::2], coefficients[1::2]):
        total = x.like(terms[-1])
        for coefficient in terms[-2::-1]:
            total = total.times_plus(square, coefficient)
        halves.append(total)
    return halves[1].times_plus(x, halves[0])


def _economised(taylor: Sequence[float], low: float, high: float, terms: int) -> list[float]:
    """Return fewer coefficients that are as good over a range, by Chebyshev's polynomials."""
    series = Polynomial(taylor).convert(domain=[low, high], kind=Chebyshev)
    dropped = series - series.truncate(terms)
    return list((Polynomial(taylor) - dropped.convert(kind=Polynomial)).coef[:terms])


_EXP = _economised([1 / math.factorial(n) for n in range(1, 17)], -0.347, 0.347, 11)
_ARTANH = _economised([2 / (2 * n + 1) for n in range(1, 14)], 0.0, 0.0295, 7)


def _exp_parts(x: Lanes) -> tuple[Lanes, Any]:
    """Return e^r and k, in the lowest bits of an integer, for e^x = 2^k e^r."""
    shifted = x.times_plus(1 / math.log(2), _ROUNDER)
    k = shifted - _ROUNDER
    r = k.times_plus(-_LN2_LOW, k.times_plus(-_LN2_HIGH, x))
    return _polynomial(r, _EXP).times_plus(r, 1.0), shifted.bits()


def exp(x: Lanes) -> Lanes:
    build = x.builder

    def far_out() -> Lanes:
        """2^k comes as two factors, so that results near underflow and overflow round properly."""
        series, k = _exp_parts((x < -746).choose(-746.0, (x > 710).choose(710.0, x)))
        both = build.add(build.sub(k, x.like(_ROUNDER).bits()), integers(2 * 1023))
        first = build.lshr(both, integers(1))
        for exponent in (first, build.sub(both, first)):
            series = series * x.with_bits(build.shl(exponent, integers(52)))
        return series

    series, k = _exp_parts(x)
    usual = x.with_bits(build.add(series.bits(), build.shl(k, integers(52))))
    is_zero = x < -746
    return is_zero.choose(0.0, usual).unless_any(~((abs(x) < 700) | is_zero), far_out)


def _log_of_normal(x: Lanes, scale: Lanes | float) -> Lanes:
    """Return ln(x / 2^scale) = k ln 2 + 2 artanh((m - 1) / (m + 1)), with m within √2 of 1."""
    build = x.builder
    moved = build.add(x.bits(), integers((1023 << 52) - _BITS_OF_ROOT_HALF))
    exponent = x.with_bits(build.or_(build.lshr(moved, integers(52)), x.like(2.0**52).bits()))
    k = exponent - (scale + (2.0**52 + 1023))
    m = x.with_bits(
        build.add(build.and_(moved, integers((1 << 52) - 1)), integers(_BITS_OF_ROOT_HALF))
    )
    s = (m - 1.0) / (m + 1.0)
    fraction = s * _polynomial(s * s, _ARTANH).times_plus(s * s, 2.0)
    return k.times_plus(_LN2_HIGH, k.times_plus(_LN2_LOW, fraction))


def log(x: Lanes) -> Lanes:
    def special() -> Lanes:
        is_tiny = x < 2.0**-1022
        result = _log_of_normal(x * is_tiny.choose(2.0**54, 1.0), is_tiny.choose(54.0, 0.0))
        result = (x < math.inf).choose(result, x)
        return (x > 0).choose(result, x.compare("==", 0.0).choose(-math.inf, math.nan))

    return _log_of_normal(x, 0.0).unless_any(~((x >= 2.0**-1022) & (x < math.inf)), special)


def expit(x: Lanes) -> Lanes:
    return 1.0 / (exp(-x) + 1.0)


def erfcx(x: Lanes) -> Lanes:
    """Where erfc underflows, the asymptotic series is exact: Abramowitz and Stegun, 7.1.23."""
    terms = [math.prod(range(1, 2 * n, 2)) * (-0.5) ** n for n in range(8)]
    series = _polynomial(1.0 / (x * x), terms) / (x * math.sqrt(math.pi))
    return x.compare(">", 25.0).choose(series, exp(x * x) * x.by_lane("erfc"))


def log_ndtr(x: Lanes) -> Lanes:
    half, exponent = erfcx(x.intrinsic("fabs") * math.sqrt(0.5)) * 0.5, x * x * -0.5
    return x.compare("<", 0.0).choose(
        log(half) + exponent, (-half * exp(exponent)).by_lane("log1p")
    )


OWN: dict[str, Callable[..., Lanes]] = {f.__name__: f for f in (exp, log, expit, erfcx, log_ndtr)}


def on_lanes(op: str, *args: Lanes) -> Lanes:
    """Apply an operation in the form that its entry gives for the kernel."""
    form = PRIMITIVES[op].kernel
    assert form is not None
    if isinstance(form, str) and form not in OWN:
        return args[0].by_lane(form, *args[1:])
    return (OWN[form] if isinstance(form, str) else form)(*args)
