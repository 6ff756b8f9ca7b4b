"""The steps of finite differences for a cost of which only the value is known."""

import math

import numpy as np

from poissonfit.common import Array
from poissonfit.prediction.differences import Differences, Parabolas

_TRIES = 10


class CostDifferences(Differences):
    """A cost has no slope at its minimum, so each step is tuned to a rise in cost instead."""

    _RISE = 1e-3  # far above rounding, far below one sigma

    def tuned(self, point: Array, j: int, centre: Array) -> Parabolas | None:
        smallest, largest = self.allowed(point, j)
        step = self.steps[j] or 1e-4 * abs(point[j]) or 1e-8
        aim = max(self._RISE, 1e-9 * abs(centre[0]))
        for _ in range(_TRIES):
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
