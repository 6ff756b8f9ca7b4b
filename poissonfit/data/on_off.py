"""A source spectrum with a measured background."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from poissonfit.common import Array, InputError, warn
from poissonfit.data import checks
from poissonfit.data.base import Data, Draw
from poissonfit.data.convert import as_data
from poissonfit.data.histogram import Histogram


def profiled(on: Array, signal: Array, off: Array, ratio: Array) -> tuple[Array, Array]:
    """Return the expected on and off counts with the most likely background for this signal.

    Each is the root of a quadratic, in the form that does not cancel.
    """
    scaled, total = (1.0 + ratio) * signal, ratio * (on + off)
    plus, minus = total + scaled, total - scaled
    square = np.where(
        signal > 0,
        minus * minus + 4.0 * ratio * off * scaled,
        plus * plus - 4.0 * ratio * on * scaled,
    )
    root = np.sqrt(square)
    on_mean = np.where(
        plus < 0, 2.0 * ratio * on * signal / (plus - root), (plus + root) / (2.0 * (1.0 + ratio))
    )
    off_mean = np.where(
        minus < 0,
        2.0 * off * signal / (root - minus),
        (minus + root) / (2.0 * ratio * (1.0 + ratio)),
    )
    return on_mean, off_mean


class OnOff(Data):
    """Counts with and without the source. The model gives the signal alone.

    The background is profiled in each bin, which is the W statistic of X-ray
    astronomy. The signal may be negative unless you bound it.

    Parameters
    ----------
    on, off : array_like or Histogram
        Counts in the same bins. The edges, exposure and response of `on` apply to
        the signal, and a bin that either one masks is left out.
    ratio : float or array_like
        The on exposure divided by the off exposure.

    Warns
    -----
    FitWarning
        If over a third of ten or more background bins are empty, which biases the signal.

    Examples
    --------
    >>> result = pf.fit(lambda x, s: s, pf.OnOff([10], [4], 1), x=[0], s=1)
    >>> print(f"{result.params['s'].value:.3f} ± {result.params['s'].stderr:.3f}")
    6.000 ± 3.742
    """

    _likelihood = "wstat"
    _per_bin = ("ratio",)

    def __init__(self, on: Any, off: Any, ratio: ArrayLike) -> None:
        self.on, self.off = _spectrum(on, "on"), _spectrum(off, "off")
        self.counts, self.exposure, self.response = (
            self.on.counts,
            self.on.exposure,
            self.on.response,
        )
        if self.off.counts.shape != self.counts.shape:
            raise InputError(
                f"off: its shape is {self.off.counts.shape}, but that of on is "
                f"{self.counts.shape}. Give both the same bins."
            )
        if self.off.exposure is not None or self.off.response is not None:
            raise InputError(
                "off: its exposure or response would not be used. Put its exposure into ratio."
            )
        self._axes = self.on._axes or (None if self.response is not None else self.off._axes)
        if (
            self.response is None
            and self.on._axes
            and self.off._axes
            and not checks.same_axes(self.on._axes, self.off._axes)
        ):
            raise InputError("off: its edges differ from those of on. Give both the same bins.")
        self.discrete, self._axis_labels = self.on.discrete, self.on._axis_labels
        self.ratio = checks.frozen(checks.per_bin(ratio, self.counts.shape, "ratio"))
        masks = [part.mask for part in (self.on, self.off) if part.mask is not None]
        self._use(np.logical_and.reduce(masks) if masks else None)
        background = self._in_use(self.off.counts)
        if background.size >= 10 and np.mean(background == 0) > 1 / 3:
            warn(
                f"off: {np.mean(background == 0):.0%} of the background bins are empty. Profiling "
                "so sparse a background biases the signal. Rebin both spectra, or fit a model of "
                "the background to both with pf.minimize."
            )

    def _arguments(self) -> dict[str, Any]:
        return {
            "on": self.on._with_mask(self.mask),
            "off": self.off._with_mask(self.mask),
            "ratio": self.ratio,
        }

    def _channels(self) -> tuple[Array, ...]:
        return self.counts, self.off.counts, self.ratio

    def _check(self) -> Array | None:
        checks.check_counts(self.counts, self.mask, "on")
        checks.check_counts(self.off.counts, self.mask, "off")
        wanted = True if self.mask is None else self.mask
        bad = wanted & ~((self.ratio > 0) & (self.ratio < np.inf))
        checks.refuse_bins(
            bad, self.ratio, "ratio", "not positive and finite", "Pass on exposure / off exposure."
        )
        return self.mask

    def _measured(self, observed: Sequence[Array]) -> Array:
        on, off, ratio = observed
        return np.asarray(on - ratio * off)

    def _smoothed(self, observed: Sequence[Array]) -> Array:
        return np.maximum(self._measured(observed), 1.0)

    def _asimov(self, expected: Array) -> list[Array]:
        on, off, ratio = self._observed()
        return list(profiled(on, expected, off, ratio))

    def _simulator(self, expected: Array, fixed_total: bool) -> Draw:
        if fixed_total:
            raise InputError("fixed_total: on and off counts have no one total to fix. Remove it.")
        means = self._asimov(expected)
        return lambda generator, toys: [generator.poisson(m, (toys, len(m))) for m in means]


def _spectrum(data: Any, argument: str) -> Histogram:
    try:
        spectrum = as_data(data)
    except InputError as error:
        raise InputError(f"{argument}: {error}") from error
    if (
        not isinstance(spectrum, Histogram)
        or spectrum.variances is not None
        or spectrum.systematics is not None
    ):
        raise InputError(
            f"{argument}: the W statistic holds only for raw counts. Pass an array, or a Histogram "
            "without variances or systematics."
        )
    return spectrum
