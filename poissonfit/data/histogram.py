"""Counts in bins, with the facts of their measurement."""

import copy
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from poissonfit.common import Array, InputError
from poissonfit.data import checks


class Histogram:
    """Counts in bins of any width, in one or more dimensions.

    The arrays are copied and checked once, and are read-only afterwards.

    Parameters
    ----------
    counts : array_like
        Raw counts. The masked entries of a NumPy masked array are left out.
    edges : array_like or sequence of array_like, optional
        Bin edges, one array for each axis. With edges, the model is a density
        and is integrated over each bin. Without them, pass ``x=`` to the fit,
        and the model gives the expected counts at each point.
    mask : array_like of bool, optional
        True for each bin to use. The other bins may hold anything, NaN included.
    exposure : float or array_like, optional
        Multiplies the model in each bin: live time, efficiency or acceptance.

    Attributes
    ----------
    counts, edges, mask, exposure
        As above, or None where not given.

    Examples
    --------
    >>> data = pf.Histogram([5, 10, 25], edges=[0, 1, 3, 8])
    >>> result = pf.fit(lambda x, density: density, data, density=1)
    >>> print(f"{result.params['density'].value:.3f}")
    5.000
    """

    def __init__(
        self,
        counts: ArrayLike,
        edges: Any = None,
        *,
        mask: ArrayLike | None = None,
        exposure: ArrayLike | None = None,
    ) -> None:
        self.counts = checks.frozen(np.atleast_1d(checks.real_array(counts, "counts")))
        shape = self.counts.shape
        if self.counts.size == 0:
            raise InputError("counts: there are no bins. Pass at least one.")
        self._axes = None if edges is None else checks.checked_axes(edges, shape)
        self.exposure: Array | None = None
        if exposure is not None:
            self.exposure = checks.frozen(checks.per_bin(exposure, shape, "exposure"))
        if np.ma.is_masked(counts):
            present = ~np.ma.getmaskarray(counts)
            mask = present if mask is None else present & checks.checked_mask(mask, shape)
        self._use(mask)
        checks.warn_if_fractional(
            self.counts if self.mask is None else np.where(self.mask, self.counts, 0.0)
        )

    @property
    def edges(self) -> Array | tuple[Array, ...] | None:
        """The bin edges: an array in one dimension, a tuple of arrays in more."""
        return self._axes[0] if self._axes is not None and len(self._axes) == 1 else self._axes

    def __repr__(self) -> str:
        """Summarise the histogram."""
        (counts, *_) = self._observed()
        return f"<Histogram: {counts.sum():g} counts in {counts.size} of {self.counts.size} bins>"

    def _use(self, mask: ArrayLike | None) -> None:
        """Choose the bins to fit, and check what they hold."""
        self.mask: Array | None = None
        if mask is not None:
            self.mask = checks.frozen(checks.checked_mask(mask, self.counts.shape))
        checks.check_counts(self.counts, self.mask)
        in_use = self.mask
        if self.exposure is not None:
            wanted = True if self.mask is None else self.mask
            checks.refuse_bins(
                wanted & ~((self.exposure >= 0) & (self.exposure < np.inf)),
                self.exposure,
                "exposure",
                "negative or not finite",
                "Correct it, or leave the bin out with mask=.",
            )
            checks.refuse_bins(
                wanted & (self.exposure == 0) & (self.counts > 0),
                self.counts,
                "exposure",
                "unexposed but has counts",
                "Correct the exposure, or leave the bin out with mask=.",
            )
            # A bin that was never exposed says nothing, so it is no degree of freedom.
            in_use = wanted & (self.exposure > 0)
        if in_use is not None and not in_use.any():
            raise InputError("mask: no bins are left to fit. True means 'use this bin'.")
        self._used: Array | None = None if in_use is None else np.flatnonzero(in_use)

    def _with_mask(self, mask: ArrayLike | None) -> Self:
        other = copy.copy(self)
        other._use(mask)
        return other

    def _with_counts(self, new: "Histogram") -> "Histogram":
        """Return this measurement with the counts of `new`, and without the bins that it masks."""
        gaps = np.zeros(self.counts.shape, dtype=bool) if self.mask is None else ~self.mask
        gaps &= np.isfinite(self.counts)  # a bin that was masked for being NaN is so no longer
        if self._axes is None and self.exposure is None and not gaps.any():
            return new
        if new.counts.shape != self.counts.shape:
            raise InputError(
                f"data: the new counts have shape {new.counts.shape}, the earlier ones "
                f"{self.counts.shape}. Pass a pf.Histogram with its own edges, mask and exposure."
            )
        other = copy.copy(self)
        other.counts = new.counts
        mask = ~gaps if new.mask is None else new.mask & ~gaps
        return other._with_mask(None if mask.all() else mask)

    def _in_use(self, array: Array) -> Array:
        """Return the entries of a per-bin array that are fitted, flattened."""
        return array.ravel() if self._used is None else array.ravel()[self._used]

    def _observed(self) -> tuple[Array, ...]:
        """Return the per-bin arrays that the statistic needs, counts first."""
        return (self._in_use(self.counts),)

    def _label(self, position: int) -> str:
        """Name the bin at a position among those in use."""
        flat = position if self._used is None else int(self._used[position])
        return checks.bin_label(flat, self.counts.shape)
