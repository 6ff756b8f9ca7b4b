"""Poisson counts in bins, raw or weighted."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import gammaln, xlogy

from poissonfit.common import Array, InputError
from poissonfit.data import checks
from poissonfit.data.base import Data, Draw, Outcomes
from poissonfit.data.binned import (
    Binned,
    Drawing,
    likely_counts,
    poisson_strength,
    row_of,
    rows_of_counts,
)
from poissonfit.data.foreign import unpack
from poissonfit.data.response import Convolution, checked_response
from poissonfit.data.systematics import checked_systematics
from poissonfit.statistics.criterion import Criterion, Likelihood
from poissonfit.statistics.names import CostLike, find_statistic, for_weighted_counts, is_for_counts
from poissonfit.statistics.poisson import POISSON, garwood
from poissonfit.statistics.scaled import Scaled


class Counts(Binned):
    """The data of a `Histogram`, whose arguments it takes."""

    def __init__(
        self,
        counts: Any,
        edges: Any = None,
        variances: ArrayLike | None = None,
        mask: ArrayLike | None = None,
        exposure: ArrayLike | None = None,
        response: Any = None,
        systematics: Any = None,
        *,
        discrete: bool = False,
    ) -> None:
        if edges is None:
            counts, edges, own_variances, is_discrete, self.axis_labels = unpack(counts)
            variances, discrete = (
                own_variances if variances is None else variances,
                discrete or is_discrete,
            )
        self.discrete = bool(discrete)
        self.counts = checks.count_array(counts, "counts")
        shape = model_shape = self.counts.shape
        if response is not None:
            self.response = checked_response(response, shape[-1])
            model_shape = (self.model_bins,)
        if edges is not None:
            self.axes = checks.checked_axes(edges, model_shape)
            if (
                isinstance(response, Convolution)
                and np.ptp(widths := np.diff(self.axes[0])) > 1e-6 * widths.max()
            ):
                raise InputError(
                    "edges: a convolution needs bins of one width. Use a response matrix instead."
                )
        if exposure is not None:
            self.exposure = checks.frozen(checks.per_bin(exposure, shape, "exposure"))
        if systematics is not None:
            self.systematics = checked_systematics(systematics, self.counts.size)
        if variances is not None:
            array = checks.frozen(checks.per_bin(variances, shape, "variances"))
            self.variances = None if np.array_equal(array, self.counts, equal_nan=True) else array
        self.use(checks.without_masked(mask, shape, counts))
        if self.variances is None:
            checks.warn_if_fractional(self.zero_if_masked(self.counts))

    def arguments(self) -> dict[str, Any]:
        kept = ("variances", "mask", "exposure", "response", "systematics", "discrete")
        return {
            "counts": self.counts,
            "edges": self.axes,
            **{name: getattr(self, name) for name in kept},
        }

    @property
    def likelihood(self) -> Likelihood:
        return POISSON if self.variances is None else Scaled(POISSON)

    def statistic(self, cost: CostLike | None) -> Criterion:
        asked = find_statistic(cost, POISSON)
        if not is_for_counts(asked):
            raise self.wrong_cost(asked)
        return asked if self.variances is None else for_weighted_counts(asked)

    def channels(self, leading: int = 0) -> tuple[Array, ...]:
        """Add the effective counts per unit weight. Empty bins take the median, as in iminuit."""
        if self.variances is None:
            return (self.counts,)
        variances = self.zero_if_masked(self.variances)
        scales = self.counts / np.where(variances > 0, variances, np.nan)
        rows = scales.reshape(*scales.shape[:leading], -1)
        typical = np.nanmedian(
            np.where(np.isnan(rows).all(axis=-1, keepdims=True), 1.0, rows), -1, keepdims=True
        )
        return self.counts, np.where(np.isnan(rows), typical, rows).reshape(scales.shape)

    def check(self) -> Array | None:
        checks.check_counts(self.counts, self.mask)
        in_use = self.mask
        for name, factor in (("exposure", self.exposure), ("variances", self.variances)):
            if factor is None:
                continue
            wanted = True if in_use is None else in_use
            remedy = "Correct it, or leave the bin out with mask=."
            checks.refuse_bins(
                wanted & ~((factor >= 0) & (factor < np.inf)),
                factor,
                name,
                "negative or not finite",
                remedy,
            )
            checks.refuse_bins(
                wanted & (factor == 0) & (self.counts > 0),
                self.counts,
                name,
                "zero but has counts",
                remedy,
            )
            # A bin that was never exposed, or whose weights cancel, is no degree of freedom.
            in_use = wanted & (
                factor > 0 if name == "exposure" else (self.counts > 0) | (factor == 0)
            )
        return in_use

    def measured(self, observed: Sequence[Array]) -> Array:
        return observed[0]

    def smoothed(self, observed: Sequence[Array]) -> Array:
        return np.asarray(np.maximum(observed[0], 1.0 if len(observed) == 1 else 1 / observed[1]))

    def counts_per_unit(self) -> Any:
        return 1.0 if self.variances is None else self.observed()[1]

    def effective_total(self) -> float:
        return float((self.observed()[0] * self.counts_per_unit()).sum())

    def simulator(self, expected: Array, fixed_total: bool) -> Draw:
        if self.systematics is not None:
            raise InputError(
                "systematics: they give no distribution to draw toys from. Remove them."
            )
        scale = self.counts_per_unit()
        means = expected * scale
        if not fixed_total:
            return lambda generator, toys: [generator.poisson(means, (toys, len(means))) / scale]
        total = means.sum()
        shares = means / total if total else np.full(len(means), 1 / len(means))
        return lambda generator, toys: [generator.multinomial(round(total), shares, toys) / scale]

    def asimov(self, expected: Array) -> list[Array]:
        return [expected]

    @property
    def outcomes(self) -> Outcomes:
        return self._likely

    def _likely(self, expected: Array, coarse: bool) -> tuple[Array, Array]:
        scale = self.counts_per_unit()
        means = expected * scale
        counts = likely_counts(means, coarse)
        # Above 1e8 the exact logarithm cancels, and the normal form is good to 1e-4.
        exact = xlogy(counts, means) - means - gammaln(counts + 1)
        return counts / scale, np.exp(
            np.where(means > 1e8, -0.5 * (counts - means) ** 2 / means, exact)
        )

    def strength(self, counts: Array) -> tuple[Any, Any]:
        return poisson_strength(counts)

    def noise(self, expected: Array, in_own_bins: bool) -> Array | float:
        if self.variances is None:
            return np.abs(expected)
        return self.inverse_information(expected, in_own_bins)

    def drawing(self, channels: Sequence[Array]) -> Drawing:
        counts, *extra = channels
        scale = np.where(extra[0] > 0, extra[0], 1.0) if extra else 1.0
        lower, upper = garwood(counts * scale)
        return Drawing("counts", lower / scale, upper / scale)

    def row(self, index: tuple[Any, ...]) -> Self:
        return self.cut_to_row(
            index, variances=row_of(self.variances, index), exposure=row_of(self.exposure, index)
        )

    def acceptable_rows(self, observed: Sequence[Array]) -> Array:
        return rows_of_counts(observed[0])

    def with_counts(self, new: Data) -> Data:
        """Return this measurement with the counts of `new`, and without the bins that it masks."""
        if self.variances is not None:
            raise self.needs_more_than_counts()
        gaps = np.zeros(self.counts.shape, dtype=bool) if self.mask is None else ~self.mask
        gaps &= np.isfinite(self.counts)  # a bin that was masked for being NaN is so no longer
        facts = self.arguments() | {
            "counts": None,
            "mask": None,
            "discrete": self.discrete or None,
        }
        if not gaps.any() and all(fact is None for fact in facts.values()):
            return new
        if new.counts.shape != self.counts.shape:
            raise InputError(
                f"data: the new counts have shape {new.counts.shape}, the earlier ones "
                f"{self.counts.shape}. Pass a pf.Histogram with its own edges, mask and exposure."
            )
        mask = ~gaps if new.mask is None else new.mask & ~gaps
        return self.remade(facts | {"counts": new.counts, "mask": None if mask.all() else mask})

    def remade(self, arguments: dict[str, Any]) -> Counts:
        """Return the counts of other arguments, on axes of the same names."""
        other = Counts(**arguments)
        other.axis_labels = self.axis_labels
        return other
