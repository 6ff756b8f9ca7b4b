"""Fit toys globally in the parameters, such as a peak's position, that a null signal hides."""

from __future__ import annotations

import itertools
from dataclasses import dataclass

import numpy as np

from poissonfit.common import Array
from poissonfit.data.checks import shown_edges
from poissonfit.inference.profile import held_minimum
from poissonfit.objective.objective import Objective
from poissonfit.objective.term import FIRST_ROW
from poissonfit.solvers.linear_algebra import diagonal
from poissonfit.solvers.other_starts import reach_of

_MOST_CANDIDATES = 1024
_FOLLOWED = 3
_TIGHT = 0.25  # a constraint's width, as a share of the distance over which the model bends


@dataclass
class Search:
    """The `hidden` parameters lose their meaning when parameter `signal` is at `null`."""

    signal: int
    null: float
    direction: float
    hidden: Array
    candidates: Array  # a row for each hidden parameter

    @classmethod
    def of(
        cls, objective: Objective, best: Array, signal: int, null: float, scale: float
    ) -> Search | None:
        """Return the search that a test of this null needs, if it needs one."""
        direction = -1.0 if best[signal, 0] < null or objective.upper[signal, 0] <= null else 1.0
        points = best.repeat(2, axis=1)
        points[signal] = null, null + direction * max(abs(best[signal, 0] - null), scale)
        points = np.clip(points, objective.lower, objective.upper)
        hidden = np.setdiff1d(without_effect(objective, points), signal)
        if not len(hidden):
            return None
        axes = [_axis(objective, j, points[:, 1:]) for j in hidden.tolist()]
        if np.prod([float(len(axis)) for axis in axes]) <= _MOST_CANDIDATES:
            candidates = np.array(list(itertools.product(*axes))).T
        else:
            generator = np.random.default_rng(0)
            candidates = np.array([generator.choice(axis, _MOST_CANDIDATES) for axis in axes])
        return cls(signal, null, direction, hidden, candidates)

    def starts(self, objective: Objective, values: Array, rows: Array) -> list[Array]:
        """Return, for each toy, the few places where a signal would lower the cost most."""
        values, held = values.copy(), np.zeros(values.shape, dtype=bool)
        values[self.signal], held[[self.signal, *self.hidden]] = self.null, True
        values = held_minimum(objective, values, rows, held).values
        steps, gains = np.zeros((2, self.candidates.shape[1], len(rows)))
        for number, candidate in enumerate(self.candidates.T):
            values[self.hidden] = candidate[:, None]
            _, gradient, hessian = objective.expand(values, rows, rows < 0)
            step = np.nan_to_num(
                -gradient[self.signal] / hessian[self.signal, self.signal], posinf=0, neginf=0
            )
            steps[number] = step * (step * self.direction > 0)
            gains[number] = -steps[number] * gradient[self.signal]
        starts = []
        for numbers in np.argsort(-gains, axis=0)[:_FOLLOWED]:
            values[self.hidden] = self.candidates[:, numbers]
            values[self.signal] = self.null + steps[numbers, np.arange(len(rows))]
            starts.append(np.clip(values, objective.lower, objective.upper))
        return starts


def _axis(objective: Objective, j: int, point: Array) -> Array:
    """Return trial values over a parameter's bounds, or else over the range of the data.

    They are spaced by the distance over which the model bends. For a width, that distance
    changes with the parameter itself, so its trials are spaced by factors.
    """
    low, high = objective.lower[j, 0], objective.upper[j, 0]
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
    spans = [
        (array.min(), array.max())
        for term, _ in objective.count_parts()
        for array in (
            *map(shown_edges, term.data.axes or ()),
            *term.prediction.curve.given.values(),
        )
        if isinstance(array, np.ndarray) and array.dtype.kind == "f" and array.size > 1
    ]
    spans = [span for span in spans if span[0] - reach <= value <= span[1] + reach]
    if not np.isfinite(high - low):
        first, last = spans[0] if spans else (value - 5 * reach, value + 5 * reach)
        low, high = max(low, first), min(high, last)
    return np.linspace(low, high, int(np.clip(1.5 * (high - low) / reach, 5, 400)))


def without_effect(objective: Objective, points: Array) -> Array:
    """Return the parameters that act at the second of two `points`, but not at the first."""
    effect = np.zeros(points.shape)
    for term, place in objective.count_parts():
        effect[place] += np.abs(np.nan_to_num(term.prediction.expand(points[place], 1)[0][1:])).sum(
            axis=2
        )
    hidden = np.flatnonzero(effect[:, 0] < 1e-12 * effect[:, 1])
    if len(hidden):
        # Only a constraint gives these a curvature. A tight one leaves nowhere else to look.
        hessian = objective.expand(points[:, :1], FIRST_ROW, FIRST_ROW < 0).hessian
        tightness = (diagonal(hessian) * reach_of(objective, points[:, 1:])[0] ** 2)[hidden, 0]
        hidden = hidden[~(tightness > 2 / _TIGHT**2)]
    return hidden
