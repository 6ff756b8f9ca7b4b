"""Derivatives that stay right in the coordinates that Minuit gives a parameter with limits.

Minuit converts a given `g2` without the bend of its own transformation. On a limit that bend is all
there is, so a signal that starts at zero would stay there, in a fit that counts as valid.
"""

import math
from types import FrameType

import iminuit

from poissonfit.adapters.iminuit_cost import is_minuit
from poissonfit.common import Array

_MIGRAD = "_robust_low_level_fit"
_KEPT = "poissonfit limits"  # among the variables of the search, so that they end with it


def guarded_gradient(gradient: Array, vector: Array, caller: FrameType) -> Array:
    """Fail a MIGRAD that starts on a limit. iminuit then tries again, by a safer method."""
    if caller.f_code.co_name != _MIGRAD or _KEPT in (names := caller.f_locals):
        return gradient
    is_stuck = any(
        high - low == math.inf and _bend(vector.item(j), low, high) is None
        for j, low, high in _limits(caller)
    )
    takes_g2 = is_stuck and getattr(names["fcn"], "_g2", None) is not None
    return gradient * math.nan if takes_g2 else gradient


def with_bends(curvatures: Array, gradient: Array, vector: Array, caller: FrameType) -> Array:
    """Add the bend that Minuit leaves out."""
    for j, low, high in _limits(caller):
        curvatures[j] += gradient.item(j) * (_bend(vector.item(j), low, high) or 0.0)
    return curvatures


def _limits(caller: FrameType) -> list[tuple[int, float, float]]:
    """Return the free parameters with limits, if the caller is one of Minuit's searches."""
    if not is_minuit(caller):
        return []
    if _KEPT not in (names := caller.f_locals):
        is_method = isinstance(names.get("self"), iminuit.Minuit)
        names[_KEPT] = [
            (
                p.number,
                p.lower_limit if p.has_lower_limit else -math.inf,
                p.upper_limit if p.has_upper_limit else math.inf,
            )
            for p in (names["self"]._last_state if is_method else names.get("state", ()))
            if p.has_limits and not p.is_fixed
        ]
    return names[_KEPT]  # type: ignore[no-any-return]


def _bend(value: float, low: float, high: float) -> float | None:
    """Return the transformation's second derivative over the square of its first."""
    below, above = value - low, high - value
    if not (gap := min(below, above)) + 1 > 1:
        return None
    if below + above < math.inf:
        return (above - below) / (2 * above * below)
    return math.copysign(1 / (gap * (gap + 1) * (gap + 2)), above - below)
