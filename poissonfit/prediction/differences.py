"""Finite differences for models that cannot be traced.

No step is taken from a parameter's size alone, which fails for a narrow line far from zero and
for a start at zero. Each is tuned until the model changes measurably and almost linearly.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from poissonfit.common import Array
from poissonfit.prediction.derivatives import NO_PAIRS, Derivatives, Pairs

# The bend is the second difference over the first. Steps this large leave errors near 1e-5, and
# still give second derivatives of a model that is computed in single precision.
_BEND_AIM = 3e-3
_AMPLE_CHANGE = 1e-2  # relative to the model; enough for a parameter in which it is linear
_NOISE = 1e-6  # a second difference below this share of the model may be rounding
_TRIES = 20


class _Stencil(NamedTuple):
    offsets: tuple[float, float]
    rises: tuple[Array, Array]  # of the function, at those offsets
    first: Array
    second: Array
    bend: float
    change: float


@functools.cache
def _all_pairs(size: int) -> Pairs:
    return Pairs([(j, k) for j in range(size) for k in range(j, size)])


class Differences:
    """Derivatives of `function(vector)`, from points that are all within the bounds."""

    def __init__(self, function: Callable[[Array], Array], lower: Array, upper: Array) -> None:
        self._function = function
        self._lower, self._upper = lower.ravel(), upper.ravel()
        # The last good step of each parameter, and the value at which it was found.
        self._steps, self._found_at = np.zeros((2, len(self._lower)))

    def expand(self, values: Array, order: int) -> Derivatives:
        """Return the function and its derivatives for each column of `values`."""
        pairs = _all_pairs(len(values)) if order > 1 else NO_PAIRS
        return Derivatives(
            np.stack([self._stack(point, pairs) for point in values.T], axis=1), pairs
        )

    def _stack(self, point: Array, pairs: Pairs) -> Array:
        centre = self._function(point)
        stack = np.zeros((1 + len(point) + len(pairs.pairs), len(centre)))
        stack[0] = centre
        finite = np.isfinite(centre)
        if not finite.any():
            return stack
        stencils = [self._tuned(point, j, centre, finite) for j in range(len(point))]
        for j, stencil in enumerate(stencils):
            stack[1 + j] = stencil.first
        for entry, (j, k) in enumerate(pairs.pairs, start=1 + len(point)):
            a, b = stencils[j], stencils[k]
            if j == k:
                stack[entry] = a.second
                continue
            mixed = []
            for side in (0, 1):
                corner = point.copy()
                corner[[j, k]] += a.offsets[side], b.offsets[side]
                rise = self._function(corner) - centre - a.rises[side] - b.rises[side]
                mixed.append(rise / (a.offsets[side] * b.offsets[side]))
            mean = (mixed[0] + mixed[1]) / 2
            stack[entry] = np.where(np.isfinite(mean), mean, 0.0)
        return stack

    def _tuned(self, point: Array, j: int, centre: Array, finite: Array) -> _Stencil:
        smallest = 4 * np.spacing(abs(point[j]))
        largest = (self._upper[j] - self._lower[j]) / 4
        is_near = abs(point[j] - self._found_at[j]) <= 0.5 * abs(point[j]) + 1e3 * min(
            self._steps[j], abs(point[j])
        )
        step = (is_near and self._steps[j]) or 1e-2 * abs(point[j]) or 1e-3
        none = 0 * centre
        best = _Stencil((0.0, 0.0), (none, none), none, none, np.inf, 0.0)
        too_large, too_small, last_bend = np.inf, 0.0, np.inf
        for _ in range(_TRIES):
            step = min(max(step, smallest), largest)
            try:
                stencil = self._stencil(point, j, step, centre, finite)
            except (ArithmeticError, ValueError):
                if not too_small:
                    raise
                stencil = None  # only our search for any effect at all has come this far out
            if stencil is None:
                too_large, step = step, step / 100
            else:
                bend, change = stencil.bend, stencil.change
                if bend <= max(best.bend, 3 * _BEND_AIM):
                    best = stencil
                if bend <= 3 * _BEND_AIM and (bend >= _BEND_AIM / 3 or change >= _AMPLE_CHANGE):
                    self._steps[j], self._found_at[j] = step, point[j]
                    break
                if change == 0:
                    too_small, step = step, max(step * 1e4, 1e-2 * np.sqrt(step))
                elif bend < _BEND_AIM:
                    factor = min(_BEND_AIM / (bend + 1e-300), 3 * _AMPLE_CHANGE / change, 1e4)
                    too_small, step = step, step * factor
                elif bend * change < _NOISE and bend > last_bend / 2:  # a smaller step did not help
                    too_small, too_large, step = step, np.inf, step * 100
                else:
                    too_large, last_bend, step = step, bend, step * max(_BEND_AIM / bend, 1e-3)
            if too_large < 3 * too_small or too_large <= smallest or too_small >= largest:
                break
            if not too_small < step < too_large:
                step = np.sqrt(too_small * too_large)
        return best

    def _stencil(
        self, point: Array, j: int, step: float, centre: Array, finite: Array
    ) -> _Stencil | None:
        """Fit a parabola through two more points: one on each side where the model allows it."""
        for multiples in ((1, -1), (1, 2), (-1, -2)):
            places = point[j] + step * np.array(multiples)
            if places.min() < self._lower[j] or places.max() > self._upper[j]:
                continue
            near, far = (self._function(np.r_[point[:j], p, point[j + 1 :]]) for p in places)
            a, b = places - point[j]
            slope_a, slope_b = (near - centre) / a, (far - centre) / b
            second = 2 * (slope_a - slope_b) / (a - b)
            first = slope_a - second * a / 2
            change, bend = (np.abs(d[finite]).max() for d in (slope_a * step, second * step**2))
            if np.isfinite(change + bend):
                size = np.abs(centre[finite]).max() + change
                bend *= bend > 1e-14 * size  # else it is the rounding of float64
                ratios = (bend / change, change / size) if change else (np.inf, 0.0)
                return _Stencil((a, b), (near - centre, far - centre), first, second, *ratios)
        return None
