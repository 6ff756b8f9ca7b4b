"""Start values scattered around the user's, for a fit that failed from there."""

import functools

import numpy as np

from poissonfit.common import Array
from poissonfit.objective.objective import Objective

TRIES = 12


@functools.cache
def _offsets(size: int) -> Array:
    """Return fixed offsets, so that a fit is repeatable. The first try is the start itself."""
    offsets = np.random.default_rng(0).uniform(-1, 1, (size, TRIES, 1))
    offsets[:, 0] = 0.0
    return offsets


def other_starts(objective: Objective, start: Array, rows: Array) -> Array:
    """Return starts with shape (parameters, tries, fits), whatever the parameters' units."""
    # The distance over which a parameter changes the model by about its own size.
    change = np.zeros(start.shape)
    for term, place in objective.count_parts():
        stack = np.nan_to_num(term.prediction.expand(start[place], 1)[0], posinf=0, neginf=0)
        size = np.linalg.norm(stack[0] - np.median(stack[0], axis=1, keepdims=True), axis=1)
        size = np.where(size > 0, size, np.linalg.norm(stack[0], axis=1))
        change[place] = np.fmax(change[place], np.linalg.norm(stack[1:], axis=2) / size)
    reach = np.where((change > 0) & np.isfinite(change), 1 / change, np.abs(start))
    reach = np.where(reach > 0, reach, 1.0)
    offsets = _offsets(len(start))
    # A parameter whose size is within that distance is a scale, and is multiplied instead.
    is_scale = (start != 0) & (np.abs(start) < 2 * reach)
    centre = start[:, None]
    starts = np.where(is_scale[:, None], centre * 3.0**offsets, centre + offsets * reach[:, None])
    lower, upper = objective.lower[:, :, None], objective.upper[:, :, None]
    starts = np.where(starts < lower, 2 * lower - starts, starts)
    return np.clip(np.where(starts > upper, 2 * upper - starts, starts), lower, upper)
