"""The cost of one data set."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Self

import numpy as np

from poissonfit import work
from poissonfit.common import Array, InputError, every, some
from poissonfit.data.base import Data, Draw
from poissonfit.objective.fine_bins import fine_axes
from poissonfit.objective.fused import for_one_row, per_bin_terms
from poissonfit.objective.ranges import axes_that_hold
from poissonfit.objective.term import (
    FIRST_ROW,
    ExpandOne,
    Expansion,
    OneExpansion,
    Rows,
    Term,
    one_fit_of,
)
from poissonfit.prediction.choose import predict, refined, verified
from poissonfit.prediction.prediction import BLOCK, Predict, Prediction
from poissonfit.prediction.rows import ForRows, RowInputs
from poissonfit.prediction.shapes import Normalised
from poissonfit.statistics.criterion import Criterion
from poissonfit.tracing.derivatives import Derivatives

# For MIGRAD and lmfit, an invalid bin costs at least this, and a valid one at most this.
WALL = 1e20


class CountTerm(Term):
    """A statistic summed over bins. Each array in `observed` has one row, or a row for each fit.

    Where rows have `inputs` or totals of their own, expected counts must come from `predicted`.
    """

    inputs: RowInputs | None = None
    is_plain = True  # the cost is the statistic of the expected counts, and nothing else
    is_parabola = is_compiled = False

    def __init__(self, data: Data, statistic: Criterion, prediction: Prediction) -> None:
        self.data, self.statistic, self.prediction = data, statistic, prediction
        self.observed: Sequence[Array] = [array[None] for array in data.observed()]
        self.names = prediction.curve.names
        self.ndata = data.ndata - (self.is_shape and data.events is None)  # the total is given
        self.is_approximate = (
            data.axes is not None or data.response is not None or prediction.curve.needs_checks
        )

    @property
    def has_likelihood_scale(self) -> bool:
        return self.statistic.traits.has_likelihood_scale

    @property
    def is_sum_of_squares(self) -> bool:
        return self.statistic.is_sum_of_squares

    def as_counts(self) -> CountTerm:
        return self

    def why_no_goodness(self) -> str | None:
        return self.data.why_no_goodness()

    def simulable(self, values: Array, anywhere: bool) -> Term:
        if self.data.events is None or self.data.axes is None:
            return self
        curve, axes = self.prediction.curve, list(self.data.axes)
        if not self.data.has_range:
            axes = axes_that_hold(curve, self.data.events, axes, values)
        return self.in_bins(
            self.data.in_fine_bins(fine_axes(curve, tuple(axes), values, anywhere)), values
        )

    def in_bins(self, data: Data, values: Array) -> CountTerm:
        """Return the term of the same model for its events as they are counted in `data`."""
        return CountTerm(data, data.likelihood, predict(self.prediction.curve, data, values[:, :1]))

    def at_signal(self, truth: Array, best: Array) -> Self:
        """Return the term whose toys at `truth` have any background of the fit at `best`."""
        return self.replace(
            data=self.data.at_signal(self.expectation(truth), self.expectation(best))
        )

    @property
    def is_shape(self) -> bool:
        """Whether the model is scaled to the total of each row."""
        return type(self.prediction) is Normalised

    def predicted(self, rows: Rows) -> Prediction:
        """Return the prediction for one row, or for a row in each column of values."""
        if self.inputs is None and not self.is_shape:
            return self.prediction
        inner = (
            self.prediction.inner if isinstance(self.prediction, Normalised) else self.prediction
        )
        own = inner if self.inputs is None else ForRows(inner, self.inputs.of(rows))
        if inner is self.prediction:
            return own
        return Normalised(own, *self.data.normalisation(self.observed_in(rows)))

    def filled(self, rows: Rows) -> Array | int:
        """Return the number of bins with counts in each row, or in the only one."""
        counts = self.observed[0]
        if len(counts) == 1:
            return int(np.count_nonzero(counts > 0))
        if len(rows) < len(counts) // 2:
            return np.asarray((counts[rows] > 0).sum(axis=1))
        is_filled = (counts > 0).view(np.uint8)  # which is quickest to add up, while that suffices
        filled = np.einsum("rb->r", is_filled, dtype=np.int32 if counts.shape[1] > 255 else None)
        return np.asarray(filled.take(rows, mode="clip"), dtype=int)

    def left_out(self, rows: Rows) -> Array:
        """Return the number of bins that each row's own mask or exposure leaves out."""
        factors = self.inputs and self.inputs.of(rows).factors
        return np.asarray(0 * rows + (0 if factors is None else (factors == 0).sum(axis=1)))

    def held(self, rows: Rows) -> dict[str, Array]:
        """Return the fixed parameters and the variables that have a number for each row."""
        if self.inputs is None:
            return {}
        held = np.broadcast_to(self.inputs.of(rows).held, (len(self.inputs.held), len(rows)))
        return dict(zip(self.prediction.curve.names[len(self.names) :], held, strict=True))

    def simulator(self, truth: Array, fixed_total: bool) -> Draw:
        return self.data.simulator(self.expectation(truth), fixed_total or self.is_shape)

    def expectation(self, truth: Array) -> Array:
        """Return the expected counts, or say why no data can be made from them."""
        expected = self.prediction.expected(truth)[0]
        highest = min(self.statistic.traits.highest, 1e18)
        invalid = ~((expected >= self.statistic.traits.lowest) & (expected <= highest))
        if some(invalid):
            first = int(invalid.argmax())
            raise InputError(
                f"truth: the model expects {expected[first]:g} in {self.data.label(first)}, which "
                f"cannot be simulated. Choose values that keep it from 0 to {highest:g}."
            )
        if self.is_shape and not expected.any():
            raise InputError(
                "like: a shape takes its total from the data, and there are no counts. Pass like= "
                "a histogram with the total that you want."
            )
        return np.asarray(expected)

    def asimov(self, truth: Array) -> Term:
        channels = self.data.asimov(self.prediction.expected(truth)[0])
        return self.with_observed([channel[None] for channel in channels])

    def with_observed(self, channels: Sequence[Array]) -> Term:
        return self.replace(observed=[*channels, *self.observed[len(channels) :]])

    def for_rows(self, rows: Rows) -> Term:
        return self.replace(
            observed=self.observed_in(rows), inputs=self.inputs and self.inputs.of(rows)
        )

    def refined(self, values: Array, rows: Rows) -> tuple[Term, Array]:
        values = values if self.inputs is None else self.inputs.of(rows).extended(values)
        return self.verified(values).integrated(values, rows)

    def verified(self, values: Array) -> Self:
        """Return the term with a prediction that the user's own model bears out at `values`."""
        return self.with_prediction(verified(self.prediction, self.data, values))

    def integrated(self, values: Array, rows: Rows) -> tuple[Self, Array]:
        """Return the term with accurate integrals, and the fits for which it has none."""
        prediction, inaccurate = refined(self.prediction, values)
        if (lost := prediction.unresolved(values)) is not None:
            inaccurate = inaccurate | (lost & (self.observed_in(rows)[0] > 0)).any(axis=1)
        return self.with_prediction(prediction), inaccurate

    def with_prediction(self, prediction: Prediction) -> Self:
        return self if prediction is self.prediction else self.replace(prediction=prediction)

    def observed_in(self, rows: Rows) -> list[Array]:
        return [array if len(array) == 1 else array[rows] for array in self.observed]

    def per_bin(self, method: Callable[..., Array], expected: Array, rows: Rows) -> Array:
        """Apply one of the statistic's methods to expected counts of shape (fits, bins)."""
        counts, *extra = self.observed_in(rows)
        found = method(counts, expected, *extra)
        return (
            found if np.shape(found) == expected.shape else np.broadcast_to(found, expected.shape)
        )

    def bin_costs(self, expected: Array, rows: Rows) -> Array:
        """Return each bin's cost, with inf for an invalid expectation."""
        costs = self.per_bin(self.statistic.value, expected, rows)
        valid = ~self.outside(expected) & np.isfinite(costs)
        return np.array(costs, dtype=float) if every(valid) else np.where(valid, costs, np.inf)

    def deviances(self, values: Array, expected: Array) -> tuple[Array, Array]:
        """Return `Data.deviances` of the first row, at a column of `values`."""
        if self.data.events is not None and self.prediction.curve.total is not None:
            return np.zeros(1), np.ones(1)  # the cells hold no integrals
        if self.is_plain:
            return self.data.deviances(expected, [array[0] for array in self.observed])
        # Systematics and finite templates have widened each bin's distribution.
        return self.costs_at(values, expected[None], FIRST_ROW)[0], np.maximum(expected, 1.0)

    def pearson(self, expected: Array, rows: Rows) -> Array:
        """Return each bin's squared deviation over its variance."""
        deviation = self.data.measured(self.observed_in(rows)) - expected
        return np.asarray(-deviation * self.per_bin(self.statistic.slope, expected, rows) / 2)

    def costs_at(self, values: Array, expected: Array, rows: Rows) -> Array:
        return self.bin_costs(expected, rows)

    def residuals_at(self, values: Array, expected: Array) -> Array:
        return self.per_bin(self.statistic.residual, expected, FIRST_ROW)

    def cost(self, values: Array, rows: Rows) -> Array:
        if len(rows) * self.prediction.points <= BLOCK:
            return self._cost_block(values, rows)
        parts = self._blocks(len(rows))
        return np.concatenate([self._cost_block(values[:, part], rows[part]) for part in parts])

    def _cost_block(self, values: Array, rows: Rows) -> Array:
        prediction = self.predicted(rows)
        if not (self.is_plain and prediction.tiles):
            return np.asarray(
                np.add.reduce(self.costs_at(values, prediction.expected(values), rows), 1)
            )
        total, observed = np.zeros(len(rows)), self.observed_in(rows)
        for bins, tile in prediction.tiles:
            own = self.replace(observed=[array[:, bins] for array in observed])
            total += own.bin_costs(tile(values, 0).arrays[0], np.arange(len(rows))).sum(axis=1)
        return total

    def expand(self, values: Array, rows: Rows, exact: Array) -> Expansion:
        fits = len(rows)
        if self.prediction.trace is not None:  # or else the model's calls are charged
            work.spend(1 + fits * self.traced_work)
        if fits == 1 or (
            np.count_nonzero(exact) in (0, fits) and fits * self.prediction.points <= BLOCK
        ):
            result = self.expand_block(values, rows, bool(exact[0]))
        else:
            result = Expansion.zeros(len(values), fits)
            for kind in (False, True):
                chosen = np.flatnonzero(exact == kind)
                for block in self._blocks(len(chosen)):
                    part = chosen[block]
                    result.put(part, self.expand_block(values[:, part], rows[part], kind))
        if not every(np.isfinite(result.hessian + result.cost)):
            self._mend(result, values, rows, exact)
        return result

    def for_one_fit(self, rows: Rows) -> ExpandOne:
        """A small fit takes the general way only where its trace needs mending."""
        prediction, traits = self.predicted(rows), self.statistic.traits
        is_usual = self.is_plain and traits.is_traceable and not self.is_compiled
        if not is_usual or (program := prediction.for_one_fit()) is None:
            return one_fit_of(self.expand, rows)
        terms = for_one_row(self.statistic, self.observed_in(rows))
        charge = None if prediction.trace is None else 1 + self.traced_work
        low, high = traits.lowest, traits.highest

        def expand(vector: Array, is_exact: bool) -> OneExpansion:
            found = program(vector, 1 + is_exact)
            expected = found.arrays[0]
            cost, slope, curvature = terms(expected, is_exact)
            gradient, hessian = found.chain_one(len(vector), slope, curvature)
            is_valid = low <= expected.item(expected.argmin()) and math.isfinite(cost)
            if (
                is_valid
                and every(np.isfinite(hessian))
                and (high == math.inf or every(expected <= high))
            ):
                if charge:  # or else the model's calls are charged
                    work.spend(charge)
                return cost, gradient, hessian
            if charge:
                return one_fit_of(self.expand, rows)(vector, is_exact)
            return math.inf, np.zeros(gradient.shape), np.zeros(hessian.shape)

        return expand

    @property
    def traced_work(self) -> float:
        """What `expand` costs for each fit, if the model is traced."""
        return self.prediction.points * (1 + len(self.names)) / (4 * work.POINTS_IN_A_CALL)

    def _mend(self, result: Expansion, values: Array, rows: Rows, exact: Array) -> None:
        """Replace derivatives such as 0 × inf with finite differences, or reject the point."""
        broken = ~np.isfinite(result.hessian.sum(axis=(0, 1)) + result.gradient.sum(axis=0))
        if self.prediction.trace is not None and self.is_plain:
            for i in np.flatnonzero(broken & np.isfinite(result.cost)):
                one = slice(i, i + 1)
                by_calls = self.predicted(rows[one]).derivatives_by_calls
                part = self._sum(
                    by_calls, values[:, one], self.observed_in(rows[one]), bool(exact[i])
                )
                result.put(one, part)
                broken[i] = not np.isfinite(part.hessian.sum() + part.gradient.sum())
        broken |= ~np.isfinite(result.cost)
        result.cost[broken] = np.inf
        result.gradient[:, broken] = result.hessian[:, :, broken] = 0.0

    def _blocks(self, fits: int) -> Iterator[slice]:
        width = max(1, BLOCK // self.prediction.points)
        return (slice(first, first + width) for first in range(0, fits, width))

    def expand_block(self, values: Array, rows: Rows, exact: bool) -> Expansion:
        observed, prediction = self.observed_in(rows), self.predicted(rows)
        if not (tiles := prediction.tiles):
            return self._sum(prediction.derivatives, values, observed, exact)
        parts = [
            self._sum(tile, values, [a[:, bins] for a in observed], exact) for bins, tile in tiles
        ]
        return Expansion(*(np.sum(pieces, axis=0) for pieces in zip(*parts, strict=True)))

    def _sum(
        self, predict: Predict, values: Array, observed: Sequence[Array], exact: bool
    ) -> Expansion:
        found = predict(values, 1 + exact)
        expected = found.arrays[0]
        costs, slope, curvature = per_bin_terms(self.statistic, observed, expected, exact)
        cost = np.add.reduce(costs, 1)
        if some(outside := self.outside(expected)):
            cost[outside.any(axis=1)] = np.inf
        return Expansion(cost, *found.chain(len(values), slope, curvature))

    def outside(self, expected: Array) -> Array:
        traits = self.statistic.traits
        low, high = traits.lowest, traits.highest
        return expected < low if high == np.inf else (expected < low) | (expected > high)

    @property
    def needs_sandwich(self) -> bool:
        has_ratios = self.is_plain and self.statistic.traits.takes_weights
        return not self.has_likelihood_scale or (
            has_ratios and self.data.variance_ratios(self.observed) is not None
        )

    def gradient_variance(self, values: Array, rows: Rows) -> Array:
        if not self.needs_sandwich:
            return super().gradient_variance(values, rows)
        total = self._squared_slopes(values, rows, share := self.data.evenness)
        if self.has_likelihood_scale:
            total += share * (plain := super().gradient_variance(values, rows))
            if len(noisy := np.flatnonzero(_are_positive(plain) & ~_are_positive(total))):
                total[:, :, noisy] = self._squared_slopes(values[:, noisy], rows[noisy], 0.0)
        return total

    def _squared_slopes(self, values: Array, rows: Rows, share: float) -> Array:
        """Return the gradient's variance, less the `share` of it that the Hessian will give."""
        parts = []
        for part in self._blocks(len(rows)):
            stack, _ = self.predicted(rows[part]).expand(values[:, part], 1)
            curvature = self.per_bin(self.statistic.curvature, stack[0], rows[part])
            ratios = self.data.variance_ratios(self.observed_in(rows[part]))
            weight = curvature**2 * stack[0] if ratios is None else 2 * curvature * (ratios - share)
            parts.append(Derivatives(stack).chain(len(values), 0 * weight, weight)[1])
        return np.concatenate(parts, axis=-1)

    def host_cost(self, vector: Array) -> float:
        if self.prediction.tiles and (cost := super().host_cost(vector)) < WALL:
            return cost
        costs, invalid, depth, _ = self._walled(vector, self.prediction.expected(vector[:, None]))
        return float(np.where(invalid, WALL * depth**2, costs).sum())

    def residual(self, vector: Array) -> Array:
        expected = self.prediction.expected(vector[:, None])
        _, invalid, depth, _ = self._walled(vector, expected)
        residual = self.residuals_at(vector[:, None], expected)
        return self.data.visible(np.where(invalid, np.sqrt(WALL) * depth, residual)[0])

    def host_gradient(self, vector: Array) -> Array:
        if self.prediction.tiles:
            cost, slopes, _ = self.expand(vector[:, None], FIRST_ROW, FIRST_ROW > 0)
            if cost[0] < WALL:
                return np.asarray(slopes[:, 0])
        stack = self.prediction.expand(vector[:, None], 1)[0]
        _, invalid, depth, rate = self._walled(vector, stack[0])
        slope = self.per_bin(self.statistic.slope, stack[0], FIRST_ROW)
        slope = np.where(invalid, 2 * WALL * depth * rate, slope)[0]
        gradient: Array = np.where(np.isfinite(stack[1:, 0]), stack[1:, 0], 0.0) @ slope
        return gradient

    def _walled(self, vector: Array, expected: Array) -> tuple[Array, Array, Any, Any]:
        """Return the bins' costs, which are invalid, how deeply, and that depth's derivative.

        The depth is 1 at the edge of the valid range and would reach 0 near the bin's count, so a
        minimiser that follows it lands well inside.
        """
        costs = self.costs_at(vector[:, None], expected, FIRST_ROW)
        if not some(invalid := costs > WALL):
            return costs, invalid, 0.0, 0.0
        inside = self.data.smoothed(self.observed)
        edge = np.where(
            expected < inside,
            self.statistic.traits.lowest,
            self.statistic.traits.highest,
        )
        depth = np.maximum((inside - expected) / (inside - edge), 1.0)
        sloped = np.isfinite(edge) & (depth < 1e40)
        return (
            costs,
            invalid,
            np.where(sloped, depth, 1e40),
            np.where(sloped, 1 / (edge - inside), 0.0),
        )


def _are_positive(matrices: Array) -> Array:
    sizes = np.sqrt(np.abs(matrices.diagonal().T))
    scaled = np.nan_to_num(matrices / sizes / sizes[:, None], posinf=0.0, neginf=0.0)
    return np.asarray((np.linalg.eigvalsh(scaled.T) > 0).all(axis=1))
