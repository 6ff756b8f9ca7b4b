"""Find where profiles rise by a given amount: all ends of all intervals in one search."""

from dataclasses import dataclass

import numpy as np

from poissonfit.common import Array
from poissonfit.inference.profile import DerivedProfile, FreeProfile
from poissonfit.solvers.minimum import Columns

_MOST_ROUNDS = 80
_CLOSE = 3e-3  # in standard errors; a last Newton step then removes most of the rest
_NO_END = 1e9  # times the first guess


@dataclass
class Ends(Columns):
    """The result for each path. `values` are all parameters at the last point that was fitted."""

    end: Array
    at_limit: Array
    values: Array
    lowest_cost: Array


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
class _Bracket(Columns):
    """Distances known to be inside and outside the interval, with the root of the rise there."""

    path: Array
    inner: Array
    inner_root: Array
    inner_values: Array
    outer: Array
    outer_root: Array
    last: Array
    last_values: Array
    distance: Array  # to try next
    growth: Array
    retried: Array


def find_ends(profile: FreeProfile | DerivedProfile, paths: Paths) -> Ends:
    """Run a safeguarded Newton search on the root of the rise, which is nearly linear."""
    count = len(paths.origin)
    bound = np.where(paths.direction > 0, profile.upper, profile.lower)
    room = np.abs(bound - paths.origin)
    ends = Ends(
        np.where(room == 0, bound, np.nan), room == 0, paths.values.copy(), paths.cost.copy()
    )
    zero, far = np.zeros(count), np.full(count, np.inf)
    state = _Bracket(
        np.arange(count), zero, zero, paths.values, far, far, zero, paths.values,
        np.minimum(paths.guess, room), np.full(count, 3.0), np.zeros(count, dtype=bool),
    )  # fmt: skip
    going = np.flatnonzero(room > 0)
    lean = paths.lean
    for round_number in range(_MOST_ROUNDS):
        if not len(going):
            break
        if len(going) < len(state.path):
            state, paths, lean = state.take(going), paths.take(going), lean[:, going]
            bound, room = bound[going], room[going]
        on_bound = state.distance >= room
        targets = np.where(on_bound, bound, paths.origin + paths.direction * state.distance)
        start = state.last_values + lean * (state.distance - state.last)
        found = profile.at(state.path, targets, np.where(state.retried, state.inner_values, start))
        valid = np.isfinite(found.cost)
        reached = np.where(valid, paths.direction * (found.quantity - paths.origin), state.distance)
        root = np.sqrt(np.maximum(found.cost - paths.cost, 0.0))
        miss = paths.sigma - root
        newton = reached + miss * 2 * root / (paths.direction * found.slope)
        # A fit that did not settle overstates the rise, so only a low value from it can be trusted.
        trusted = found.settled | (miss > 0)
        inside, outside = miss > 0, (miss <= 0) & (trusted | state.retried)
        ends.lowest_cost[state.path] = np.minimum(ends.lowest_cost[state.path], found.cost)

        levelled = root < state.inner_root + 1e-3
        lean = _update(state, paths, found.values, reached, root, inside, outside, valid)
        close = (np.abs(miss) < _CLOSE) & trusted
        usable = (newton > state.inner) & (newton < state.outer) & (root > 0.01 * paths.sigma)
        if round_number > 8 and round_number % 2:  # Newton's method is creeping
            usable &= close
        width = state.outer - state.inner
        at_edge = state.outer_root == np.inf
        resolution = np.maximum(
            1e-6 * (state.inner + at_edge * paths.guess), 4 * np.spacing(np.abs(targets))
        )
        narrow = width <= resolution
        # A derived quantity that does not follow its target has met a limit of the parameters.
        blocked = inside & (reached < 0.5 * state.distance) & ~close
        distance = np.where(close, np.where(usable, np.minimum(newton, room), reached), state.inner)
        end = paths.origin + paths.direction * distance
        stopped = inside & on_bound & (reached >= room)
        end = np.where(stopped, bound, end)
        endless = inside & levelled & (reached > _NO_END * paths.guess)
        end = np.where(endless, paths.direction * np.inf, end)
        end = np.where(narrow & ~close & ~trusted, np.nan, end)
        done = close | stopped | endless | narrow | blocked
        finished = state.path[done]
        ends.end[finished] = end[done]
        ends.at_limit[finished] = (stopped | blocked | (narrow & at_edge))[done]
        ends.values[:, finished] = np.where(close, found.values, state.inner_values)[:, done]
        going = np.flatnonzero(~done)
        if len(going):
            _choose_next(state, paths, newton + (state.distance - reached), usable, trusted, room)
    return ends


def _update(
    state: _Bracket,
    paths: Paths,
    values: Array,
    reached: Array,
    root: Array,
    inside: Array,
    outside: Array,
    valid: Array,
) -> Array:
    """Narrow the bracket, and return the direction in which to extrapolate the parameters."""
    # Extrapolate from the new point only if it is near enough to be on the same branch.
    near = valid & (inside | outside) & (root < 2 * paths.sigma)
    moved = reached - state.inner
    lean = np.where(near & (moved != 0), (values - state.inner_values) / moved, 0.0)
    state.inner = np.where(inside, reached, state.inner)
    state.inner_root = np.where(inside, root, state.inner_root)
    state.inner_values = np.where(inside, values, state.inner_values)
    state.outer = np.where(outside, reached, state.outer)
    state.outer_root = np.where(outside, root, state.outer_root)
    state.last = np.where(near, reached, state.inner)
    state.last_values = np.where(near, values, state.inner_values)
    return lean


def _choose_next(
    state: _Bracket, paths: Paths, newton: Array, usable: Array, trusted: Array, room: Array
) -> None:
    share = (paths.sigma - state.inner_root) / (state.outer_root - state.inner_root)
    share = np.where(
        state.outer_root == np.inf, 0.5, np.clip(share, np.where(state.inner > 0, 0.2, 1e-3), 0.8)
    )
    between = state.inner + share * (state.outer - state.inner)
    farthest = state.distance * state.growth
    bracketed = state.outer < np.inf
    distance = np.where(
        usable,
        np.minimum(newton, np.where(bracketed, np.inf, farthest)),
        np.where(bracketed, between, farthest),
    )
    state.growth = np.where(distance == farthest, np.minimum(state.growth * 2, 100.0), state.growth)
    state.retried = ~trusted & ~state.retried
    state.distance = np.where(state.retried, state.distance, np.minimum(distance, room))
