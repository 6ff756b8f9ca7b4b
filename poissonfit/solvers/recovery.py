"""Find a valid point from a start at which the expectation is negative or zero."""

import numpy as np

from poissonfit.common import Array
from poissonfit.objective.counts import CountTerm
from poissonfit.objective.objective import Objective
from poissonfit.solvers.levenberg_marquardt import Options, levenberg_marquardt
from poissonfit.statistics.base import Statistic


class _Positive(Statistic):
    """Least squares that pulls toward the counts, and pushes harder away from zero."""

    _lowest_expectation = -np.inf

    def __init__(self, push: float) -> None:
        self._push = push

    def _parts(self, counts: Array, expected: Array) -> tuple[Array, Array, Array]:
        shortfall = np.minimum(expected - 0.01, 0.0)
        return expected - counts - 0.1, 1.0 / (counts + 1.0), shortfall

    def value(self, counts: Array, expected: Array, *extra: Array) -> Array:
        difference, weight, shortfall = self._parts(counts, expected)
        return weight * difference**2 + self._push * shortfall**2

    def slope(self, counts: Array, expected: Array, *extra: Array) -> Array:
        difference, weight, shortfall = self._parts(counts, expected)
        return 2.0 * (weight * difference + self._push * shortfall)

    def curvature(self, counts: Array, expected: Array, *extra: Array) -> Array:
        _, weight, shortfall = self._parts(counts, expected)
        return 2.0 * (weight + self._push * (shortfall < 0))


# Short runs come first, so that as much as possible of the user's start survives.
_STAGES = [
    (_Positive(push), steps) for push, steps in [(0, 3), (1, 8), (1e2, 30), (1e5, 60), (1e9, 60)]
]


def recover(objective: Objective, start: Array, rows: Array, bounds: tuple[Array, Array]) -> Array:
    """Return new start values, which are valid wherever a valid point was found."""
    values, waiting = start.copy(), np.arange(len(rows))
    for statistic, steps in _STAGES:

        def softened(term: CountTerm, statistic: Statistic = statistic) -> CountTerm:
            return term.replace(statistic=statistic)

        values[:, waiting] = levenberg_marquardt(
            objective.with_counts(softened),
            values[:, waiting],
            rows[waiting],
            (bounds[0][:, waiting], bounds[1][:, waiting]),
            Options(aim=0.1, max_steps=steps),
        ).values
        exact = np.zeros(len(waiting), dtype=bool)
        waiting = waiting[objective.expand(values[:, waiting], rows[waiting], exact).cost == np.inf]
        if not len(waiting):
            break
    return values
