"""Predictions for the rows of a batch that have inputs of their own.

A row's own numbers follow the free parameters in the model's vector, so every kind of prediction
takes them as it takes those. One of them may be the row's number, by which its arrays are found.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from poissonfit.common import Array
from poissonfit.prediction.curve import Curve, ModelFunction
from poissonfit.prediction.instrument import Downstream
from poissonfit.prediction.parameters import ParameterTable, Setting
from poissonfit.prediction.prediction import Prediction
from poissonfit.prediction.sampling import Bins
from poissonfit.tracing.derivatives import Derivatives, Pairs
from poissonfit.tracing.maps import RowTable
from poissonfit.tracing.tracer import Tracer

ROW = "row number"


class RowInputs(NamedTuple):
    """`held` has a column for each row. `factors` multiply its bins; a zero leaves one out."""

    held: Array
    factors: Array | None = None

    def of(self, rows: Array) -> RowInputs:
        if self.held.shape[1] == 1:
            return self
        return RowInputs(self.held[:, rows], None if self.factors is None else self.factors[rows])

    def extended(self, values: Array) -> Array:
        """Return the model's whole vectors."""
        held = np.broadcast_to(self.held, (len(self.held), values.shape[1]))
        return np.concatenate([values, held]) if len(held) else values


class OwnVariables:
    """A model function that takes the variables `numbers` from its vector, and looks up `arrays`.

    Without those entries in its vector, it takes the variables as they are given.
    """

    is_built_in = False  # our tests have not traced every line shape on such an x

    def __init__(
        self, function: ModelFunction, numbers: Sequence[str], arrays: Mapping[str, Array]
    ) -> None:
        self.function, self.numbers, self._arrays = function, numbers, arrays
        self.parameter_names, self.is_cumulative = function.parameter_names, function.is_cumulative

    def __call__(
        self, values: Mapping[str, Any], variables: Mapping[str, Any], tracing: bool
    ) -> Any:
        own = self.own(values)
        values = {n: value for n, value in values.items() if n != ROW and n not in self.numbers}
        return self.function(values, {**variables, **own}, tracing)

    def own(self, values: Mapping[str, Any]) -> dict[str, Any]:
        """Return the variables that `values` stand for."""
        own = {name: values[name] for name in self.numbers if name in values}
        arrays = self._arrays.items() if ROW in values else ()
        return own | {name: _entry(array, values[ROW]) for name, array in arrays}


def _entry(array: Array, row: Any) -> Any:
    if not isinstance(row, Tracer):
        return array[np.clip(np.ravel(row).astype(int), 0, len(array) - 1)].reshape(
            (*np.shape(row)[:1], *array.shape[1:])
        )
    if array.dtype.kind != "f":
        raise row.tape.refuse("takes whole numbers that differ from row to row")
    table = RowTable(array.reshape(len(array), -1))
    return Tracer(row.tape, row.tape.of_row(table, row.position), array.shape[1:])


def with_own_variables(curve: Curve, numbers: Sequence[str], arrays: Mapping[str, Array]) -> Curve:
    """Return the curve whose vector ends with `numbers`, and with `ROW` if there are arrays."""
    added = [name for name in (*numbers, *[ROW] * bool(arrays)) if name not in curve.names]
    settings = {name: Setting(float(curve.given.get(name, 0.0)), vary=False) for name in added}

    def taking(function: ModelFunction) -> OwnVariables:
        inner = function.function if isinstance(function, OwnVariables) else function
        return OwnVariables(inner, numbers, arrays)

    return dataclasses.replace(
        curve,
        function=taking(curve.function),
        judge=curve.judge and taking(curve.judge),
        table=ParameterTable(curve.table.settings | settings, curve.table.symbols),
        names=[*curve.names, *added],
    )


def variables_of_row(curve: Curve, held: Array) -> dict[str, Any]:
    """Return the independent variables of the row whose own numbers are `held`."""
    function = curve.function
    if not isinstance(function, OwnVariables):
        return curve.given
    own = dict(zip(curve.names[len(curve.names) - len(held) :], held, strict=True))
    return curve.given | function.own(own)


class ForRows(Downstream):
    """The prediction of the free parameters alone, for one row or for a row in each column."""

    def __init__(self, inner: Prediction, inputs: RowInputs) -> None:
        super().__init__(inner, Bins((1,)))
        self._inputs, names = inputs, inner.curve.names
        self.curve = dataclasses.replace(inner.curve, names=names[: len(names) - len(inputs.held)])

    def call(self, vector: Array) -> Array:
        whole = self._inputs.extended(vector[:, None])[:, 0]
        return np.asarray(self._scaled(self.inner.call(whole)[None])[0])

    def _scaled(self, arrays: Array) -> Array:
        factors = self._inputs.factors
        return arrays if factors is None else np.where(factors > 0, arrays * factors, 0.0)

    def derivatives(self, values: Array, order: int) -> Derivatives:
        whole, size = self._inputs.extended(values), len(values)
        if order and len(whole) > size and self.trace is None:
            return self._by_calls(whole, size, order).mapped(self._scaled)
        found = self.inner.derivatives(whole, order)
        if not isinstance(found, Derivatives):
            found = Derivatives(found.stack(), found.pairs)
        if order and len(whole) > size:
            found = _of_first(found, size, len(whole))
        return found.mapped(self._scaled)

    def derivatives_by_calls(self, values: Array, order: int) -> Derivatives:
        if not order:
            return self.derivatives(values, 0)
        return self._by_calls(self._inputs.extended(values), len(values), order).mapped(
            self._scaled
        )

    def _by_calls(self, whole: Array, size: int, order: int) -> Derivatives:
        """Take one row at a time, so that no step is taken in what is held."""
        differences, parts = self.inner.differences.narrowed(size), []
        for column in whole.T[:, :, None]:
            differences.function = functools.partial(self._calls, RowInputs(column[size:]))
            parts.append(differences.expand(column[:size], order))
        for sample in self.samples():
            own = sample.differences
            own.seems_smooth, own.is_grainy = differences.seems_smooth, differences.is_grainy
        return parts[0].on(np.concatenate([part.arrays for part in parts], axis=1))

    def _calls(self, inputs: RowInputs, vectors: Array) -> Array:
        return self.inner.call_each(inputs.extended(vectors))


def _of_first(found: Derivatives, size: int, whole: int) -> Derivatives:
    """Keep the derivatives by the first `size` parameters."""
    kept = [n for n, pair in enumerate(found.pairs.pairs) if max(pair) < size]
    pairs = Pairs([found.pairs.pairs[n] for n in kept])
    entries = np.r_[:size, whole + np.array(kept, dtype=int)]
    if found.coefficients is None:
        return Derivatives(found.arrays[np.r_[0, 1 + entries]], pairs)
    return Derivatives(found.arrays, pairs, found.coefficients[:, entries], found.first_order)
