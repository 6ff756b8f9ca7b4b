"""A long spectrum of many components, each of which is evaluated only where it varies.

Every 32nd bin shows where that is. Outside this window a component and its derivatives are level:
zero beside a peak, or constant below a step. Components of one kind are evaluated together.
"""

from __future__ import annotations

import functools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from poissonfit.common import Array, every, some
from poissonfit.prediction.curve import Curve
from poissonfit.prediction.prediction import BLOCK
from poissonfit.prediction.sampling import Sampling
from poissonfit.tracing.addends import Kind, count_addends, kinds_of
from poissonfit.tracing.banded import Band, Banded
from poissonfit.tracing.derivatives import NO_PAIRS, Derivatives
from poissonfit.tracing.program import Trace

# Windows pay from these numbers of parameters, addends, and addends × bins.
_LEAST_WINDOWED, _LEAST_ADDENDS, _WORTH_WINDOWS = 9, 6, 30_000
_MOST_IN_ONE_PROGRAM = 60  # parameters; writing the code for more takes longer than the fit
_LARGEST_JACOBIAN = 30_000_000  # entries

_STRIDE = 32
# What is level, beside an array's own variation, for values and for each order of derivatives. That
# leaves values exact to rounding, and the minimum and the errors to under 1e-3 of an error.
_OF_ITSELF = np.array([1e-10, 1e-5, 2e-4])[:, None, None]
# It is less where the lowest expectation of any bin is a small share of the component's height.
_FAINT, _POWERS = np.array([10, 1e-2, 1e-3])[:, None, None], np.array([1, 0.5, 0.5])[:, None, None]
_NO_LEVEL = 1e-9  # of a derivative's largest value
# A line that spans fewer samples may have a neighbour that shows only in its far wings.
_RESOLVED, _FAR_WINGS = 4, 1e-100


def _is_plain(kind: Kind) -> bool:
    return kind.program.is_pointwise and not kind.functions.size


def _add(values: Array, starts: Array, inside: Array, levels: Array) -> None:
    for start, own, (below, above) in zip(starts.tolist(), inside, levels.tolist(), strict=True):
        end = start + own.shape[1]
        values[:, start:end] += own
        if below:
            values[:, :start] += below
        if above:
            values[:, end:] += above


class Windows:
    """A trace at points of the shape (nodes, bins), which `weights` sum over the nodes.

    The bins must be in the order of the model's variable. With `is_density`, the lowest value of
    the sum is that of a bin, and says what may be neglected.
    """

    def __init__(self, trace: Trace, weights: Array, *, is_density: bool) -> None:
        self._trace, self._weights, self._is_density = trace, weights, is_density
        self._scalars, kinds = np.array(trace.scalars), kinds_of(trace.program)
        self._linear_kinds = [kind for kind in kinds if kind.program.is_linear]
        self._kinds = [kind for kind in kinds if not kind.program.is_linear]
        self._nodes, self._bins = weights.shape
        self._samples = np.r_[0 : self._bins - 1 : _STRIDE, self._bins - 1]

    @functools.cached_property
    def _fixed(self) -> list[Array | None]:
        """The windows of each kind, if samples cannot find them."""
        return [
            None
            if _is_plain(kind) and all(map(self._hides_nothing, np.unique(kind.arrays)))
            else np.tile([0, self._bins], (len(kind.arrays), 1))
            for kind in self._kinds
        ]

    @functools.cached_property
    def _linear(self) -> tuple[Array, Array, Array, list[Band]]:
        """Linear addends need no more than one look: their offset, parameters, slopes and bands."""
        origin, offset = np.zeros(self._trace.program.size), np.zeros(self._weights.size)
        slopes: dict[int, Array] = {}
        for kind in self._linear_kinds:
            for addend, parameters in enumerate(kind.parameters.tolist()):
                value, *own = self._run(kind, [addend], origin, None, bool(parameters)).stack()[
                    :, 0
                ]
                offset += value
                for j, slope in zip(parameters, own, strict=True):
                    slopes[j] = slopes.get(j, 0.0) + slope
        bands = []
        for j, slope in slopes.items():
            used = (
                per_bin := (slope.reshape(self._weights.shape) * self._weights).sum(axis=0)
            ) != 0
            start, end = used.argmax(keepdims=True), self._bins - used[::-1].argmax()
            basis = per_bin[None, None, start[0] : end]
            bands.append(
                Band(
                    np.array([[j]]), start, basis, np.zeros((1, 1, 2)), np.ones((1, 1, 1)), NO_PAIRS
                )
            )
        return (
            offset,
            np.array(list(slopes), dtype=int),
            np.reshape(list(slopes.values()), (len(slopes), len(offset))),
            bands,
        )

    def _hides_nothing(self, number: int) -> bool:
        """An array that is zero in places, as a template is, may have lines between the samples."""
        array = self._trace.arrays[number][: self._bins]
        steps = np.diff(array)
        return every(steps >= 0) or every(steps <= 0) or (every(steps != 0) and every(array != 0))

    def _run(
        self, kind: Kind, chosen: Any, vector: Array, points: Array | None, order: int
    ) -> Derivatives:
        """Evaluate some addends, each at its row of `points`, or at all of them."""
        trace, arrays = self._trace, []
        for numbers in kind.arrays[chosen].T:
            if points is None:
                arrays.append(trace.arrays[numbers[0]])
            elif every(numbers == numbers[0]):
                arrays.append(trace.arrays[numbers[0]].take(points))
            else:
                rows = np.broadcast_to(points, (len(numbers), points.shape[-1]))
                arrays.append(
                    np.array([trace.arrays[k].take(p) for k, p in zip(numbers, rows, strict=True)])
                )
        own = Trace(
            kind.program,
            self._scalars[kind.scalars[chosen].T, None],
            arrays,
            [trace.functions[k] for k in kind.functions[chosen][0]],
        )
        count = self._weights.size if points is None else points.shape[-1]
        return kind.program.run(own, count, vector[kind.parameters[chosen].T], order)

    def _windows(self, vector: Array, order: int, total: Array) -> list[Array]:
        """Return each addend's first bin and end: by kind, and then by order."""
        sampled = {}
        for number, (kind, fixed) in enumerate(zip(self._kinds, self._fixed, strict=True)):
            if _is_plain(kind):
                own_order = min(order, 1) if fixed is None else 0
                width = max(1, BLOCK // len(self._samples))
                sampled[number] = [
                    self._run(kind, slice(k, k + width), vector, self._samples, own_order).arrays
                    for k in range(0, len(kind.arrays), width)
                ]
                total += sum(arrays[0].sum(axis=0) for arrays in sampled[number])
        lowest = np.nan_to_num(np.abs(total).min()) * self._is_density
        return [
            np.hstack([self._varying(arrays, lowest) for arrays in sampled[number]])
            if fixed is None
            else np.array([fixed] * 3)
            for number, fixed in enumerate(self._fixed)
        ]

    def _varying(self, arrays: Array, lowest: float) -> Array:
        """Return the windows outside which sampled arrays keep the values of the two ends."""
        # From the lower end upward, and from the upper end downward.
        away = np.abs([arrays - arrays[..., :1], arrays[..., ::-1] - arrays[..., -1:]])
        largest = away[0].max(axis=2, keepdims=True)
        away = away / np.where(largest > 0, largest, 1.0)
        away = np.array([away[:, 0], *[away.max(axis=1)] * 2])
        shares = _OF_ITSELF * np.fmin(1.0, lowest / largest[0] / _FAINT) ** _POWERS
        level = (away <= shares[:, None]).argmin(axis=3)
        if some(narrow := len(self._samples) - level[0].sum(axis=0) <= _RESOLVED):
            level[..., narrow] = (away[:, :, narrow] <= _FAR_WINGS).argmin(axis=3)
        level = np.maximum(level - 1, 0)  # where nothing shows, this gives all bins
        first, last = self._samples[level[:, 0]], self._samples[-1 - level[:, 1]]
        return np.stack([np.minimum(first, last), np.maximum(first, last) + 1], axis=2)

    def _groups(self, kind: Kind, windows: Array) -> Iterator[Array]:
        """Yield addends of about one width, as many at a time as the cache holds."""
        widths = windows[:, 1] - windows[:, 0]
        order, first = np.argsort(-widths, kind="stable"), 0
        while first < len(order):
            widest = widths[order[first]]
            most = BLOCK // (widest * self._nodes) if _is_plain(kind) else 1
            group = order[first : first + max(most, 1)]
            yield (group := group[2 * widths[group] + BLOCK // 32 >= widest])
            first += len(group)

    def _evaluated(
        self, vector: Array, by_kind: Sequence[Array], order: int
    ) -> Iterator[tuple[Array, Array, Derivatives, Array, Array]]:
        """Yield groups of addends: parameters, points, and arrays there and at the two ends."""
        nodes, bins = self._nodes, self._bins
        for kind, windows in zip(self._kinds, by_kind, strict=True):
            for group in self._groups(kind, windows):
                width = int((windows[group, 1] - windows[group, 0]).max())
                starts = np.minimum(windows[group, 0], bins - width)
                own = starts[:, None, None] + np.arange(width) + bins * np.arange(nodes)[:, None]
                if width == bins and len(group) == 1:
                    found = self._run(kind, group, vector, None, order)
                    inside, levels = found.arrays, np.zeros((len(found.arrays), 1, 2))
                else:
                    ends = np.broadcast_to([0, bins - 1], (len(group), 2))
                    found = self._run(
                        kind, group, vector, np.hstack([own.reshape(len(group), -1), ends]), order
                    )
                    inside, levels = found.arrays[..., :-2], found.arrays[..., -2:]
                yield (
                    kind.parameters[group],
                    own,
                    found,
                    inside.reshape(len(inside), *own.shape),
                    levels,
                )

    def _one(self, vector: Array, order: int) -> tuple[Array, list[Band]]:
        offset, linear, slopes, bands = self._linear
        values, bands = (offset + vector[linear] @ slopes).reshape(self._weights.shape), list(bands)
        windows = self._windows(vector, order, values[0, self._samples])
        for own in range(order + 1):
            by_kind = [each[own] for each in windows]
            for parameters, points, found, inside, levels in self._evaluated(vector, by_kind, own):
                starts = points[:, 0, 0]
                if own == 0:
                    _add(values, starts, inside[0], levels[0])
                elif own == 1 or found.pairs.pairs:
                    basis = np.einsum("emnw,mnw->mew", inside[1:], self._weights.take(points))
                    levels *= (
                        np.abs(levels) > _NO_LEVEL * np.abs(inside).max(axis=(2, 3))[..., None]
                    )
                    levels = levels[1:].swapaxes(0, 1)
                    bands.append(
                        Band(parameters, starts, basis, levels, found.coefficients, found.pairs)
                    )
        return values, bands

    def at_points(self, values: Array) -> Array:
        return np.array([self._one(vector, 0)[0].ravel() for vector in values.T])

    def derivatives(self, values: Array, order: int) -> Banded:
        at_nodes, bands = zip(*(self._one(vector, order) for vector in values.T), strict=True)
        expected = np.einsum("fnb,nb->fb", at_nodes, self._weights)
        return Banded(expected[None], len(values) * bool(order), bands, self._weights.sum(axis=0))


def windows_for(trace: Trace, curve: Curve, sampling: Sampling) -> Windows | None:
    """Return windows, if they pay and the bins allow them."""
    size, bins = len(curve.names), sampling.bins.count
    if size < _LEAST_WINDOWED or size * bins > _LARGEST_JACOBIAN or not curve.may_have_windows:
        return None
    addends = count_addends(trace.program)
    is_large = addends * bins >= _WORTH_WINDOWS or size > _MOST_IN_ONE_PROGRAM
    if addends < _LEAST_ADDENDS or not is_large or not sampling.is_in_order(curve):
        return None
    if (weights := sampling.node_weights) is None:
        return Windows(trace, np.ones((1, sampling.points)), is_density=False)
    return Windows(trace, weights, is_density=True)
