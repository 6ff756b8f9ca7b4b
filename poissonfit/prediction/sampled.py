"""A prediction from the model at fixed points, checked against the user's own function."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from poissonfit.common import Array, every, some
from poissonfit.prediction.black_box import is_same
from poissonfit.prediction.curve import DISAGREED, Curve
from poissonfit.prediction.pointwise import away_from, require_pointwise
from poissonfit.prediction.prediction import BLOCK, Predict, Prediction
from poissonfit.prediction.recording import Branches, record_near
from poissonfit.prediction.reuse import Checked, key_of, recalled, remember
from poissonfit.prediction.sampling import Sampling
from poissonfit.prediction.windows import Windows, windows_for
from poissonfit.tracing.banded import Banded
from poissonfit.tracing.derivatives import Derivatives, Pairs, merged
from poissonfit.tracing.program import Trace
from poissonfit.tracing.tape import UntraceableError

_BESIDE = 1e-5  # of a value; so little that a narrow line far from zero stays in the range
_BEYOND_NOISE = 10.0


class Sampled(Prediction):
    """A prediction from fixed points. It runs traced code where the model allows that."""

    _last: tuple[bytes | None, Array] = None, np.zeros(0)  # a vector, and the trace's values there

    def __init__(
        self, curve: Curve, sampling: Sampling, start: Array, trace: bool | None = None
    ) -> None:
        """With `trace` given, the model has been checked elsewhere."""
        super().__init__(curve, sampling.points)
        self.sampling, self.start = sampling, start
        self.why_untraced = curve.why_untraced or DISAGREED
        self.opaque_calls: list[str] = []  # why each of them is
        # Points with the function's values there, which show if it changes later.
        self._witnesses: dict[str, tuple[Array, Array]] = {}
        self.windows: Windows | None = None  # the route for a long spectrum of many components
        is_new, trace = trace is None, trace is not False and curve.why_untraced is None
        key = key_of(curve, sampling) if is_new and trace else None
        if isinstance(known := recalled(key, start), Checked):
            if self._is_unchanged(known.witness):
                self.trace = known.trace
                return
            known = None
        if trace:
            if isinstance(found := known or record_near(curve, sampling, start), UntraceableError):
                remember(key, found)
                self.why_untraced, self.may_broadcast = str(found), found.may_broadcast
            else:
                self.trace, self.opaque_calls = found
                self.windows = windows_for(self.trace, curve, sampling)
        # An exception from a plain call is the user's to see; one from the trace is not.
        if is_new and self.trace is None:
            self._witness("start", start[:, 0])
            if not every(start != 0):  # an amplitude of zero would hide a change
                with contextlib.suppress(Exception):  # these are our values, not the user's
                    self._witness(
                        "beside", away_from(start[:, 0], curve.table, curve.names, _BESIDE)
                    )
        while is_new and curve.needs_checks and self.trace is not None and not self._is_faithful():
            if self.windows is None:
                self.trace = None
            self.curve, self.windows = curve.without_windows(), None
        if self.trace is not None and self.windows is None and self.curve is curve:
            remember(key, Checked(self.trace, self._witnesses.get("beside")))

    def _is_unchanged(self, witness: tuple[Array, Array] | None) -> bool:
        """A function may read a file by some means that its fingerprint does not know."""
        if witness is None:
            return True
        self._witnesses["beside"] = witness
        return self.call_at_points(witness[0]).tobytes() == witness[1].tobytes()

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

    def in_blocks(self, values: Array, order: int) -> Iterator[tuple[slice, Array, Pairs]]:
        found = self.derivatives(values, order) if self.windows and order > 1 else None
        if not isinstance(found, Banded):
            return super().in_blocks(values, order)
        pairs = Pairs([(j, j) for j in range(len(values))])
        return iter([(slice(0, None), found.stack(pairs), pairs)])

    def derivatives(self, values: Array, order: int) -> Derivatives | Banded:
        found: Derivatives | Banded
        if self.trace is None:
            return self.derivatives_by_calls(values, order)
        if (windows := self.windows) is None:
            found = self._run(self.trace, values, order)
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
        if self.points > 2 * BLOCK or self.windows is not None:
            return None
        if (trace := self.trace) is None:
            expand = self.differences.expand
            return lambda vector, order: expand(vector[:, None], order).of_first_fit()
        run_one, points, is_pure = trace.program.run_one, self.points, not trace.program.is_opaque
        to_bins = self.sampling.to_bins_linearly if self.sampling.is_weighted else None

        def run(vector: Array, order: int) -> Derivatives:
            found = run_one(trace, points, vector, order)
            if order > 1 and is_pure:
                self._last = vector.tobytes(), found.arrays[:1].copy()
            return found if to_bins is None else found.on(to_bins(found.arrays))

        return run

    def _run(self, trace: Trace, values: Array, order: int) -> Derivatives:
        """The checks of a solution ask for the values that the solver has just had."""
        if order or values.shape[1] != 1 or self.points > 2 * BLOCK or trace.program.is_opaque:
            return trace.run(values, self.points, order)
        if (last := self._last)[0] != (at := values.tobytes()):
            last = self._last = at, trace.program.run_one(trace, self.points, values[:, 0], 0)[0]
        return Derivatives(last[1][None].copy())

    def _by_branches(self, values: Array, order: int, first: Any) -> Derivatives:
        """Redo the fits for which the function takes another way than it did at the start."""
        parts = [(np.arange(values.shape[1]), first)]
        for fits, trace in self._branches.of(values):
            if trace is None:
                parts.append((fits, self.derivatives_by_calls(values[:, fits], order)))
            else:
                found = trace.run(values[:, fits], self.points, order)
                parts.append((fits, found.mapped(self.sampling.to_bins)))
        return merged(parts, len(values) * bool(order))

    @functools.cached_property
    def _branches(self) -> Branches:
        assert self.trace is not None
        return Branches(self.trace, self.curve, self.sampling)

    @functools.cached_property
    def packed(self) -> tuple[Array, Array, Array]:
        """The trace's scalars and arrays, and the nodes' weights by node and bin."""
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
        if self.trace is None or self.trace.program.row_tables:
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
            else self._run(self.trace, values, 0).arrays[0]
        )
        for fits, trace in () if self.trace.guard is None else self._branches.of(values):
            own = values[:, fits]
            points[fits] = (
                trace.run(own, self.points, 0).arrays[0]
                if trace
                else list(map(self.call_at_points, own.T))
            )
        return points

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
        reference = None
        if self.trace is not None or self.curve.judge is not None:
            # Python's floats refuse an overflow that NumPy's take.
            with contextlib.suppress(ArithmeticError):
                reference = self.call_at_points(vector, judge)
        require_pointwise(
            self.curve, self.sampling, vector, reference if judge is self.curve else None
        )
        if reference is None:
            return True
        if self.matches(vector, reference):
            self._witnesses["verified"] = vector, reference
            return True
        # A trace has its own copy of a global that has changed since, and is what was fitted.
        return self.trace is not None and self.has_changed()

    def has_changed(self) -> bool:
        """Return whether the function gives other values than it did, by more than its noise."""
        for point, then in list(self._witnesses.values()):
            if not is_same(now := self.call_at_points(point), then):
                noise, change = (
                    np.nansum(np.abs(now - a)) for a in (self.call_at_points(point), then)
                )
                if not noise or change > _BEYOND_NOISE * noise:
                    return True
        return False
