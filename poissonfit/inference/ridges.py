"""Confirm that an end is the first crossing of its profile, by walking to it in short steps.

A long step can clear a ridge, and land where two components have traded places. It can also leave
the other parameters in a worse valley, which makes the interval too short.
"""

import numpy as np

from poissonfit.common import Array, some
from poissonfit.inference.covariance import Estimate
from poissonfit.inference.crossing import Ends, Inside, Paths, find_ends
from poissonfit.inference.profile import DerivedProfile, FreeProfile
from poissonfit.objective.objective import Objective

# Times the level that the Hessian may predict at an end. Beyond the ridge of a quartic it is 16.
_MOST_PREDICTED = 4.0
_STEPS = 8
_PAST = 0.02  # of the distance, by which the last step passes the end
_FARTHEST_DOWN = 0.04  # of the best value; toward zero, the steps shrink down to here
_WITHOUT_END = 30.0  # first guesses, which are walked where the profile seems to have no end


def is_near(estimate: Estimate, fit: Array, values: Array, rise: Array) -> Array:
    """Return the `values` that lie about where the parabola around the minimum has that rise."""
    moved = values - estimate.values[:, fit]
    pull = (
        estimate.gradient[:, fit] + np.einsum("jkp,kp->jp", estimate.hessian[..., fit], moved) / 2
    )
    is_within = np.abs((moved * pull).sum(axis=0)) < _MOST_PREDICTED * rise
    return np.asarray(is_within & ~estimate.undetermined[:, fit].any(axis=0))


def are_doubtful(
    objective: Objective, estimate: Estimate, fit: Array, paths: Paths, ends: Ends
) -> Array:
    is_plain = is_near(estimate, fit, ends.values, paths.sigma**2) & np.isfinite(ends.end)
    # On a bound, a lifetime or a width may have lost its effect, and cannot find its way back.
    is_bounded = (ends.values <= objective.lower) | (ends.values >= objective.upper)
    is_new = (ends.values != estimate.values[:, fit]) & (ends.values != 0)
    is_plain &= ends.at_limit | ~(is_bounded & is_new).any(axis=0)
    return np.asarray(~is_plain & ~np.isnan(ends.end) & (ends.end != paths.origin))


def _stations(paths: Paths, end: Array) -> Array:
    """Return the distances to visit, with NaN for none, and at last one just past the end.

    Steps are in proportion to the value, as for a lifetime, whose pole at zero must not be
    stepped over. Beyond zero they are even.
    """
    shares, size = np.arange(1, _STEPS)[:, None] / _STEPS, np.abs(paths.origin)
    distance = np.abs(end - paths.origin)
    length = np.where(distance < np.inf, distance, _WITHOUT_END * paths.guess)
    ratio = 1 + paths.direction * length / paths.origin
    scaled = size * np.abs(np.maximum(ratio, _FARTHEST_DOWN) ** shares - 1)
    is_scale = np.isfinite(ratio)
    even = np.where((ratio < 0) | ~is_scale, size + shares * (length - size), np.nan)
    return np.vstack([np.where(is_scale, scaled, np.nan), even, (1 + _PAST) * length])


def may_pass_a_pole(objective: Objective, rows: Array, paths: Paths, ends: Ends) -> Array:
    """Return the ends beyond zero, on the straight way to which the cost is high near zero."""
    found = np.zeros(len(rows), dtype=bool)
    if len(own := ((ends.end * paths.origin < 0) & np.isfinite(ends.end)).nonzero()[0]):
        share = (1 - _FARTHEST_DOWN) * (paths.origin / (paths.origin - ends.end))[own]
        values = paths.values[:, own] + share * (ends.values - paths.values)[:, own]
        rise = objective.cost(values, rows[own]) - paths.cost[own]
        found[own] = ~(rise < paths.sigma[own] ** 2)
    return found


def confirm(
    profile: FreeProfile | DerivedProfile, paths: Paths, ends: Ends, doubtful: Array
) -> None:
    """Walk to the `doubtful` ends, and replace those at which the profile does not first cross."""
    if not some(doubtful):
        return
    reached, stations = Inside.at_minimum(paths), _stations(paths, ends.end)
    guess = np.full(len(doubtful), np.nan)
    for step, distances in enumerate(stations, 1):
        is_last = step == len(stations)
        is_due = doubtful & np.isnan(guess) & np.isfinite(distances)
        if is_last:  # there is nothing past a limit
            is_due &= np.isfinite(ends.end) & ~ends.at_limit
        if not len(going := np.flatnonzero(is_due)):
            continue
        own = paths.take(going)
        targets = own.origin + own.direction * distances[going]
        targets = np.clip(targets, profile.lower[going], profile.upper[going])
        found = profile.at(going, targets, reached.values[:, going])
        ends.keep_lowest(going, found.cost, found.values)
        root = np.sqrt(np.maximum(found.cost - own.cost, 0.0))
        here = Inside(own.direction * (found.quantity - own.origin), root, found.values)
        is_inside, is_past = root < own.sigma, here.distance > np.abs(ends.end[going] - own.origin)
        reached.put(going[is_inside], here.take(np.flatnonzero(is_inside)))
        is_ridge = ~is_inside & ~is_past & found.settled & (root < np.inf) & (not is_last)
        guess[going[is_ridge]] = distances[going[is_ridge]]
        guess[going[is_inside & is_past]] = (1 + _PAST) * distances[going[is_inside & is_past]]
    if len(wrong := np.flatnonzero(guess > 0)):
        again = paths.take(np.arange(len(guess)))
        again.guess, again.lean = guess, 0 * again.lean
        better = find_ends(profile, again, reached, wrong).take(wrong)
        better.keep_lowest(
            np.arange(len(wrong)), ends.lowest_cost[wrong], ends.lowest_values[:, wrong]
        )
        ends.put(wrong, better)
