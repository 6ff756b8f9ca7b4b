"""A block of rows as it is sent to a worker, and the objective that is made from it there."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

import numpy as np

from poissonfit.common import Array, some
from poissonfit.objective.counts import CountTerm
from poissonfit.objective.objective import Objective
from poissonfit.prediction.choose import predict
from poissonfit.prediction.rows import ROW, RowInputs, with_own_variables


@dataclass
class Block:
    """Each array has an entry for each row. Those of bins are flat, with the masked ones too."""

    channels: Sequence[Array]
    exposure: Array | None = None
    hidden: Array | None = None
    numbers: Mapping[str, Array] = field(default_factory=dict)  # fixed parameters and variables
    arrays: Mapping[str, Array] = field(default_factory=dict)  # variables

    @property
    def nbytes(self) -> int:
        parts = *self.channels, self.exposure, self.hidden, *self.arrays.values()
        return sum(part.nbytes for part in parts if part is not None)

    def take(self, rows: Array) -> Block:
        return Block(
            [channel[rows] for channel in self.channels],
            None if self.exposure is None else self.exposure[rows],
            None if self.hidden is None else self.hidden[rows],
            {name: values[rows] for name, values in self.numbers.items()},
            {name: array[rows] for name, array in self.arrays.items()},
        )

    def summed(self) -> Block:
        """Return one row with all the counts, and with all the exposure."""
        (counts,) = self.channels
        factors = _factors(self, slice(None), counts.shape)
        factors = np.ones(counts.shape) if factors is None else factors
        total = np.where(factors > 0, counts, 0.0).sum(axis=0, keepdims=True)
        return Block([total], np.nan_to_num(factors).sum(axis=0, keepdims=True))

    @property
    def has_inputs(self) -> bool:
        return bool(self.numbers or self.arrays) or not self.has_plain_bins

    @property
    def has_plain_bins(self) -> bool:
        return self.exposure is None and self.hidden is None


class Loaded(NamedTuple):
    """The objective of a block, which of its rows can be fitted, and which hold fractions."""

    objective: Objective
    sound: Array
    fractional: Array


class Loader(Protocol):
    """Makes the objective of whatever a task was sent, for fits that start from `values`."""

    def __call__(self, objective: Objective, values: Array, block: Any, /) -> Loaded: ...


def loaded(objective: Objective, values: Array, block: Block) -> Loaded:
    """Return the objective of one data set with a block of rows in its place."""
    ((term, _),) = objective.count_parts()
    data, used = term.data.for_batch(), slice(None) if term.data.used is None else term.data.used
    given = [np.asarray(channel)[:, used] for channel in block.channels]
    observed = [np.ascontiguousarray(channel, dtype=float) for channel in given]
    sound = np.logical_and.reduce(
        np.isfinite(values) & (values >= objective.lower) & (values <= objective.upper)
    )
    if block.has_inputs:
        factors = _factors(block, used, observed[0].shape)
        if factors is not None:
            has_lost = (factors == 0) & (observed[0] != 0)
            has_lost &= True if block.hidden is None else ~block.hidden[:, used]
            is_valid = (factors >= 0) & (factors < np.inf) & ~has_lost
            sound &= is_valid.all(axis=1) & factors.any(axis=1)
            pairs = zip([*observed, *term.observed[len(observed) :]], data.blank, strict=False)
            given = observed = [np.where(factors > 0, array, blank) for array, blank in pairs]
        sound &= _are_valid(objective, term, block)
        term = with_inputs(term, block, factors)
    counts = term.replace(observed=[*observed, *term.observed[len(observed) :]])
    sound &= data.acceptable_rows([given[0], *counts.observed[1:]])
    fractional = np.zeros(len(sound), dtype=bool)
    is_bare = len(block.channels) == len(counts.observed) == 1
    if is_bare and given[0].dtype.kind == "f" and some(observed[0] != np.rint(observed[0])):
        fractional = (np.abs(observed[0] - np.rint(observed[0])) > 1e-6).any(axis=1) & sound
    return Loaded(objective.with_terms([counts]), sound, fractional)


def _factors(block: Block, used: Any, shape: tuple[int, ...]) -> Array | None:
    factors = block.exposure
    if factors is not None:
        factors = np.broadcast_to(factors if factors.shape[1] == 1 else factors[:, used], shape)
    if block.hidden is None:
        return factors
    return np.where(block.hidden[:, used], 0.0, 1.0 if factors is None else factors)


def _are_valid(objective: Objective, term: CountTerm, block: Block) -> Array:
    """Return the rows whose fixed parameters are within bounds, and whose variables are finite."""
    valid = np.ones(len(block.channels[0]), dtype=bool)
    for name, values in block.numbers.items():
        valid &= np.isfinite(values)
        if (setting := objective.table.settings.get(name)) is not None:
            valid &= (values >= setting.min) & (values <= setting.max)
    for array in block.arrays.values():
        if array.shape[1:] == term.data.counts.shape and term.data.response is None:
            wanted = term.data.fitted().ravel() & (True if block.hidden is None else ~block.hidden)
            valid &= ~(wanted & ~np.isfinite(array.reshape(len(array), -1))).any(axis=1)
    return valid


def with_inputs(term: CountTerm, block: Block, factors: Array | None) -> CountTerm:
    """Return the term with the block's own inputs. Its arrays are constants of a new trace."""
    curve, count = term.prediction.curve, len(block.channels[0])
    own = {**block.numbers, ROW: np.arange(count)}
    held = np.array([own[name] for name in curve.names[len(term.names) :]], dtype=float)
    term = term.replace(inputs=RowInputs(held.reshape(-1, count), factors))
    if not block.arrays:
        return term
    variables = [name for name in block.numbers if name in curve.given]
    curve = with_own_variables(curve, variables, block.arrays)
    return term.with_prediction(predict(curve, term.data, curve.table.start(curve.names)))
