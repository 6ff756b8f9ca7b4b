"""The values of a position or a width at which a search looks for a signal."""

import contextlib

import numpy as np

from poissonfit.common import Array, warn
from poissonfit.data.checks import shown_edges
from poissonfit.objective.objective import Objective
from poissonfit.solvers.other_starts import reach_of

MOST_CANDIDATES = 1024
_WIDE = 200  # times the distance over which the model bends; wider bounds may be far off the data
_WALK = 16 * np.sinh(np.linspace(-9, 9, 301))  # times the distance over which the model bends
_SEEN = 1e-3  # of a component's effect


def trials_of(objective: Objective, j: int, points: Array) -> Array:
    """Return trial values over a parameter's bounds; if those are wide, over the data's range.

    They are spaced by the distance over which the model bends. For a width, that distance
    changes with the parameter itself, so its trials are spaced by factors.
    """
    if not effects(objective, points)[j, 1]:
        return edge_trials(objective, j, points)
    low, high, point = objective.lower[j, 0], objective.upper[j, 0], points[:, 1:]
    value, both = point[j, 0], point.repeat(2, axis=1)
    both[j, 1] = min(2 * value, high) if value > 0 and 1.5 * value < high else max(value / 2, low)
    reach, moved = reach_of(objective, both)[0][j]
    if (
        value > 0
        and abs(np.log(moved / reach)) > 0.5 * abs(np.log(both[j, 1] / value)) > 0
        and value < 4 * reach
    ):
        first, last = max(low, value / 5), min(high, value * 5)
        return np.geomspace(first, last, 5)
    if (high - low) / reach > _WIDE:
        first, last = _range_of_data(objective, j, points, reach)
        low, high = max(low, first), min(high, last)
    if (needed := 1.5 * (high - low) / reach) > 3 * MOST_CANDIDATES:
        warn(
            f"{objective.names[j]}: toys are searched at no more than {MOST_CANDIDATES} places, "
            "too few for this range, so p-values may be too small. Give it narrower bounds."
        )
    return np.linspace(low, high, int(np.clip(needed, 5, MOST_CANDIDATES)))


def _span(objective: Objective, value: float, margin: float) -> Array | None:
    """Return the range of the first axis or variable that holds a value."""
    spans = (
        np.array([array.min(), array.max()])
        for term, _ in objective.count_parts()
        for array in (
            *map(shown_edges, term.data.axes or ()),
            *term.prediction.curve.given.values(),
        )
        if isinstance(array, np.ndarray) and array.dtype.kind == "f" and array.size > 1
    )
    return next((span for span in spans if span[0] - margin <= value <= span[1] + margin), None)


def _range_of_data(objective: Objective, j: int, points: Array, reach: float) -> Array:
    """Return the values of a position that put its component in the data, whatever its unit."""
    value = points[j, 1]
    span, trials = _span(objective, value, reach), value + reach * _WALK
    seen = np.flatnonzero(_is_seen(objective, j, points, trials))
    if len(seen) and seen[0] > 0 and seen[-1] < len(trials) - 1:
        ends = trials[[seen[0] - 1, seen[-1] + 1]]
        if span is None:
            return np.asarray(ends)
        return np.where(np.abs(ends - span) < 0.1 * np.ptp(span) + 8 * reach, span, ends)
    bounds = np.array([objective.lower[j, 0], objective.upper[j, 0]])
    if np.isfinite(bounds).all():
        return bounds
    return np.array([value - 5 * reach, value + 5 * reach]) if span is None else span


def edge_trials(objective: Objective, j: int, points: Array) -> Array:
    """Return trial values of a sharp edge's position, in which the model has no slope.

    There are none if it does not move the signal, or moves the rest too.
    """
    low, high, value = objective.lower[j, 0], objective.upper[j, 0], points[j, 1]
    span = _span(objective, value, 0.0)
    first, last = value + (abs(value) or 1.0) * np.array([-1, 1]) if span is None else span
    if np.isfinite(high - low) and (span is None or high - low < 2 * (last - first)):
        first, last = low, high
    count = min(2 * int(objective.ndata), MOST_CANDIDATES)
    trials = np.linspace(max(first, low), min(last, high), count)
    changes = np.zeros(2)
    for term, place in objective.count_parts():
        for k in range(2):
            moved = points[:, [k]].repeat(4, axis=1)
            moved[j, 1:] = np.quantile(trials, [0.2, 0.5, 0.8])
            with contextlib.suppress(ArithmeticError, ValueError):  # these are our values
                changes[k] += np.ptp(term.prediction.expected(moved[place]), axis=0).sum()
    return trials if changes[0] < _SEEN * changes[1] else trials[:0]


def _is_seen(objective: Objective, j: int, points: Array, trials: Array) -> Array:
    """Return at which values of parameter j the signal changes the counts."""
    sizes = np.zeros((2, len(trials)))  # in counts, and as a share of them
    for term, place in objective.count_parts():
        without = term.prediction.expected(points[place, :1])
        for part in np.array_split(np.arange(len(trials)), 16):
            moved = points[:, 1:].repeat(len(part), axis=1)
            moved[j] = np.clip(trials[part], objective.lower[j], objective.upper[j])
            try:
                change = np.abs(term.prediction.expected(moved[place]) - without)
            except (ArithmeticError, ValueError):  # these are our values, not the user's
                continue
            own = np.nan_to_num([change, change / without], posinf=0).max(axis=2)
            sizes[:, part] = np.maximum(sizes[:, part], own)
    is_inside = (objective.lower[j] <= trials) & (trials <= objective.upper[j])
    seen: Array = (sizes > _SEEN * sizes[:, [len(trials) // 2]]).any(axis=0) & is_inside
    return seen


def effects(objective: Objective, points: Array) -> Array:
    """Return how steeply each parameter changes the counts, at each of `points`."""
    effect = np.zeros(points.shape)
    for term, place in objective.count_parts():
        effect[place] += np.abs(np.nan_to_num(term.prediction.expand(points[place], 1)[0][1:])).sum(
            axis=2
        )
    return effect
