"""Q with correlated systematic errors: Dembinski, Schmelling and Waldi (2019), Eq. 2 and 17."""

from __future__ import annotations

import numpy as np
from scipy.linalg import solve_triangular

from poissonfit.common import Array
from poissonfit.data.systematics import checked_covariance
from poissonfit.objective.counts import CountTerm
from poissonfit.objective.term import Expansion, Rows
from poissonfit.tracing.derivatives import Derivatives


class CorrelatedTerm(CountTerm):
    """(n - y)ᵀ C⁻¹ (n - y), with C frozen."""

    is_plain = False
    _whiten: Array

    @classmethod
    def frozen(cls, term: CountTerm, expected: Array, variance: Array) -> CorrelatedTerm:
        """Freeze C at the statistical `variance` plus the systematics for these expected counts."""
        data, covariance = term.data, term.data.systematics
        used = slice(None) if data.used is None else data.used
        if callable(covariance):
            everywhere = np.zeros(data.counts.shape)
            everywhere.flat[used] = expected
            covariance = checked_covariance(covariance(everywhere), data.counts.size)
        total = covariance[used][:, used]
        total = total + np.diag(
            variance + 2e-8 * np.abs(total).max() * (variance < 2e-8 * np.abs(total).max())
        )
        frozen = cls.__new__(cls)
        vars(frozen).update(vars(term))
        frozen._whiten = solve_triangular(np.linalg.cholesky(total), np.eye(len(total)), lower=True)
        return frozen

    def residuals_at(self, values: Array, expected: Array) -> Array:
        return np.asarray((self.observed[0] - expected) @ self._whiten.T)

    def costs_at(self, values: Array, expected: Array, rows: Rows) -> Array:
        return np.where(self.outside(expected), np.inf, self.residuals_at(values, expected) ** 2)

    def expand_block(self, values: Array, rows: Rows, exact: bool) -> Expansion:
        stack, pairs = self.prediction.expand(values, 1 + exact)
        residuals = self.residuals_at(values, stack[0])
        chained = Derivatives(stack @ self._whiten.T, pairs).chain(
            len(values), -2 * residuals, 0 * residuals + 2
        )
        return Expansion(self.costs_at(values, stack[0], rows).sum(axis=1), *chained)
