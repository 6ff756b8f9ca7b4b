"""Roots of functions of one value, of which only a first step is known."""

import functools
import math
from collections.abc import Callable

from scipy.optimize import brentq

from poissonfit.common import Array
from poissonfit.objective.objective import Objective

_FACTORS = 1, 1.5, 2.5, 4, 8, 16, 50, 200, 1e3, 1e4, 1e6  # of a first step, which are tried in turn
_NOISY_ROOT = 0.02  # of its distance, to which a root is sought among toys


def rising_root(
    function: Callable[[float], float],
    low: float,
    step: float,
    high: float,
    is_noisy: Callable[[], bool] = bool,
    tolerance: float = 1e-5,
) -> float:
    """Return where a function that is negative at `low` passes zero: inf if not up to `high`."""
    known, inner = functools.cache(function), low
    for factor in _FACTORS if step < math.inf else ():
        outer = min(low + factor * step, high)
        if known(outer) >= 0:
            if known(inner) >= 0:
                return inner
            share = _NOISY_ROOT if is_noisy() else tolerance
            return float(brentq(known, inner, outer, xtol=share * (outer - low) / 4, disp=False))
        if (inner := outer) == high:
            break
    return math.inf


def solved_for(
    objective: Objective, name: str, target: float, values: Array, j: int, scale: float
) -> Array | None:
    """Return `values` with parameter j moved so that `name` is `target`, if the bounds allow it."""
    start, values = values[j, 0], values.copy()

    def miss(value: float) -> float:
        values[j] = value
        return float(objective.table.compute([name], objective.names, values)[0, 0] - target)

    step, side = min(scale, abs(start) or math.inf), -math.copysign(1.0, first := miss(start))
    for sign, bound in ((1, objective.upper[j, 0]), (-1, objective.lower[j, 0])):
        found = rising_root(
            lambda t, sign=sign: side * miss(start + sign * t),  # type: ignore[misc]
            *(0.0, step, abs(bound - start)),
            tolerance=1e-13,
        )
        if found < math.inf and abs(miss(start + sign * found)) <= abs(first):  # and is no pole
            return values
    return None
