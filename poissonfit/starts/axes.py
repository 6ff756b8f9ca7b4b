"""The coordinates along which a model has its features."""

from typing import Any, NamedTuple

import numpy as np

from poissonfit.common import Array
from poissonfit.data.base import Data
from poissonfit.data.checks import shown_edges
from poissonfit.prediction.curve import Curve

_BINS_OF_EVENTS = {1: 200, 2: 24, 3: 8}


class Axis(NamedTuple):
    """One coordinate: a variable, or a `row` of it. `x` is its value in each fitted bin, if any."""

    name: str
    row: int | None
    points: Array  # its distinct values, in order
    x: Array | None

    @property
    def span(self) -> float:
        return float(self.points[-1] - self.points[0])

    @property
    def step(self) -> float:
        return float(np.diff(self.points).min().clip(1e-4 * self.span / len(self.points)))


def in_bins(data: Data) -> Data:
    """Return data in bins, which for events are fine enough to find a start in."""
    return data if data.events is None else data.drawn_in(_BINS_OF_EVENTS[len(data.events)]).drawn()


def axes_of(curve: Curve, data: Data) -> list[Axis]:
    shape = data.counts.shape if data.response is None else (data.model_bins,)
    found: list[tuple[str, int | None, Any]] = []
    if data.axes is not None:
        edges = map(shown_edges, data.axes)
        centres = np.meshgrid(*((own[1:] + own[:-1]) / 2 for own in edges), indexing="ij")
        is_stacked = len(curve.axis_names) < len(centres)
        for k, x in enumerate(centres):
            found.append((curve.axis_names[0 if is_stacked else k], k if is_stacked else None, x))
    for name, value in () if found else curve.given.items():
        if isinstance(value, np.ndarray) and value.dtype.kind == "f" and value.size > 1:
            if value.shape[1:] == shape:
                found += [(name, row, x) for row, x in enumerate(value)]
            elif value.ndim <= len(shape) and all(
                n in (1, m) for n, m in zip(value.shape[::-1], shape[::-1], strict=False)
            ):
                found.append((name, None, np.broadcast_to(value, shape)))
    axes = []
    for name, row, x in found:
        in_use = data.in_use(x) if data.response is None else None
        points = np.unique(x if in_use is None else in_use)
        if len(points := points[np.isfinite(points)]) > 1:
            axes.append(Axis(name, row, points, in_use))
    return axes
