"""What the models' ``guess`` methods share."""

from typing import Any

import numpy as np

from poissonfit.common import Array, InputError, real_array
from poissonfit.data.checks import shown_edges
from poissonfit.data.kinds import as_data


def points_of(data: Any, x: Any) -> tuple[Array, Array]:
    """Return sorted positions, and what the model should be there: counts, or their density."""
    measured = as_data(data)
    heights = measured.counts if measured.exposure is None else measured.counts / measured.exposure
    if measured.axes is not None:
        edges = shown_edges(measured.axes[-1])
        x, heights = (edges[:-1] + edges[1:]) / 2, heights / np.abs(np.diff(edges))
    if x is None or np.shape(x) != heights.shape or heights.ndim != 1 or heights.size < 3:
        raise InputError(
            "x: a guess needs three or more bins in one dimension. Pass x=, or a histogram "
            "with edges."
        )
    positions = measured.in_use(real_array(x, "x"))
    order = np.argsort(positions)
    return positions[order], measured.in_use(heights)[order]


def best_shape(shapes: Array, heights: Array) -> tuple[int, float]:
    """Return the row of `shapes` that best fits on a flat background, and its amplitude."""
    centred = shapes - shapes.mean(axis=1, keepdims=True)
    overlap, norm = centred @ heights, np.maximum((centred**2).sum(axis=1), 1e-300)
    best = int(np.argmax(overlap / np.sqrt(norm)))
    return best, max(float(overlap[best] / norm[best]), 0.0)
