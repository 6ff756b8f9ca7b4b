"""The density at each event, followed by its integral over each cell of the range."""

from __future__ import annotations

import numpy as np

from poissonfit.common import Array
from poissonfit.prediction.prediction import Prediction
from poissonfit.prediction.sampled import Sampled
from poissonfit.tracing.derivatives import Derivatives, Pairs


class EventsAndCells(Prediction):
    """Two predictions side by side. `events` is None if there are no events."""

    def __init__(self, events: Prediction | None, cells: Prediction) -> None:
        self._events, self._cells = events, cells
        self._parts = [cells] if events is None else [events, cells]
        super().__init__(cells.curve, sum(part.points for part in self._parts))
        self.trace = cells.trace and self._parts[0].trace

    def samples(self) -> list[Sampled]:
        return [sample for part in self._parts for sample in part.samples()]

    def call(self, vector: Array) -> Array:
        return np.concatenate([part.call(vector) for part in self._parts])

    def derivatives(self, values: Array, order: int) -> Derivatives:
        first = 1 + len(values) * bool(order)
        expanded = [part.expand(values, order) for part in self._parts]
        pairs = sorted({pair for _, own in expanded for pair in own.pairs})
        arrays, begin = (
            np.zeros((first + len(pairs), values.shape[1], sum(s.shape[2] for s, _ in expanded))),
            0,
        )
        for stack, own in expanded:
            entries = [*range(first), *(first + pairs.index(pair) for pair in own.pairs)]
            arrays[entries, :, begin : begin + stack.shape[2]] = stack
            begin += stack.shape[2]
        return Derivatives(arrays, Pairs(pairs))

    def refine(self, values: Array) -> tuple[Array, Prediction | None]:
        inaccurate, finer = self._cells.refine(values)
        return inaccurate, finer and EventsAndCells(self._events, finer)
