"""Predictions at more points than memory should hold at once."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable, Iterator

import numpy as np

from poissonfit.common import Array
from poissonfit.prediction.prediction import Predict, Prediction
from poissonfit.prediction.sampled import Sampled
from poissonfit.prediction.steps import ModelDifferences
from poissonfit.tracing.banded import Banded
from poissonfit.tracing.derivatives import Derivatives, Pairs

MOST_AT_ONCE = 1_000_000  # points; each takes some hundred bytes with its derivatives
_IN_A_PIECE = 2**15


class Streamed(Prediction):
    """Makes a prediction for some bins at a time, and keeps none. The model must be pointwise.

    `piece` takes a slice of the `count` bins, and whether to trace: None for finding that out,
    with all checks. Those are made on bins from all over the range.
    """

    def __init__(
        self, piece: Callable[[slice, bool | None], Sampled], count: int, each: int
    ) -> None:
        width = max(1, _IN_A_PIECE // each)
        self._some = slice(0, count, (count // width) | 1)
        self._piece, self._sample = piece, piece(self._some, None)
        super().__init__(self._sample.curve, count * each)
        self.trace = self._sample.trace
        self._ranges = [slice(first, min(first + width, count)) for first in range(0, count, width)]

    def samples(self) -> list[Sampled]:
        return [self._sample]

    @property
    def excerpt(self) -> tuple[slice, Prediction]:
        return self._some, self._sample

    def pieces(self) -> Iterator[Sampled]:
        return (self._piece(bins, self.trace is not None) for bins in self._ranges)

    @property
    def tiles(self) -> list[tuple[slice, Predict]]:
        return [(bins, functools.partial(self._on_tile, bins)) for bins in self._ranges]

    def _on_tile(self, bins: slice, values: Array, order: int) -> Derivatives | Banded:
        piece = self._piece(bins, self.trace is not None)
        if piece.trace is not None or not order:
            return piece.derivatives(values, order)
        bounds = self.curve.table.bounds(self.curve.names)
        return ModelDifferences(piece.call_each, *bounds).expand(values, order)

    def call(self, vector: Array) -> Array:
        expected = np.empty(self._ranges[-1].stop)
        for bins in self._ranges:
            expected[bins] = self._piece(bins, False).call(vector)
        return expected

    def derivatives(self, values: Array, order: int) -> Derivatives:
        return side_by_side(self.pieces(), values, order)


def side_by_side(parts: Iterable[Prediction], values: Array, order: int) -> Derivatives:
    """Return the derivatives of predictions whose bins follow each other."""
    first = 1 + len(values) * bool(order)
    expanded = [part.expand(values, order) for part in parts]
    pairs = sorted({pair for _, own in expanded for pair in own.pairs})
    bins = sum(stack.shape[2] for stack, _ in expanded)
    arrays, begin = np.zeros((first + len(pairs), values.shape[1], bins)), 0
    for stack, own in expanded:
        entries = [*range(first), *(first + pairs.index(pair) for pair in own.pairs)]
        arrays[entries, :, begin : begin + stack.shape[2]] = stack
        begin += stack.shape[2]
    return Derivatives(arrays, Pairs(pairs))
