"""What a degenerate fit still determines, such as the mean of two lifetimes that have merged."""

import numpy as np

from poissonfit.common import Array
from poissonfit.inference.covariance import Estimate
from poissonfit.inference.derived import TINY, computed, gradients
from poissonfit.objective.objective import Objective
from poissonfit.solvers.linear_algebra import diagonal

_UNMOVED = 0.1  # of its standard error, by which a quantity may change along a valley
_FAR = 100.0  # times the size of a parameter
_ROUNDING = 1e-9  # of its value
_INVOLVED = 1e-2  # of the largest relative move, from which a parameter takes part in one


def determined(objective: Objective, found: Estimate, rows: Array) -> tuple[Array, Array, Array]:
    """Return values and errors of the free and then the derived parameters, and the covariance.

    What changes along a valley is NaN. A valley is followed until each parameter has moved by its
    own size, and then much further, or until one meets a bound.
    """
    names, values = [*objective.names, *objective.table.derived], found.values
    (directions, covariance, across), held = _valleys(found), objective.held(rows)
    curvature, size = np.abs(diagonal(found.hessian)), np.abs(values)
    rough = np.where(curvature > 0, curvature, np.inf) ** -0.5
    size = np.where(found.undetermined & (size > 0), size, np.maximum(size, rough) + TINY)
    centre, slopes = gradients(objective, names, values, 1e-2 * size, held)
    variance, narrow = (_variances(slopes, matrix) for matrix in (covariance, across))
    error, is_moved = np.sqrt(np.maximum(narrow, 0.0)), ~np.isfinite(centre + variance)
    little = _UNMOVED * error + _ROUNDING * np.abs(centre)
    for direction in (sign * own for own in directions if own.any() for sign in (1, -1)):
        near, far = (_step(objective, found, direction, s) for s in (size, _FAR * (size + 1)))
        is_moved |= np.abs(np.einsum("qjf,jf->qf", slopes, near)) > little
        for step in (near, far):
            there = np.clip(values + step, objective.lower, objective.upper)
            rise, own = np.zeros(len(rows)), np.flatnonzero(step.any(axis=0))
            if len(own):
                rise[own] = objective.cost(there[:, own], rows[own]) - found.cost[own]
            # A valley may end, or curve away. Then a quantity may move as the cost rises.
            change = np.abs(computed(objective, names, there, held) - centre)
            is_moved |= ~(change <= little + 2 * error * np.sqrt(rise.clip(0))) & (rise < 1)
    is_moved[: len(values)] &= found.undetermined
    is_free = np.array([objective.uses(name).any() for name in names])[:, None]
    errors = np.where(is_moved | (is_free & (variance <= 0)), np.nan, np.sqrt(np.abs(variance)))
    is_open = is_moved[: len(values)]
    covariance = np.where(is_open | is_open[:, None], np.nan, covariance)
    return np.where(is_moved, np.nan, centre), errors, covariance


def _variances(slopes: Array, covariance: Array) -> Array:
    return np.asarray((np.einsum("qjf,jkf->qkf", slopes, covariance) * slopes).sum(axis=1))


def _valleys(found: Estimate) -> tuple[Array, Array, Array]:
    """Return the open directions, the covariance, and its part that lies across those."""
    size, fits = found.values.shape
    directions, covariance = np.zeros((2 * size, size, fits)), found.covariance.copy()
    ran_away = found.undetermined & ~found.at_limit
    for column, valley in enumerate(found.valleys):
        if valley is not None:
            directions[: valley.along.shape[1], :, column] = valley.along.T
            covariance[:, :, column], ran_away[:, column] = valley.covariance, False
    across = covariance.copy()
    for j in range(size):
        own = np.flatnonzero(ran_away[j] & (across[j, j] > 0))
        directions[size + j][:, own] = move = across[:, j, own]
        across[:, :, own] -= move * move[:, None] / move[j]
        directions[size + j, j] += found.undetermined[j] & found.at_limit[j]
    return directions, covariance, across


def _step(objective: Objective, found: Estimate, direction: Array, size: Array) -> Array:
    shares = np.abs(direction) / size
    takes_part = (shares > _INVOLVED * shares.max(axis=0)) & found.undetermined
    length = np.where(takes_part, 1 / shares, 0.0).max(axis=0)
    room = (np.where(direction > 0, objective.upper, objective.lower) - found.values) / direction
    return np.asarray(
        direction * np.minimum(length, np.where(takes_part, room, np.inf).min(axis=0))
    )
