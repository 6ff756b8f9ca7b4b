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


class Downstream(Prediction):
    """Maps the model's bins to the measured `bins`."""

    def __init__(self, inner: Prediction, bins: Bins) -> None:
        super().__init__(inner.curve, max(inner.points, bins.count))
        self.inner, self._bins, self.trace = inner, bins, inner.trace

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
        Downstream.__init__(other, finer, self._bins)
        return inaccurate, other


class Folded(Downstream):
    """A dense or sparse response matrix."""

    def __init__(self, inner: Prediction, bins: Bins, matrix: Any) -> None:
        super().__init__(inner, bins)
        self._matrix = matrix if bins.used is None else matrix[bins.used]

    def fold(self, arrays: Array) -> Array:
        flat = arrays.reshape(-1, arrays.shape[-1])
        return self._bins.exposed((self._matrix @ flat.T).T.reshape(*arrays.shape[:-1], -1))

    def call(self, vector: Array) -> Array:
        return self.fold(self.inner.call(vector))

    def _unfold(self, per_bin: Array) -> Array:
        return np.asarray(self._matrix.T @ self._bins.exposed(per_bin))

    def derivatives(self, values: Array, order: int) -> Derivatives | Banded:
        return self.inner.derivatives(values, order).mapped(self.fold, self._unfold)


class Convolved(Downstream):
    """A convolution by FFT, with a kernel that can be shifted, and a flat background after it.

    A shifted kernel is the square of a cubic spline through the kernel's root. So it equals the
    measured one at whole shifts, is never negative, and has two continuous derivatives.
    """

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
        self._response, self._length = response, length or bins.shape[-1]
        self._measured = slice(lead, lead + bins.shape[-1])
        self._size = (
            self._length
            if response.periodic
            else scipy.fft.next_fast_len(2 * self._length, real=True)
        )
        roots = np.pad(np.sqrt(response.kernel), MARGIN)
        self._delays = np.arange(len(roots)) - MARGIN - response.origin
        self._spline = CubicSpline(self._delays, roots, bc_type="clamped")
        table, names = inner.curve.table, inner.curve.names
        self._shift, self._background = (
            None if name is None else quantity_prediction(table, name, names)
            for name in (response.shift, response.background)
        )
        moving = table.needed_for([response.shift]) if response.shift else []
        self._moving = [j for j, name in enumerate(names) if name in moving]

    @property
    def is_linear(self) -> bool:
        return not self._moving and all(p.is_linear for p in (self.inner, self._background) if p)

    def call(self, vector: Array) -> Array:
        stack = self._convolve(
            self.inner.call(vector)[None, None], Pairs([]), vector[:, None], 0
        ).arrays
        return np.asarray(stack[0, 0])

    def derivatives(self, values: Array, order: int) -> Derivatives:
        return self._convolve(*self.inner.expand(values, order), values, order)

    def _convolve(self, stack: Array, pairs: Pairs, values: Array, order: int) -> Derivatives:
        size = len(values) * bool(order)
        model = _entries(scipy.fft.rfft(stack, self._size), pairs, size)
        shift: dict[tuple[int, ...], Array] = (
            _entries(*self._shift.expand(values, order), size)
            if self._shift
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
        added = _entries(*self._background.expand(values, order), size) if self._background else {}
        keys = list(spectra | added)
        result = scipy.fft.irfft([spectra.get(key, 0 * spectra[()]) for key in keys], self._size)[
            ..., self._measured
        ]
        # Where nothing is expected, the FFT's rounding must not pass for a negative count.
        result[0][np.abs(result[0]) < 1e-15 * np.abs(result[0]).max(axis=1, keepdims=True)] = 0.0
        for key, entry in added.items():
            result[keys.index(key)] += entry
        second = Pairs([(key[0], key[1]) for key in keys[1 + size :]])
        return Derivatives(self._bins.exposed(self._bins.select(result)), second)

    def _kernels(self, shifts: Array, order: int) -> list[Array]:
        """Return the spectrum of the kernel, and of its derivatives by the shift, for each fit."""
        whole = np.floor(np.clip(np.nan_to_num(shifts), -1e9, 1e9))
        places = np.clip(self._delays - (shifts - whole), self._delays[0], self._delays[-1])
        root, slope, bend = (self._spline(places, n) * (-1) ** n for n in range(3))
        raw = [root * root, 2 * root * slope, 2 * (slope * slope + root * bend)]
        total, first, second = (q.sum(axis=1, keepdims=True) for q in raw)
        kernels = [raw[0] / total]
        kernels.append((raw[1] - kernels[0] * first) / total)
        kernels.append((raw[2] - 2 * kernels[1] * first - kernels[0] * second) / total)
        delays = self._delays + whole.astype(int)
        reaches = self._response.periodic | (np.abs(delays) < self._length)
        slots = (delays % self._size + self._size * np.arange(len(delays))[:, None]).ravel()
        return [
            scipy.fft.rfft(
                np.bincount(slots, (k * reaches).ravel(), self._size * len(delays)).reshape(
                    len(delays), -1
                )
            )
            for k in kernels[: order + 1]
        ]


def _entries(stack: Array, pairs: Pairs, size: int) -> dict[tuple[int, ...], Array]:
    """Key a stack by the parameters that each entry is differentiated by."""
    return dict(zip([(), *((j,) for j in range(size)), *pairs.pairs], stack, strict=True))
