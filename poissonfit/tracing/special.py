"""Functions of scipy.special that take whole arrays or integers, or need other arguments."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.polynomial import chebyshev

from poissonfit.tracing.tracer import (
    Traced,
    Tracer,
    apply,
    as_operand,
    tape_in,
    tape_of,
    traces,
    whole,
)

_HIGHEST_DEGREE = 12  # beyond which a sum of powers cancels too much


@traces("ufunc", "voigt_profile")
def _voigt(function: Any, x: Any, sigma: Any, gamma: Any) -> Any:
    """It is a Lorentzian at a sigma of zero."""
    return apply(tape_of(x, sigma, gamma), "voigt", x, gamma, sigma + 1e-100)


@traces("ufunc", "eval_legendre eval_chebyt eval_chebyu eval_hermite eval_hermitenorm")
@traces("ufunc", "eval_laguerre eval_genlaguerre eval_gegenbauer eval_jacobi")
def _orthogonal(function: Any, degree: Any, *args: Any) -> Any:
    *shapes, x = args
    is_fixed = tape_in(degree, shapes) is None and not any(map(np.ndim, (degree, *shapes)))
    if not (is_fixed and degree in range(_HIGHEST_DEGREE + 1)):
        raise tape_of(degree, args).refuse(f"calls {function.__name__}", may_broadcast=True)
    series = chebyshev.chebinterpolate(lambda at: function(degree, *shapes, at), int(degree))
    return np.polyval(chebyshev.cheb2poly(series)[::-1], x)


@traces("ufunc", "exprel")
def _relative_exponential(function: Any, x: Any) -> Any:
    """Near zero the derivatives of expm1(x) / x cancel, so the series stands in."""
    series = 1 + x / 2 * (1 + x / 3 * (1 + x / 4 * (1 + x / 5 * (1 + x / 6))))
    return np.where(is_small := abs(x) < 0.01, series, np.expm1(x) / np.where(is_small, 1.0, x))


@traces("scipy", "logsumexp")
def _log_of_sum(
    function: Any, a: Any, axis: Any = None, b: Any = 1.0, keepdims: bool = False
) -> Any:
    tape = tape_of(a, b)
    a, b = whole(as_operand(tape, a)), as_operand(tape, b)
    if isinstance(a, Traced) and (
        axis is None or a.ndim == 1
    ):  # the result does not change with this shift
        shift = Tracer(tape, tape.record(("largest", a.position), False))
    else:
        shift = np.max(a, axis, keepdims=True)
    found = np.log(np.sum(b * np.exp(a - shift), axis, keepdims=True)) + shift
    return found if keepdims else np.squeeze(found, axis)


@traces("scipy", "softmax log_softmax")
def _normalised(function: Any, x: Any, axis: Any = None) -> Any:
    x = as_operand(tape_of(x), x)
    logarithm = x - _log_of_sum(function, x, axis, keepdims=True)
    return np.exp(logarithm) if function.__name__ == "softmax" else logarithm
