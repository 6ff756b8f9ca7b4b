"""The density at each event, followed by its integral over each cell of the range."""

from __future__ import annotations

import numpy as np

from poissonfit.common import Array
from poissonfit.prediction.prediction import Predict, Prediction
from poissonfit.prediction.sampled import Sampled
from poissonfit.prediction.streamed import side_by_side
from poissonfit.tracing.derivatives import Derivatives


class EventsAndCells(Prediction):
    """Two predictions side by side. `events` is None if there are no events."""

    def __init__(self, events: Prediction | None, cells: Prediction, cell_count: int) -> None:
        self._events, self._cells, self._cell_count = events, cells, cell_count
        self._parts = [cells] if events is None else [events, cells]
        super().__init__(cells.curve, sum(part.points for part in self._parts))
        self.trace = cells.trace and self._parts[0].trace

    @property
    def may_be_rough(self) -> bool:
        return self._parts[0].may_be_rough or self._cells.may_be_rough

    def samples(self) -> list[Sampled]:
        return [sample for part in self._parts for sample in part.samples()]

    def call(self, vector: Array) -> Array:
        return np.concatenate([part.call(vector) for part in self._parts])

    @property
    def tiles(self) -> list[tuple[slice, Predict]]:
        if self._events is None or not (tiles := self._events.tiles):
            return []
        cells = slice(tiles[-1][0].stop, tiles[-1][0].stop + self._cell_count)
        return [*tiles, (cells, self._cells.derivatives)]

    @property
    def excerpt(self) -> tuple[slice, Prediction] | None:
        return None if self._events is None else self._events.excerpt

    def derivatives(self, values: Array, order: int) -> Derivatives:
        return side_by_side(self._parts, values, order)

    def refine(self, values: Array) -> tuple[Array, Prediction | None]:
        inaccurate, finer = self._cells.refine(values)
        return inaccurate, finer and EventsAndCells(self._events, finer, self._cell_count)
