"""Parameter values to expected counts, with derivatives.

Here and in every later layer, `values` has a row for each parameter and a column for each fit.
"""

from __future__ import annotations

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from poissonfit.common import Array, every, some
from poissonfit.prediction.curve import Curve
from poissonfit.prediction.differences import Differences
from poissonfit.prediction.sampling import Sampling
from poissonfit.prediction.steps import ModelDifferences
from poissonfit.tracing.derivatives import Derivatives, Pairs
from poissonfit.tracing.program import Program, program_for
from poissonfit.tracing.tape import Tape

# Points evaluated at a time, so that the intermediate arrays stay in the processor's cache.
BLOCK = 8192

Predict: TypeAlias = Callable[[Array, int], Derivatives]


class Trace(NamedTuple):
    """A program with the constants of one fit."""

    program: Program
    scalars: list[np.float64]
    arrays: list[Array]


class Prediction(ABC):
    """Expected counts from calls of the model itself, and derivatives by finite differences."""

    trace: Trace | None = None

    def __init__(self, curve: Curve, points: int) -> None:
        self.curve, self.points = curve, points
        self._differences: Differences | None = None

    @property
    def is_linear(self) -> bool:
        """Whether the model is known to be linear in its parameters."""
        return self.trace is not None and self.trace.program.is_linear

    @property
    def is_smooth(self) -> bool:
        """Whether the model is known to have no kink as a function of its parameters."""
        return self.trace is not None and self.trace.program.is_smooth

    @functools.cached_property
    def tiles(self) -> list[tuple[slice, Predict]]:
        """Ranges of bins, each with its own `derivatives`, if there are too many for one block."""
        return []

    @abstractmethod
    def call(self, vector: Array) -> Array:
        """Return the expected counts for one vector of parameters."""

    def derivatives(self, values: Array, order: int) -> Derivatives:
        """Return the expected counts with their derivatives up to `order`."""
        return self.derivatives_by_calls(values, order)

    def derivatives_by_calls(self, values: Array, order: int) -> Derivatives:
        if order == 0:
            return Derivatives(np.array([[self.call(vector) for vector in values.T]]))
        if self._differences is None:
            self._differences = ModelDifferences(
                self.call, *self.curve.table.bounds(self.curve.names)
            )
        return self._differences.expand(values, order)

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
        expected: Array = self.derivatives(values, 0).arrays[0]
        return expected

    def is_stale(self, vector: Array) -> bool:
        """Return whether the user's function no longer gives what its trace does."""
        if self.trace is None or self.curve.function.is_built_in:
            return False
        traced, called = self.expected(vector[:, None])[0], self.call(vector)
        return some(np.abs(traced - called) > 1e-9 * np.abs(called) + 1e-12 * np.abs(called).max())

    def refine(self, values: Array) -> tuple[Array, Prediction | None]:
        """Return which fits are not predicted accurately, and a better prediction if one exists."""
        return np.zeros(values.shape[1], dtype=bool), None


class Sampled(Prediction):
    """A prediction from fixed points. It runs traced code where the model allows that."""

    def __init__(self, curve: Curve, sampling: Sampling, start: Array, trace: bool = True) -> None:
        super().__init__(curve, sampling.points)
        self.sampling, self.start = sampling, start
        # An exception from a plain call is the user's to see; one from the trace is not.
        is_checked = trace and curve.function.is_built_in and not curve.uses_expressions
        reference = None if is_checked else self.call_at_points(start[:, 0])
        self.why_untraced = "its trace disagreed with the function"
        if trace:
            try:
                self.trace = self._record()
            except Exception as error:
                self.why_untraced = str(error)
            if (
                self.trace is not None
                and reference is not None
                and not self._is_faithful(reference)
            ):
                self.trace = None

    def call(self, vector: Array) -> Array:
        return self.sampling.to_bins(self.call_at_points(vector))

    def derivatives(self, values: Array, order: int) -> Derivatives:
        if self.trace is None:
            return self.derivatives_by_calls(values, order)
        program, scalars, arrays = self.trace
        found = program.run(values, scalars, arrays, self.points, order)
        return found.on(self.sampling.to_bins(found.arrays))

    @functools.cached_property
    def packed(self) -> tuple[Array, Array, Array]:
        """The trace's scalars and arrays, and the nodes' weights, for the compiled kernel."""
        weights = self.sampling.node_weights
        assert self.trace is not None
        assert weights is not None
        arrays = np.array(self.trace.arrays, dtype=float).reshape(
            len(self.trace.arrays), *weights.shape
        )
        return np.array(self.trace.scalars, dtype=float), arrays, weights

    @functools.cached_property
    def tiles(self) -> list[tuple[slice, Predict]]:
        if self.trace is None or self.points <= 2 * BLOCK or self.sampling.node_weights is None:
            return []
        width = max(1, BLOCK // len(self.packed[2]))
        parts = (slice(first, first + width) for first in range(0, self.sampling.bins.count, width))
        return [(part, functools.partial(self._on_tile, part)) for part in parts]

    def _on_tile(self, part: slice, values: Array, order: int) -> Derivatives:
        assert self.trace is not None
        _, arrays, weights = self.packed
        weights = weights[:, part]
        flat = list(arrays[:, :, part].reshape(len(arrays), weights.size))
        found = self.trace.program.run(values, self.trace.scalars, flat, weights.size, order)
        if not self.sampling.is_weighted:
            return found
        by_node = found.arrays.reshape(*found.arrays.shape[:2], *weights.shape)
        return found.on(np.einsum("efnb,nb->efb", by_node, weights))

    def at_points(self, values: Array) -> Array:
        """Return the model's own values with shape (fits, points)."""
        if self.trace is None:
            return np.array([self.call_at_points(vector) for vector in values.T])
        program, scalars, arrays = self.trace
        points: Array = program.run(values, scalars, arrays, self.points, 0).arrays[0]
        return points

    def call_at_points(self, vector: Array) -> Array:
        sampling = self.sampling
        values = self.curve.flat(vector, sampling.variables, sampling.shape)
        return values if sampling.keep is None else values[sampling.keep]

    def _record(self) -> Trace:
        size, keep = len(self.curve.names), self.sampling.keep
        tape = Tape(self.sampling.shape)
        tracers = [tape.record("parameter", j) for j in range(size)]
        output = tape.position(self.curve(tracers, self.sampling.variables, tracing=True))
        arrays = tape.arrays if keep is None else [array[keep] for array in tape.arrays]
        return Trace(program_for(tuple(tape.steps), output, size), tape.scalars, arrays)

    def _is_faithful(self, reference: Array) -> bool:
        if not self._trace_matches(self.start, reference):
            return False
        if every(self.start != 0):
            return True
        # A fault in the trace could hide behind an amplitude of zero.
        lower, upper = self.curve.table.bounds(self.curve.names)
        away = np.where(upper > 0, np.minimum(upper / 2, 0.37), np.maximum(lower / 2, -0.37))
        values = np.where(self.start == 0, away, self.start)
        try:
            return self._trace_matches(values, self.call_at_points(values[:, 0]))
        except Exception:  # these are our values, not the user's
            return False

    def _trace_matches(self, values: Array, reference: Array) -> bool:
        traced = self.at_points(values)[0]
        difference, size = np.abs(traced - reference), np.abs(reference)
        if every(difference <= 1e-10 * size):
            return True
        finite = np.isfinite(reference)
        allowed = 1e-10 * size + 1e-13 * size[finite].max(initial=0.0)
        return bool(np.where(finite, difference <= allowed, ~np.isfinite(traced)).all())
