"""A prediction from the model at fixed points, checked against the user's own function."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from poissonfit.common import Array, InputError, every, some
from poissonfit.prediction.black_box import is_same
from poissonfit.prediction.curve import DISAGREED, Curve
from poissonfit.prediction.parameters import ParameterTable
from poissonfit.prediction.prediction import BLOCK, Predict, Prediction
from poissonfit.prediction.recording import record_curve
from poissonfit.prediction.sampling import Sampling
from poissonfit.prediction.windows import Windows
from poissonfit.tracing.addends import count_addends
from poissonfit.tracing.banded import Banded
from poissonfit.tracing.derivatives import Derivatives, Pairs, merged
from poissonfit.tracing.program import Trace
from poissonfit.tracing.tape import UntraceableError

_MIXED = 1e-5  # of the largest value; loose enough for a model in single precision
_MOST_BRANCHES = 16  # beyond which the function itself is called
# Windows pay from these numbers of parameters, addends, and addends × bins.
_LEAST_WINDOWED, _LEAST_ADDENDS, _WORTH_WINDOWS = 9, 6, 30_000
_MOST_IN_ONE_PROGRAM = 60  # parameters; writing the code for more takes longer than the fit
_LARGEST_JACOBIAN = 30_000_000  # entries
_MOST_COMPARED = 500
_BESIDE = 1e-5  # of a value; so little that a narrow line far from zero stays in the range
_AWAY = 0.37  # uneven, so that it is no special value of any model


class Sampled(Prediction):
    """A prediction from fixed points. It runs traced code where the model allows that."""

    def __init__(
        self, curve: Curve, sampling: Sampling, start: Array, trace: bool | None = None
    ) -> None:
        """With `trace` given, the model has been checked elsewhere."""
        super().__init__(curve, sampling.points)
        self.sampling, self.start = sampling, start
        self.why_untraced = curve.why_untraced or DISAGREED
        self.opaque_calls: list[str] = []  # why each of them is
        self._branches: list[Trace] = []  # the traces of other ways through the function
        # Points with the function's values there, which show if it changes later.
        self._witnesses: dict[str, tuple[Array, Array]] = {}
        is_new, trace = trace is None, trace is not False and curve.why_untraced is None
        if trace:
            if isinstance(found := record_curve(curve, sampling, start), UntraceableError):
                self.why_untraced, self.may_broadcast = str(found), found.may_broadcast
            else:
                self.trace, self.opaque_calls = found
        # An exception from a plain call is the user's to see; one from the trace is not.
        if is_new and self.trace is None:
            self._witness("start", start[:, 0])
        while is_new and curve.needs_checks and self.trace is not None and not self._is_faithful():
            if self.windows is None:
                self.trace = None
            self.curve, self.windows = curve.without_windows(), None

    @property
    def is_integrated(self) -> bool:
        return not self.sampling.is_exact

    def samples(self) -> list[Sampled]:
        return [self]

    def unresolved(self, values: Array) -> Array | None:
        return self.sampling.unresolved(functools.partial(self.at_points, values))

    def call(self, vector: Array) -> Array:
        return self.sampling.to_bins(self.call_at_points(vector))

    def call_one_by_one(self, vectors: Array) -> Array:
        return self._in_bins(self.curve.rows, vectors)

    def call_block(self, vectors: Array) -> Array:
        return self._in_bins(self.curve.block, vectors)

    def _in_bins(self, evaluate: Callable[..., Array], vectors: Array) -> Array:
        sampling = self.sampling
        values = evaluate(vectors, sampling.variables, sampling.shape)
        return sampling.to_bins(values if sampling.keep is None else values[:, sampling.keep])

    @functools.cached_property
    def windows(self) -> Windows | None:
        """The route for a long spectrum of many components."""
        size, bins = len(self.curve.names), self.sampling.bins.count
        if self.trace is None or size < _LEAST_WINDOWED or not self.curve.may_have_windows:
            return None
        addends = count_addends(self.trace.program)
        is_large = addends * bins >= _WORTH_WINDOWS or size > _MOST_IN_ONE_PROGRAM
        if addends < _LEAST_ADDENDS or not is_large or size * bins > _LARGEST_JACOBIAN:
            return None
        if not self.sampling.is_in_order(self.curve):
            return None
        if (weights := self.sampling.node_weights) is None:
            return Windows(self.trace, np.ones((1, self.points)), is_density=False)
        return Windows(self.trace, weights, is_density=True)

    def in_blocks(self, values: Array, order: int) -> Iterator[tuple[slice, Array, Pairs]]:
        if order < 2 or not isinstance(
            found := self.windows and self.derivatives(values, order), Banded
        ):
            return super().in_blocks(values, order)
        pairs = Pairs([(j, j) for j in range(len(values))])
        return iter([(slice(0, None), found.stack(pairs), pairs)])

    def derivatives(self, values: Array, order: int) -> Derivatives | Banded:
        found: Derivatives | Banded
        if self.trace is None:
            return self.derivatives_by_calls(values, order)
        if (windows := self.windows) is None:
            found = self.trace.run(values, self.points, order)
            if self.sampling.is_weighted:
                found = found.mapped(self.sampling.to_bins)
        else:
            found = windows.derivatives(values, order)
            if self.sampling.node_weights is None:
                found = found.mapped(self.sampling.to_bins, self.sampling.from_bins)
        if self.trace.guard is None or not some(np.isnan(found.arrays[0, :, 0])):
            return found
        return self._by_branches(values, order, found)

    def for_one_fit(self) -> Callable[[Array, int], Derivatives] | None:
        if (trace := self.trace) is None or self.points > 2 * BLOCK or self.windows is not None:
            return None
        run = functools.partial(trace.program.run_one, trace, self.points)
        if not self.sampling.is_weighted:
            return run
        return lambda vector, order: run(vector, order).mapped(self.sampling.to_bins_linearly)

    def _by_branches(self, values: Array, order: int, first: Any) -> Derivatives:
        """Redo the fits for which the function takes another way than it did at the start."""
        assert self.trace is not None
        parts, left = (
            [(np.arange(values.shape[1]), first)],
            np.flatnonzero(~self.trace.holds(values)),
        )
        for number in range(_MOST_BRANCHES):
            if len(left) and number == len(self._branches):
                new = record_curve(self.curve, self.sampling, values[:, left[:1]])
                self._branches += [] if isinstance(new, UntraceableError) else [new[0]]
            if not len(left) or number == len(self._branches):
                break
            if some(holds := (trace := self._branches[number]).holds(values[:, left])):
                found = trace.run(values[:, left[holds]], self.points, order)
                parts.append((left[holds], found.on(self.sampling.to_bins(found.arrays))))
                left = left[~holds]
        if len(left):
            parts.append((left, self.derivatives_by_calls(values[:, left], order)))
        return merged(parts, len(values) * bool(order))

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

    @property
    def is_pointwise(self) -> bool:
        return (
            self.trace is not None and self.trace.program.is_pointwise and self.trace.guard is None
        )

    @property
    def tiles(self) -> list[tuple[slice, Predict]]:
        if self.points <= 2 * BLOCK or not self.is_pointwise or self.windows is not None:
            return []
        if self.sampling.node_weights is None:
            return []
        width = max(1, BLOCK // len(self.packed[2]))
        count = self.sampling.bins.count
        parts = (slice(first, min(first + width, count)) for first in range(0, count, width))
        return [(part, functools.partial(self._on_tile, part)) for part in parts]

    def _on_tile(self, part: slice, values: Array, order: int) -> Derivatives:
        assert self.trace is not None
        _, arrays, weights = self.packed
        weights = weights[:, part]
        flat = list(arrays[:, :, part].reshape(len(arrays), weights.size))
        found = self.trace._replace(arrays=flat).run(values, weights.size, order)
        if not self.sampling.is_weighted:
            return found
        by_node = found.arrays.reshape(*found.arrays.shape[:2], *weights.shape)
        return found.on(np.einsum("efnb,nb->efb", by_node, weights))

    def at_points(self, values: Array) -> Array:
        """Return the model's own values with shape (fits, points)."""
        if self.trace is None:
            return np.array([self.call_at_points(vector) for vector in values.T])
        points: Array = (
            self.windows.at_points(values)
            if self.windows
            else self.trace.run(values, self.points, 0).arrays[0]
        )
        if self.trace.guard is not None:
            for column in np.flatnonzero(~self.trace.holds(values)):
                points[column] = self._on_branch(values[:, [column]])
        return points

    def _on_branch(self, column: Array) -> Array:
        for trace in self._branches:
            if trace.holds(column)[0]:
                return np.asarray(trace.run(column, self.points, 0).arrays[0, 0])
        return self.call_at_points(column[:, 0])

    def call_at_points(self, vector: Array, curve: Curve | None = None) -> Array:
        sampling = self.sampling
        values = (curve or self.curve).flat(vector, sampling.variables, sampling.shape)
        return values if sampling.keep is None else values[sampling.keep]

    def _witness(self, name: str, vector: Array) -> Array:
        self._witnesses[name] = vector, self.call_at_points(vector)
        return self._witnesses[name][1]

    def _is_faithful(self) -> bool:
        """Look beside the start. At it, a trace that has lost a parameter would still be right."""
        assert self.trace is not None
        start = self.start[:, 0]
        beside = away_from(start, self.curve.table, self.curve.names, _BESIDE)
        try:
            reference = self._witness("beside", beside)
        except Exception:  # these are our values, not the user's
            self._witness("start", start)
            return False
        if not self.matches(beside, reference):
            return False
        is_telling = self.trace.guard is None and every(np.isfinite(reference))
        return is_telling or self.matches(start, self._witness("start", start))

    def matches(self, vector: Array, reference: Array) -> bool:
        """Return whether this prediction gives the model's values `reference` at its points."""
        return is_same(self.at_points(vector[:, None])[0], reference)

    def is_right_at(self, vector: Array, judge: Curve) -> bool:
        """Return whether the judge agrees. Raise if the model cannot be integrated there."""
        self.require_pointwise(vector)
        if self.trace is None and self.curve.judge is None:
            return True
        try:
            reference = self.call_at_points(vector, judge)
        except ArithmeticError:  # Python's floats refuse an overflow that NumPy's take
            return True
        if self.matches(vector, reference):
            self._witnesses["verified"] = vector, reference
            return True
        # A trace has its own copy of a global that has changed since, and is what was fitted.
        return self.trace is not None and not all(
            is_same(self.call_at_points(point), then) for point, then in self._witnesses.values()
        )

    def require_pointwise(self, vector: Array) -> None:
        """Refuse a model, such as a convolution, whose value at one x depends on the others."""
        if self.sampling.may_mix_points:
            return
        count = self.points
        # Those near one end differ from the whole in their mean, both extremes and their number.
        order = np.argsort(self.sampling.position)
        order = order[count // 8 : count // 2] if count >= 12 else order[: max(2, count // 2)]
        chosen = np.random.default_rng(0).permutation(order)[:_MOST_COMPARED]
        chosen = np.roll(np.sort(chosen), 1) if count < 12 else chosen  # few may stay in order
        variables = {
            name: value[..., chosen] if np.shape(value)[-1:] == (count,) else value
            for name, value in self.sampling.variables.items()
        }
        together = self.call_at_points(vector)[chosen]
        size = np.abs(together[np.isfinite(together)]).max(initial=0.0)
        alone = self.curve.flat(vector, variables, chosen.shape)
        if some(np.abs(alone - together) > _MIXED * size):
            raise InputError(
                "model: its value at one point depends on the other points, as in a convolution "
                "or a normalisation by the sum, so it cannot be integrated over bins, nor "
                "continued for period=. Normalise it by a formula, or pass the counts with x= set "
                "to the bin centres."
            )

    def require_pointwise_near(self, vector: Array) -> None:
        """Look beside `vector` too: mixing can vanish at a start value, and hold the fit there."""
        self.require_pointwise(vector)
        if self.curve.needs_checks:
            try:
                self.require_pointwise(away_from(vector, self.curve.table, self.curve.names))
            except InputError:
                raise
            except Exception:  # these are our values, not the user's
                return


def away_from(
    vector: Array, table: ParameterTable, names: list[str], share: float = _AWAY**4
) -> Array:
    """Return values nearby, since a fault could hide behind an amplitude of zero."""
    moved = []
    for number, (name, value) in enumerate(zip(names, vector.tolist(), strict=True)):
        # Each by another share, or a difference or a ratio of two might stay the same.
        step, s = (share * abs(value) or _AWAY) / (1 + _AWAY * (number % 7)), table.settings[name]
        above = min(step, (s.max - value) / 2)
        moved.append(value + (above if above > 0 else -min(step, (value - s.min) / 2)))
    return np.array(moved)
