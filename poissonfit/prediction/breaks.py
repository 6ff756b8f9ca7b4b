"""Find where a density jumps or bends sharply at a fixed place, as at the ends of a veto.

A window between two such places can fit between the nodes of any rule of integration. So the model
is scanned along each axis, far more finely than it is integrated.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from poissonfit import work
from poissonfit.common import Array, some
from poissonfit.prediction.curve import Curve
from poissonfit.prediction.pointwise import away_from
from poissonfit.prediction.sampling import Bins

# A window that is missed holds under 2 % of the total's error, where the density is its mean.
_FOR_ROOT_OF_TOTAL, _FOR_BIN = 50, 8
_LEAST_POINTS, _MOST_AT_FIRST, _MOST_POINTS, _FINER = 7500, 2**20, 2**25, 16
_STEPS, _OVERLAP = 251, 3  # in a stretch; a prime, so that the scan keeps no pace with a period
_ZOOM, _BISECTIONS = 64, 40
_LINES, _LEAST_ON_LINE = 32, 1000  # for each axis, if there are several
_MOST_EVENTS, _AROUND = 1000, 6  # which are looked at, and the steps on each side
_AT_ONCE = 2**15
_SHARP, _OF_VALUE, _OF_HIGHEST = 30.0, 3e-7, 1e-12  # above the rounding of single precision
_MOST_BREAKS = 20_000  # more, at the first look, are so dense that the usual checks see them
_ASIDE = 1e-6  # of the range
_IRRATIONAL = np.sqrt([2.0, 3.0, 5.0, 7.0, 11.0, 13.0]) % 1


class Breaks(NamedTuple):
    """For each axis, where to cut it so that the model is smooth between the cuts.

    They are not `is_complete` if windows are too narrow to find all, or jumps lie across the axes.
    """

    cuts: list[Array]
    is_complete: bool


class _Stretches(NamedTuple):
    """Intervals along one axis, with a column of coordinates through which each one runs."""

    lower: Array
    upper: Array
    through: Array

    def chosen(self, which: Array | slice) -> _Stretches:
        return _Stretches(*(array[..., which] for array in self))


def fixed_breaks(curve: Curve, bins: Bins, vector: Array) -> Breaks | None:
    """Return the breaks that no parameter moves, if there are any."""
    if curve.function.is_built_in or bins.axes is None:  # whose breaks are at their parameters
        return None
    scans = [_Scan(curve, bins, axis, vector) for axis in range(len(bins.axes))]
    try:
        with work.Budget():  # it is no part of a search
            cuts, complete = zip(*(scan.breaks() for scan in scans), strict=True)
    except Exception:  # these are our values, not the user's
        return None
    found = Breaks(list(cuts), all(complete))
    return found if any(map(len, cuts)) or not found.is_complete else None


class _Scan:
    def __init__(self, curve: Curve, bins: Bins, axis: int, vector: Array) -> None:
        assert bins.axes is not None
        self._curve, self._bins, self._axis, self._axes = curve, bins, axis, bins.axes
        self._vector = away_from(vector, curve.table, curve.names)
        self._resolution = 2 * _ZOOM * np.spacing(np.abs(bins.axes[axis]).max())

    def breaks(self) -> tuple[Array, bool]:
        bins, edges = self._bins, self._axes[self._axis]
        lines = 1 if len(self._axes) == 1 else _LINES
        wanted = max(_FOR_ROOT_OF_TOTAL * math.sqrt(bins.total), _FOR_BIN * (len(edges) - 1))
        points = max(min(max(wanted, _LEAST_POINTS), _MOST_AT_FIRST) / lines, _LEAST_ON_LINE)
        cuts = np.zeros(0)
        # Whatever is found may have others like it between the points, as pulses do.
        while points * lines <= _MOST_POINTS:
            stretches = self._stretches(points, lines)
            if not 0 < (count := len((found := self._fixed(stretches)).lower)) <= _MOST_BREAKS:
                return cuts, not (count and len(cuts))
            found = self._located(found)
            is_jump = found.upper - found.lower <= self._resolution
            if lines > 1 and not self._is_along_the_others(found.chosen(is_jump)):
                return np.zeros(0), False
            earlier, cuts = cuts, max(cuts, self._cuts(found, is_jump), key=len)
            is_narrow = len(cuts) and self._has_narrow_window(found.lower[is_jump], stretches)
            if cuts is earlier and not is_narrow:
                return cuts, True
            points *= _FINER
        return cuts, False

    def _cuts(self, found: _Stretches, is_jump: Array) -> Array:
        edges = self._axes[self._axis]
        low, high = found.lower - self._resolution, found.upper + self._resolution
        inside = np.searchsorted(edges, low) == np.searchsorted(edges, high)
        bends, jumps = (found.chosen(inside & kind) for kind in (~is_jump, is_jump))
        cuts = np.unique(np.concatenate([bends.lower, bends.upper, self._exactly(jumps)]))
        return np.asarray(cuts[np.diff(cuts, prepend=-np.inf) > self._resolution])

    def _stretches(self, points: float, lines: int) -> _Stretches:
        """Cover the axis evenly, and again with as many points in a narrow bin as in a wide one."""
        edges, count = self._axes[self._axis], math.ceil(points / _STEPS) | 1
        places = np.arange(count + 1) * ((len(edges) - 1) / count)
        ends = np.interp(places, np.arange(len(edges)), edges)
        step = (ends[1:] - ends[:-1]) / _STEPS
        if step.max() > 2 * step.min():
            ends = np.union1d(ends, np.linspace(edges[0], edges[-1], count + 1))
            step, count = np.diff(ends) / _STEPS, len(ends) - 1
        lower, upper = ends[:-1] - _OVERLAP * step, ends[1:] + _OVERLAP * step
        through = np.zeros((1, count))
        if lines > 1:  # each line elsewhere, and with its points between those of the others
            shares = (np.arange(1, lines + 1) * np.resize(_IRRATIONAL, (len(self._axes), 1))) % 1
            across = [
                np.interp(share * (len(axis) - 1), np.arange(len(axis)), axis)
                for share, axis in zip(shares, self._axes, strict=True)
            ]
            offsets = shares[self._axis, :, None] * step
            lower, upper = (lower - offsets).ravel(), (upper - offsets).ravel()
            through = np.repeat(across, count, axis=1)
        return _Stretches(np.maximum(lower, edges[0]), np.minimum(upper, edges[-1]), through)

    def _density(self, x: Array, through: Array, vector: Array) -> Array:
        """Evaluate the model at a row of points on each line."""
        coordinates = [
            x.ravel() if axis == self._axis else place.repeat(x.shape[1])
            for axis, place in enumerate(through)
        ]
        owners = None
        if self._curve.given:
            pairs = zip(self._axes, coordinates, strict=True)
            index = [np.searchsorted(axis[1:-1], own, "right") for axis, own in pairs]
            owners = np.ravel_multi_index(index, self._bins.shape)
        variables = self._curve.variables_at(coordinates, owners, self._bins.shape)
        return self._curve.flat(vector, variables, (x.size,)).reshape(x.shape)

    def _look(self, stretches: _Stretches, steps: int, fixed: bool) -> tuple[_Stretches, Array]:
        """Return the short intervals that are not smooth, and the stretch that each lies in."""
        found, shares = [], np.arange(steps + 1) / steps
        for first in range(0, len(stretches.lower), width := _AT_ONCE // steps):
            lower, upper, through = stretches.chosen(slice(first, first + width))
            x = lower[:, None] + (upper - lower)[:, None] * shares
            if (flags := _sharp(self._density(x, through, self._vector))) is None:
                continue
            own = np.flatnonzero(flags.any(axis=1))
            x, flags = x[own], flags[own]
            if fixed:
                other = away_from(self._vector, self._curve.table, self._curve.names)
                if (again := _sharp(self._density(x, through[:, own], other))) is None:
                    continue
                flags &= again
            changes = np.diff(flags.astype(np.int8), axis=1, prepend=0, append=0)
            (rows, begin), (_, end) = np.nonzero(changes > 0), np.nonzero(changes < 0)
            found.append((x[rows, begin], x[rows, end + 1], first + own[rows]))
        if not found:
            return stretches.chosen(slice(0)), np.zeros(0, dtype=int)
        lower, upper, rows = map(np.concatenate, zip(*found, strict=True))
        return _Stretches(lower, upper, stretches.through[:, rows]), rows

    def _fixed(self, stretches: _Stretches) -> _Stretches:
        found = self._look(stretches, _STEPS + 2 * _OVERLAP, fixed=True)[0]
        if (events := self._bins.events) is None or not events.size:
            return found
        # A window that holds events must not be missed, however narrow it is.
        events, edges = events[:, :: 1 + events.shape[1] // _MOST_EVENTS], self._axes[self._axis]
        at, step = events[self._axis], (stretches.upper - stretches.lower).max() / _STEPS
        reach = np.minimum(_AROUND * step, np.minimum(at - edges[0], edges[-1] - at))
        near = self._look(_Stretches(at - reach, at + reach, events), 2 * _AROUND, fixed=True)[0]
        return _joined([found, near])

    def _located(self, stretches: _Stretches) -> _Stretches:
        """Zoom in, until a jump is within the resolution, or a bend is too slight to matter."""
        done = []
        while len(stretches.lower):
            inner, parents = self._look(stretches, _ZOOM, fixed=False)
            widths = (stretches.upper - stretches.lower)[parents]
            is_closer = inner.upper - inner.lower < widths / 2
            if len(parents) > 2 * _MOST_BREAKS:  # the model is noisy
                is_closer[:] = False
            inner, parents = inner.chosen(is_closer), parents[is_closer]
            is_last = inner.upper - inner.lower <= self._resolution
            is_smooth = np.bincount(parents, minlength=len(stretches.lower)) == 0
            done += [stretches.chosen(is_smooth), inner.chosen(is_last)]
            stretches = inner.chosen(~is_last)
        return _joined(done)

    def _exactly(self, jumps: _Stretches) -> Array:
        """Bisect, so that no node of an integral falls on the wrong side of a jump."""
        x = np.stack([jumps.lower, jumps.lower, jumps.upper], axis=1)
        for _ in range(_BISECTIONS):
            x[:, 1] = (x[:, 0] + x[:, 2]) / 2
            if not some((x[:, 0] < x[:, 1]) & (x[:, 1] < x[:, 2])):
                break
            left, right = np.abs(np.diff(self._density(x, jumps.through, self._vector))).T
            x[np.arange(len(x)), 2 * (left > right)] = x[:, 1]
        return x[:, 2]

    def _is_along_the_others(self, jumps: _Stretches) -> bool:
        """Return whether each jump is at the same place on a line close by."""
        if not len(jumps.lower):
            return True
        x = np.stack([jumps.lower, jumps.upper], axis=1)
        aside = _ASIDE * np.array([[axis[-1] - axis[0]] for axis in self._axes])
        here, *beside = (
            np.abs(np.diff(self._density(x, jumps.through + side * aside, self._vector)))
            for side in (0, -1, 1)
        )
        return not some(np.maximum(*beside) < here / 2)

    def _has_narrow_window(self, jumps: Array, stretches: _Stretches) -> bool:
        jumps, order = np.sort(jumps), np.argsort(stretches.lower)
        steps = (stretches.upper - stretches.lower)[order] / _STEPS
        step, gaps = np.interp(jumps[1:], stretches.lower[order], steps), np.diff(jumps)
        return some((gaps > 2 * self._resolution) & (gaps < step))


def _joined(parts: list[_Stretches]) -> _Stretches:
    return _Stretches(*(np.concatenate(own, -1) for own in zip(*parts, strict=True)))


def _sharp(rows: Array) -> Array | None:
    """Flag the inner points whose second difference stands out from those on one side, if any."""
    bends = np.abs(rows[:, 2:] + rows[:, :-2] - 2 * rows[:, 1:-1])
    padded = np.full((len(rows), bends.shape[1] + 6), np.inf)
    padded[:, 3:-3] = bends
    pairs = np.maximum(padded[:, 1:], padded[:, :-1])
    flags = bends > _SHARP * np.minimum(pairs[:, :-5], pairs[:, 5:])
    if not some(flags):
        return None
    sizes = np.abs(rows)
    highest = np.max(sizes, where=sizes < np.inf, initial=0.0)
    flags &= (bends > _OF_VALUE * sizes[:, 1:-1] + _OF_HIGHEST * highest) & (bends < np.inf)
    return flags if some(flags) else None
