"""Finite differences, for whatever cannot be traced.

`parabolas` is the one routine. Callers that know their parameters' errors give it steps, and the
others have `Differences` find them. No step is taken from a parameter's size alone, which fails
for a narrow line far from zero and for a start at zero.
"""

import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from poissonfit.common import Array, every
from poissonfit.tracing.derivatives import Derivatives, Pairs

# From points, a column each, to what is differentiated, a row for each point.
Function: TypeAlias = Callable[[Array], Array]

# The places of the two further points, in steps: on both sides, above, and below.
_SIDES = np.array([[1, -1], [1, 2], [-1, -2]], dtype=float)
_MOST_OF_RANGE = 0.25  # so that one of those three always fits between the bounds


class Parabolas(NamedTuple):
    """Arrays of shape (moved parameters, fits, outputs); `offsets` and `rises` have two each."""

    centre: Array
    offsets: Array
    rises: Array
    first: Array
    second: Array


def parabolas(
    function: Function,
    values: Array,
    moved: Array | slice,
    steps: Array,
    bounds: tuple[Array, Array] | None,
    centre: Array | None = None,
) -> Parabolas:
    """Fit a parabola along each `moved` parameter, through points that are within the bounds.

    `steps` has a row for each of them. Without `bounds`, it has the two offsets themselves on a
    further first axis. `centre` is the function at `values`, if it is known.
    """
    (size, fits), own = values.shape, values[moved]
    if bounds is not None:
        steps = _offsets(steps, own - bounds[0][moved], bounds[1][moved] - own)
    offsets = (own + steps) - own  # as they are after rounding
    moves = (_unit_moves(size)[:, :, moved] * offsets).reshape(size, 2 * len(own), fits)
    points = values[:, None] + moves
    if centre is None:
        points = np.concatenate([points, values[:, None]], 1)
    found = function(points.reshape(size, points.shape[1] * fits))
    found = found.reshape(points.shape[1], fits, found.shape[1])
    if centre is None:
        found, centre = found[:-1], found[-1]
    rises, offsets = (found - centre).reshape(2, len(own), *centre.shape), offsets[..., None]
    slopes = rises / offsets
    half = (slopes[0] - slopes[1]) / (offsets[0] - offsets[1])
    return Parabolas(centre, offsets, rises, slopes[0] - half * offsets[0], half + half)


def _offsets(steps: Array, below: Array, above: Array) -> Array:
    """Return a step to each side, or two to the side on which there is room."""
    if every(steps <= np.minimum(below, above)):
        return np.array([steps, -steps])
    steps = np.minimum(steps, _MOST_OF_RANGE * (below + above))
    return np.asarray(steps * _SIDES.T[:, (steps > below) + 2 * (steps > above)])


@functools.cache
def _unit_moves(size: int) -> Array:
    return np.eye(size)[:, None, :, None]


@functools.cache
def _all_pairs(size: int) -> Pairs:
    j, k, _ = _corners(size)
    return Pairs(
        [*zip(range(size), range(size), strict=True), *zip(j.tolist(), k.tolist(), strict=True)]
    )


@functools.lru_cache(maxsize=32)
def _corners(size: int) -> tuple[Array, Array, Array]:
    """Return each pair's two parameters, and flags of shape (parameters, 1, pairs, 1) for them."""
    j, k = np.triu_indices(size, 1)
    numbers = np.arange(size)[:, None]
    return j, k, ((numbers == j) | (numbers == k))[:, None, :, None]


class Differences(ABC):
    """First and second derivatives of a function, by steps that a subclass tunes."""

    def __init__(self, function: Function, lower: Array, upper: Array) -> None:
        self.function, self.lower, self.upper = function, lower[:, 0].tolist(), upper[:, 0].tolist()
        self.steps = np.zeros(len(lower))  # the last good one of each parameter

    @abstractmethod
    def tuned(self, point: Array, j: int, centre: Array) -> Parabolas | None:
        """Return `along` for a step that suits parameter j, or None if it has no effect."""

    def expand(self, values: Array, order: int) -> Derivatives:
        """Return the function and its derivatives for each column of `values`."""
        centre = self.function(values)
        shape = (*values.shape, centre.shape[1])
        found = Parabolas(
            centre, np.zeros((2, *values.shape, 1)), *map(np.zeros, [(2, *shape), shape, shape])
        )
        self.retune(values, found, np.ones(values.shape, dtype=bool))
        return self.stacked(values, found, order)

    def allowed(self, point: Array, j: int) -> tuple[float, float]:
        """Return the smallest step that survives rounding, and the largest that fits."""
        return 4 * math.ulp(point[j]), _MOST_OF_RANGE * (self.upper[j] - self.lower[j])

    def along(self, point: Array, j: int, step: float, centre: Array) -> Parabolas | None:
        """Return the parabola on both sides, or else on one side where the function is finite."""
        for offsets in step * _SIDES:
            if all(self.lower[j] <= place <= self.upper[j] for place in point[j] + offsets):
                one = slice(j, j + 1)
                found = parabolas(
                    self.function, point[:, None], one, offsets[:, None, None], None, centre[None]
                )
                if every(finite := np.isfinite(found.second)) or every(
                    finite | ~np.isfinite(centre)
                ):
                    return found
        return None

    def mixed(self, values: Array, found: Parabolas) -> Array:
        """Return the second derivatives by each pair of different parameters, from two corners."""
        size, fits = values.shape
        j, k, moves = _corners(size)
        offsets = found.offsets[..., 0]
        corners = values[:, None, None] + offsets.swapaxes(0, 1)[:, :, None] * moves
        if not len(j):
            return found.second[:0]
        rises = self.function(corners.reshape(size, -1)).reshape(2, len(j), fits, -1)
        rises -= found.centre
        rises -= found.rises.take(j, 1)
        rises -= found.rises.take(k, 1)
        rises *= 0.5 / (found.offsets.take(j, 1) * found.offsets.take(k, 1))
        mean: Array = rises[0] + rises[1]
        return mean if every(np.isfinite(mean)) else np.nan_to_num(mean, posinf=0.0, neginf=0.0)

    def stacked(self, values: Array, found: Parabolas, order: int) -> Derivatives:
        if order == 1:
            return Derivatives(np.concatenate([found.centre[None], found.first]))
        parts = [found.centre[None], found.first, found.second, self.mixed(values, found)]
        return Derivatives(np.concatenate(parts), _all_pairs(len(values)))

    def retune(self, values: Array, found: Parabolas, chosen: Array) -> None:
        """Replace the `chosen` parabolas, by parameter and fit, with those of tuned steps."""
        for j, i in zip(*(chosen & np.isfinite(found.centre).any(axis=1)).nonzero(), strict=True):
            own = self.tuned(values[:, i], j, found.centre[i])
            for whole, part in zip(found[1:], own[1:] if own else [0.0] * 4, strict=True):
                whole[..., j : j + 1, i : i + 1, :] = part
