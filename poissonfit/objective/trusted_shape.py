"""A shape that is trusted to be normalised, as in iminuit's BinnedNLL.

If it is not, that cost also says that no event fell outside the bins, which adds -2 N ln(total).
"""

from typing import cast

import numpy as np

from poissonfit.common import Array
from poissonfit.objective.counts import WALL, CountTerm
from poissonfit.objective.term import FIRST_ROW, Expansion, Rows
from poissonfit.prediction.shapes import Normalised


class TrustedShapeTerm(CountTerm):
    is_plain = is_sum_of_squares = False

    def total(self, values: Array) -> Array:
        """Return the shape's own total for each fit, as a column."""
        return np.asarray(cast(Normalised, self.prediction).sums(values, 0).arrays[0])

    def costs_at(self, values: Array, expected: Array, rows: Rows) -> Array:
        added = -2 * self.observed_in(rows)[0] * np.log(self.total(values))
        return np.asarray(self.bin_costs(expected, rows) + np.nan_to_num(added, nan=np.inf))

    def host_gradient(self, vector: Array) -> Array:
        found = self.expand(vector[:, None], FIRST_ROW, FIRST_ROW > 0)
        return found.gradient[:, 0] if found.cost[0] < WALL else super().host_gradient(vector)

    def expand_block(self, values: Array, rows: Rows, exact: bool) -> Expansion:
        found = super().expand_block(values, rows, exact)
        if self.statistic != self.data.likelihood:  # a solver's stand-in
            return found
        sums = cast(Normalised, self.prediction).sums(values, 1 + exact)
        total, twice = sums.arrays[0], 2 * self.observed_in(rows)[0].sum(axis=1, keepdims=True)
        # What the total tells is as much as an empty bin of the rest would.
        curvature = (
            twice / total**2 if exact else twice / np.maximum(total * (1 - total), 2 / twice)
        )
        gradient, hessian = sums.chain(len(values), -twice / total, curvature)
        cost = found.cost - (twice * np.log(total))[:, 0]
        return Expansion(cost, found.gradient + gradient, found.hessian + hessian)
