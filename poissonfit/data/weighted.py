"""Sums of weights in bins: Bohm and Zech, Nucl. Instrum. Methods A 748, 1 (2014)."""

from __future__ import annotations

import functools
from typing import Literal, TypeAlias

import numpy as np

from poissonfit.common import Array, every, some, warn
from poissonfit.data.base import Draw
from poissonfit.data.binned import poisson_draws
from poissonfit.data.weight_toys import Spread, spread_of
from poissonfit.data.weights import equal_weights, own_scales, pooled_scales

_STEP = 5.0  # the factor in weight, beyond their trend, across which no guess will do
_TRIAL_TOYS = 30
_UNLIKE, _NO_CHANCE = 0.2, 3.0  # a relative difference, and one in standard deviations

Weighting: TypeAlias = Literal["pooled", "per_bin"]


class Weights:
    """The part of a histogram that its variances add. It belongs to one choice of bins.

    The channels are the effective counts per unit weight, and each bin's own variance over the
    one that this scale implies.
    """

    def __init__(self, sums: Array, squares: Array, in_use: Array, weighting: Weighting) -> None:
        self.sums, self.squares = (np.where(in_use, array, 0.0) for array in (sums, squares))
        self.in_use, self.is_pooled = in_use, weighting == "pooled"
        self._channels: dict[int, tuple[Array, ...]] = {}
        self._is_imitated: bool | None = None

    def channels(self, leading: int) -> tuple[Array, ...]:
        if leading not in self._channels:
            shape = self.sums.shape
            rows = (array.reshape(-1, *shape[leading:]) for array in (self.sums, self.squares))
            self._channels[leading] = tuple(a.reshape(shape) for a in self.of_rows(*rows))
        return self._channels[leading]

    def pooled(self) -> tuple[Array, ...]:
        """Return the channels of the fitted bins as they would be with pooled scales."""
        scales, excess = Weights(self.sums, self.squares, self.in_use, "pooled").channels(0)
        return scales[self.in_use], excess[self.in_use]

    def of_rows(self, sums: Array, squares: Array) -> tuple[Array, ...]:
        scales = (pooled_scales if self.is_pooled else own_scales)(sums, squares)
        return scales, np.where(sums > 0, scales * squares / np.where(sums > 0, sums, 1.0), 1.0)

    @functools.cached_property
    def are_equal(self) -> bool:
        """Whether the events in each bin have one weight: then they are scaled Poisson counts."""
        return every(equal_weights(self.sums[None], self.squares[None]))

    def warn_if_guessed(self) -> None:
        """Warn of empty bins at a step in the weights, as between two prescaled triggers."""
        if self.sums.ndim > 1 or not self.are_equal:
            return
        sums, squares = self.sums[self.in_use], self.squares[self.in_use]
        filled = np.flatnonzero(sums > 0)
        steps = np.abs(np.diff(np.log(squares[filled] / sums[filled])))
        usual = np.median(steps / np.diff(filled)) if len(steps) else 0.0
        if some((np.diff(filled) > 1) & (steps > usual * np.diff(filled) + np.log(_STEP))):
            warn(
                "variances: some empty bins lie between bins of very different weights, so theirs "
                "is a guess, which can bias the fit. Pass the raw counts with exposure=1 / weight."
            )

    @functools.cached_property
    def _spread(self) -> Spread:
        return spread_of(self.sums[None], self.squares[None])

    def simulator(self, expected: Array, fixed_total: bool) -> Draw:
        """Draw the events and their weights, and find each toy's scales as those of the data."""
        draw = self._drawing(expected, fixed_total)
        if self._is_imitated is None:  # the first toys are those of the fit, or of its null
            self._is_imitated = self._are_alike(draw)
        if not self._is_imitated:
            warn(
                "The weights differ from bin to bin in a way that toys cannot imitate, as when "
                "samples of very different weights are added, so results from toys are unreliable. "
                "Simulate the events yourself, and fit those histograms with pf.fit_many."
            )
        return draw

    def _are_alike(self, draw: Draw) -> bool:
        """Whether the bins' own variances stray from the pooled ones as far in toys as here."""
        toys = draw(np.random.default_rng(0), _TRIAL_TOYS)[2]
        ratios = np.vstack([self.channels(0)[1][self.in_use], toys]).clip(1e-300)
        # How far they stray, and how much neighbours stray together.
        sizes = np.log(ratios).clip(-1, 1)
        sizes -= sizes.mean(axis=1, keepdims=True)
        summaries = np.log(ratios.mean(axis=1)), (sizes * np.roll(sizes, 1, axis=1)).mean(axis=1)
        return all(
            abs(own - np.mean(others)) <= max(_UNLIKE, _NO_CHANCE * float(np.std(others)))
            for own, *others in summaries
        )

    def _drawing(self, expected: Array, fixed_total: bool) -> Draw:
        scales = pooled_scales(self.sums[None], self.squares[None])[0][self.in_use]
        draw_events = poisson_draws(self._spread.events(expected * scales), fixed_total)

        def draw(generator: np.random.Generator, toys: int) -> list[Array]:
            drawn = self._spread.sums(generator, draw_events(generator, toys), scales)
            return self.channels_of_toys(*drawn)

        return draw

    def channels_of_toys(self, *drawn: Array) -> list[Array]:
        """Return all channels, from rows of the sums and the squares in the bins in use."""
        sums, squares = np.zeros((2, len(drawn[0]), *self.sums.shape))
        sums[:, self.in_use], squares[:, self.in_use] = drawn
        return [array[:, self.in_use] for array in (sums, *self.of_rows(sums, squares))]
