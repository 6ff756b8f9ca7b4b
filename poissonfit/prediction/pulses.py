"""A decay under a train of pulses: the model, plus what every earlier pulse left."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, cast

import numpy as np
import scipy.sparse

from poissonfit.common import Array, InputError, some, warn
from poissonfit.data.base import Data
from poissonfit.data.response import Convolution
from poissonfit.prediction.curve import Curve
from poissonfit.prediction.instrument import MARGIN, Folded
from poissonfit.prediction.pointwise import require_pointwise_near
from poissonfit.prediction.prediction import Prediction
from poissonfit.prediction.sampling import Bins

_LEFT_OUT = 1e-7  # of the largest value, that all the pulses which are not summed may add
_FIRST_PULSES = 4
_MOST_POINTS = 2_000_000
_UNEVEN = 0.02  # of a step; times are often printed with few digits
_LEAST_SHARE = 0.1  # of the measured range, below which a period is likely in other units
_SAME_TIME = 9  # decimals of a bin


@dataclass
class Train:
    """Bins from `lead` before the first measured one, for as many as the kernel can draw on.

    Times are counted in bins, from the pulse at the start of the measured ones.
    """

    curve: Curve
    data: Data
    period: float
    lead: int
    length: int
    name: str | None  # of the independent variable that is the time, if there are no edges
    first: float
    width: float
    predict_in: Callable[[Curve, Bins, Array], Prediction]

    @classmethod
    def of(
        cls,
        curve: Curve,
        data: Data,
        convolution: Convolution,
        predict_in: Callable[[Curve, Bins, Array], Prediction],
    ) -> Train:
        bins, origin = data.model_bins, convolution.origin
        per_bin = {n: v for n, v in curve.given.items() if np.shape(v)[-1:] == (bins,)}
        if data.discrete or len(per_bin) != (data.axes is None):
            raise InputError(
                "period: the model must be continued beyond the last bin, so time must be its only "
                "variable with a value for each bin, given by edges or by x=, and not discrete."
            )
        name = next(iter(per_bin), None)
        times = np.ravel(per_bin[name] if name else cast(tuple[Array, ...], data.axes)[0])
        width = (times[-1] - times[0]) / max(len(times) - 1, 1)
        if not (width > 0 and np.abs(np.diff(times) - width).max() < _UNEVEN * width):
            raise InputError(f"{name}: with period=, it must rise in even steps. Correct it.")
        if (period := cast(float, convolution.period)) < _LEAST_SHARE * bins:
            warn(
                f"period: {period:g} bins is far less than the {bins} that were measured. If that "
                "is a time, divide it by the bin width."
            )
        # A fitted shift can move the kernel by up to the whole range.
        room = bins * (convolution.shift is not None) + MARGIN
        lead = max(len(convolution.kernel) - origin, 0) + room
        length = lead + bins + max(origin, 0) + room
        return cls(curve, data, period, lead, length, name, times[0], width, predict_in)

    def pulses(self, start: Array, count: int = _FIRST_PULSES) -> Pulses:
        """Return the sum in which each bin has `count` pulses."""
        bins = np.arange(self.length) - self.lead
        # The newest pulse of a bin is the one that falls in it, or the last before it.
        newest = np.round(
            bins - self.period * np.floor(np.round((bins + 1) / self.period, _SAME_TIME) - 1e-9),
            _SAME_TIME,
        )
        ages = np.round(newest + self.period * np.arange(count)[:, None], _SAME_TIME)
        owners = np.broadcast_to(np.arange(self.length), ages.shape).ravel()
        if self.name is not None:
            times, columns = np.unique(np.maximum(ages, 0.0).ravel(), return_inverse=True)
            given = self.curve.given | {self.name: self.first + self.width * times}
            inner = self.predict_in(
                dataclasses.replace(self.curve, given=given), Bins(times.shape), start
            )
            for sample in inner.samples():  # these times are ours, so none may depend on the others
                sample.sampling.may_mix_points, sample.sampling.position = False, times
                require_pointwise_near(sample.curve, sample.sampling, start[:, 0])
            entries = np.minimum(1 + ages.ravel(), 1.0), (owners, columns)
        else:
            ends = np.maximum(np.round([ages.ravel(), ages.ravel() + 1], _SAME_TIME), 0.0)
            times, places = np.unique(ends, return_inverse=True)
            low, high = places.reshape(2, -1)
            pieces = high - low  # the other bins' edges cut each one up
            columns = np.arange(pieces.sum()) - np.repeat(np.cumsum(pieces) - high, pieces)
            cells = Bins((len(times) - 1,), (self.first + self.width * times,))
            inner, times = self.predict_in(self.curve, cells, start), times[:-1]
            entries = np.ones(len(columns)), (np.repeat(owners, pieces), columns)
        matrix = scipy.sparse.csr_array(entries, shape=(self.length, len(times)))
        return Pulses(self, count, inner, matrix, times)


class Pulses(Folded):
    """The sum over a number of pulses, which `refine` doubles until the rest is negligible."""

    def __init__(
        self, train: Train, count: int, inner: Prediction, matrix: Any, times: Array
    ) -> None:
        super().__init__(inner, Bins((train.length,)), matrix)
        self._train, self._count, self._model, self._sums, self._times = (
            train,
            count,
            inner,
            matrix,
            times,
        )
        self.curve = train.curve

    def refine(self, values: Array) -> tuple[Array, Prediction | None]:
        inaccurate, finer = self._model.refine(values)
        if finer is not None:
            return inaccurate, Pulses(self._train, self._count, finer, self._sums, self._times)
        sizes, period = np.nan_to_num(np.abs(self._model.expected(values))), self._train.period
        age = np.floor(self._times / period)
        last, before = (sizes[:, age == self._count - k].sum(axis=1) for k in (2, 3))
        # The pulses that are left out fall off about as the last two that are whole do.
        ratio = np.minimum(last / np.where(before > 0, before, np.inf), 1 - 1e-9)
        left = last * ratio / (1 - ratio) > _LEFT_OUT * sizes.sum(axis=1)
        if not some(left):
            return inaccurate, None
        if 2 * self._model.points <= _MOST_POINTS:
            return left, self._train.pulses(values[:, :1], 2 * self._count)
        raise InputError(
            f"period: the model has not decayed after {self._count} pulses. It must go to zero: "
            "give a flat background to the Convolution, as background=, and bound the lifetimes."
        )
