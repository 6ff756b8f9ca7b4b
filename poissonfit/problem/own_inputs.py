"""Match what `per_row` marks with the rows of a batch."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from poissonfit.common import InputError, no_fit_warnings
from poissonfit.data.attached import (
    Labels,
    aligned,
    dimensionless,
    labels_of,
    pure_number,
    unit_of,
    without_unit,
)
from poissonfit.data.checks import per_bin
from poissonfit.data.kinds import as_counts
from poissonfit.data.on_off import SourceAndBackground
from poissonfit.data.per_row import PerRow
from poissonfit.problem.problem import Problem
from poissonfit.problem.sources import Source, readable
from poissonfit.problem.stacks import Stack

_LOOKED_AT = 256  # rows, among which a typical one is sought


class Rows(NamedTuple):
    """The shapes and labels of the rows of a batch, and of its bins."""

    shape: tuple[int, ...]
    bins: tuple[int, ...]
    labels: Labels | None
    columns: Labels | None
    whole: Labels | None

    @classmethod
    def of(cls, shape: tuple[int, ...], leading: int, labels: Labels | None) -> Rows:
        rows, bins = labels.split(leading) if labels and leading else (None, labels)
        return cls(shape[:leading], shape[leading:], rows, bins, labels)

    def by_column(self, value: Any, name: str) -> Any:
        """Return a variable that all rows share, in the order of their bins."""
        names = self.labels and self.labels.names
        if crossed := set(getattr(value, "dims", ())).intersection(names or ()):
            raise InputError(
                f"counts: {name} runs along {min(crossed)!r}, which numbers the rows. Transpose "
                f"the counts to put it last if it is an axis of bins, or pass pf.per_row({name})."
            )
        return aligned(value, self.columns, name)

    def source(self, marked: PerRow, name: str) -> Source:
        """Return the source of its numbers, in the order of the rows and their bins."""
        value, own = without_unit(marked.array, name), labels_of(marked.array)
        if own is not None and self.whole is not None:
            names = set(own.names or ()), set((self.labels and self.labels.names) or ())
            is_number = names[0] <= names[1] if all(names) else value.ndim <= len(self.shape)
            _refuse_other_places(own, self.whole, name)
            value = aligned(value, self.labels if is_number else self.whole, name)
            if all(names) and names[0] <= set(self.whole.names or ()):
                shape = self.shape + self.bins * (not is_number)
                value = value if value.shape == shape else np.broadcast_to(value, shape)
        array = readable(value, name)
        if array.shape[: len(self.shape)] != self.shape:
            raise InputError(
                f"{name}: its shape is {array.shape}, but the rows have shape {self.shape}. "
                "pf.per_row needs those as its first axes."
            )
        return Source(array, self.shape)


def _refuse_other_places(own: Labels, whole: Labels, name: str) -> None:
    known = dict(zip(whole.names or (), whole.indexes, strict=False))
    for dimension, index in zip(own.names or (), own.indexes, strict=False):
        wanted = known.get(dimension)
        if index is not None and wanted is not None and index.dtype == wanted.dtype:
            is_there = wanted.isin(index)
            if is_there.any() and not is_there.all():
                raise InputError(
                    f"{name}: its coordinate {dimension!r} has only some of the counts' labels. "
                    "Select the same ones from both, or pass .values to go by position."
                )


def typical_entry(rows: Rows, marked: PerRow, name: str) -> Any:
    """Return the entry of an early row that has no gaps, with its unit."""
    source, count = rows.source(marked, name), int(np.prod(rows.shape))
    if not count:
        return np.ones(source.shape)[()]
    entries = source.part(range(min(count, _LOOKED_AT)))
    is_good = np.ma.filled(np.isfinite(entries), False).reshape(len(entries), -1)
    entry = np.nan_to_num(np.ma.getdata(entries)[is_good.sum(axis=1).argmax()])
    return entry if (unit := unit_of(marked.array)) is None else entry * unit


def likely_row_axes(
    read: Callable[[Rows], tuple[Problem, Rows]],
    shape: tuple[int, ...],
    labels: Labels | None,
    own: Mapping[str, PerRow],
    bins: int,
) -> tuple[Problem, Rows]:
    """Find how many axes number the rows, where no variable that they share says so."""
    if bins:  # the names of the dimensions have told
        return read(Rows.of(shape, len(shape) - bins, labels))
    found, errors = [], []
    for leading in range(max(len(shape) - 1, 1), 0, -1):
        try:
            with no_fit_warnings():
                found.append(read(Rows.of(shape, leading, labels))[1])
        except Exception as error:  # the model may not take entries of that shape
            errors.append(error)
    if not found:
        raise errors[0]
    arrays = [name for name, value in own.items() if np.ndim(value.array) >= len(shape)]
    if len(found) > 1 and len(arrays) > 1:
        found = [rows for rows in found if _is_grid(rows, {name: own[name] for name in arrays})]
        if not found:
            raise InputError(
                f"counts: in its shape {shape}, it is not clear which axes are the bins. Say so "
                "with like=, one data set such as pf.Histogram(np.zeros(bins))."
            )
    return read(found[0])


def _is_grid(rows: Rows, own: Mapping[str, PerRow]) -> bool:
    """Return whether each of several axes of bins has a variable that runs along it alone."""
    along = set()
    for name, marked in own.items():
        entry = np.broadcast_to(np.asarray(typical_entry(rows, marked, name)), rows.bins)
        along.add(tuple(k for k in range(entry.ndim) if np.diff(entry, axis=k).any()))
    return len(rows.bins) > 1 and along >= {(k,) for k in range(len(rows.bins))}


def add_variables(stack: Stack, rows: Rows, own: Mapping[str, PerRow]) -> None:
    data = stack.problem.data
    for name, marked in own.items():
        source = rows.source(marked, name)
        if source.shape and (data.axes is not None or getattr(data.convolution, "period", None)):
            raise InputError(
                f"{name}: with edges or period=, the model is evaluated at points that all rows "
                "share, so a row can only have single numbers of its own. Give it a gain or an "
                "offset as a fixed parameter, with pf.per_row."
            )
        (stack.arrays if source.shape else stack.numbers)[name] = source


def add_facts(stack: Stack, rows: Rows, facts: Mapping[str, Any]) -> None:
    """Take the keywords exposure, off and ratio."""
    data = stack.problem.data.for_batch()
    sources = {name: _fact(rows, value, name) for name, value in facts.items()}
    if sources and not (as_counts(data) or data.side_measurement() is not None):
        raise InputError(f"{next(iter(facts))}: pf.{data.kind} does not take it. Remove it.")
    if "exposure" in sources:
        if stack.exposure is not None:
            raise InputError("exposure: the counts already have one for each row. Give it once.")
        stack.exposure = sources.pop("exposure")
    if not sources:
        return
    if len(stack.channels) > 1 or (as_counts(data) and len(sources) < 2):
        raise InputError(
            "off: pass raw counts with both off= and ratio=, the on exposure over the off exposure."
        )
    for name, own in zip(("off", "ratio"), data.channels()[1:], strict=False):
        sources.setdefault(name, _fact(rows, own, name))
    stack.channels += [sources["off"], sources["ratio"]]
    if as_counts(data):
        off = np.ma.filled(sources["off"].part(range(min(stack.size, 1))), 0).sum(axis=0)
        off = np.broadcast_to(np.nan_to_num(off, posinf=0).clip(0), rows.bins)
        stack.problem = stack.problem.replace(data=SourceAndBackground(data, off, 1.0))


def _fact(rows: Rows, value: Any, name: str) -> Source:
    """Return a source with one number for each row, or with one for each of its bins."""
    given = value.array if isinstance(value, PerRow) else value
    given = (
        without_unit(dimensionless(given), name) if name == "exposure" else pure_number(given, name)
    )
    is_named = set(getattr(given, "dims", ())).intersection(
        (rows.labels and rows.labels.names) or ()
    )
    is_whole = rows.shape and np.shape(given) == rows.shape + rows.bins
    if isinstance(value, PerRow) or is_named or is_whole:
        source = rows.source(PerRow(given), name)
        if source.shape not in ((), (1,) * len(rows.bins), rows.bins):
            raise InputError(
                f"{name}: each row has shape {source.shape}, but its bins have shape {rows.bins}. "
                "Pass one number for each row, or one for each of its bins."
            )
        return source
    if rows.shape and np.shape(given) == rows.shape:
        raise InputError(
            f"{name}: it has the shape of the rows. Pass pf.per_row({name}); or, if it is for the "
            "bins, broadcast it to the shape of the counts."
        )
    shape, shared = rows.shape + rows.bins, per_bin(given, rows.bins, name, rows.columns)
    array = np.broadcast_to(shared, shape)
    if np.ma.isMA(given):
        array = np.ma.masked_array(array, np.broadcast_to(np.ma.getmaskarray(given), shape))
    return Source(array, rows.shape)
