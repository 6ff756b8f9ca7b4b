"""Values to try for a parameter of each role, most of them where the residuals ask for it."""

import math

import numpy as np
from scipy.ndimage import uniform_filter1d

from poissonfit.common import Array
from poissonfit.starts.axes import Axis
from poissonfit.starts.roles import Kind, Role

_RELATIVE = 0.2  # the share of positions that are tried as shifts, where x is far from zero
_NEGATIVE = 0.3  # the share of rates and lifetimes that are tried below zero, and half for widths
_PADDING = 4
_AS_ANY = (Kind.POSITION, 1), (Kind.SCALE, 1), (Kind.SCALE, -1), (Kind.NUMBER, 0)


def typical(role: Role, lower: float, upper: float, number: int) -> float:
    """Return a value at which the model is likely to be finite. Each `number` gets another."""
    share, axis = 0.35 + 0.3 * (0.618 * number % 1), role.axis
    if role.kind is Kind.POSITION and axis:
        value = axis.points[0] + share * axis.span
    elif role.kind in (Kind.SCALE, Kind.FREQUENCY) and axis:
        value = (share * axis.span) ** role.power
    else:
        value = float(role.kind not in (Kind.FACTOR, Kind.ADDED))
    if lower < value < upper or (value == lower == 0):
        return float(value)
    if math.isfinite(upper - lower):
        return lower + share * (upper - lower)
    end = lower if math.isfinite(lower) else upper
    return end + math.copysign(abs(end) / 2 or abs(value) or 1.0, -1 if end == upper else 1)


class Candidates:
    """`residuals` are in standard deviations, in the bins of the term that the roles belong to."""

    def __init__(self, random: np.random.Generator, count: int, residuals: Array) -> None:
        self._random, self._count, self._residuals = random, count, residuals
        # Positions on several axes must be those of the same bins.
        smoothed = sum(uniform_filter1d(residuals, n, mode="constant") ** 2 * n for n in (3, 15))
        self._bins = self._weighted(np.asarray(smoothed) ** 2)

    def _weighted(self, weights: Array) -> Array:
        """Return numbers of which half are drawn by `weights`, and half evenly."""
        chances = np.nan_to_num(weights / weights.sum()) + 1 / len(weights)
        return np.asarray(np.searchsorted(chances.cumsum()[:-1], self._shares() * chances.sum()))

    def _shares(self) -> Array:
        """Return one number from each of as many parts of 0 to 1, in random order."""
        return (
            self._random.permutation(self._count) + self._random.random(self._count)
        ) / self._count

    def _sometimes(self, share: float, these: Array | float, others: Array | float) -> Array:
        return np.where(self._random.random(self._count) < share, these, others)

    def of(self, role: Role, bounds: Array, present: float) -> Array:
        values, (lower, upper) = self._of_kind(role, present), bounds
        if math.isfinite(upper - lower):
            evenly = lower + self._shares() * (upper - lower)
            values = self._sometimes(
                0.5 * (role.kind in (Kind.NUMBER, Kind.UNKNOWN)), evenly, values
            )
        else:
            end, side = (lower, 1) if math.isfinite(lower) else (upper, -1)
            evenly = end + side * np.abs(values)
        values = np.where((values < lower) | (values > upper), -values, values)
        return np.where((values < lower) | (values > upper), evenly, values)

    def _of_kind(self, role: Role, present: float) -> Array:
        axis, shares = role.axis, self._shares()
        if axis is None or role.kind in (Kind.NUMBER, Kind.FACTOR):
            sizes = 0.1 * 60**shares * self._sometimes(0.4, -1, 1)
            angles = self._sometimes(0.3, np.pi * (2 * shares - 1), sizes)
            return self._sometimes(0.15, present, self._sometimes(0.05, 30 * shares - 15, angles))
        if role.kind is Kind.POSITION:
            return self._positions(axis)
        if role.kind is Kind.SCALE:
            shortest, longest = 0.5 * axis.step, 1.5 * axis.span
            lengths = shortest * (longest / shortest) ** shares
            signs = self._sometimes(_NEGATIVE / (1 + (role.power > 0)) * (role.power % 2), -1, 1)
            return np.asarray(signs * lengths**role.power)
        if role.kind is Kind.FREQUENCY:
            return np.asarray((role.radians / self._frequencies(axis)) ** role.power)
        any_role = [self._of_kind(Role(kind, axis, power), present) for kind, power in _AS_ANY]
        return np.choose(self._random.integers(len(any_role), size=self._count), any_role)

    def _positions(self, axis: Axis) -> Array:
        points = axis.points
        values = np.interp(self._shares() * (len(points) - 1), np.arange(len(points)), points)
        if axis.x is not None:
            values = axis.x[self._bins] + axis.step * (self._shares() - 0.5)
        if points[0] <= 0 <= points[-1] or min(abs(points[[0, -1]])) < axis.span / 2:
            return np.asarray(values)
        return self._sometimes(_RELATIVE, (self._shares() - 0.5) * axis.span, values)

    def _frequencies(self, axis: Axis) -> Array:
        """Return angular ones up to Nyquist's, from the periodogram of the residuals."""
        step, count = axis.span / (len(axis.points) - 1), len(axis.points)
        lowest, highest = 1 / axis.span, np.pi / step
        values = lowest * (highest / lowest) ** self._shares()
        if axis.x is None:
            return np.asarray(values)
        places = np.rint((axis.x - axis.points[0]) / step).astype(int).clip(0, count - 1)
        evenly = np.bincount(places, self._residuals, count)
        power = np.abs(np.fft.rfft(evenly, _PADDING * count)) ** 2
        peaks = (self._weighted(power**3) + self._shares()) * 2 * highest / (_PADDING * count)
        return self._sometimes(0.7, np.minimum(peaks, highest), values)
