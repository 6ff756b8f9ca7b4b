"""Bins as sums of cells that are easier to predict: ascending, finite, and smooth inside."""

from __future__ import annotations

import copy
import dataclasses
import math
from collections.abc import Callable
from typing import TypeAlias, cast

import numpy as np
import scipy.sparse

from poissonfit.common import Array, InputError, some
from poissonfit.prediction.breaks import fixed_breaks
from poissonfit.prediction.curve import Curve
from poissonfit.prediction.instrument import Folded
from poissonfit.prediction.integration import integrated
from poissonfit.prediction.prediction import Prediction
from poissonfit.prediction.sampling import Bins

Predictor: TypeAlias = Callable[[Curve, Bins, Array], Prediction]

_MOST_ADDED = 200_000  # cells
_LEFT_OUT = 1e-7  # of an infinite bin, that its outermost cell may hold
_FIRST_REACH, _FARTHEST = 2.0, 1e25  # in lengths of the finite part of the axis
_FURTHER = 8.0


class Summed(Folded):
    """Adds up the cells between ascending `axes`, which `predict` gives, into the bins."""

    is_complete = True

    def __init__(
        self, curve: Curve, bins: Bins, start: Array, axes: list[Array], predict: Predictor
    ) -> None:
        assert bins.axes is not None
        owners = np.ravel_multi_index(np.ix_(*map(_owners, bins.axes, axes)), bins.shape)
        used = np.flatnonzero(np.isin(owners, bins.numbers))
        entries = np.ones(len(used)), (owners.flat[used], np.arange(len(used)))
        sums = scipy.sparse.csr_array(entries, shape=(math.prod(bins.shape), len(used)))
        self.cells = cells = Bins(np.shape(owners), tuple(axes), used)
        cells.are_folded, cells.total, cells.events = bins.are_folded, bins.total, bins.events
        cells.sums = sums if bins.sums is None else bins.sums @ sums[bins.numbers]
        given = {
            name: value.ravel()[owners] if np.shape(value) == bins.shape else value
            for name, value in curve.given.items()
        }
        super().__init__(predict(dataclasses.replace(curve, given=given), cells, start), bins, sums)
        self.curve = curve

    def refine(self, values: Array) -> tuple[Array, Prediction | None]:
        if not self.is_complete:  # and no finer rule would make it so
            return np.ones(values.shape[1], dtype=bool), None
        inaccurate, finer = super().refine(values)
        if finer is not None:
            finer.curve = self.curve
        return inaccurate, finer

    def unresolved(self, values: Array) -> Array | None:
        lost = self.inner.unresolved(values)
        return None if lost is None else self.fold(1.0 * ~lost) == 0


def _owners(edges: Array, cuts: Array) -> Array:
    if edges[0] > edges[-1]:
        return len(edges) - 2 - _owners(edges[::-1], cuts)
    return np.asarray(np.searchsorted(edges, cuts[:-1], "right") - 1)


def integrated_between_breaks(curve: Curve, bins: Bins, start: Array) -> Prediction:
    """Return the integrals over the bins, cut wherever the model has a fixed break."""
    whole = integrated(curve, bins, start)  # which refuses what cannot be integrated
    if bins.axes is None or (breaks := fixed_breaks(curve, bins, start[:, 0])) is None:
        return whole
    axes, is_complete = list(map(np.union1d, bins.axes, breaks.cuts)), breaks.is_complete
    if math.prod(len(axis) - 1 for axis in axes) > math.prod(bins.shape) + _MOST_ADDED:
        axes, is_complete = list(bins.axes), False
    summed = Summed(curve, bins, start, axes, integrated)
    summed.is_complete = is_complete
    return whole if is_complete and summed.cells.count == bins.count else summed


class Unbounded(Summed):
    """Bins with an infinite edge. `refine` adds cells until the outermost hold next to nothing.

    Each cell is twice as wide as the last, unless they `are_even`, as for sums of whole numbers.
    """

    diverges: Array | None = None  # the bins in which `refine` has given up

    def __init__(
        self,
        curve: Curve,
        bins: Bins,
        start: Array,
        predict: Predictor,
        are_even: bool,
        reach: float = _FIRST_REACH,
    ) -> None:
        assert bins.axes is not None
        self._again, self._reach = (curve, bins, start, predict, are_even), reach
        axes = [_finite(np.sort(axis), reach, are_even) for axis in bins.axes]
        super().__init__(curve, bins, start, axes, predict)
        self._is_outermost = np.zeros(self.cells.count, dtype=bool)
        for axis, lower, upper, own in zip(bins.axes, *self.cells.corners, axes, strict=True):
            self._is_outermost |= (lower == own[0]) & (axis.min() == -np.inf)
            self._is_outermost |= (upper == own[-1]) & (axis.max() == np.inf)

    def refine(self, values: Array) -> tuple[Array, Prediction | None]:
        sizes = np.abs(self.inner.expected(values))
        whole, outermost = self.fold(sizes), self.fold(sizes * self._is_outermost)
        left = (
            outermost > _LEFT_OUT * whole + _LEFT_OUT**2 * np.fmax.reduce(whole, 1)[:, None]
        ).any(1)
        if not some(left):
            return super().refine(values)
        curve, bins, _, predict, are_even = self._again
        cells = self.cells.count * (_FURTHER if are_even else 1)
        if self._reach < _FARTHEST and cells < bins.count + _MOST_ADDED:
            reach = self._reach * (_FURTHER if are_even else max(_FURTHER, self._reach**0.5))
            return left, Unbounded(curve, bins, values[:, :1], predict, are_even, reach)
        self.diverges = np.logical_or.reduce(outermost > whole / 10)
        return left, None


def unbounded(
    curve: Curve, bins: Bins, start: Array, predict: Predictor, are_even: bool
) -> Prediction:
    """Return infinite bins that are accurate at `start`, where they must have a finite total."""
    found = Unbounded(curve, bins, start, predict, are_even)
    while (finer := found.refine(start)[1]) is not None:
        found = cast(Unbounded, finer)
    if found.diverges is None or not some(found.diverges):
        return found
    if not bins.are_only_shown:
        raise InputError(
            "edges: the model has no finite total in a bin that reaches to infinity, as with a "
            "flat background. Mask that bin, or give it a finite edge."
        )
    bins = copy.copy(bins)
    bins.exposure = bins.exposed(np.where(found.diverges, np.nan, 1.0))
    return unbounded(curve, bins, start, predict, are_even)


def _finite(axis: Array, reach: float, are_even: bool) -> Array:
    """Return ascending edges with each infinite bin cut up, as far as `reach`."""
    inner = axis[np.isfinite(axis)]
    known = inner if len(inner) > 1 else inner + np.array([0.0, max(abs(inner[0]), 1.0)])
    length, tails = reach * (known[-1] - known[0]), []
    for end, width in ((axis[0], known[1] - known[0]), (axis[-1], known[-1] - known[-2])):
        count = length / width * np.isinf(end)
        doubled = 2.0 ** np.arange(math.ceil(math.log2(count + 1)) + (count > 0))
        tails.append(width * (np.arange(1, math.ceil(count) + 1) if are_even else doubled))
    return np.concatenate([inner[0] - tails[0][::-1], inner, inner[-1] + tails[1]])
