"""Predictions that pass another one through a response matrix or a convolution."""

from __future__ import annotations

import copy
from typing import Any

import numpy as np
import scipy.fft
from scipy.interpolate import CubicSpline

from poissonfit.common import Array
from poissonfit.data.response import Convolution
from poissonfit.prediction.prediction import Prediction
from poissonfit.prediction.quantities import quantity_prediction
from poissonfit.prediction.sampled import Sampled
from poissonfit.prediction.sampling import Bins
from poissonfit.tracing.banded import Banded
from poissonfit.tracing.derivatives import Derivatives, Pairs

MARGIN = 16  # bins of zeros around a kernel, over which its spline dies out
_NO_TAP = 1e-17  # of the largest, which is lost in its rounding


class Downstream(Prediction):
    """Maps the model's bins to the measured `bins`."""

    def __init__(self, inner: Prediction, bins: Bins) -> None:
        super().__init__(inner.curve, max(inner.points, bins.count))
        self.inner, self.bins, self.trace = inner, bins, inner.trace

    def samples(self) -> list[Sampled]:
        return self.inner.samples()

    @property
    def may_be_rough(self) -> bool:
        return self.inner.may_be_rough

    def refine(self, values: Array) -> tuple[Array, Prediction | None]:
        inaccurate, finer = self.inner.refine(values)
        if finer is None:
            return inaccurate, None
        other = copy.copy(self)
        Downstream.__init__(other, finer, self.bins)
        return inaccurate, other


class Folded(Downstream):
    """A dense or sparse response matrix."""

    def __init__(self, inner: Prediction, bins: Bins, matrix: Any) -> None:
        super().__init__(inner, bins)
        self.matrix = matrix if bins.used is None else matrix[bins.used]

    def fold(self, arrays: Array) -> Array:
        flat = arrays.reshape(-1, arrays.shape[-1])
        return self.bins.exposed((self.matrix @ flat.T).T.reshape(*arrays.shape[:-1], -1))

    def call(self, vector: Array) -> Array:
        return self.fold(self.inner.call(vector))

    def _unfold(self, per_bin: Array) -> Array:
        return np.asarray(self.matrix.T @ self.bins.exposed(per_bin))

    def derivatives(self, values: Array, order: int) -> Derivatives | Banded:
        return self.inner.derivatives(values, order).mapped(self.fold, self._unfold)


class Taps:
    """A kernel that can be shifted: the square of a cubic spline through its root.

    So it equals the measured one at whole shifts, is never negative, and has two continuous
    derivatives. Row k of `basis` goes with the k-th power of the shift's fraction.
    """

    def __init__(self, response: Convolution) -> None:
        roots = np.pad(np.sqrt(response.kernel / response.kernel.max()), MARGIN)
        knots = np.arange(len(roots))
        spline = CubicSpline(knots, roots, bc_type="clamped")
        cubic = [roots, -spline(knots, 1), spline(knots, 2) / 2, -np.r_[0.0, spline.c[0]]]
        basis = np.zeros((7, len(roots)))
        for j, k in np.ndindex(4, 4):
            basis[j + k, 1:] += (cubic[j] * cubic[k])[1:]
        sizes = basis[0] if response.shift is None else np.abs(basis).max(axis=0)
        first, last = np.flatnonzero(sizes > _NO_TAP)[[0, -1]]
        self.basis = basis[:, first : last + 1].copy()
        self.first = int(first) - MARGIN - response.origin  # the delay of the first tap

    def shifted(self, shifts: Array) -> tuple[Array, Array]:
        """Return each fit's first delay, and the shares of `basis` by order of derivative."""
        whole = np.floor(np.clip(np.nan_to_num(shifts), -1e9, 1e9))
        raw = np.zeros((3, 7, len(shifts)))
        raw[0, 0], fraction = 1.0, shifts - whole
        for k in range(1, 7):
            raw[0, k] = raw[0, k - 1] * fraction
        for order in (1, 2):
            raw[order, 1:] = np.arange(1, 7)[:, None] * raw[order - 1, :-1]
        total, first, second = self.basis.sum(axis=1) @ raw
        raw[0] /= total
        raw[1] = (raw[1] - raw[0] * first) / total
        raw[2] = (raw[2] - 2 * raw[1] * first - raw[0] * second) / total
        return self.first + whole.astype(int), raw


class Convolved(Downstream):
    """A convolution by FFT, and a flat background after it."""

    def __init__(
        self,
        inner: Prediction,
        bins: Bins,
        response: Convolution,
        lead: int = 0,
        length: int | None = None,
    ) -> None:
        """`inner` has `length` bins, of which `lead` lie before the measured ones."""
        super().__init__(inner, bins)
        self.taps, self.lead, self.is_periodic = Taps(response), lead, response.periodic
        self._length = length or bins.shape[-1]
        self._measured = slice(lead, lead + bins.shape[-1])
        self._size = (
            self._length
            if response.periodic
            else scipy.fft.next_fast_len(2 * self._length, real=True)
        )
        table, names = inner.curve.table, inner.curve.names
        self.shift, self.background = (
            None if name is None else quantity_prediction(table, name, names)
            for name in (response.shift, response.background)
        )
        moving = table.needed_for([response.shift]) if response.shift else []
        self._moving = [j for j, name in enumerate(names) if name in moving]

    @property
    def is_linear(self) -> bool:
        return not self._moving and all(p.is_linear for p in (self.inner, self.background) if p)

    def call(self, vector: Array) -> Array:
        stack = self._convolve(
            self.inner.call(vector)[None, None], Pairs([]), vector[:, None], 0
        ).arrays
        return np.asarray(stack[0, 0])

    def derivatives(self, values: Array, order: int) -> Derivatives:
        found = self.inner.derivatives(values, order)
        return self._convolve(found.stack(), found.pairs, values, order)

    def _convolve(self, stack: Array, pairs: Pairs, values: Array, order: int) -> Derivatives:
        size = len(values) * bool(order)
        model = _entries(scipy.fft.rfft(stack, self._size), pairs, size)
        shift: dict[tuple[int, ...], Array] = (
            _entries(*self.shift.expand(values, order), size)
            if self.shift
            else {(): np.zeros((1, 1))}
        )
        kernels = self._kernels(shift[()], order if self._moving else 0)
        spectra = {key: kernels[0] * entry for key, entry in model.items()}
        for j in self._moving if order else ():
            spectra[j,] += shift[j,] * kernels[1] * model[()]
            for k in range(size) if order > 1 else ():
                term = shift[j,] * kernels[1] * model[k,] * (2 if j == k else 1)
                if k in self._moving and k >= j:
                    term = (
                        term
                        + (shift[j,] * shift[k,] * kernels[2] + shift.get((j, k), 0.0) * kernels[1])
                        * model[()]
                    )
                pair = (min(j, k), max(j, k))
                spectra[pair] = spectra.get(pair, 0.0) + term
        added = _entries(*self.background.expand(values, order), size) if self.background else {}
        keys = list(spectra | added)
        result = scipy.fft.irfft([spectra.get(key, 0 * spectra[()]) for key in keys], self._size)[
            ..., self._measured
        ]
        # Where nothing is expected, the FFT's rounding must not pass for a negative count.
        result[0][np.abs(result[0]) < 1e-15 * np.abs(result[0]).max(axis=1, keepdims=True)] = 0.0
        for key, entry in added.items():
            result[keys.index(key)] += entry
        second = Pairs([(key[0], key[1]) for key in keys[1 + size :]])
        return Derivatives(self.bins.exposed(self.bins.select(result)), second)

    def _kernels(self, shifts: Array, order: int) -> list[Array]:
        """Return the spectrum of the kernel, and of its derivatives by the shift, for each fit."""
        first, shares = self.taps.shifted(shifts[:, 0])
        kernels = shares[: order + 1].transpose(0, 2, 1) @ self.taps.basis
        kernels[0] = np.maximum(kernels[0], 0.0)
        delays = first[:, None] + np.arange(kernels.shape[2])
        reaches = self.is_periodic | (np.abs(delays) < self._length)
        slots = (delays % self._size + self._size * np.arange(len(delays))[:, None]).ravel()
        return [
            scipy.fft.rfft(
                np.bincount(slots, (k * reaches).ravel(), self._size * len(delays)).reshape(
                    len(delays), -1
                )
            )
            for k in kernels
        ]


def _entries(stack: Array, pairs: Pairs, size: int) -> dict[tuple[int, ...], Array]:
    """Key a stack by the parameters that each entry is differentiated by."""
    return dict(zip([(), *((j,) for j in range(size)), *pairs.pairs], stack, strict=True))
