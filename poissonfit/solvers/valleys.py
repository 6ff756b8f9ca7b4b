"""Cut across the bends of a narrow valley, along which damped steps only crawl.

A full step leaves the valley, and the next ones fall back into it much further on. So the cost may
rise in between.
"""

import numpy as np

from poissonfit.common import Array, some
from poissonfit.objective.objective import Objective
from poissonfit.solvers.linear_algebra import descent_step, diagonal, restricted
from poissonfit.solvers.steps import held_at_bounds

_LEAPS, _STEPS_BACK = 30, 3
_SHARES = np.array([1.0, 0.3, 0.1])  # of the first step, which are all tried
_DAMPING = 1e-4
_LEAST_GAIN = 1e-7  # in cost


def leap(objective: Objective, start: Array, rows: Array, bounds: tuple[Array, Array]) -> Array:
    """Return values that are no worse than each column of `start`."""
    best, lowest, fits = start.copy(), objective.cost(start, rows), len(rows)
    again, shares = np.tile(rows, len(_SHARES)), _SHARES.repeat(fits)
    lower, upper = (np.tile(bound, len(_SHARES)) for bound in bounds)
    for _ in range(_LEAPS):
        values = np.tile(best, len(_SHARES))
        for number in range(1 + _STEPS_BACK):
            _, gradient, matrix = objective.expand(values, again, again < 0)
            # The later steps are damped a little, so that they do not leave the valley again.
            matrix[np.diag_indices(len(values))] *= 1 + _DAMPING * bool(number)
            free = ~held_at_bounds(values, gradient, lower, upper)
            step = descent_step(restricted(matrix, free), gradient * free, diagonal(matrix))
            values = np.clip(values + step * (1 if number else shares), lower, upper)
        costs = objective.cost(values, again)
        chosen = costs.reshape(-1, fits).argmin(axis=0) * fits + np.arange(fits)
        if not some(better := costs[chosen] < lowest - _LEAST_GAIN):
            break
        best[:, better], lowest[better] = values[:, chosen[better]], costs[chosen[better]]
    return best
