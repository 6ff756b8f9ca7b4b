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
from poissonfit.tracing.tape import Tracer

# lmfit floors widths, and their squares, at 1e-15, which spoils a Gaussian narrower than 2e-8.
_FLOOR = 1e-100


def _extreme(pairwise: Any, built_in: Any) -> Callable[..., Any]:
    def extreme(*args: Any, **options: Any) -> Any:
        if len(args) > 1 and any(isinstance(a, Tracer | np.ndarray) for a in args):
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
        if isinstance(operand, Tracer):
            return amplitude * operand.tape.apply("voigt", offset, gamma, sigma)
    return (
        amplitude
        * scipy.special.wofz((offset + 1j * gamma) / (sigma * math.sqrt(2))).real
        / (sigma * math.sqrt(2 * math.pi))
    )


def _tailed_voigt(*operands: Any) -> Any:
    for operand in operands:
        if isinstance(operand, Tracer):
            return operand.tape.apply("tailed_voigt", *operands)
    return tailed_voigt(*operands)


_MATH: dict[str, Any] = {
    name: entry.numpy
    for name, entry in PRIMITIVES.items()
    if hasattr(math, name) and callable(entry.numpy)
} | {"log": lambda x, base=None: np.log(x) if base is None else np.log(x) / np.log(base)}
_BUILT_INS = {"max": _extreme(np.maximum, max), "min": _extreme(np.minimum, min)}


def _with_globals(function: Any, namespace: dict[str, Any]) -> Any:
    copy = types.FunctionType(
        function.__code__, namespace, function.__name__, function.__defaults__, function.__closure__
    )
    copy.__kwdefaults__ = function.__kwdefaults__
    return copy


def _line_shapes() -> dict[str, Any]:
    namespace = vars(lineshapes) | _BUILT_INS | {"tiny": _FLOOR}
    shapes = {
        name: _with_globals(getattr(lineshapes, name), namespace) for name in lineshapes.functions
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


@functools.lru_cache(maxsize=256)
def _global_names(code: types.CodeType) -> frozenset[str]:
    inner = (_global_names(c) for c in code.co_consts if isinstance(c, types.CodeType))
    return frozenset(code.co_names).union(*inner)


def traceable(function: Any, depth: int = 3) -> Any:
    """Return `function` with stand-ins for what it, and the helpers of its module, call."""
    if id(function) in _BY_IDENTITY or not isinstance(function, types.FunctionType):
        return stand_in(function)
    namespace, changed = function.__globals__, {}
    for name in _global_names(function.__code__):
        if name in namespace:
            value = namespace[name]
            is_helper = isinstance(value, types.FunctionType) and value.__globals__ is namespace
            new = traceable(value, depth - 1) if is_helper and depth else stand_in(value)
            if new is not value:
                changed[name] = new
        elif name in _BUILT_INS:
            changed[name] = _BUILT_INS[name]
    return _with_globals(function, namespace | changed) if changed else function
