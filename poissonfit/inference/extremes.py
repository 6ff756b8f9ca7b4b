"""Intervals that reach the extreme of a derived quantity, such as a length of zero."""

import numpy as np

from poissonfit.common import Array, some
from poissonfit.inference.crossing import Ends, Paths
from poissonfit.inference.profile import pinned_minimum
from poissonfit.inference.reach import ANY_VALUE, Range, pinning, range_of
from poissonfit.objective.objective import Objective

NO_SLOPE = 1e-3  # a first guess below this share of a known distance is no use
_LOOK_AHEAD = 3.0  # first guesses, within which an extreme is looked for
_SLACK = 1e-3  # first guesses, by which a corner may pass an extreme through rounding


def range_ahead(
    objective: Objective, name: str, paths: Paths, farthest: Array, scale: Array
) -> Range:
    """Return the extremes that the paths may meet, unless a corner shows them to be local."""
    guess = np.where(paths.guess < NO_SLOPE * farthest, farthest, paths.guess)
    ahead = paths.origin + paths.direction * _LOOK_AHEAD * guess
    outermost = [[np.argmax(np.nan_to_num(side * ahead, nan=-np.inf))] for side in (-1, 1)]
    found = range_of(
        objective, name, [(ahead[k[0]], paths.values[:, k], scale[:, k]) for k in outermost]
    )
    low, high = found.extremes
    reached = paths.origin + paths.direction * np.maximum(farthest, 0.0)
    slack = _SLACK * guess
    return ANY_VALUE if some((reached < low - slack) | (reached > high + slack)) else found


def at_extremes(
    objective: Objective, name: str, rows: Array, paths: Paths, reach: Range, scale: Array
) -> Ends:
    """Return ends in which those paths are `at_limit` whose interval holds an extreme.

    The parameters are held there, since a spring does not settle on the tip of a cone.
    """
    ends = Ends.at_minimum(paths, np.nan * paths.origin, paths.sigma < 0)
    setting = objective.table.settings[name]
    for side, extreme, place in zip((-1, 1), reach.extremes, reach.places, strict=True):
        if place is None or not setting.min <= extreme <= setting.max:
            continue
        own = np.flatnonzero(paths.direction == side)
        pin = pinning(objective, name, extreme, paths.values[:, own[:1]], scale[:, own[:1]])
        if pin is None:
            continue
        found = pinned_minimum(objective, pin, paths.values[:, own], rows[own])
        inside = found.cost - paths.cost[own] < paths.sigma[own] ** 2
        ends.end[own[inside]], ends.at_limit[own[inside]] = extreme, True
        ends.values[:, own[inside]] = found.values[:, inside]
    return ends
