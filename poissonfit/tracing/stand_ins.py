"""Versions of functions that accept tracers and arrays of parameters.

lmfit's line shapes call the built-in ``max``, and users' functions call ``math.exp``; neither can
be traced. We run the same code with those names bound to NumPy's functions. The originals are not
touched.
"""

import functools
import math
import types
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.special
from lmfit import lineshapes

from poissonfit.models.tail import tailed_voigt
from poissonfit.tracing.operations import PRIMITIVES
from poissonfit.tracing.tracer import Traced, apply

# lmfit floors widths, and their squares, at 1e-15, which spoils a Gaussian narrower than 2e-8.
_FLOOR = 1e-100


def _extreme(pairwise: Any, built_in: Any) -> Callable[..., Any]:
    def extreme(*args: Any, **options: Any) -> Any:
        if len(args) > 1 and any(isinstance(a, Traced | np.ndarray) for a in args):
            return functools.reduce(pairwise, args)
        return built_in(*args, **options)

    return extreme


def _sum(items: Any, *args: Any, **options: Any) -> Any:
    """Add up a list of parameters, each of which may be an array with one value for each fit."""
    is_plain = isinstance(items, list | tuple) and not (args or options)
    return sum(items) if is_plain else np.sum(items, *args, **options)


def acts_on_elements(function: Any, arguments: int) -> bool:
    """Return whether `in_expression(function)` does. -1 arguments stand for one list."""
    if arguments < 0:
        return function is np.sum or function is sum
    if function is max or function is min:
        return arguments > 1
    if isinstance(function, np.ufunc):
        return function.signature is None and arguments == function.nin
    return any(function is other for other in (abs, pow, np.real, np.imag))


def in_expression(value: Any) -> Any:
    """Return `stand_in` for a name in the expression of a parameter."""
    return _sum if value is np.sum else stand_in(value)


def _not_zero(value: Any) -> Any:
    return value + _FLOOR * (value == 0)


def _voigt(
    x: Any, amplitude: Any = 1.0, center: Any = 0.0, sigma: Any = 1.0, gamma: Any = None
) -> Any:
    gamma = sigma if gamma is None else gamma
    # The floor is added, so that a fit that ends at sigma = 0 still sees the curvature there.
    offset, sigma = x - center, np.maximum(sigma, 0.0) + _FLOOR
    for operand in (offset, gamma, sigma):
        if isinstance(operand, Traced):
            return amplitude * apply(operand.tape, "voigt", offset, gamma, sigma)
    return (
        amplitude
        * scipy.special.wofz((offset + 1j * gamma) / (sigma * math.sqrt(2))).real
        / (sigma * math.sqrt(2 * math.pi))
    )


def _tailed_voigt(*operands: Any) -> Any:
    for operand in operands:
        if isinstance(operand, Traced):
            return apply(operand.tape, "tailed_voigt", *operands)
    return tailed_voigt(*operands)


_MATH: dict[str, Any] = {
    name: entry.numpy
    for name, entry in PRIMITIVES.items()
    if hasattr(math, name) and callable(entry.numpy)
} | {"log": lambda x, base=None: np.log(x) if base is None else np.log(x) / np.log(base)}
_BUILT_INS = {"max": _extreme(np.maximum, max), "min": _extreme(np.minimum, min)}


def with_globals(function: Any, namespace: dict[str, Any], closure: Any = None) -> Any:
    copy = types.FunctionType(
        function.__code__, namespace, function.__name__, function.__defaults__, closure
    )
    copy.__kwdefaults__ = function.__kwdefaults__
    return copy


def _line_shapes() -> dict[str, Any]:
    namespace = vars(lineshapes) | _BUILT_INS | {"tiny": _FLOOR}
    shapes = {
        name: with_globals(getattr(lineshapes, name), namespace) for name in lineshapes.functions
    }
    shapes |= {"voigt": _voigt, "not_zero": _not_zero}
    namespace.update(shapes)
    return shapes


_SHAPES = _line_shapes()
_BY_IDENTITY: dict[int, Any] = {
    id(max): _BUILT_INS["max"],
    id(min): _BUILT_INS["min"],
    id(tailed_voigt): _tailed_voigt,
    id(math): types.SimpleNamespace(**(vars(math) | _MATH)),
    id(lineshapes): types.SimpleNamespace(**(vars(lineshapes) | _SHAPES)),
    **{id(getattr(math, name)): function for name, function in _MATH.items()},
    **{id(getattr(lineshapes, name)): function for name, function in _SHAPES.items()},
}


def stand_in(value: Any) -> Any:
    """Return our version of a known function or module, and anything else unchanged."""
    return _BY_IDENTITY.get(id(value), value)
