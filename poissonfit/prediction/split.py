"""Integrate over bins that are cut wherever the model has a fixed break."""

import dataclasses
import math

import numpy as np
import scipy.sparse

from poissonfit.common import Array
from poissonfit.prediction.breaks import fixed_breaks
from poissonfit.prediction.curve import Curve
from poissonfit.prediction.instrument import Folded
from poissonfit.prediction.integration import integrated
from poissonfit.prediction.prediction import Prediction
from poissonfit.prediction.sampling import Bins

_MOST_ADDED = 200_000  # cells


def integrated_between_breaks(curve: Curve, bins: Bins, start: Array) -> Prediction:
    """Return the integrals over the bins, as sums over cells in which the model is smooth."""
    whole = integrated(curve, bins, start)  # which refuses what cannot be integrated
    if bins.axes is None or (breaks := fixed_breaks(curve, bins, start[:, 0])) is None:
        return whole
    axes, is_complete = tuple(map(np.union1d, bins.axes, breaks.cuts)), breaks.is_complete
    if math.prod(len(axis) - 1 for axis in axes) > math.prod(bins.shape) + _MOST_ADDED:
        axes, is_complete = bins.axes, False
    index = [np.searchsorted(a, b[:-1], "right") - 1 for a, b in zip(bins.axes, axes, strict=True)]
    owners = np.ravel_multi_index(np.ix_(*index), bins.shape)
    used = np.flatnonzero(np.isin(owners, bins.numbers))
    if len(used) == bins.count and is_complete:
        return whole
    given = {
        name: value.ravel()[owners] if np.shape(value) == bins.shape else value
        for name, value in curve.given.items()
    }
    cells = Bins(np.shape(owners), axes, used)
    entries = np.ones(len(used)), (owners.ravel()[used], np.arange(len(used)))
    cells.sums = scipy.sparse.csr_array(entries, shape=(math.prod(bins.shape), len(used)))
    cells.are_folded = bins.are_folded
    inner = integrated(dataclasses.replace(curve, given=given), cells, start)
    split = _Split(inner, bins, cells.sums)
    split.curve, split.is_complete = curve, is_complete
    return split


class _Split(Folded):
    """Adds up the cells of each bin."""

    is_complete: bool

    def refine(self, values: Array) -> tuple[Array, Prediction | None]:
        if not self.is_complete:  # and no finer rule would make it so
            return np.ones(values.shape[1], dtype=bool), None
        inaccurate, finer = super().refine(values)
        if finer is not None:
            finer.curve = self.curve
        return inaccurate, finer
