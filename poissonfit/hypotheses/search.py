"""Fit toys globally in the parameters, such as a peak's position, that a null signal hides."""

from __future__ import annotations

import itertools
from dataclasses import dataclass, field, replace

import numpy as np

from poissonfit.common import Array, warn
from poissonfit.data.checks import shown_edges
from poissonfit.inference.profile import held_minimum
from poissonfit.objective.objective import Objective
from poissonfit.objective.term import FIRST_ROW
from poissonfit.solvers.linear_algebra import diagonal, units
from poissonfit.solvers.other_starts import reach_of

_MOST_CANDIDATES = 1024
_FOLLOWED = 3
_WIDE = 200  # times the distance over which the model bends; wider bounds may be far off the data
_ABSENT, _SEEN = 1e-12, 1e-3  # of a component's effect
_WALK = 16 * np.sinh(np.linspace(-9, 9, 301))  # times the distance over which the model bends
_TIGHT = 0.25  # a constraint's width, as a share of the distance over which the model bends


@dataclass
class Search:
    """The `hidden` parameters lose their meaning when parameter `signal` is at `null`."""

    signal: int
    null: float
    direction: float
    hidden: Array
    points: Array  # at the null, and with a signal
    furthest: float = np.inf  # from the null, that a start may be
    candidates: Array = field(default_factory=lambda: np.zeros((0, 0)))  # a row for each hidden

    @classmethod
    def of(
        cls,
        objective: Objective,
        best: Array,
        signal: int,
        null: float,
        scale: float,
        faint: float = _ABSENT,
    ) -> Search | None:
        """Return the search that a test of this null needs, if it needs one."""
        direction = -1.0 if best[signal, 0] < null or objective.upper[signal, 0] <= null else 1.0
        points = best.repeat(2, axis=1)
        points[signal] = null, null + direction * max(abs(best[signal, 0] - null), scale)
        points = np.clip(points, objective.lower, objective.upper)
        hidden = np.setdiff1d(without_effect(objective, points, faint), signal)
        return cls(signal, null, direction, hidden, points) if len(hidden) else None

    def with_candidates(self, objective: Objective) -> Search:
        axes = [_axis(objective, j, self.points) for j in self.hidden.tolist()]
        if np.prod([float(len(axis)) for axis in axes]) <= _MOST_CANDIDATES:
            candidates = np.array(list(itertools.product(*axes))).T
        else:
            generator = np.random.default_rng(0)
            candidates = np.array([generator.choice(axis, _MOST_CANDIDATES) for axis in axes])
        return replace(self, candidates=candidates)

    def starts(self, objective: Objective, values: Array, rows: Array) -> list[Array]:
        """Return, for each toy, the few places where a signal would lower the cost most."""
        values, held = values.copy(), np.zeros(values.shape, dtype=bool)
        values[self.signal], held[[self.signal, *self.hidden]] = self.null, True
        values = held_minimum(objective, values, rows, held).values
        steps, gains = np.zeros((2, self.candidates.shape[1], len(rows)))
        others = np.flatnonzero(~held[:, 0])
        inverse = _inverse(objective.expand(values, rows, rows < 0).hessian[np.ix_(others, others)])
        for number, candidate in enumerate(self.candidates.T):
            values[self.hidden] = candidate[:, None]
            _, gradient, hessian = objective.expand(values, rows, rows < 0)
            step = np.nan_to_num(
                -gradient[self.signal] / hessian[self.signal, self.signal], posinf=0, neginf=0
            )
            steps[number] = step * (step * self.direction > 0)
            # The gain is larger where the other parameters give way, as a level does to an edge.
            cross, own = hessian[self.signal, others], hessian[self.signal, self.signal]
            share = np.nan_to_num(np.einsum("ir,rij,jr->r", cross, inverse, cross) / own)
            gains[number] = -steps[number] * gradient[self.signal] / np.clip(1 - share, 0.01, 1)
        starts = []
        for numbers in np.argsort(-gains, axis=0)[:_FOLLOWED]:
            values[self.hidden] = self.candidates[:, numbers]
            step = steps[numbers, np.arange(len(rows))]
            values[self.signal] = self.null + np.clip(step, -self.furthest, self.furthest)
            starts.append(np.clip(values, objective.lower, objective.upper))
        return starts


def _inverse(hessians: Array) -> Array:
    """Return the pseudo-inverses, with the fits first."""
    unit = units(diagonal(hessians)).T
    scales = unit[:, :, None] * unit[:, None]
    scaled = np.nan_to_num(hessians.transpose(2, 0, 1) * scales, posinf=0, neginf=0)
    return np.asarray(np.linalg.pinv(scaled, hermitian=True) * scales)


def _axis(objective: Objective, j: int, points: Array) -> Array:
    """Return trial values over a parameter's bounds, or else over the range of the data.

    They are spaced by the distance over which the model bends. For a width, that distance
    changes with the parameter itself, so its trials are spaced by factors.
    """
    if not _effects(objective, points)[j, 1]:
        return _steps(objective, j, points)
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
    if (needed := 1.5 * (high - low) / reach) > 3 * _MOST_CANDIDATES:
        warn(
            f"{objective.names[j]}: toys are searched at no more than {_MOST_CANDIDATES} places, "
            "too few for this range, so p-values may be too small. Give it narrower bounds."
        )
    return np.linspace(low, high, int(np.clip(needed, 5, _MOST_CANDIDATES)))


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


def _steps(objective: Objective, j: int, points: Array) -> Array:
    """Return trial values of a sharp edge's position, in which the model has no slope.

    There are none if it does not move the signal, or moves the rest too.
    """
    low, high, value = objective.lower[j, 0], objective.upper[j, 0], points[j, 1]
    span = _span(objective, value, 0.0)
    first, last = value + (abs(value) or 1.0) * np.array([-1, 1]) if span is None else span
    if np.isfinite(high - low) and (span is None or high - low < 2 * (last - first)):
        first, last = low, high
    count = min(2 * int(objective.ndata), _MOST_CANDIDATES)
    trials = np.linspace(max(first, low), min(last, high), count)
    changes = np.zeros(2)
    for term, place in objective.count_parts():
        for k in range(2):
            moved = points[:, [k]].repeat(4, axis=1)
            moved[j, 1:] = np.quantile(trials, [0.2, 0.5, 0.8])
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


def _effects(objective: Objective, points: Array) -> Array:
    effect = np.zeros(points.shape)
    for term, place in objective.count_parts():
        effect[place] += np.abs(np.nan_to_num(term.prediction.expand(points[place], 1)[0][1:])).sum(
            axis=2
        )
    return effect


def without_effect(objective: Objective, points: Array, faint: float = _ABSENT) -> Array:
    """Return the parameters that act at the second of two `points`, but not at the first."""
    effect = _effects(objective, points)
    hidden = np.flatnonzero(effect[:, 0] < faint * effect[:, 1])
    if len(hidden):
        # Only a constraint gives these a curvature. A tight one leaves nowhere else to look.
        hessian = objective.expand(points[:, :1], FIRST_ROW, FIRST_ROW < 0).hessian
        tightness = (diagonal(hessian) * reach_of(objective, points[:, 1:])[0] ** 2)[hidden, 0]
        hidden = hidden[~(tightness > 2 / _TIGHT**2)]
    counted = {int(j) for _, place in objective.count_parts() for j in place}
    flat = (j for j in counted if not effect[j, 1])
    sharp = [j for j in flat if len(_steps(objective, j, points))]
    return np.union1d(hidden, sharp).astype(int)
