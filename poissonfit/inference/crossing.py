"""Find where profiles rise by a given amount: all ends of all intervals in one search."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from poissonfit.common import Array, every, some
from poissonfit.inference.profile import DerivedProfile, FreeProfile
from poissonfit.solvers.minimum import Columns

_MOST_ROUNDS = 80
_CREEPING_AFTER = 8  # rounds; from then on, every other one divides the bracket

# Ending on an estimated crossing. Misses are in standard errors, or in the level if that is less.
_HIT = 1e-4  # a miss that needs no estimate
_NEAR_WITHOUT_SLOPE = 1e-3  # a miss over which any profile is extrapolated
_NEAR = 0.06  # and how much more for one whose slope is known
_MOST_CORRECTION = 2e-4  # standard errors that the profile's bend may add
_MOST_FLATTENING = 2  # how many times flatter than its mean the profile may be there
_MOST_EXTRAPOLATION = 0.1  # of the distance from the minimum
_BEND_HOLDS = 0.3  # of the root: a miss over which the bend is trusted at all
_SAME_BRANCH = 2  # times the level; parameters are not extrapolated from a point beyond

# Ending without one.
_LEVELLED = 1e-3  # a gain in the root that is none
_NO_END = 1e9  # times the first guess, at which a level profile has no end
_RESOLUTION = 1e-6  # of the distance, to which a step or an edge is located
_SPRING_SHORTFALL = 0.01  # of its target, by which a derived quantity may stop short
_BLOCKED = 0.5  # of its target; one that gets less far has met a limit

# Choosing the next distance.
_LEAST_ROOT = 0.01  # of the level; a lower root says nothing about where the crossing is
_LEAST_SHARE, _MOST_SHARE = 0.2, 0.8  # of the bracket, so that it always shrinks
_LEAST_FIRST_SHARE = 1e-3  # while nothing is known to be inside, since a guess may be far too long
_FIRST_GROWTH, _MOST_GROWTH = 3.0, 100.0  # of the distance without a bracket; it doubles each time


@dataclass
class Ends(Columns):
    """The result for each path. `values` are all parameters at the last point that was fitted."""

    end: Array
    at_limit: Array
    values: Array
    lowest_cost: Array
    lowest_values: Array

    @classmethod
    def at_minimum(cls, paths: Paths, end: Array, at_limit: Array) -> Ends:
        return cls(end, at_limit, paths.values.copy(), paths.cost.copy(), paths.values.copy())

    def keep_lowest(self, paths: Array, cost: Array, values: Array) -> None:
        if some(is_lower := cost < self.lowest_cost[paths]):
            self.lowest_cost[paths[is_lower]] = cost[is_lower]
            self.lowest_values[:, paths[is_lower]] = values[:, is_lower]


@dataclass
class Paths(Columns):
    """Searches that leave a minimum in `direction` (±1), until the cost has risen by `sigma`².

    `guess` is the first distance to try, and `lean` how the parameters move per unit of it.
    """

    origin: Array
    values: Array
    cost: Array
    direction: Array
    sigma: Array
    guess: Array
    lean: Array


@dataclass
class Inside(Columns):
    """A point within each interval: how far out, the root of the rise, and all parameters."""

    distance: Array
    root: Array
    values: Array

    @classmethod
    def at_minimum(cls, paths: Paths) -> Inside:
        return cls(np.zeros(len(paths.origin)), np.zeros(len(paths.origin)), paths.values.copy())


@dataclass
class _Search(Columns):
    """Distances known to be inside and outside the interval, with the root of the rise there."""

    path: Array
    bound: Array
    room: Array  # the distance to it
    inner: Array
    inner_root: Array
    inner_values: Array
    outer: Array
    outer_root: Array
    last: Array
    last_values: Array
    lean: Array
    distance: Array  # to try next
    growth: Array
    retried: Array


class _Probe(NamedTuple):
    """One point on each profile. Where `close`, its estimate of the `crossing` is final."""

    distance: Array
    cost: Array
    root: Array
    values: Array
    crossing: Array
    close: Array
    inside: Array
    trusted: Array
    settled: Array


def find_ends(
    profile: FreeProfile | DerivedProfile,
    paths: Paths,
    start: Inside | None = None,
    only: Array | None = None,
) -> Ends:
    """Run a safeguarded Newton search on the root of the rise, which is nearly linear."""
    count, start = len(paths.origin), start or Inside.at_minimum(paths)
    bound = np.where(paths.direction > 0, profile.upper, profile.lower)
    room = np.abs(bound - paths.origin)
    ends = Ends.at_minimum(paths, np.where(room == 0, bound, np.nan), room == 0)
    zero, far = np.zeros(count), np.full(count, np.inf)
    state = _Search(
        np.arange(count),
        bound,
        room,
        start.distance,
        start.root,
        start.values,
        far,
        far,
        start.distance,
        start.values,
        paths.lean,
        np.minimum(paths.guess, room),
        zero + _FIRST_GROWTH,
        zero > 0,
    )
    going = (room > 0).nonzero()[0] if only is None else only[room[only] > 0]
    for round_number in range(_MOST_ROUNDS):
        if not len(going):
            break
        if len(going) < len(state.path):
            state, paths = state.take(going), paths.take(going)
        probe = _probe(profile, state, paths)
        ends.keep_lowest(state.path, probe.cost, probe.values)
        done = probe.close
        if some(done):
            ends.end[state.path[done]] = (paths.origin + paths.direction * probe.crossing)[done]
            ends.values[:, state.path[done]] = probe.values[:, done]
            if every(done):
                break
        levelled = probe.root < state.inner_root + _LEVELLED
        _narrow(state, paths, probe)
        going = (~(done | _other_ends(ends, state, paths, probe, levelled))).nonzero()[0]
        _choose_next(
            state, paths, probe, creeping=round_number > _CREEPING_AFTER and round_number % 2 == 1
        )
    return ends


def _probe(profile: FreeProfile | DerivedProfile, state: _Search, paths: Paths) -> _Probe:
    """Fit at the next distance, and estimate from there where the profile crosses."""
    targets = np.where(
        state.distance >= state.room, state.bound, paths.origin + paths.direction * state.distance
    )
    start = state.inner_values
    if profile.may_extrapolate:
        start = np.where(
            state.retried, start, state.last_values + state.lean * (state.distance - state.last)
        )
    found = profile.at(state.path, targets, start)
    reached = np.where(
        found.cost < np.inf, paths.direction * (found.quantity - paths.origin), state.distance
    )
    root = np.sqrt(np.maximum(found.cost - paths.cost, 0.0))
    miss = paths.sigma - root
    # Distance as a parabola in the root: through here, with this slope, and through the minimum.
    rate = 2 * root / (paths.direction * found.slope)
    rate = np.where(has_slope := np.isfinite(rate), rate, reached / root)
    bend = (rate - reached / root) / root
    correction = bend * miss * miss
    # A correction that outweighs the step would turn it back.
    is_bent = (np.abs(miss) < _BEND_HOLDS * root) & (np.abs(correction) < np.abs(rate * miss))
    crossing = reached + rate * miss + correction * is_bent
    nearby = np.abs(miss) / np.minimum(paths.sigma, 1.0)
    smooth = (
        (nearby < _NEAR * has_slope + _NEAR_WITHOUT_SLOPE)
        & (np.abs(correction) < _MOST_CORRECTION * rate)
        & (rate < _MOST_FLATTENING * reached / root)
    )
    sound = (
        found.settled
        & (np.abs(crossing - reached) < _MOST_EXTRAPOLATION * reached)
        & (crossing < state.room)
    )
    close = (sound & smooth) | (found.settled & (nearby < _HIT))
    # A fit that did not settle overstates the rise, so only a low value from it can be trusted.
    trusted = found.settled | (miss > 0)
    crossing = np.where(close & ~sound, reached, crossing)
    return _Probe(
        reached, found.cost, root, found.values, crossing, close, miss > 0, trusted, found.settled
    )


def _narrow(state: _Search, paths: Paths, probe: _Probe) -> None:
    """Update the bracket, and the line along which to extrapolate the parameters."""
    inside, outside = probe.inside, ~probe.inside & (probe.trusted | state.retried)
    # Extrapolate from the new point only if it is near enough to be on the same branch.
    near = (inside | outside) & (probe.root < _SAME_BRANCH * paths.sigma)
    moved = probe.distance - state.inner
    state.lean = np.where(near & (moved != 0), (probe.values - state.inner_values) / moved, 0.0)
    state.inner = np.where(inside, probe.distance, state.inner)
    state.inner_root = np.where(inside, probe.root, state.inner_root)
    state.inner_values = np.where(inside, probe.values, state.inner_values)
    state.outer = np.where(outside, probe.distance, state.outer)
    state.outer_root = np.where(outside, probe.root, state.outer_root)
    state.last = np.where(near, probe.distance, state.inner)
    state.last_values = np.where(near, probe.values, state.inner_values)


def _other_ends(ends: Ends, state: _Search, paths: Paths, probe: _Probe, levelled: Array) -> Array:
    """Record the paths that end without a smooth crossing, and return which those are."""
    at_edge = state.outer_root == np.inf
    end = paths.origin + paths.direction * state.inner
    resolution = np.maximum(
        _RESOLUTION * (state.inner + at_edge * paths.guess), 4 * np.spacing(np.abs(end))
    )
    narrow = state.outer - state.inner <= resolution
    # A spring stops just short of a derived quantity's own bound.
    on_bound = (
        probe.inside
        & (state.distance >= state.room)
        & (probe.distance > (1 - _SPRING_SHORTFALL) * state.room)
    )
    on_bound &= (probe.distance >= state.room) | ~(probe.crossing < state.room)
    # A derived quantity that does not follow its target has met a limit of the parameters.
    blocked = probe.inside & probe.settled & (probe.distance < _BLOCKED * state.distance)
    endless = probe.inside & levelled & (probe.distance > _NO_END * paths.guess)
    done: Array = (on_bound | endless | narrow | blocked) & ~probe.close
    if some(done):
        special = [on_bound, endless, ~probe.trusted]
        end = np.select(special, [state.bound, paths.direction * np.inf, np.nan], end)
        finished = state.path[done]
        ends.end[finished], ends.values[:, finished] = end[done], state.inner_values[:, done]
        ends.at_limit[finished] = (on_bound | blocked | (narrow & at_edge))[done]
    return done


def _choose_next(state: _Search, paths: Paths, probe: _Probe, creeping: bool) -> None:
    """Go to the estimated crossing if that is safe; else divide the bracket, or reach further."""
    usable = (probe.crossing > state.inner) & (probe.crossing < state.outer) & (not creeping)
    usable &= probe.root > _LEAST_ROOT * paths.sigma
    # A spring stops short of its target, so aim past the crossing by as much.
    distance = probe.crossing * np.minimum(state.distance / probe.distance, 1 + _SPRING_SHORTFALL)
    bracketed, farthest = state.outer < np.inf, state.distance * state.growth
    if not every(usable):
        share = (paths.sigma - state.inner_root) / (state.outer_root - state.inner_root)
        share = np.clip(
            share, np.where(state.inner > 0, _LEAST_SHARE, _LEAST_FIRST_SHARE), _MOST_SHARE
        )
        share[state.outer_root == np.inf] = 0.5
        between = state.inner + share * (state.outer - state.inner)
        distance = np.where(usable, distance, np.where(bracketed, between, np.inf))
    reaching = ~bracketed & (distance >= farthest)
    state.growth = np.minimum(state.growth * (1 + reaching), _MOST_GROWTH)
    state.retried = ~(probe.trusted | state.retried)
    distance = np.minimum(np.where(reaching, farthest, distance), state.room)
    state.distance = np.where(state.retried, state.distance, distance)
