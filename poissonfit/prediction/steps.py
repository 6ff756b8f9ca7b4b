"""The steps of finite differences: for a model, and for a cost of which only the value is known."""

import math
from collections.abc import Callable

import numpy as np

from poissonfit.common import Array
from poissonfit.prediction.differences import Differences, Parabolas

# The bend is the second difference over the first. Steps this large leave errors near 1e-5, and
# still give second derivatives of a model that is computed in single precision.
_BEND_AIM = 3e-3
_AMPLE_CHANGE = 1e-2  # relative to the model; enough for a parameter in which it is linear
_NOISE = 1e-6  # a second difference below this share of the model may be rounding
_TRIES = 20


class ModelDifferences(Differences):
    """Each step is tuned until the model changes measurably and almost linearly."""

    def __init__(self, function: Callable[[Array], Array], lower: Array, upper: Array) -> None:
        super().__init__(function, lower, upper)
        self._found_at = np.zeros(len(lower))  # the value at which each step was found

    def tuned(self, point: Array, j: int, centre: Array) -> Parabolas | None:
        smallest, largest = self.allowed(point, j)
        is_near = abs(point[j] - self._found_at[j]) <= 0.5 * abs(point[j]) + 1e3 * min(
            self.steps[j], abs(point[j])
        )
        step = (is_near and self.steps[j]) or 1e-2 * abs(point[j]) or 1e-3
        best, best_bend = None, np.inf
        too_large, too_small, last_bend = np.inf, 0.0, np.inf
        for _ in range(_TRIES):
            step = min(max(step, smallest), largest)
            try:
                found = self.along(point, j, step, centre)
            except (ArithmeticError, ValueError):
                if not too_small:
                    raise
                found = None  # only our search for any effect at all has come this far out
            if found is None:
                too_large, step = step, step / 100
            else:
                bend, change = _bend_and_change(found, step)
                if bend <= max(best_bend, 3 * _BEND_AIM):
                    best, best_bend = found, bend
                if bend <= 3 * _BEND_AIM and (bend >= _BEND_AIM / 3 or change >= _AMPLE_CHANGE):
                    self.steps[j], self._found_at[j] = step, point[j]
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


def _bend_and_change(found: Parabolas, step: float) -> tuple[float, float]:
    """Return the second difference over the first, and the first over the model."""
    sizes = np.abs(np.concatenate([found.rises[0, 0], found.second[0], found.centre]))
    change, bend, size = sizes.max(axis=1, where=np.isfinite(found.centre), initial=0.0)
    bend, size = bend * step * step, size + change
    bend *= bend > 1e-14 * size  # else it is the rounding of float64
    return (bend / change, change / size) if change else (np.inf, 0.0)


class CostDifferences(Differences):
    """A cost has no slope at its minimum, so each step is tuned to a rise in cost instead."""

    _RISE = 1e-3  # far above rounding, far below one sigma

    def tuned(self, point: Array, j: int, centre: Array) -> Parabolas | None:
        smallest, largest = self.allowed(point, j)
        step = self.steps[j] or 1e-4 * abs(point[j]) or 1e-8
        aim = max(self._RISE, 1e-9 * abs(centre[0]))
        for _ in range(_TRIES // 2):
            step = min(max(step, smallest), largest)
            if (found := self.along(point, j, step, centre)) is None:
                step /= 100
                continue
            rise = max(
                abs(found.second.item()) * step * step, 1e-3 * max(map(abs, found.rises.flat))
            )
            if aim / 10 < rise < aim * 10:
                self.steps[j] = step
                break
            step *= min(max(math.sqrt(aim / rise), 1e-3), 1e3) if rise else 1e3
        # A point that is hemmed in by invalid ones is itself no place to be.
        return found or Parabolas(
            centre, *np.full((2, 2, 1, 1, 1), np.nan), *np.full((2, 1), np.nan)
        )
