"""The derivatives of a sum whose addends each vary in a few bins only."""

from __future__ import annotations

import copy
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from poissonfit.common import Array
from poissonfit.tracing.derivatives import Pairs

_TILE = 512  # bins, for which the parameters that act there are multiplied out together


class Band(NamedTuple):
    """Addends of one kind, a row each, in windows of one width that begin at `starts`.

    Their derivatives are the `coefficients` times the `basis` arrays. Those have the `levels`
    below and above the window. A band with `pairs` is there for its second derivatives only.
    """

    parameters: Array
    starts: Array
    basis: Array
    levels: Array
    coefficients: Any
    pairs: Pairs

    def places(self) -> Array:
        """Return the two parameters of each second derivative, the lower first."""
        return np.sort(self.parameters[:, np.array(self.pairs.pairs, dtype=int).reshape(-1, 2)])


class Banded:
    """Serves as `Derivatives` do. `arrays` holds only the expected counts.

    `bands` has those of each fit, and `units` each bin's count for a level of 1.
    """

    def __init__(self, arrays: Array, size: int, bands: Sequence[list[Band]], units: Array) -> None:
        self.arrays, self._size, self._bands, self._units = arrays, size, bands, units
        self._maps: list[tuple[Callable[[Array], Array], Callable[[Array], Array]]] = []

    def mapped(
        self, forward: Callable[[Array], Array], backward: Callable[[Array], Array]
    ) -> Banded:
        """Return the derivatives after a linear map, whose transpose is `backward`."""
        other = copy.copy(self)
        other.arrays, other._maps = forward(self.arrays), [*self._maps, (forward, backward)]
        return other

    def _forward(self, arrays: Array) -> Array:
        return functools.reduce(lambda own, maps: maps[0](own), self._maps, arrays)

    @functools.cached_property
    def pairs(self) -> Pairs:
        found = {tuple(p) for band in self._bands[0] for p in band.places().reshape(-1, 2).tolist()}
        return Pairs(sorted(found))

    def _spread(self, out: Array, band: Band, rows: Array, chosen: slice) -> Array:
        """Add the `chosen` derivatives to `rows` of `out`, unless -1. Return the bins touched."""
        coefficients, width = band.coefficients[:, chosen], band.basis.shape[2]
        inside, levels = coefficients @ band.basis, coefficients @ band.levels
        for own, start, part in zip(rows, band.starts.tolist(), inside, strict=True):
            out[own, start : start + width] += part
        reach: Array = (
            np.zeros((*rows.shape, 2), dtype=int) + band.starts[:, None, None] + [0, width]
        )
        for addend, entry, side in zip(*levels.nonzero(), strict=True):
            bins = slice(reach[addend, entry, 1], None) if side else slice(reach[addend, entry, 0])
            out[rows[addend, entry], bins] += levels[addend, entry, side] * self._units[bins]
            reach[addend, entry, side] = side * len(self._units)
        return reach

    def _jacobian(self, bands: list[Band], out: Array) -> tuple[Array, Array]:
        """Fill in the first derivatives, and return the bins between which each is not zero."""
        first, end = np.full(self._size, len(self._units)), np.zeros(self._size, dtype=int)
        for band in (band for band in bands if self._size and not band.pairs.pairs):
            reach = self._spread(out, band, band.parameters, slice(band.parameters.shape[1]))
            np.minimum.at(first, band.parameters, reach[..., 0])
            np.maximum.at(end, band.parameters, reach[..., 1])
        return first, end

    def stack(self, pairs: Pairs | None = None) -> Array:
        """Return the expected counts and each derivative; of the second ones, only `pairs`."""
        size, wanted = self._size, (pairs or self.pairs).pairs
        rows = np.full((size, size), -1)
        for number, pair in enumerate(wanted):
            rows[pair] = size + number
        found = np.zeros((len(self._bands), size + len(wanted) + 1, len(self._units)))
        for bands, out in zip(self._bands, found, strict=True):
            self._jacobian(bands, out)
            for band in bands:
                if band.pairs.pairs:
                    places = band.places()
                    self._spread(
                        out,
                        band,
                        rows[places[..., 0], places[..., 1]],
                        slice(band.parameters.shape[1], None),
                    )
        return np.concatenate(
            [self.arrays, self._forward(found[:, :-1].swapaxes(0, 1))] if size else [self.arrays]
        )

    def chain(self, size: int, slope: Array, curvature: Array) -> tuple[Array, Array]:
        """Return the gradient and Hessian of a sum over bins with this slope and curvature."""
        gradient, hessian = np.zeros((len(slope), size)), np.zeros((len(slope), size, size))
        curvature = np.broadcast_to(curvature, slope.shape)
        for fit, bands in enumerate(self._bands):
            jacobian = np.zeros((size, len(self._units)))
            first, end = self._jacobian(bands, jacobian)
            if self._maps:
                jacobian, first, end = self._forward(jacobian), 0 * first, end + slope.shape[1]
            for start in range(0, slope.shape[1], _TILE):
                rows, bins = (
                    ((first < start + _TILE) & (end > start)).nonzero()[0],
                    slice(start, start + _TILE),
                )
                own = jacobian[rows, bins]
                gradient[fit, rows] += own @ slope[fit, bins]
                hessian[fit, rows[:, None], rows] += (own * curvature[fit, bins]) @ own.T
            pull = functools.reduce(lambda own, maps: maps[1](own), self._maps[::-1], slope[fit])
            hessian[fit] += self._bending(bands, pull)
        return gradient.T, hessian.transpose(1, 2, 0)

    def _bending(self, bands: list[Band], slope: Array) -> Array:
        """Return the sum over bins of the second derivatives times the slope."""
        upper, below = (
            np.zeros((self._size, self._size)),
            np.r_[0.0, np.cumsum(slope * self._units)],
        )
        for band in bands:
            if band.pairs.pairs:
                starts, width, places = band.starts, band.basis.shape[2], band.places()
                outside = np.column_stack([below[starts], below[-1] - below[starts + width]])
                inside = slope[starts[:, None] + np.arange(width)]
                sums = band.basis @ inside[:, :, None] + band.levels @ outside[:, :, None]
                second = band.coefficients[:, band.parameters.shape[1] :] @ sums
                np.add.at(upper, (places[..., 0], places[..., 1]), second[..., 0])
        return upper + np.triu(upper, 1).T
