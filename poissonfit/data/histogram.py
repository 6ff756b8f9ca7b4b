"""Counts in bins, with the facts of their measurement."""

import copy
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from poissonfit.common import Array, InputError
from poissonfit.data import checks
from poissonfit.data.base import Data, Draw


class Histogram(Data):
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
        self._axes = None if edges is None or not self.counts.size else checks.checked_axes(edges, shape)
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

    def _arguments(self) -> dict[str, Any]:
        return {"counts": self.counts, "edges": self._axes, "mask": self.mask, "exposure": self.exposure}

    def _check(self) -> Array | None:
        checks.check_counts(self.counts, self.mask)
        if self.exposure is None:
            return self.mask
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
        return wanted & (self.exposure > 0)

    def _simulator(self, expected: Array, fixed_total: bool) -> Draw:
        if not fixed_total:
            return lambda generator, toys: [generator.poisson(expected, (toys, len(expected)))]
        total = expected.sum()
        shares = expected / total if total else np.full(len(expected), 1 / len(expected))
        return lambda generator, toys: [generator.multinomial(round(total), shares, toys)]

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
