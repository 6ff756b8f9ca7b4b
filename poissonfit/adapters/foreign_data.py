"""Other data for one of iminuit's costs: the expected ones, and toys."""

from __future__ import annotations

import copy
from typing import Any

import numpy as np

from poissonfit.common import Array, InputError
from poissonfit.data.base import Draw
from poissonfit.data.binned import poisson_draws
from poissonfit.data.weights import own_scales


class ForeignData:
    """An iminuit cost as an OpaqueCost. Only the exact classes are known; a subclass may differ."""

    def __init__(self, cost: Any) -> None:
        import iminuit.cost as known

        self.cost, kind = cost, type(cost)
        self._is_squares = kind is known.LeastSquares and cost.loss == "linear"
        self._is_binned = kind in (known.ExtendedBinnedNLL, known.BinnedNLL, known.Template)
        self._is_weighted = self._is_binned and cost.data.ndim > (
            len(cost.xe) if isinstance(cost.xe, tuple) else 1
        )
        self._is_constant = kind is known.Constant
        self._is_poisson, self._is_multinomial = (
            kind is known.ExtendedBinnedNLL,
            kind is known.BinnedNLL,
        )

    def __call__(self, vector: Array) -> float:
        return float(self.cost(*vector) / self.cost.errordef)

    def expected(self, vector: Array) -> Array:
        if self._is_constant:
            return np.zeros(0)
        if not (self._is_squares or self._is_binned):
            raise self._unknown("expected data")
        found = self.cost.prediction(tuple(vector))
        found = found[0] if isinstance(found, tuple) else found  # a Template adds its errors
        return np.array(
            np.broadcast_to(found, self.cost.y.shape) if self._is_squares else found, float
        ).ravel()

    def simulator(self, vector: Array) -> Draw:
        is_counts = (self._is_poisson or self._is_multinomial) and not self._is_weighted
        if not (is_counts or self._is_squares or self._is_constant):
            raise self._unknown("toys")
        means = self.expected(vector)
        if not is_counts:
            errors = self.cost.yerror if self._is_squares else 0.0
            return lambda random, toys: [
                means + errors * random.standard_normal((toys, len(means)))
            ]
        used = np.zeros(self.cost.data.shape, dtype=bool)
        used[... if self.cost.mask is None else self.cost.mask] = True
        draw = poisson_draws(np.where(used.ravel(), means, 0.0), self._is_multinomial)
        return lambda random, toys: [draw(random, toys)]

    def with_data(self, data: Array) -> ForeignData:
        if self._is_constant:
            return self
        cost = copy.copy(self.cost)
        cost._data = np.array(cost.data, dtype=float)
        if self._is_squares:
            cost.y = data
        elif self._is_weighted:
            sums, squares = np.moveaxis(cost.data, -1, 0)
            new, scales = data.reshape(sums.shape), own_scales(sums[None], squares[None])[0]
            cost.data = np.stack([new, new / np.abs(scales)], axis=-1)
        else:
            cost.data = data.reshape(cost.data.shape)
        other = copy.copy(self)
        other.cost = cost
        return other

    def _unknown(self, what: str) -> InputError:
        return InputError(
            f"cost: this needs {what}, which cannot be made for iminuit's "
            f"{type(self.cost).__name__}. Write that part with pf.make_cost (for events, with "
            "pf.Events), or as a NormalConstraint or plain LeastSquares."
        )
