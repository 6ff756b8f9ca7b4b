"""Python's own conversions and functions of numbers, on tracers."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from poissonfit.tracing.stand_ins import stand_in
from poissonfit.tracing.tracer import Traced, tape_in

_MATH = {"pow": np.power, "lgamma": special.gammaln, "atan2": np.arctan2} | {
    f"a{name}": getattr(np, f"arc{name}") for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")
}
_MATH |= {f.__name__: f for f in (np.fabs, np.log2, np.log10, np.hypot, np.isnan, np.isfinite)}
_MATH |= {f.__name__: f for f in (np.isinf, np.copysign, np.radians, np.degrees, np.exp2)}


class _Conversion(type):
    """A type of number whose constructor passes a tracer on. It serves as a dtype too."""

    kind: type

    def __call__(cls, *args: Any) -> Any:
        if tape_in(args) is None:
            return cls.kind(*args)
        return args[0] + 1j * sum(args[1:]) if cls.kind is complex else args[0] * 1.0

    def __instancecheck__(cls, value: Any) -> bool:
        is_number = isinstance(value, Traced) and not value.shape and value.dtype == cls.kind
        return is_number or isinstance(value, cls.kind)


def _conversion(kind: type) -> type:
    return _Conversion(kind.__name__, (), {"kind": kind, "dtype": np.dtype(kind)})


def _over_items(built_in: Any, reduction: Any) -> Callable[..., Any]:
    def function(*args: Any, **options: Any) -> Any:
        if len(args) == 1 and not options and isinstance(args[0], Traced):
            return reduction(args[0], axis=0)
        if built_in is not sum and len(args) == 1 and tape_in(args) is not None:
            args = tuple(args[0])
        return stand_in(built_in)(*args, **options)

    return function


FLOAT = _conversion(float)
BUILT_INS = {
    "float": FLOAT,
    "complex": _conversion(complex),
    "max": _over_items(max, np.max),
    "min": _over_items(min, np.min),
    "sum": _over_items(sum, np.sum),
}
BY_IDENTITY: dict[int, Any] = {
    id(np.float64): _conversion(np.float64),
    **{id(getattr(math, name)): function for name, function in _MATH.items()},
}
