"""Derivatives of a rough model, such as an interpolated table, over steps that span its grain.

Small steps see a second derivative of zero between the nodes of a table and spikes on them, and
errors from those are wrong by tens of percent. Here slopes are taken over a standard error, which
is the distance that matters, and second derivatives over as far as the model's shape allows.
"""

from __future__ import annotations

import math

import numpy as np

from poissonfit.common import Array
from poissonfit.prediction.differences import Differences, Parabolas
from poissonfit.prediction.prediction import Grain, Prediction
from poissonfit.prediction.sampled import Sampled
from poissonfit.tracing.banded import Banded
from poissonfit.tracing.derivatives import Derivatives

# Bends are second differences over first ones.
_TEST_BEND = 0.2  # at which a smooth model's second derivative is still that of a small step
_WIDE_BEND = 0.35  # at which it is still good to a few percent
_DISAGREE = 0.3  # the relative difference between two steps' derivatives that shows roughness
_NO_BEND = 1e-3
_RIPPLE = 0.05  # standard deviations; a model that bends within so small a change may only ripple
_WIDER = 4  # times the small step, at the least
_WIDTHS = 2.0 ** np.arange(5, -4, -1)  # standard errors, tried for second derivatives in turn
_ABOUT = 1.5  # the factor to which a standard error is found
_MOST_TRIES = 40


class _Probe:
    """Looks at the model along one parameter."""

    def __init__(self, prediction: Prediction, vector: Array, weights: Array, j: int) -> None:
        self._differences, self._vector, self._weights, self._j = (
            prediction.differences,
            vector,
            weights,
            j,
        )
        self._centre = prediction.call(vector)

    def steps(self) -> tuple[float, float, Grain]:
        """Return the steps for first and second derivatives, and how rough the model is."""
        small, size = self._differences.tuned(self._vector, self._j, self._centre), self._size
        step = abs(small.offsets.flat[0]) if small else _NO_BEND * (abs(self._vector[self._j]) or 1)
        if (small and self._is_smooth(small, step)) or not (error := self._standard_error(step)):
            return step, step, Grain.SMOOTH
        for width in error * _WIDTHS:
            wide = self._along(width)
            if wide and size(wide.second) * abs(wide.offsets.flat[0]) <= _WIDE_BEND * size(
                wide.first
            ):
                break
        else:
            width, wide = error, None
        mean, grain = self._along(min(error, width)), Grain.KINKS
        if mean and (not small or size(mean.first - small.first) > _DISAGREE * size(mean.first)):
            is_fine = wide and size(mean.first - wide.first) < _DISAGREE * size(wide.first)
            grain = Grain.STAIRS if is_fine else Grain.COARSE_STAIRS
        return min(error, width), width, grain

    def _size(self, per_bin: Array) -> float:
        return math.sqrt(np.nansum(self._weights * per_bin.ravel() ** 2))

    def _along(self, step: float) -> Parabolas | None:
        step = min(step, self._differences.allowed(self._vector, self._j)[1])
        try:
            return self._differences.along(self._vector, self._j, step, self._centre)
        except Exception:  # these are our values, not the user's
            return None

    def _is_smooth(self, small: Parabolas, step: float) -> bool:
        """Return whether a wider step gives the same second derivative."""
        if not (slope := self._size(small.first)):
            return False
        reach = _TEST_BEND * slope / (self._size(small.second) or _NO_BEND * slope**2)
        if reach * slope < _RIPPLE and self._is_ripple(slope):
            return False
        if (wide := self._along(step := max(_WIDER * step, min(1 / slope, reach)))) is None:
            return True
        allowed = _DISAGREE * self._size(wide.second) + _NO_BEND * self._size(wide.first) / step
        return self._size(wide.second - small.second) <= allowed

    def _is_ripple(self, slope: float) -> bool:
        """Return whether this slope is that of a ripple on a much flatter and straight course."""
        if not (error := self._standard_error(1 / slope)) or not (wide := self._along(error)):
            return False
        mean = self._size(wide.first)
        return self._size(wide.second) * error < mean < _DISAGREE * slope

    def _standard_error(self, step: float) -> float | None:
        """Return about the step that changes the model by one standard deviation, if any does."""
        inside, outside = 0.0, math.inf
        for _ in range(_MOST_TRIES):
            found = self._along(step)
            change = math.inf if found is None else self._size(found.rises[0])
            if 1 / _ABOUT < change < _ABOUT or outside < _ABOUT * inside:
                return step
            inside, outside = (step, outside) if change < 1 else (inside, step)
            step /= min(max(change, 0.1), 10.0)
            if not inside < step < outside:
                step = math.sqrt(inside * outside)
        return None


class _Fixed(Differences):
    def __init__(self, like: Differences, steps: Array) -> None:
        super().__init__(like.function, np.array([like.lower]).T, np.array([like.upper]).T)
        self.steps = steps

    def tuned(self, point: Array, j: int, centre: Array) -> Parabolas | None:
        return self.along(point, j, min(self.steps[j], self.allowed(point, j)[1]), centre)


class Smoothed(Prediction):
    """The values of `inner`, with its derivatives over fixed steps."""

    def __init__(self, inner: Prediction, first: Array, second: Array, grain: Grain) -> None:
        super().__init__(inner.curve, inner.points)
        self.grain = grain
        self._inner, self._steps, self.broadcasts = inner, (first, second), False
        self._first, self._second = (_Fixed(inner.differences, steps) for steps in self._steps)

    def samples(self) -> list[Sampled]:
        return self._inner.samples()

    def call(self, vector: Array) -> Array:
        return self._inner.call(vector)

    def derivatives(self, values: Array, order: int) -> Derivatives | Banded:
        if order == 0:
            return self._inner.derivatives(values, 0)
        first = self._first.expand(values, 1)
        if order == 1:
            return first
        second = self._second.expand(values, 2)
        second.arrays[: len(first.arrays)] = first.arrays
        return second

    def refine(self, values: Array) -> tuple[Array, Prediction | None]:
        inaccurate, finer = self._inner.refine(values)
        return inaccurate, finer and Smoothed(finer, *self._steps, self.grain)


def smoothed(prediction: Prediction, vector: Array, weights: Array) -> Smoothed | None:
    """Return a smoothed prediction if the model is rough. `weights` are 1 / variance."""
    probes = [_Probe(prediction, vector, weights, j) for j in range(len(vector))]
    first, second, grain = zip(*(probe.steps() for probe in probes), strict=True)
    if not any(grain):
        return None
    return Smoothed(prediction, np.array(first), np.array(second), max(grain))
