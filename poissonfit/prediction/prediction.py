"""Parameter values to expected counts, with derivatives.

Here and in every later layer, `values` has a row for each parameter and a column for each fit.
"""

from __future__ import annotations

import enum
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from poissonfit.common import Array
from poissonfit.prediction.black_box import BlackBox
from poissonfit.prediction.curve import Curve
from poissonfit.tracing.banded import Banded
from poissonfit.tracing.derivatives import Derivatives, Pairs
from poissonfit.tracing.program import Trace

if TYPE_CHECKING:
    from poissonfit.prediction.sampled import Sampled

# Points evaluated at a time, so that the intermediate arrays stay in the processor's cache.
_UNSEEN_NOISE = 5e-3  # about the most with which a black box passes for a fine table
BLOCK = 8192

Predict: TypeAlias = Callable[[Array, int], Derivatives | Banded]


class Grain(enum.IntEnum):
    """How rough a model is as a function of its parameters, from least to most."""

    SMOOTH = 0
    KINKS = 1  # as in linear interpolation
    STAIRS = 2  # as in a table of nearest values, so that small steps give no slope either
    COARSE_STAIRS = 3  # as wide as the errors, which then mean nothing


def _is_grainy(function: object) -> bool:
    if isinstance(function, BlackBox):
        return bool(function.differences.is_grainy)
    return getattr(function, "is_grainy", False)


def _may_be_rough(function: object) -> bool:
    if isinstance(function, BlackBox):
        return function.differences.may_be_rough
    return getattr(function, "is_noisy", False)


class Prediction(BlackBox, ABC):
    """Expected counts from calls of the model itself, and derivatives by finite differences."""

    trace: Trace | None = None
    grain = Grain.SMOOTH  # as far as is known; see rough.py

    def __init__(self, curve: Curve, points: int) -> None:
        self.curve, self.points = curve, points

    def bounds(self) -> tuple[Array, Array]:
        return self.curve.table.bounds(self.curve.names)

    @property
    def is_traced(self) -> bool:
        """Whether all derivatives are exact, and need no call of the user's code."""
        return self.trace is not None and not self.trace.program.is_opaque

    @property
    def is_integrated(self) -> bool:
        """Whether it rests on a rule of integration that `refine` may find too coarse."""
        return any(sample.is_integrated for sample in self.samples())

    @property
    def may_have_spikes(self) -> bool:
        """Differences test for kinks as they go."""
        if self.trace is not None and self.trace.program.has_kinks:
            return True
        return not self.is_traced and self.may_be_rough

    @property
    def is_grainy(self) -> bool:
        if self.trace is None:
            return any(sample.differences.is_grainy for sample in self.samples())
        return bool(self.trace.functions) and any(map(_is_grainy, self.trace.functions))

    @property
    def slope_noise(self) -> float:
        """The relative variance that a grain may give the slopes."""
        if self.trace is None or self.trace.program.is_opaque:
            return _UNSEEN_NOISE
        return max([0.0, *(getattr(f, "slope_noise", 0.0) for f in self.trace.functions)])

    @property
    def may_be_rough(self) -> bool:
        """Whether errors from its usual derivatives need the closer look of rough.py."""
        if self.trace is None:
            return self.differences.may_be_rough
        return bool(self.trace.functions) and any(map(_may_be_rough, self.trace.functions))

    @property
    def is_linear(self) -> bool:
        """Whether the model is known to be linear in its parameters."""
        return self.trace is not None and self.trace.program.is_linear and self.trace.guard is None

    @property
    def is_smooth(self) -> bool:
        """Whether the model is known to have no kink as a function of its parameters."""
        trace = self.trace
        return trace is not None and trace.program.is_smooth and not (trace.guard or self.is_grainy)

    @property
    def tiles(self) -> list[tuple[slice, Predict]]:
        """Ranges of bins, each with its own `derivatives`, if there are too many for one block.

        They are not kept: they refer back to the prediction, which would then outlive its use.
        """
        return []

    @abstractmethod
    def call(self, vector: Array) -> Array:
        """Return the expected counts for one vector of parameters."""

    def derivatives(self, values: Array, order: int) -> Derivatives | Banded:
        """Return the expected counts with their derivatives up to `order`."""
        return self.derivatives_by_calls(values, order)

    def for_one_fit(self) -> Callable[[Array, int], Derivatives] | None:
        """Return `derivatives` of a vector, without the axis over fits, if that is any quicker."""
        return None

    def derivatives_by_calls(self, values: Array, order: int) -> Derivatives:
        if order == 0:
            return Derivatives(self.call_each(values)[None])
        return self.differences.expand(values, order)

    def expand(self, values: Array, order: int) -> tuple[Array, Pairs]:
        """Return [expected, first derivatives, second ones] with shape (entries, fits, bins)."""
        found = self.derivatives(values, order)
        stack = found.stack()
        if self.trace is not None and (np.isfinite(stack[0]) & ~np.isfinite(stack)).any():
            found = self.derivatives_by_calls(values, order)  # the trace met 0 × inf
            stack = found.stack()
        return stack, found.pairs

    def expected(self, values: Array) -> Array:
        """Return the expected counts with shape (fits, bins)."""
        if not (tiles := self.tiles):
            return np.asarray(self.derivatives(values, 0).arrays[0])
        expected = np.empty((values.shape[1], tiles[-1][0].stop))
        for bins, tile in tiles:
            expected[:, bins] = tile(values, 0).arrays[0]
        return expected

    def in_blocks(self, values: Array, order: int) -> Iterator[tuple[slice, Array, Pairs]]:
        """Yield ranges of bins with their part of `expand`. Mixed derivatives may be left out."""
        for bins, tile in self.tiles:
            found = tile(values, order)
            yield bins, found.stack(), found.pairs
        if not self.tiles:
            stack, pairs = self.expand(values, order)
            for first in range(0, stack.shape[2], BLOCK):
                yield slice(first, first + BLOCK), stack[:, :, first : first + BLOCK], pairs

    @abstractmethod
    def samples(self) -> list[Sampled]:
        """Return the predictions at fixed points on which this one can be checked."""

    def has_changed(self) -> bool:
        """Return whether something that the user's function reads has changed since the start."""
        return any(part.has_changed() for part in self.samples())

    def is_stale(self, vector: Array) -> bool:
        """Return whether the user's function does not give what its trace does."""
        if self.trace is None or self.curve.function.is_built_in:
            return False
        return not all(part.matches(vector, part.call_at_points(vector)) for part in self.samples())

    def unresolved(self, values: Array) -> Array | None:
        """Return the bins, for each fit, whose expectation is lost in rounding, if any can be."""
        return None

    @property
    def rough(self) -> Prediction:
        """A much cheaper one, if there is such, which will do for finding a place to start."""
        return self

    @property
    def excerpt(self) -> tuple[slice, Prediction] | None:
        """Of very many bins, some from all over the range with their own prediction."""
        return None

    def refine(self, values: Array) -> tuple[Array, Prediction | None]:
        """Return which fits are not predicted accurately, and a better prediction if one exists."""
        return np.zeros(values.shape[1], dtype=bool), None
