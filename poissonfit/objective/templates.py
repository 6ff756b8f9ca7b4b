"""Counts whose expectation has a statistical error of its own, from finite templates.

Dembinski and Abdelmotteleb, Eur. Phys. J. C 82, 1043 (2022): each bin's expectation y, of variance
v, is scaled by a factor that is constrained like a Poisson count of y² / v, and profiled. This
is ``iminuit.cost.template_chi2_da``, rewritten in a = v / y² because that function loses all its
digits as v goes to zero and has no derivatives.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from poissonfit.common import Array, InputError
from poissonfit.data.base import Data, Draw
from poissonfit.objective.counts import CountTerm
from poissonfit.objective.term import Expansion, Rows
from poissonfit.prediction.prediction import Prediction
from poissonfit.statistics.criterion import Criterion
from poissonfit.statistics.poisson import POISSON, inverse_variance, safe_inverse
from poissonfit.tracing.derivatives import Derivatives


def _remainder(z: Array) -> tuple[Array, Array]:
    """Return h = (z - ln(1 + z)) / z² and its derivative."""
    small = np.abs(z) < 1e-3
    safe = np.where(small, 1.0, z)
    h = (safe - np.log1p(safe)) / safe**2
    return np.where(small, 1 / 2 - z / 3 + z * z / 4, h), np.where(
        small, z / 2 - 1 / 3, (1 / (1 + safe) - 2 * h) / safe
    )


class _Bins:
    """The quantities of each bin, in effective counts."""

    def __init__(self, observed: Sequence[Array], expected: Array, variance: Array) -> None:
        self.scale: Any = observed[1] if len(observed) > 1 else 1.0
        self.counts, self.mean = observed[0] * self.scale, expected * self.scale
        self.per_mean = np.where(expected > 0, 1 / expected, 0.0)
        self.a = variance * self.per_mean**2
        self.damping = 1 / (1 + self.a * self.mean)
        self.excess = (self.counts - self.mean) * self.damping
        self.h, self.h_slope = _remainder(self.a * self.excess)
        factor = (1 + self.a * self.counts) * self.damping
        self.cost = (
            POISSON.value(self.counts, factor * self.mean) + 2 * self.a * self.excess**2 * self.h
        )


class TemplateTerm(CountTerm):
    """A Poisson term with `variance`, the prediction of the expectation's own variance."""

    is_plain = False

    def __init__(
        self, data: Data, statistic: Criterion, prediction: Prediction, variance: Prediction
    ) -> None:
        super().__init__(data, statistic, prediction)
        self.variance = variance

    def costs_at(self, values: Array, expected: Array, rows: Rows) -> Array:
        costs = _Bins(self.observed_in(rows), expected, self.variance.expected(values)).cost
        return np.where(self.bin_costs(expected, rows) < np.inf, costs, np.inf)

    def residuals_at(self, values: Array, expected: Array) -> Array:
        bins = _Bins(self.observed, expected, self.variance.expected(values))
        return np.asarray(np.copysign(np.sqrt(np.maximum(bins.cost, 0.0)), bins.excess))

    def host_gradient(self, vector: Array) -> Array:
        found = self.expand(vector[:, None], np.zeros(1, dtype=int), np.zeros(1, dtype=bool))
        return found.gradient[:, 0] if found.cost[0] < np.inf else super().host_gradient(vector)

    def expand_block(self, values: Array, rows: Rows, exact: bool) -> Expansion:
        if self.statistic != self.data.likelihood:  # a solver's stand-in
            return super().expand_block(values, rows, exact)
        size = len(values)
        (model, pairs), (variance, variance_pairs) = (
            p.expand(values, 1 + exact) for p in (self.prediction, self.variance)
        )
        b = _Bins(self.observed_in(rows), model[0], variance[0])
        cost = np.where((model[0] < 0).any(axis=1), np.inf, b.cost.sum(axis=1))
        by_mean = b.scale * POISSON.slope(b.counts, b.mean) * b.damping
        by_a = -2 * b.excess**2 * b.h
        if exact:
            inverse = safe_inverse(b.counts, b.mean)
            mean_mean = (
                2 * b.damping * (b.counts * inverse**2 - b.a * b.damping * (1 - b.counts * inverse))
            )
            curvature = b.scale**2 * mean_mean - 2 * b.a * by_a * b.per_mean**2
        else:
            curvature = 2 * b.scale**2 * inverse_variance(b.counts, b.mean) * b.damping
        gradient, hessian = Derivatives(model, pairs).chain(
            size, by_mean - 2 * b.a * by_a * b.per_mean, curvature
        )
        extra = Derivatives(variance, variance_pairs).chain(size, by_a * b.per_mean**2, 0 * by_a)
        hessian = hessian + extra[1]
        if exact:
            model_slope = model[1 : 1 + size]
            a_slope = variance[1 : 1 + size] * b.per_mean**2 - 2 * b.a * b.per_mean * model_slope
            mixed = 2 * b.scale * b.excess * b.damping - 2 * by_a * b.per_mean
            a_a = 2 * b.excess**2 * b.damping * (2 * b.mean * b.h - b.excess * b.h_slope)
            half = np.einsum("jfb,kfb->jkf", mixed * model_slope + a_a / 2 * a_slope, a_slope)
            hessian += half + half.transpose(1, 0, 2)
        return Expansion(cost, gradient + extra[0], hessian)

    def simulator(self, truth: Array, fixed_total: bool) -> Draw:
        """Vary each bin's mean by the templates' error, in place of drawing new templates."""
        if fixed_total:
            raise InputError("fixed_total: finite templates make the total uncertain. Remove it.")
        super().simulator(truth, fixed_total)  # for its checks
        expected = self.prediction.expected(truth)[0]
        b = _Bins([a[0] for a in self.observed], expected, self.variance.expected(truth)[0])
        a = np.maximum(b.a, 1e-12)
        return lambda generator, toys: self.data.simulator(
            generator.gamma(1 / a, a * expected, (toys, len(a))), False
        )(generator, toys)
