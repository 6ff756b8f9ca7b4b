"""Counts in bins, with the facts of their measurement."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import gammaln, xlogy

from poissonfit.common import Array, InputError
from poissonfit.data import checks, reshaping
from poissonfit.data.base import Data, Draw, likely_counts
from poissonfit.data.foreign import unpack
from poissonfit.data.response import Convolution, checked_response
from poissonfit.data.systematics import checked_systematics


class Histogram(Data):
    """Counts in bins of any width, in one or more dimensions.

    The arrays are copied and checked once, and are read-only afterwards. Each
    argument is kept as the attribute of that name.

    Parameters
    ----------
    counts : array_like
        Raw counts, or sums of weights. The masked entries of a NumPy masked array
        are left out. A NumPy histogram tuple or a UHI histogram brings its own edges.
    edges : array_like or sequence of array_like, optional
        Bin edges, one array for each axis. With edges, the model is a density
        and is integrated over each bin. Without them, pass ``x=`` to the fit,
        and the model gives the expected counts at each point.
    variances : array_like, optional
        Sums of squared weights, for weighted or scaled counts.
    mask : array_like of bool, optional
        True for each bin to use. The other bins may hold anything, NaN included.
    exposure : float or array_like, optional
        Multiplies the model in each measured bin: live time, efficiency or acceptance.
    response : array_like, SciPy sparse matrix or Convolution, optional
        A matrix has a row for each measured bin and a column for each bin of the
        model. `edges` or ``x=`` then describe the model's bins.
    systematics : array_like or callable, optional
        The covariance matrix of correlated errors on the counts, or a function that
        returns it from the expected counts. It needs ``method="iwls"``.
    discrete : bool, optional
        Read the model at each bin's centre instead of integrating it, as for
        the probabilities of whole numbers. A UHI integer axis sets this.

    Examples
    --------
    >>> data = pf.Histogram([5, 10, 25], edges=[0, 1, 3, 8])
    >>> result = pf.fit(lambda x, density: density, data, density=1)
    >>> print(f"{result.params['density'].value:.3f}")
    5.000
    """

    _is_enumerable = True
    _per_bin = ("counts", "variances", "mask", "exposure")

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
            counts, edges, own_variances, is_discrete, self._axis_labels = unpack(counts)
            variances, discrete = (
                own_variances if variances is None else variances,
                discrete or is_discrete,
            )
        self.discrete = bool(discrete)
        self.counts = checks.count_array(counts, "counts")
        shape = model_shape = self.counts.shape
        if response is not None:
            self.response = checked_response(response, shape[-1])
            model_shape = (self._model_bins,)
        if edges is not None:
            self._axes = checks.checked_axes(edges, model_shape)
            if (
                isinstance(response, Convolution)
                and np.ptp(widths := np.diff(self._axes[0])) > 1e-6 * widths.max()
            ):
                raise InputError(
                    "edges: a convolution needs bins of one width. Use a response matrix instead."
                )
        if exposure is not None:
            self.exposure = checks.frozen(checks.per_bin(exposure, shape, "exposure"))
        if systematics is not None:
            self.systematics = checked_systematics(systematics, self.counts.size)
        self.variances: Array | None = None
        if variances is not None:
            array = checks.frozen(checks.per_bin(variances, shape, "variances"))
            self.variances = None if np.array_equal(array, self.counts, equal_nan=True) else array
        self._use(checks.without_masked(mask, shape, counts))
        if self.variances is None:
            checks.warn_if_fractional(self._zero_if_masked(self.counts))

    @classmethod
    def from_events(
        cls, values: ArrayLike, bins: Any, range: Any = None, *, weights: ArrayLike | None = None
    ) -> Histogram:
        """Count events in bins. Those outside the edges are left out.

        Parameters
        ----------
        values : array_like
            One value for each event; in several dimensions, a row for each axis.
        bins, range
            As for ``numpy.histogram``, or ``numpy.histogramdd``.
        weights : array_like, optional
            One for each event. Their squares give the variances.

        Examples
        --------
        >>> pf.Histogram.from_events([0.1, 0.2, 1.5], [0, 1, 2], weights=[1, 2, 3]).variances
        array([5., 9.])
        """
        points = checks.real_array(np.ma.filled(values, np.nan), "values")
        each = None if weights is None else checks.real_array(weights, "weights")
        if not (np.isfinite(points).all() and (each is None or np.isfinite(each).all())):
            raise InputError("values: some values or weights are not finite. Remove those events.")
        try:
            if points.ndim == 1:
                bins, range = [np.histogram_bin_edges(points, bins, range)], None
            sample = tuple(np.atleast_2d(points))
            counts, edges = np.histogramdd(sample, bins, range, weights=each)
        except (TypeError, ValueError) as error:
            raise InputError(
                f"bins: {error}. Pass a row of values for each axis, and bins as NumPy takes them."
            ) from error
        return cls(
            counts,
            edges,
            None if each is None else np.histogramdd(sample, edges, weights=each**2)[0],
        )

    @property
    def edges(self) -> Array | tuple[Array, ...] | None:
        """The bin edges: an array in one dimension, a tuple of arrays in more."""
        return self._axes[0] if self._axes is not None and len(self._axes) == 1 else self._axes

    def select(
        self, low: float | None = None, high: float | None = None, *, axis: int | None = None
    ) -> Histogram:
        """Return the bins whose centres lie from `low` to `high`, on the first axis or on `axis`.

        Without edges for the measured bins, the limits are bin numbers. Then, and with
        a response or systematics, the other bins are masked instead of removed.

        Examples
        --------
        >>> pf.Histogram([1, 2, 3, 4], [0, 1, 2, 3, 4]).select(1, 3).counts
        array([2., 3.])
        """
        return self._remade(reshaping.selected(self._arguments(), low, high, axis))

    def rebin(self, bins: int | ArrayLike, *, axis: int | None = None) -> Histogram:
        """Return the histogram with every `bins` bins merged, or with only the edges `bins`.

        A new bin is masked if any part of it was.

        Examples
        --------
        >>> pf.Histogram([1, 2, 3, 4], [0, 1, 2, 3, 4]).rebin(2).counts
        array([3., 7.])
        """
        return self._remade(reshaping.rebinned(self._arguments(), bins, axis))

    def _remade(self, arguments: dict[str, Any]) -> Histogram:
        other = Histogram(**arguments)
        other._axis_labels = self._axis_labels
        return other

    def _arguments(self) -> dict[str, Any]:
        kept = ("variances", "mask", "exposure", "response", "systematics", "discrete")
        return {
            "counts": self.counts,
            "edges": self._axes,
            **{name: getattr(self, name) for name in kept},
        }

    def _channels(self) -> tuple[Array, ...]:
        return self._stacked_channels(0)

    def _stacked_channels(self, leading: int) -> tuple[Array, ...]:
        """Add the effective counts per unit weight. Empty bins take the median, as in iminuit."""
        if self.variances is None:
            return (self.counts,)
        variances = self._zero_if_masked(self.variances)
        scales = self.counts / np.where(variances > 0, variances, np.nan)
        rows = scales.reshape(*scales.shape[:leading], -1)
        typical = np.nanmedian(
            np.where(np.isnan(rows).all(axis=-1, keepdims=True), 1.0, rows), -1, keepdims=True
        )
        return self.counts, np.where(np.isnan(rows), typical, rows).reshape(scales.shape)

    def _check(self) -> Array | None:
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

    def _smoothed(self, observed: Sequence[Array]) -> Array:
        return np.asarray(np.maximum(observed[0], 1.0 if len(observed) == 1 else 1 / observed[1]))

    def _scale(self) -> Any:
        return 1.0 if self.variances is None else self._observed()[1]

    def _effective_total(self) -> float:
        return float((self._observed()[0] * self._scale()).sum())

    def _simulator(self, expected: Array, fixed_total: bool) -> Draw:
        if self.systematics is not None:
            raise InputError(
                "systematics: they give no distribution to draw toys from. Remove them."
            )
        scale = self._scale()
        means = expected * scale
        if not fixed_total:
            return lambda generator, toys: [generator.poisson(means, (toys, len(means))) / scale]
        total = means.sum()
        shares = means / total if total else np.full(len(means), 1 / len(means))
        return lambda generator, toys: [generator.multinomial(round(total), shares, toys) / scale]

    def _asimov(self, expected: Array) -> list[Array]:
        return [expected]

    def _outcomes(self, expected: Array, coarse: bool) -> tuple[Array, Array]:
        scale = self._scale()
        means = expected * scale
        counts = likely_counts(means, coarse)
        # Above 1e8 the exact logarithm cancels, and the normal form is good to 1e-4.
        exact = xlogy(counts, means) - means - gammaln(counts + 1)
        return counts / scale, np.exp(
            np.where(means > 1e8, -0.5 * (counts - means) ** 2 / means, exact)
        )

    def _with_counts(self, new: Histogram) -> Any:
        """Return this measurement with the counts of `new`, and without the bins that it masks."""
        if self.variances is not None:
            return Data._with_counts(self, new)
        gaps = np.zeros(self.counts.shape, dtype=bool) if self.mask is None else ~self.mask
        gaps &= np.isfinite(self.counts)  # a bin that was masked for being NaN is so no longer
        facts = self._arguments() | {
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
        return self._remade(facts | {"counts": new.counts, "mask": None if mask.all() else mask})
