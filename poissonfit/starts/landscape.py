"""The cost of one row of counts, made finite everywhere, and a quick descent on it.

Linear parameters are solved for at every step (Golub and Pereyra, SIAM J. Numer. Anal. 10, 413,
1973), so an amplitude can follow its shape over any number of decades.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter1d

from poissonfit import work
from poissonfit.common import Array, some
from poissonfit.objective.counts import CountTerm
from poissonfit.objective.objective import Objective
from poissonfit.prediction.choose import predict
from poissonfit.starts.axes import in_bins
from poissonfit.starts.roles import Kind, Roles
from poissonfit.starts.usual import usual_cost

_MARGIN = 0.01  # of the way from an end of the valid range to the data, where the cost is continued
_SMOOTHING = 5, 25  # bins
_FACTOR, _OF_SPAN, _OF_NUMBER = 3.0, 0.2, 2.0  # the most that one step changes each kind
_SETTLED = 0.02  # a fall in cost
_DAMPING, _RELIEF, _AFTER_REJECTION, _STUCK = 1e-3, 0.1, 30.0, 1e3
_RIDGE = 1e-13


class Points(NamedTuple):
    """Columns of values with their costs, and a row of expected counts for each."""

    values: Array
    cost: Array
    expected: Array

    def take(self, chosen: Array | list[int] | slice) -> Points:
        return Points(self.values[:, chosen], self.cost[chosen], self.expected[chosen])

    def joined(self, other: Points) -> Points:
        """Return both, the lowest first."""
        both = Points(
            *(
                np.concatenate(own, -1 if k < 2 else 0)
                for k, own in enumerate(zip(self, other, strict=True))
            )
        )
        return both.take(np.argsort(both.cost, kind="stable"))


class Landscape:
    """The terms of an objective that hold counts, with their bins side by side."""

    def __init__(self, objective: Objective, row: Array, roles: Roles, start: Array) -> None:
        self.roles, self.is_linear = roles, roles.are(Kind.LINEAR)
        parts = objective.rough().count_parts()
        self._terms = [_binned(term, row, start[place]) for term, place in parts]
        self._places = [place for _, place in parts]
        self.is_traced = all(term.prediction.is_traced for term in self._terms)
        self.points = sum(term.prediction.points for term in self._terms)
        ends = np.cumsum([term.observed[0].shape[1] for term in self._terms]).tolist()
        self.bins = [slice(first, end) for first, end in zip([0, *ends], ends, strict=False)]
        self.measured, self.smoothed, self._low, self._high = np.hstack(
            [_ranges(t) for t in self._terms]
        )
        spans = [role.axis.span if role.axis else 1.0 for role in roles]
        self._sizes = np.where(roles.are(Kind.POSITION), spans, 1.0)[:, None]
        self._is_scale = roles.are(Kind.SCALE, Kind.FREQUENCY)[:, None]

    def expected(self, values: Array) -> Array:
        """Return a row for each column. It is NaN where the model cannot be evaluated."""
        if self.is_traced:  # or else the calls are charged
            work.spend(1 + values.shape[1] * self.points / (4 * work.POINTS_IN_A_CALL))
        width = max(1, 2**14 // self.points)
        blocks = [values[:, first : first + width] for first in range(0, values.shape[1], width)]
        return np.concatenate([self._expected(block) for block in blocks])

    def _expected(self, values: Array) -> Array:
        pairs = zip(self._terms, self._places, strict=True)
        try:
            return np.hstack([term.prediction.expected(values[place]) for term, place in pairs])
        except Exception:  # these are our values, not the user's
            if values.shape[1] > 1:
                return np.concatenate([self._expected(own[:, None]) for own in values.T])
            return np.full((1, len(self.measured)), np.nan)

    def slopes(self, values: Array, wanted: Array) -> tuple[Array, Array]:
        """Return `expected`, and its derivatives by the `wanted` parameters, for each column."""
        size, count = values.shape
        if self.is_traced:
            work.spend(1 + count * sum(term.traced_work for term in self._terms))
            stack = np.zeros((1 + size, count, len(self.measured)))
            for term, place, bins in zip(self._terms, self._places, self.bins, strict=True):
                stack[np.r_[0, 1 + place], :, bins] = term.prediction.derivatives(
                    values[place], 1
                ).stack()
            return stack[0], stack[1 + wanted].transpose(1, 0, 2)
        steps = 1e-6 * np.where(self._is_scale, np.abs(values), self._sizes + 1e-3 * np.abs(values))
        steps = np.where(self.is_linear[:, None], 1 + np.abs(values), steps)[wanted]
        moved = np.repeat(values[:, None], 1 + len(wanted), axis=1)
        moved[wanted, 1 + np.arange(len(wanted))] += steps
        found = self.expected(moved.reshape(size, -1)).reshape(1 + len(wanted), count, -1)
        return found[0], ((found[1:] - found[0]) / steps[:, :, None]).transpose(1, 0, 2)

    def weights(self, expected: Array) -> Array:
        """Return the inverse variance of each bin."""
        return self._per_bin("step_curvature", np.clip(expected, self._low, self._high)) / 2

    def _per_bin(self, method: str, expected: Array) -> Array:
        found = np.empty(expected.shape)
        for term, bins in zip(self._terms, self.bins, strict=True):
            counts, *extra = term.observed
            found[:, bins] = getattr(term.data.likelihood, method)(
                counts, expected[:, bins], *extra
            )
        return found

    def cost(self, expected: Array) -> Array:
        """Near the ends of the valid range and beyond, the cost goes on as a parabola."""
        inside = np.clip(expected, self._low, self._high)
        costs, beyond = self._per_bin("value", inside), expected - inside
        if some(beyond != 0):
            costs += beyond * (self._per_bin("slope", inside) + beyond * self.weights(inside))
        return np.asarray(np.nan_to_num(costs.sum(axis=1), nan=np.inf, posinf=np.inf))

    def usual_cost(self, expected: Array) -> float:
        return float(usual_cost(self._terms, [expected[:, bins] for bins in self.bins], 0)[0])

    def solved(self, values: Array, bounds: Array, weights: Array | None = None) -> Points:
        """Return the points with their linear parameters at the best values within `bounds`."""
        free = np.flatnonzero(self.is_linear & (bounds[0] < bounds[1]))
        values = values.copy()
        values[free] = 0.0
        expected, slopes = self.slopes(values, free)
        rest, weights = expected, self.weights(self.smoothed[None]) if weights is None else weights
        for _ in range(2 if len(free) else 0):
            low, high = bounds[:, None, free]
            found = _step(slopes, weights, self.measured - rest, low, high, _RIDGE)
            values[free], expected = found.T, rest + (found[:, None] @ slopes)[:, 0]
            weights = self.weights(np.maximum(expected, 0.1 * self.smoothed))
        return Points(values, self.cost(expected), expected)

    def descended(self, points: Points, bounds: Array, steps: int) -> Points:
        """Take up to so many damped steps from each point. Return them with the lowest first."""
        values, cost, expected = (array.copy() for array in points)
        free, damping = np.flatnonzero(bounds[0] < bounds[1]), np.full(len(cost), _DAMPING)
        going = np.flatnonzero((cost < np.inf) & some(~self.is_linear[free]))
        for number in range(steps):
            if not len(going):
                break
            here, weights = values[:, going], self.weights(expected[going])
            low, high = (limit[free].T for limit in self._limits(here, bounds))
            ridge = damping[going, None] * ~self.is_linear[free] + _RIDGE
            residuals = self.measured - expected[going]
            here[free] += _step(self.slopes(here, free)[1], weights, residuals, low, high, ridge).T
            trial = self.solved(here, bounds, weights)
            fall = cost[going] - trial.cost
            better = going[is_better := fall > 0]
            values[:, better], cost[better], expected[better] = trial.take(is_better)
            is_settled = (np.abs(fall) < _SETTLED) & (damping[going] <= 10 * _DAMPING)
            damping[going] *= np.where(is_better, _RELIEF, _AFTER_REJECTION)
            # One that gains too slowly to catch up with the best is left.
            is_hopeless = (
                (number > 1) & is_better & (cost[going] - 2 * steps * fall > cost.min() + 10)
            )
            going = going[~is_settled & ~is_hopeless & (damping[going] < _STUCK)]
        return Points(values, cost, expected).take(np.argsort(cost, kind="stable"))

    def _limits(self, values: Array, bounds: Array) -> tuple[Array, Array]:
        """Return how far one step may go down and up."""
        is_position = self.roles.are(Kind.POSITION)[:, None]
        most = np.where(is_position, _OF_SPAN * self._sizes, _OF_NUMBER + np.abs(values))
        most[self.is_linear] = np.inf
        ends = values * (_FACTOR - 1), values * (1 / _FACTOR - 1)
        low = np.where(self._is_scale, np.minimum(*ends), -most)
        high = np.where(self._is_scale, np.maximum(*ends), most)
        return np.maximum(low, bounds[0, :, None] - values), np.minimum(
            high, bounds[1, :, None] - values
        )


def _binned(term: CountTerm, row: Array, start: Array) -> CountTerm:
    if (data := in_bins(term.data)) is term.data:
        return term.replace(
            observed=term.observed_in(row), prediction=term.predicted(row), inputs=None
        )
    return CountTerm(data, data.likelihood, predict(term.prediction.curve, data, start).rough)


def _ranges(term: CountTerm) -> Array:
    """Return the measured values, smoothed ones, and the range in which the cost is itself."""
    traits, inside = term.data.likelihood.traits, term.data.smoothed(term.observed)[0]
    measured = np.nan_to_num(term.data.measured(term.observed)[0])
    near, wide = (uniform_filter1d(measured, size, mode="nearest") for size in _SMOOTHING)
    low, high = (
        end + _MARGIN * (inside - end) if np.isfinite(end) else np.full(len(inside), end)
        for end in (traits.lowest, traits.highest)
    )
    smoothed = np.maximum((near + measured) / 2, np.minimum(wide, inside)) + 0.1 * inside
    return np.array([measured, np.minimum(smoothed, np.maximum(inside, near)), low, high])


def _step(
    slopes: Array, weights: Array, residuals: Array, low: Array, high: Array, ridge: Array | float
) -> Array:
    """Solve weighted least squares for each fit. What would pass a limit is held there."""
    scaled = np.nan_to_num(slopes * np.sqrt(weights)[:, None], posinf=0.0, neginf=0.0)
    largest = np.abs(scaled).max(axis=2)
    largest[largest < 1e-290] = np.inf
    scaled /= largest[:, :, None]
    matrix = scaled @ scaled.transpose(0, 2, 1)
    right = (scaled @ np.nan_to_num(residuals * np.sqrt(weights))[:, :, None])[:, :, 0]
    unit = np.eye(matrix.shape[1])
    matrix += unit * (ridge * (1 + matrix.diagonal(0, 1, 2)))[:, None]
    found, is_held = np.zeros(right.shape), np.zeros(right.shape, dtype=bool)
    for _ in range(3):
        own = np.where(is_held[:, None] | is_held[:, :, None], unit, matrix)
        pushed = (
            right
            - (matrix @ np.where(is_held, np.nan_to_num(found * largest), 0.0)[:, :, None])[:, :, 0]
        )
        wanted = np.where(
            is_held, found, np.linalg.solve(own, pushed[:, :, None])[:, :, 0] / largest
        )
        found = np.clip(np.nan_to_num(wanted), low, high)
        if not some(is_outside := found != wanted):
            break
        is_held |= is_outside
    return found
