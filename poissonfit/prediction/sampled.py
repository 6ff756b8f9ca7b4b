"""A prediction from the model at fixed points, checked against the user's own function."""

from __future__ import annotations

import functools

import numpy as np

from poissonfit.common import Array, InputError, every, some
from poissonfit.prediction.curve import Curve
from poissonfit.prediction.parameters import ParameterTable
from poissonfit.prediction.prediction import BLOCK, Predict, Prediction, Trace
from poissonfit.prediction.sampling import Sampling
from poissonfit.tracing.derivatives import Derivatives
from poissonfit.tracing.program import program_for
from poissonfit.tracing.tape import Tape

_SAME, _SAME_BESIDE_LARGEST = 1e-9, 1e-12  # what rounding explains: of a value, and of the largest
_MIXED = 1e-5  # of the largest value; loose enough for a model in single precision
_MOST_COMPARED = 500
_AWAY = 0.37  # uneven, so that it is no special value of any model


class Sampled(Prediction):
    """A prediction from fixed points. It runs traced code where the model allows that."""

    def __init__(
        self, curve: Curve, sampling: Sampling, start: Array, trace: bool | None = None
    ) -> None:
        """With `trace` given, the model has been checked elsewhere."""
        super().__init__(curve, sampling.points)
        self.sampling, self.start = sampling, start
        self.why_untraced = curve.why_untraced or "its trace disagreed with the function"
        # Points with the function's values there, which show if it changes later.
        self._witnesses: dict[str, tuple[Array, Array]] = {}
        is_new, trace = trace is None, trace is not False and curve.why_untraced is None
        # An exception from a plain call is the user's to see; one from the trace is not.
        reference = (
            self._witness("start", start[:, 0])
            if is_new and (curve.needs_checks or not trace)
            else None
        )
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

    def samples(self) -> list[Sampled]:
        return [self]

    def unresolved(self, values: Array) -> Array | None:
        return self.sampling.unresolved(functools.partial(self.at_points, values))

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

    @property
    def tiles(self) -> list[tuple[slice, Predict]]:
        if self.trace is None or self.points <= 2 * BLOCK or self.sampling.node_weights is None:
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

    def call_at_points(self, vector: Array, curve: Curve | None = None) -> Array:
        sampling = self.sampling
        values = (curve or self.curve).flat(vector, sampling.variables, sampling.shape)
        return values if sampling.keep is None else values[sampling.keep]

    def _record(self) -> Trace:
        size, keep = len(self.curve.names), self.sampling.keep
        tape = Tape(self.sampling.shape)
        tracers = [tape.record("parameter", j) for j in range(size)]
        output = tape.position(self.curve(tracers, self.sampling.variables, tracing=True))
        if tape.refusal is not None:  # which the function caught, and went another way
            raise tape.refusal
        arrays = tape.arrays if keep is None else [array[keep] for array in tape.arrays]
        return Trace(program_for(tuple(tape.steps), output, size), tape.scalars, arrays)

    def _witness(self, name: str, vector: Array) -> Array:
        self._witnesses[name] = vector, self.call_at_points(vector)
        return self._witnesses[name][1]

    def _is_faithful(self, reference: Array) -> bool:
        if not self.matches(self.start[:, 0], reference):
            return False
        if every(self.start != 0):
            return True
        away = away_from(self.start[:, 0], self.curve.table, self.curve.names)
        try:
            return self.matches(away, self._witness("away", away))
        except Exception:  # these are our values, not the user's
            return False

    def matches(self, vector: Array, reference: Array) -> bool:
        """Return whether this prediction gives the model's values `reference` at its points."""
        return _is_same(self.at_points(vector[:, None])[0], reference)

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
            _is_same(self.call_at_points(point), then) for point, then in self._witnesses.values()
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


def _is_same(ours: Array, reference: Array) -> bool:
    difference, size = np.abs(ours - reference), np.abs(reference)
    if every(difference <= _SAME * size):
        return True
    finite = np.isfinite(reference)
    allowed = _SAME * size + _SAME_BESIDE_LARGEST * size[finite].max(initial=0.0)
    return bool(np.where(finite, difference <= allowed, ~np.isfinite(ours)).all())


def away_from(vector: Array, table: ParameterTable, names: list[str]) -> Array:
    """Return values nearby, since a fault could hide behind an amplitude of zero."""
    lower, upper = (bound[:, 0] for bound in table.bounds(names))
    step = np.where(vector == 0, _AWAY, _AWAY**4 * np.abs(vector))
    above, below = (
        np.minimum(step, (upper - vector) / 2),
        np.minimum(step, (vector - lower) / 2),
    )
    return np.asarray(vector + np.where(above > 0, above, -below))
