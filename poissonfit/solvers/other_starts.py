"""Start values scattered around the user's, for a fit that failed or has few counts."""

import functools

import numpy as np

from poissonfit.common import Array
from poissonfit.objective.objective import Objective
from poissonfit.objective.term import FIRST_ROW
from poissonfit.solvers.levenberg_marquardt import Options, levenberg_marquardt

TRIES = 12
_SCALE_REACHES = 4  # a parameter within this many reaches of zero is taken for a scale
_FACTOR = 3.0  # by which a scale is at most multiplied or divided
_SHIFT = 1.5  # reaches by which any other parameter is at most moved
_SETTLED_EVERY, _SETTLING_STEPS = 3, 4  # which tries fit their amplitudes first, and how long
_STRAIGHT = 1e-4  # second derivative × model / first derivative², below which it is linear


@functools.cache
def _offsets(size: int) -> Array:
    """Return fixed offsets, so that a fit is repeatable. The first try is the start itself."""
    offsets = np.random.default_rng(0).uniform(-1, 1, (size, TRIES, 1))
    offsets[:, 0] = 0.0
    return offsets


def other_starts(objective: Objective, start: Array, rows: Array) -> Array:
    """Return starts with shape (parameters, tries, fits), whatever the parameters' units."""
    reach, linear = reach_of(objective, start, rows)
    offsets, centre = _offsets(len(start)), start[:, None]
    # A parameter whose size is within its reach is a scale, and is multiplied instead.
    is_scale = ((start != 0) & (np.abs(start) < _SCALE_REACHES * reach))[:, None]
    starts = np.where(
        is_scale, centre * _FACTOR**offsets, centre + _SHIFT * offsets * reach[:, None]
    )
    lower, upper = objective.lower[:, :, None], objective.upper[:, :, None]
    starts = np.where(starts < lower, 2 * lower - starts, starts)
    starts = np.clip(np.where(starts > upper, 2 * upper - starts, starts), lower, upper)
    if linear.any():
        # Amplitudes that are far off throw the other parameters, so some tries settle them first.
        some = starts[:, ::_SETTLED_EVERY].reshape(len(start), -1)
        moves = np.tile(linear, some.shape[1] // len(rows))
        bounds = np.where(moves, objective.lower, some), np.where(moves, objective.upper, some)
        again = np.resize(rows, some.shape[1])
        settled = levenberg_marquardt(
            objective, some, again, bounds, Options(max_steps=_SETTLING_STEPS)
        ).values
        starts[:, ::_SETTLED_EVERY] = settled.reshape(len(start), -1, len(rows))
    return starts


def reach_of(objective: Objective, start: Array, rows: Array = FIRST_ROW) -> tuple[Array, Array]:
    """Return how far each parameter moves before the model bends, and which never bend it."""
    first, second, size = np.zeros((3, *start.shape))
    for term, place in objective.count_parts():
        own = np.zeros((3, len(place), start.shape[1]))
        for _, stack, pairs in term.predicted(rows).in_blocks(start[place], 2):
            squares = (np.nan_to_num(stack, posinf=0, neginf=0) ** 2).sum(axis=2)
            own[0] += squares[1 : 1 + len(place)]
            own[2] += squares[0]
            for (j, k), square in zip(pairs.pairs, squares[1 + len(place) :], strict=True):
                own[1, j] += square if j == k else 0
        for total, part in zip((first, second, size), np.sqrt(own), strict=True):
            total[place] += part
    linear = second * size < _STRAIGHT * first**2
    reach = np.where(linear, size / first, first / second)
    reach = np.where((reach > 0) & np.isfinite(reach), reach, np.abs(start))
    return np.where(reach > 0, reach, 1.0), linear
