"""NumPy's and SciPy's functions that act on each element but are no ufuncs, on tracers."""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from poissonfit.tracing.tracer import Known, Traced, apply, overwrite, tape_in, tape_of, traces

_LARGEST = float(np.finfo(float).max)


@traces("numpy", "where")
def _where(function: Any, condition: Any, *branches: Any) -> Any:
    return (
        apply(tape_of(condition, branches), "where", condition, *branches)
        if branches
        else (condition,)
    )


@traces("numpy", "nonzero flatnonzero")
def _nonzero(function: Any, value: Any) -> Any:
    """The mask serves as the indices of its elements."""
    mask = value if value.is_boolean else value != 0
    return mask if function is np.flatnonzero else (mask,)


@traces("numpy", "putmask")
def _put(function: Any, a: Any, mask: Any, values: Any) -> None:
    tape = tape_of(a, mask, values)
    if not isinstance(a, Traced | Known) or np.shape(values) not in ((), a.shape):
        raise tape.refuse(f"calls {function.__name__} in a way that is not traced")
    overwrite(a, apply(tape, "where", mask, values, a))


@traces("numpy", "copyto")
def _copied(function: Any, dst: Any, src: Any, *, where: Any = True) -> None:
    _put(function, dst, where, src)


@traces("numpy", "select")
def _select(function: Any, condlist: Any, choicelist: Any, default: Any = 0) -> Any:
    for condition, choice in reversed(list(zip(condlist, choicelist, strict=True))):
        default = np.where(condition, choice, default)
    return default


@traces("numpy", "piecewise")
def _piecewise(
    function: Any, x: Any, condlist: Any, funclist: Any, *args: Any, **options: Any
) -> Any:
    conditions = list(condlist) if isinstance(condlist, list | tuple) else [condlist]
    values = [f(x, *args, **options) if callable(f) else f for f in funclist]
    default = values.pop() if len(values) > len(conditions) else 0.0
    return _select(function, conditions[::-1], values[::-1], default + np.zeros(np.shape(x)))


@traces("numpy", "clip")
def _clip(function: Any, value: Any, a_min: Any = None, a_max: Any = None, **limits: Any) -> Any:
    low, high = limits.pop("min", a_min), limits.pop("max", a_max)
    value = value if low is None else np.maximum(value, low)
    return np.minimum(value, np.inf if high is None else high, **limits)


@traces("numpy", "nan_to_num")
def _finite(
    function: Any,
    value: Any,
    copy: bool = True,
    nan: float = 0.0,
    posinf: Any = None,
    neginf: Any = None,
) -> Any:
    ends = _LARGEST if posinf is None else posinf, -_LARGEST if neginf is None else neginf
    return _select(
        function, [value != value, value == np.inf, value == -np.inf], [nan, *ends], value
    )


@traces("numpy", "isclose")
def _is_close(function: Any, a: Any, b: Any, rtol: float = 1e-5, atol: float = 1e-8) -> Any:
    return abs(a - b) <= atol + rtol * abs(b)


@traces("numpy", "sinc")
def _sinc(function: Any, value: Any) -> Any:
    """Near zero the derivatives of sin(z) / z cancel, so the series stands in."""
    z = np.pi * value
    is_small, square = abs(z) < 0.03, z * z
    series = 1 - square / 6 * (1 - square / 20 * (1 - square / 42))
    return np.where(is_small, series, np.sin(z) / np.where(is_small, 1.0, z))


@traces("numpy", "real imag angle")
def _part(function: Any, value: Any) -> Any:
    if function is np.angle:
        return np.arctan2(value.imag, value.real)
    if value.dtype.kind == "c":
        return getattr(value, function.__name__)
    return value if function is np.real else np.zeros(value.shape)


@traces("numpy", "linspace")
def _linspace(function: Any, start: Any, stop: Any, *args: Any, **options: Any) -> Any:
    return start + (stop - start) * function(0.0, 1.0, *args, **options)


@traces("numpy", "polyval")
def _polynomial(function: Any, first: Any, second: Any) -> Any:
    """NumPy has two of this name, with their arguments in opposite orders."""
    terms, x = (first, second) if function is np.polyval else (list(second)[::-1], first)
    return functools.reduce(lambda total, term: total * x + term, terms, np.zeros(np.shape(x)))


def in_basis(function: Callable[[Any], Any], coefficients: Any) -> Any:
    """Apply a function that is linear in a short list of coefficients, of which some are equal."""
    coefficients = list(coefficients)
    places: dict[int | None, list[int]] = {}
    for k, c in enumerate(coefficients):
        places.setdefault(c.position if isinstance(c, Traced) else None, []).append(k)
    terms = []
    for position, own in places.items():
        unit = np.zeros(len(coefficients))
        unit[own] = [coefficients[k] for k in own] if position is None else 1.0
        terms.append(function(unit) * (1.0 if position is None else coefficients[own[0]]))
    return functools.reduce(operator.add, terms)


@traces("numpy", "chebval legval hermval hermeval lagval")
def _series(function: Any, x: Any, c: Any) -> Any:
    if tape_in(x) is None:
        return in_basis(lambda unit: function(np.asarray(x), unit), c)
    to_powers = function.__globals__[function.__name__.replace("val", "2poly")]
    return in_basis(lambda unit: _polynomial(np.polyval, to_powers(unit)[::-1], x), c)


@traces("numpy", "Polynomial Chebyshev Legendre Hermite HermiteE Laguerre")
def _series_object(kind: Any, coef: Any, *args: Any, **options: Any) -> Any:
    def of(x: Any, unit: Any) -> Any:
        series = kind(unit, *args, **options)
        if tape_in(x) is None:
            return series(np.asarray(x))
        offset, scale = series.mapparms()
        powers = kind(unit).convert(kind=np.polynomial.Polynomial, domain=[-1, 1]).coef
        return _polynomial(np.polyval, powers[::-1], offset + scale * x)

    return lambda x: in_basis(functools.partial(of, x), coef)


def new_array(function: Callable[..., Any], *args: Any, **options: Any) -> Any:
    """Return one of NumPy's new arrays as one to which tracers can be written."""
    array = function(*args, **options)
    return array.view(Known) if type(array) is np.ndarray and array.ndim else array
