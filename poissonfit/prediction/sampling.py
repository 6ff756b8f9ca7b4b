"""Where a model is evaluated, and how those values become expected counts."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from numpy.polynomial import legendre

from poissonfit.common import Array, InputError, every, some
from poissonfit.prediction.curve import Curve

_ZERO = np.zeros(())  # which NumPy compares sooner than a Python number
_FEW_DIGITS = 3e-14  # a difference below this share of its terms is good to less than 1 %
_ROUNDED = 1e-6  # by which an edge may lie above the whole number that it stands for
_MOST_NUMBERS = 20_000_000


class Bins:
    """The bins to predict: their flat numbers (None for all), corners and exposure."""

    def __init__(
        self,
        shape: tuple[int, ...],
        axes: tuple[Array, ...] | None = None,
        used: Array | None = None,
        exposure: Array | None = None,
    ) -> None:
        self.shape, self.axes, self.used = shape, axes, used
        self.are_folded = False  # through a response, so that no kernel needs one rule for all
        self.are_only_shown = False  # so that one which cannot be predicted is NaN, and no error
        self.sums: Any = None  # if these are the cells of larger bins, the matrix that adds them
        self.events: Array | None = None  # in them, if they are the cells of an unbinned fit
        self.total = 0.0  # the counts in them, if known: more of them need a closer look
        self.count = math.prod(shape) if used is None else len(used)
        self.exposure = None if exposure is None else self.select(exposure.ravel())

    def select(self, per_bin: Array) -> Array:
        return per_bin if self.used is None else per_bin[..., self.used]

    def part(self, chosen: slice) -> "Bins":
        part = Bins(self.shape, self.axes, self.numbers[chosen])
        part.exposure = None if self.exposure is None else self.exposure[chosen]
        return part

    def at_stake(self, sizes: Array) -> Array:
        """Return what an error in each is measured against: a cell may take its bin's mean."""
        if self.sums is None:
            return sizes
        means = (self.sums @ sizes.T).T / np.maximum(self.sums.sum(axis=1), 1)
        return np.asarray(np.maximum(sizes, (self.sums.T @ means.T).T))

    def exposed(self, per_bin: Array) -> Array:
        return per_bin if self.exposure is None else per_bin * self.exposure

    @functools.cached_property
    def numbers(self) -> Array:
        return np.arange(self.count) if self.used is None else self.used

    @functools.cached_property
    def corners(self) -> tuple[Array, Array]:
        """The lower and upper edges of each bin, with shape (dimensions, bins)."""
        assert self.axes is not None
        pairs = list(zip(self.axes, np.unravel_index(self.numbers, self.shape), strict=True))
        return np.array([a[i] for a, i in pairs]), np.array([a[i + 1] for a, i in pairs])


class Sampling:
    """One value for each bin, at the independent variables that the user gave.

    The model is called with `variables` and returns `shape`. Of those points, flattened, only
    `keep` matter (None for all); `points` is their number, and `to_bins` maps them to the bins.
    """

    may_mix_points = True  # they are the user's own, so a model may convolve or normalise them
    is_exact = True  # it is what the user asked for, and no approximation to an integral
    position: Array  # where they may not: each one's first coordinate

    def __init__(self, curve: Curve, bins: Bins) -> None:
        self.bins = bins
        self.variables: dict[str, Any] = curve.given
        self.shape, self.keep, self.points = bins.shape, bins.used, bins.count

    def to_bins(self, values: Array) -> Array:
        return self.bins.exposed(values)

    def to_bins_linearly(self, values: Array) -> Array:
        """Return `to_bins` without any care for counts that rounding has made negative."""
        return self.to_bins(values)

    def from_bins(self, per_bin: Array) -> Array:
        """Apply the transpose of `to_bins`. It is needed only where there are no `node_weights`."""
        raise NotImplementedError

    def is_in_order(self, curve: Curve) -> bool:
        """Whether neighbouring bins are neighbours in the model's variables too."""
        for value in curve.given.values():
            if getattr(value, "shape", ())[-1:] == self.bins.shape:
                if (array := np.asarray(value)).dtype.kind not in "iuf":
                    return False
                before, after = array[..., :-1], array[..., 1:]
                if not (every(before <= after) or every(before >= after)):
                    return False
        return len(self.bins.shape) == 1

    def unresolved(self, at_points: Callable[[], Array]) -> Array | None:
        """Return the bins whose expectation is lost in rounding, if any can be."""
        return None

    @property
    def is_weighted(self) -> bool:
        return self.bins.exposure is not None

    @property
    def node_weights(self) -> Array | None:
        """Weights of shape (nodes, bins), if each bin is a weighted sum of its own points."""
        return self.bins.exposed(np.ones((1, self.bins.count)))

    def as_matrix(self) -> Any:
        """Return `to_bins` as a sparse matrix, or None if it is more than a sum."""
        if (weights := self.node_weights) is None:
            return None
        places = np.tile(np.arange(self.bins.count), len(weights)), np.arange(weights.size)
        return scipy.sparse.csr_array((weights.ravel(), places))


@functools.cache
def gauss_rule(order: int) -> tuple[Array, Array]:
    """Return Gauss-Legendre nodes and weights on [0, 1]."""
    nodes, weights = legendre.leggauss(order)
    return (nodes + 1) / 2, weights / 2


@functools.cache
def checking_rule(order: int) -> tuple[Array, Array]:
    """Return the Lobatto rule whose nodes interlace with those of `gauss_rule(order)`.

    On a smooth function the two err equally in opposite directions. On a step they never agree,
    wherever in the bin it is.
    """
    count = order + 1
    polynomial = legendre.Legendre.basis(count - 1)
    nodes = np.concatenate([[-1.0], polynomial.deriv().roots().real, [1.0]])
    return np.clip((nodes + 1) / 2, 1e-13, 1 - 1e-13), 1 / (
        count * (count - 1) * polynomial(nodes) ** 2
    )


def place(nodes: Array, lower: Array, upper: Array) -> Array:
    """Return the nodes in each interval, strictly inside it, with shape (nodes, intervals)."""
    points: Array = lower + nodes[:, None] * (upper - lower)
    return np.clip(points, np.nextafter(lower, upper), np.nextafter(upper, lower))


class Quadrature(Sampling):
    """The integral of a density over each bin, by one product rule in all of them."""

    def __init__(self, curve: Curve, bins: Bins, rule: tuple[Array, Array]) -> None:
        nodes, weights = rule
        lower, upper = bins.corners
        grid = np.indices((len(nodes),) * len(lower)).reshape(len(lower), -1)
        coordinates = [
            place(nodes[i], *ends).ravel() for i, *ends in zip(grid, lower, upper, strict=True)
        ]
        self._weights = weights[grid].prod(axis=0)
        self._volumes = bins.exposed((upper - lower).prod(axis=0))
        self.is_exact = len(nodes) == 1
        self.may_mix_points = len(nodes) == 1 and bins.used is None  # each centre, once
        self.place(curve, bins, coordinates)

    def place(self, curve: Curve, bins: Bins, coordinates: list[Array]) -> None:
        """Take the points, of which each bin has as many."""
        self.bins, self.position = bins, coordinates[0]
        self.points, self.keep = self.position.size, None
        self.shape = (self.points,)
        owners = np.tile(bins.numbers, self.points // bins.count) if curve.given else None
        self.variables = curve.variables_at(coordinates, owners, bins.shape)

    @property
    def is_weighted(self) -> bool:
        return True

    def by_node(self, values: Array) -> Array:
        return values.reshape(*values.shape[:-1], self.points // self.bins.count, self.bins.count)

    def extremes(self, values: Array) -> tuple[Array, Array]:
        """Return the least and the greatest value in each bin."""
        return np.minimum.reduce(by_node := self.by_node(values)), np.maximum.reduce(by_node)

    def to_bins(self, values: Array) -> Array:
        if values.ndim == 1:
            integrals: Array = self._weights.dot(values.reshape(len(self._weights), -1))
        else:
            integrals = self._weights @ self.by_node(values)
        integrals *= self._volumes
        return integrals

    @property
    def node_weights(self) -> Array | None:
        return np.outer(self._weights, self._volumes)


class Cells(NamedTuple):
    """Intervals in ascending order, and the position of the bin that each lies in."""

    lower: Array
    upper: Array
    owners: Array


class Mesh(Sampling):
    """The integral over bins in one dimension that are cut into cells, with one rule in each."""

    may_mix_points = is_exact = False

    def __init__(self, curve: Curve, bins: Bins, rule: tuple[Array, Array], cells: Cells) -> None:
        nodes, weights = rule
        self.bins, self.position = bins, place(nodes, cells.lower, cells.upper).T.ravel()
        self.points, self.keep, self.shape = len(self.position), None, self.position.shape
        self._weights = np.outer(cells.upper - cells.lower, weights).ravel()
        self._owners = cells.owners.repeat(len(nodes))
        self._starts = np.searchsorted(self._owners, np.arange(bins.count))
        self.variables = curve.variables_at([self.position], bins.numbers[self._owners], bins.shape)

    def to_bins(self, values: Array) -> Array:
        return self.bins.exposed(np.add.reduceat(values * self._weights, self._starts, axis=-1))

    def from_bins(self, per_bin: Array) -> Array:
        return np.asarray(self.bins.exposed(per_bin)[self._owners] * self._weights)

    def as_matrix(self) -> Any:
        places = self._owners, np.arange(self.points)
        return scipy.sparse.csr_array((self.from_bins(np.ones(self.bins.count)), places))

    def extremes(self, values: Array) -> tuple[Array, Array]:
        return np.minimum.reduceat(values, self._starts), np.maximum.reduceat(values, self._starts)

    @property
    def is_weighted(self) -> bool:
        return True

    @property
    def node_weights(self) -> Array | None:
        return None


class EdgeDifferences(Sampling):
    """The differences of a cumulative distribution across each bin."""

    def __init__(self, curve: Curve, bins: Bins) -> None:
        assert bins.axes is not None
        self.bins = bins
        self._grid = tuple(len(axis) for axis in bins.axes)
        coordinates = [c.ravel() for c in np.meshgrid(*bins.axes, indexing="ij")]
        self.points, self.keep = math.prod(self._grid), None
        self.shape = (self.points,)
        self.variables = curve.variables_at(coordinates, None, bins.shape)

    def to_bins(self, values: Array, *, as_they_are: bool = False) -> Array:
        if len(self._grid) == 1:
            differences = values[..., 1:] - values[..., :-1]
        else:
            leading = values.shape[:-1]
            differences = values.reshape(*leading, *self._grid)
            for axis in range(len(self._grid)):
                differences = np.diff(differences, axis=len(leading) + axis)
            differences = differences.reshape(*leading, -1)
        # Where the distribution has levelled off, rounding must not pass for a negative count.
        if not as_they_are and some(is_negative := differences < _ZERO):
            rounding = 2e-15 * np.abs(values).max(axis=-1, keepdims=True)
            differences[is_negative & (differences > -rounding)] = 0.0
        return self.bins.exposed(self.bins.select(differences))

    def to_bins_linearly(self, values: Array) -> Array:
        return self.to_bins(values, as_they_are=True)

    def from_bins(self, per_bin: Array) -> Array:
        """Apply the transpose of `to_bins`, in one dimension."""
        everywhere = np.zeros(self.bins.shape)
        everywhere[self.bins.numbers] = self.bins.exposed(per_bin)
        return np.asarray(-np.diff(everywhere, prepend=0.0, append=0.0))

    def unresolved(self, at_points: Callable[[], Array]) -> Array:
        values = at_points()
        corner = (slice(None), *[slice(1, None)] * len(self._grid))
        level = np.abs(values).reshape(-1, *self._grid)[corner].reshape(len(values), -1)
        rounding = _FEW_DIGITS * self.bins.exposed(self.bins.select(level))
        return np.asarray(np.abs(self.to_bins(values)) < rounding)

    @property
    def is_weighted(self) -> bool:
        return True

    @property
    def node_weights(self) -> Array | None:
        return None


class WholeNumbers(Quadrature):
    """The sum of the model over the whole numbers in each bin, its upper edge left out."""

    def __init__(self, curve: Curve, bins: Bins) -> None:
        first, end = (np.ceil(corner - _ROUNDED) for corner in bins.corners)
        sizes = (end - first).max(axis=1).astype(int)
        if (needed := bins.count * math.prod(sizes.tolist())) > _MOST_NUMBERS:
            raise InputError(
                f"discrete: summing over these bins takes {needed:,} points; the limit is "
                f"{_MOST_NUMBERS:,}. Bins so wide can be integrated: leave discrete= out."
            )
        # A narrower bin repeats its last number, with a weight of zero.
        numbers = first[:, None] + np.indices(sizes).reshape(len(sizes), -1, 1)
        self._shares = bins.exposed((numbers < end[:, None]).all(axis=0).astype(float))
        self.may_mix_points = bins.used is None and every(end - first == sizes[:, None])
        self.place(curve, bins, [axis.ravel() for axis in np.minimum(numbers, end[:, None] - 1)])

    def to_bins(self, values: Array) -> Array:
        return np.asarray(np.einsum("...nb,nb->...b", self.by_node(values), self._shares))

    @property
    def node_weights(self) -> Array | None:
        return self._shares
