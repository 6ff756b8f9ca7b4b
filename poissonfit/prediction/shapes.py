"""A shape, scaled to the total that was measured."""

from __future__ import annotations

import numpy as np

from poissonfit.common import Array
from poissonfit.prediction.instrument import Downstream
from poissonfit.prediction.prediction import Prediction
from poissonfit.prediction.sampling import Bins
from poissonfit.tracing.derivatives import Derivatives, Pairs


class Normalised(Downstream):
    """Makes the sum of `weights` times the expected counts equal `totals`.

    Both have one row, or a row for each fit.
    """

    is_linear = False

    def __init__(self, inner: Prediction, weights: Array, totals: Array) -> None:
        super().__init__(inner, Bins(weights.shape[1:]))
        self._weights, self._totals = weights, totals

    def call(self, vector: Array) -> Array:
        shape = self.inner.call(vector)
        return np.asarray(shape * self._totals[0] / np.abs(self._summed(shape[None])[0]))

    def unresolved(self, values: Array) -> Array | None:
        return self.inner.unresolved(values)

    def _summed(self, per_bin: Array) -> Array:
        weighted = np.where(self._weights > 0, per_bin * self._weights, 0.0)
        return np.asarray(weighted.sum(-1, keepdims=True))

    def sums(self, values: Array, order: int) -> Derivatives:
        """Return the shape's own total, as one bin."""
        stack, pairs = self.inner.expand(values, order)
        return Derivatives(self._summed(stack), pairs)

    def derivatives(self, values: Array, order: int) -> Derivatives:
        stack, own = self.inner.expand(values, order)
        size = len(values) * bool(order)
        sums = self._summed(stack)
        stack, relative = stack * (self._totals / np.abs(sums[0])), sums / sums[0]
        stack[1:] -= relative[1:] * stack[0]
        if order < 2:
            return Derivatives(stack)
        rows, columns = np.triu_indices(size)
        pairs = list(zip(rows.tolist(), columns.tolist(), strict=True))
        second = -relative[1 + rows] * stack[1 + columns] - relative[1 + columns] * stack[1 + rows]
        places = {pair: place for place, pair in enumerate(pairs)}
        second[[places[pair] for pair in own.pairs]] += stack[1 + size :]
        return Derivatives(np.concatenate([stack[: 1 + size], second]), Pairs(pairs))
