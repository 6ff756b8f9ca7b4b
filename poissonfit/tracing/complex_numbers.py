"""Complex tracers as pairs of real ones: for Voigt profiles, amplitudes and Fourier transforms."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from poissonfit.tracing.tape import Tape
from poissonfit.tracing.tracer import FUNCTIONS, Traced, apply, as_operand

_SHIFT = 12  # from which Stirling's series for ln Γ is good to rounding
_STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188)


class Complex(Traced):
    """Either part may be a constant."""

    __slots__ = ("imag", "real", "shape", "tape")
    dtype = np.dtype(complex)
    is_boolean = False

    def __init__(self, tape: Tape, real: Any, imag: Any) -> None:
        self.tape, self.real, self.imag = tape, real, imag
        self.shape = np.broadcast_shapes(np.shape(real), np.shape(imag))

    def _each(self, function: Callable[[Any], Any]) -> Complex:
        parts = (function(np.broadcast_to(part, self.shape)) for part in (self.real, self.imag))
        return Complex(self.tape, *parts)

    def __getitem__(self, key: Any) -> Complex:
        return self._each(lambda part: part[key])

    def copy(self, *args: Any) -> Complex:
        return self._each(lambda part: part)

    __iadd__, __isub__ = Traced.__add__, Traced.__sub__
    __imul__, __itruediv__ = Traced.__mul__, Traced.__truediv__

    @property
    def position(self) -> int:  # type: ignore[override]
        raise self.tape.refuse("uses complex numbers where only real ones are traced")


def _parts(value: Any) -> tuple[Any, Any]:
    return (value.real, value.imag) if value.dtype.kind == "c" else (value, 0.0)


def _times(a: Any, b: Any, c: Any, d: Any) -> tuple[Any, Any]:
    return a * c - b * d, a * d + b * c


def _over(a: Any, b: Any, c: Any, d: Any) -> tuple[Any, Any]:
    if not isinstance(d, Traced) and not np.any(d):
        return a / c, b / c
    size = c * c + d * d
    return (a * c + b * d) / size, (b * c - a * d) / size


def _exp(a: Any, b: Any) -> tuple[Any, Any]:
    return np.exp(a) * np.cos(b), np.exp(a) * np.sin(b)


def _log(a: Any, b: Any) -> tuple[Any, Any]:
    return 0.5 * np.log(a * a + b * b), np.arctan2(b, a)


def _power(a: Any, b: Any, c: Any, d: Any) -> tuple[Any, Any]:
    if not isinstance(c, Traced) and not isinstance(d, Traced) and np.all(c == 2) and not np.any(d):
        return _times(a, b, a, b)
    return _exp(*_times(*_log(a, b), c, d))


_RULES: dict[str, Callable[..., tuple[Any, Any]]] = {
    "add": lambda a, b, c, d: (a + c, b + d),
    "subtract": lambda a, b, c, d: (a - c, b - d),
    "negative": lambda a, b: (-a, -b),
    "conjugate": lambda a, b: (a, -b),
    "multiply": _times,
    "divide": _over,
    "square": lambda a, b: _times(a, b, a, b),
    "sqrt": lambda a, b: _power(a, b, 0.5, 0.0),
    "power": _power,
    "exp": _exp,
    "log": _log,
}


def _log_gamma(z: Any) -> Any:
    """Abramowitz and Stegun, 6.1.40, for a real part above zero."""
    far = z + _SHIFT
    inverse = 1 / far
    series = functools.reduce(lambda total, c: total * inverse * inverse + c, _STIRLING[::-1])
    stirling = (far - 0.5) * np.log(far) - far + math.log(2 * math.pi) / 2 + series * inverse
    return stirling - sum(np.log(z + k) for k in range(_SHIFT))


def _applied(tape: Tape, op: str, *operands: Any) -> Any:
    parts = [part for operand in operands for part in _parts(operand)]
    if op == "absolute":
        return np.hypot(*parts)
    if op == "loggamma":
        return _log_gamma(*operands)
    if op == "wofz":  # the complex Voigt function of sigma = 1 / √2
        halves = (
            apply(tape, half, *parts, math.sqrt(0.5)) for half in ("voigt", "voigt_imaginary")
        )
        return Complex(tape, *(math.sqrt(math.pi) * half for half in halves))
    if op not in _RULES:
        raise tape.refuse(f"calls {op} on complex numbers", may_broadcast=True)
    return Complex(tape, *_RULES[op](*parts))


def _mapped(linear: Callable[..., Any], function: Any, args: Sequence[Any], place: int) -> Any:
    """Apply a map that is linear over the reals, as an inverse real transform is, to each part."""
    value = as_operand(args[place].tape, args[place])
    total: Any = 0.0
    for unit, part in ((1.0 + 0j, value.real), (1j, value.imag)):
        if not isinstance(part, Traced) and np.any(part):
            raise value.tape.refuse(f"gives {function.__name__} a constant complex part")
        if isinstance(part, Traced):
            own = [*args[:place], np.broadcast_to(part, value.shape), *args[place + 1 :]]
            total = total + linear(functools.partial(_with_unit, function, place, unit), *own)
    return total


def _with_unit(function: Any, place: int, unit: complex, *args: Any, **options: Any) -> Any:
    return function(*args[:place], unit * args[place], *args[place + 1 :], **options)


FUNCTIONS["complex"], FUNCTIONS["complex map"] = _applied, _mapped
