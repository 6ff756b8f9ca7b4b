"""Integrate a density over bins, and check the accuracy."""

from __future__ import annotations

import functools
from typing import cast

import numpy as np

from poissonfit.common import Array, InputError, some
from poissonfit.prediction.curve import Curve
from poissonfit.prediction.pointwise import require_pointwise_near
from poissonfit.prediction.prediction import Prediction
from poissonfit.prediction.sampled import Sampled
from poissonfit.prediction.sampling import (
    Bins,
    Cells,
    Mesh,
    Quadrature,
    checking_rule,
    gauss_rule,
)
from poissonfit.prediction.streamed import MOST_AT_ONCE, Streamed
from poissonfit.prediction.subdivision import (
    ACCURACY,
    LEAST_CELLS,
    UNDERFLOW,
    density_at,
    landmarks,
    subdivide,
)

_MARGIN = 0.5  # the two rules differ by about twice the error; this leaves a factor of 4
# No rule converges quickly on kinks, so there a share of the bin's count will do, if it is also a
# small one of its error.
_OF_TABLE, _OF_KINKED, _OF_NOISE = 3e-4, 3e-5, 3e-3
_ORDER_FOR_KINKS = 6  # below which smooth peaks have not yet had their chance
_ORDERS = (2, 3, 4, 6, 8, 12, 16, 24, 32)
_MOST_POINTS = 20_000_000
_ADAPTIVE = "needs adaptive integration, as for a step, a kink or a very narrow line that moves"
_MESH_ORDER, _MESH_AIM, _MOST_MESHES = 4, 1e-8, 6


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

    sampling: Quadrature | Mesh

    def __init__(
        self, curve: Curve, bins: Bins, start: Array, order: int, trace: bool | None = None
    ) -> None:
        self._bins, self._order = bins, order
        self._dimensions = len(bins.shape)
        super().__init__(curve, self._sampling(curve, gauss_rule(order)), start, trace)
        if trace is None and (self.trace is None or order == _ORDERS[0]):
            require_pointwise_near(curve, self.sampling, start[:, 0])

    def _sampling(self, curve: Curve, rule: tuple[Array, Array]) -> Quadrature | Mesh:
        return Quadrature(curve, self._bins, rule)

    def refine(self, values: Array) -> tuple[Array, Prediction | None]:
        if not some(wrong := self.inaccurate(values)):
            return wrong, None
        # Cells can follow only edges that stay in their place.
        is_due = self._bins.are_folded or self._order == _ORDERS[-1]
        if is_due and self._dimensions == 1 and self.is_smooth:
            return wrong, Meshed.of(self.curve, self._bins, values[:, wrong], None, 1)
        return wrong, self._finer

    def inaccurate(self, values: Array) -> Array:
        if (width := max(1, 100_000 // self.points)) >= values.shape[1]:
            return self._inaccurate(values)
        parts = range(0, values.shape[1], width)
        return np.concatenate([self._inaccurate(values[:, i : i + width]) for i in parts])

    @functools.cached_property
    def _checker(self) -> Sampled:
        rule = self._sampling(self.curve, checking_rule(self._order))
        return Sampled(self.curve, rule, self.start, self.trace is not None)

    @functools.cached_property
    def _finer(self) -> Prediction | None:
        return _finer(self.curve, self._bins, self.start, self._order)

    def _inaccurate(self, values: Array) -> Array:
        density = self.at_points(values)
        integral, size = self.sampling.to_bins(density), self.sampling.to_bins(np.abs(density))
        error, size = np.abs(self._checker.expected(values) - integral), self._bins.at_stake(size)
        # Where the model is not finite the fit rejects it anyway; no finer rule would help.
        allowed = _MARGIN * ACCURACY * size + UNDERFLOW
        if self.trace is not None and not (self.is_smooth or self._bins.are_folded):
            share = _OF_TABLE if self.is_grainy else _OF_KINKED * (self._order >= _ORDER_FOR_KINKS)
            allowed += np.minimum(share * size, _OF_NOISE * np.sqrt(size))
        wrong: Array = np.logical_or.reduce(~(error <= allowed) & np.isfinite(integral), 1)
        if self._dimensions == 1 and not wrong[0]:
            x, owners = landmarks(self.curve, self._bins, values[:, 0])
            if len(x):
                low, high = (ends[owners] for ends in self.sampling.extremes(density[0]))
                room = 10 * (high - low) + 1e-3 * np.abs(high) + UNDERFLOW
                there = density_at(self.curve, self._bins, values[:, 0], x, owners)
                wrong |= some((there > high + room) | (there < low - room))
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
        pieces = LEAST_CELLS // self._bins.count
        if pieces < 2 or self.curve.function.is_built_in:  # whose lines are at parameter values
            return None
        nodes, weights = gauss_rule(max(self._order, 4))
        rule = (
            (np.arange(pieces)[:, None] + nodes).ravel() / pieces,
            np.tile(weights, pieces) / pieces,
        )
        return Quadrature(self.curve, self._bins, rule)


class Meshed(Integrated):
    """Finer cells only where they are needed, as at an absorption edge. They stay during a fit."""

    def __init__(self, curve: Curve, bins: Bins, start: Array, cells: Cells, tries: int) -> None:
        self._cells, self._tries = cells, tries
        super().__init__(curve, bins, start, _MESH_ORDER)

    @classmethod
    def of(
        cls, curve: Curve, bins: Bins, values: Array, cells: Cells | None, tries: int
    ) -> Prediction:
        """Return a mesh, from `cells` on, that suits the fits with the extremes of `values`."""
        for column in np.unique(np.r_[0, values.argmin(axis=1), values.argmax(axis=1)]):
            _, is_accurate, levels = subdivide(
                curve, bins, values[:, column], _MESH_ORDER, _MESH_AIM, cells
            )
            lower, upper, owners = map(np.concatenate, zip(*levels, strict=True))
            cells = Cells(*(ends[np.argsort(lower)] for ends in (lower, upper, owners)))
            if not is_accurate or tries > _MOST_MESHES:
                return Adaptive(curve, bins, values[:, :1])
        assert cells is not None
        return cls(curve, bins, values[:, :1], cells, tries)

    def _sampling(self, curve: Curve, rule: tuple[Array, Array]) -> Mesh:
        return Mesh(curve, self._bins, rule, self._cells)

    def refine(self, values: Array) -> tuple[Array, Prediction | None]:
        wrong = self.inaccurate(values)
        if not wrong.any():
            return wrong, None
        return wrong, self.of(
            self.curve, self._bins, values[:, wrong], self._cells, self._tries + 1
        )

    @functools.cached_property
    def _closer_look(self) -> None:
        """Wide bins have been cut up already."""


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

    def __init__(self, curve: Curve, bins: Bins, start: Array) -> None:
        super().__init__(curve, bins.count * (2 * self._ORDER + 1))
        self._bins = bins
        self._sample = Sampled(
            curve.untraced(_ADAPTIVE), Quadrature(curve, bins, gauss_rule(3)), start
        )

    def samples(self) -> list[Sampled]:
        return [self._sample]

    @functools.cached_property
    def rough(self) -> Prediction:
        return Sampled(self.curve, self._sample.sampling, self._sample.start)

    def call(self, vector: Array) -> Array:
        return self._bins.exposed(
            subdivide(self.curve, self._bins, vector, self._ORDER, self._AIM)[0]
        )

    def refine(self, values: Array) -> tuple[Array, Prediction | None]:
        return np.array(
            [not subdivide(self.curve, self._bins, v, self._ORDER, self._AIM)[1] for v in values.T]
        ), None
