"""Integrate a density over bins, and check the accuracy."""

from __future__ import annotations

import functools
from typing import cast

import numpy as np

from poissonfit.common import Array, InputError
from poissonfit.prediction.curve import Curve
from poissonfit.prediction.prediction import Prediction
from poissonfit.prediction.sampled import Sampled
from poissonfit.prediction.sampling import Bins, Quadrature, checking_rule, gauss_rule, place
from poissonfit.prediction.streamed import MOST_AT_ONCE, Streamed

ACCURACY = 1e-6
_MARGIN = 0.5  # the two rules differ by about twice the error; this leaves a factor of 4
_ORDERS = (2, 3, 4, 6, 8, 12, 16, 24, 32)
_MOST_POINTS = 20_000_000
_LEAST_CELLS = 256
_UNDERFLOW = 1e-290


def _density(curve: Curve, bins: Bins, vector: Array, x: Array, owners: Array) -> Array:
    """Evaluate a one-dimensional density at points inside the bins at positions `owners`."""
    variables = curve.variables_at([x], bins.numbers[owners], bins.shape)
    return curve.flat(vector, variables, x.shape)


def _landmarks(curve: Curve, bins: Bins, vector: Array) -> tuple[Array, Array]:
    """Return the parameter values that lie inside a bin, and those bins.

    A line too narrow for any node to see, or a step, usually sits at a parameter's value.
    """
    (lower,), (upper,) = bins.corners
    x = np.unique([float(value) for value in curve.resolve(vector).values()])
    owners = np.minimum(np.searchsorted(upper, x), len(upper) - 1)
    inside = (lower[owners] < x) & (x < upper[owners])
    return x[inside], owners[inside]


def integrated(curve: Curve, bins: Bins, start: Array, order: int = _ORDERS[0]) -> Prediction:
    """Return the integrals by a rule of that order, which `refine` raises as far as it must."""
    if (needed := bins.count * (order + 1) ** len(bins.shape)) > 5 * _MOST_POINTS:
        raise InputError(
            f"data: integrating over these bins takes {needed:,} points; the limit is "
            f"{5 * _MOST_POINTS:,}. Use fewer bins, or pass the counts with their centres."
        )
    return (_InPieces if needed > 2 * MOST_AT_ONCE else Integrated)(curve, bins, start, order)


def _finer(curve: Curve, bins: Bins, start: Array, than: int) -> Prediction | None:
    for order in _ORDERS:
        most = _MOST_POINTS if len(bins.shape) == 1 else 5 * _MOST_POINTS  # where none is adaptive
        if order > than and bins.count * (order + 1) ** len(bins.shape) <= most:
            return integrated(curve, bins, start, order)
    return Adaptive(curve, bins, start) if len(bins.shape) == 1 else None


class Integrated(Sampled):
    """One Gauss-Legendre rule in every bin."""

    sampling: Quadrature

    def __init__(
        self, curve: Curve, bins: Bins, start: Array, order: int, trace: bool | None = None
    ) -> None:
        self._bins, self._order = bins, order
        self._dimensions = len(bins.shape)
        super().__init__(curve, Quadrature(curve, bins, gauss_rule(order)), start, trace)
        if trace is None and (self.trace is None or order == _ORDERS[0]):
            self.require_pointwise_near(start[:, 0])

    def refine(self, values: Array) -> tuple[Array, Prediction | None]:
        wrong = self.inaccurate(values)
        return wrong, self._finer if wrong.any() else None

    def inaccurate(self, values: Array) -> Array:
        width = max(1, 100_000 // self.points)
        parts = range(0, values.shape[1], width)
        return np.concatenate([self._inaccurate(values[:, i : i + width]) for i in parts])

    @functools.cached_property
    def _checker(self) -> Sampled:
        rule = Quadrature(self.curve, self._bins, checking_rule(self._order))
        return Sampled(self.curve, rule, self.start, self.trace is not None)

    @functools.cached_property
    def _finer(self) -> Prediction | None:
        return _finer(self.curve, self._bins, self.start, self._order)

    def _inaccurate(self, values: Array) -> Array:
        density = self.at_points(values)
        integral, size = self.sampling.to_bins(density), self.sampling.to_bins(np.abs(density))
        error = np.abs(self._checker.expected(values) - integral)
        # Where the model is not finite the fit rejects it anyway; no finer rule would help.
        allowed = _MARGIN * ACCURACY * size + _UNDERFLOW
        wrong: Array = (~(error <= allowed) & np.isfinite(integral)).any(axis=1)
        if self._dimensions == 1 and not wrong[0]:
            x, owners = _landmarks(self.curve, self._bins, values[:, 0])
            if len(x):
                nodes = self.sampling.by_node(density[0])[:, owners]
                low, high = nodes.min(axis=0), nodes.max(axis=0)
                room = 10 * (high - low) + 1e-3 * np.abs(high) + _UNDERFLOW
                there = _density(self.curve, self._bins, values[:, 0], x, owners)
                wrong |= ((there > high + room) | (there < low - room)).any()
            if self._closer_look is not None:
                parts = self.curve.flat(
                    values[:, 0], self._closer_look.variables, self._closer_look.shape
                )
                wrong |= (
                    np.abs(self._closer_look.to_bins(parts) - integral[0]) > 4 * allowed[0]
                ).any()
        return wrong

    @functools.cached_property
    def _closer_look(self) -> Quadrature | None:
        """A few wide bins could hide a whole line between their nodes, so they are cut up too."""
        pieces = _LEAST_CELLS // self._bins.count
        if pieces < 2 or self.curve.function.is_built_in:  # whose lines are at parameter values
            return None
        nodes, weights = gauss_rule(max(self._order, 4))
        rule = (
            (np.arange(pieces)[:, None] + nodes).ravel() / pieces,
            np.tile(weights, pieces) / pieces,
        )
        return Quadrature(self.curve, self._bins, rule)


class _InPieces(Streamed):
    """`Integrated`, for very many bins."""

    def __init__(self, curve: Curve, bins: Bins, start: Array, order: int) -> None:
        self._rule = bins, start, order
        super().__init__(functools.partial(self._part, curve), bins.count, order ** len(bins.shape))

    def _part(self, curve: Curve, chosen: slice, trace: bool | None) -> Integrated:
        bins, start, order = self._rule
        return Integrated(curve, bins.part(chosen), start, order, trace)

    def refine(self, values: Array) -> tuple[Array, Prediction | None]:
        wrong = np.zeros(values.shape[1], dtype=bool)
        for piece in self.pieces():
            if (wrong := wrong | cast(Integrated, piece).inaccurate(values)).all():
                break
        return wrong, _finer(self.curve, *self._rule) if wrong.any() else None


class Adaptive(Prediction):
    """Subdivides the bins anew at every call: for steps, kinks and very narrow lines."""

    _ORDER = 7
    _AIM = 1e-12  # far below ACCURACY, because these integrals are differenced
    _PARTS = 4
    _MOST_LEVELS = 40

    def __init__(self, curve: Curve, bins: Bins, start: Array) -> None:
        super().__init__(curve, bins.count * (2 * self._ORDER + 1))
        self._bins = bins
        self._sample = Sampled(curve.untraced(), Quadrature(curve, bins, gauss_rule(3)), start)

    def samples(self) -> list[Sampled]:
        return [self._sample]

    @functools.cached_property
    def rough(self) -> Prediction:
        return Sampled(self.curve, self._sample.sampling, self._sample.start)

    def call(self, vector: Array) -> Array:
        return self._bins.exposed(self._integrate(vector)[0])

    def refine(self, values: Array) -> tuple[Array, Prediction | None]:
        return np.array([not self._integrate(vector)[1] for vector in values.T]), None

    def _integrate(self, vector: Array) -> tuple[Array, bool]:
        """Return each bin's integral, and whether all are accurate."""
        count = self._bins.count
        (nodes, weights), (check_nodes, check_weights) = (
            rule(self._ORDER) for rule in (gauss_rule, checking_rule)
        )
        nodes = np.concatenate([nodes, check_nodes])
        (lower,), (upper,) = self._bins.corners
        cuts, cut_bins = _landmarks(self.curve, self._bins, vector)
        if not self.curve.function.is_built_in and (pieces := _LEAST_CELLS // count) > 1:
            cuts = np.r_[cuts, np.linspace(lower, upper, pieces + 1)[1:-1].ravel()]
            cut_bins = np.r_[cut_bins, np.tile(np.arange(count), pieces - 1)]
        lower, upper = np.sort(np.r_[lower, cuts]), np.sort(np.r_[upper, cuts])
        owners = np.sort(np.r_[np.arange(count), cut_bins])
        total, size, error = np.zeros((3, count))
        for level in range(self._MOST_LEVELS):
            x = place(nodes, lower, upper)
            y = _density(self.curve, self._bins, vector, x.ravel(), np.tile(owners, len(nodes)))
            y = y.reshape(x.shape) * (upper - lower)
            part = weights @ y[: self._ORDER]
            doubt = np.abs(check_weights @ y[self._ORDER :] - part)
            scale = size + np.bincount(owners, np.abs(part), count)
            resolution = np.minimum(
                np.spacing(np.maximum(np.abs(lower), np.abs(upper))) / (upper - lower), 1.0
            )
            # The nodes themselves are rounded, and no subdivision removes that noise.
            allowed = self._AIM * scale[owners] + resolution * np.ptp(y, axis=0) + _UNDERFLOW
            split = (doubt > allowed) & (resolution < 1e-2)
            if level == self._MOST_LEVELS - 1 or split.sum() > 1000 + 4 * count:
                split[:] = False
            for sums, terms in ((total, part), (size, np.abs(part)), (error, doubt)):
                sums += np.bincount(owners[~split], terms[~split], count)
            if not split.any():
                break
            ends = np.linspace(lower[split], upper[split], self._PARTS + 1)
            lower, upper = ends[:-1].ravel(), ends[1:].ravel()
            owners = np.tile(owners[split], self._PARTS)
        return total, not (error > ACCURACY * size + 1e6 * _UNDERFLOW).any()
