"""What all data in bins have in common: masks, rows of a batch and error bars."""

from __future__ import annotations

import copy
import math
from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple, Self, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from poissonfit.common import Array, InputError
from poissonfit.data import checks
from poissonfit.data.attached import aligned
from poissonfit.data.base import Data

Total: TypeAlias = Callable[[Array], Array]  # adds up the bins of each group
Merged: TypeAlias = tuple[list[Array], Array]


class Drawing(NamedTuple):
    """What a plot shows of the data: its name, and a central 68 % interval in each bin."""

    label: str
    lower: Array
    upper: Array


class Binned(Data):
    """Data with one value of the model for each bin."""

    blank: ClassVar[
        tuple[float, ...]
    ]  # the channels of a bin that adds nothing if none is expected

    adds_up = True  # whether the value of two bins together is the sum of theirs

    @abstractmethod
    def check(self) -> Array | None:
        """Check the bins that `mask` leaves, and return which of them carry information."""

    @abstractmethod
    def drawing(self, channels: Sequence[Array]) -> Drawing:
        """Return the error bars of `channels`, which hold zero in place of bad values."""

    @abstractmethod
    def merged(self, channels: Sequence[Array], expected: Array, total: Total) -> Merged:
        """Return the channels and the expectation of groups of bins, for a plot."""

    @abstractmethod
    def row(self, index: tuple[Any, ...]) -> Self:
        """Return one data set of a batch."""

    @abstractmethod
    def with_row(self, channels: Sequence[Array], mask: Array, exposure: Array | None) -> Binned:
        """Return data in these bins that hold the channels of a row, with mask and exposure."""

    @abstractmethod
    def acceptable_rows(self, observed: Sequence[Array]) -> Array:
        """Return which rows of unchecked counts can be fitted as data of this kind."""

    def use(self, mask: ArrayLike | None) -> None:
        """Choose the bins to fit, and check what they hold. A constructor ends with this."""
        shape = self.counts.shape
        mask = self.chosen = (
            None if mask is None else checks.checked_mask(aligned(mask, self.labels, "mask"), shape)
        )
        for missing in self.missing.values():
            mask = ~missing if mask is None else mask & ~missing
        self.mask = None if mask is None else checks.frozen(np.asarray(mask))
        in_use = self.check()
        if in_use is not None and not in_use.any():
            raise InputError("mask: no bins are left to fit. True means 'use this bin'.")
        self.used = None if in_use is None or in_use.all() else np.flatnonzero(in_use)

    def with_mask(self, mask: ArrayLike | None) -> Self:
        other = copy.copy(self)
        other.use(mask)
        return other

    def with_missing(self, missing: Mapping[str, Array]) -> Self:
        if not (missing or self.missing):
            return self
        other = copy.copy(self)
        other.missing = missing
        other.use(self.chosen)
        return other

    def zero_if_masked(self, array: Array) -> Array:
        return array if self.mask is None else np.where(self.mask, array, 0.0)

    @property
    def ndata(self) -> int:
        return self.counts.size if self.used is None else len(self.used)

    @property
    def events(self) -> None:
        return None

    def label(self, position: int) -> str:
        """Name the bin at a position among those in use."""
        flat = position if self.used is None else int(self.used[position])
        return checks.bin_label(flat, self.counts.shape)

    def inverse_information(self, expected: Array, in_own_bins: bool) -> Array | float:
        """Return `noise` for a likelihood whose step curvature is the expected one."""
        counts, *extra = self.channels()
        return (
            2 / self.likelihood.step_curvature(counts, expected, *extra) if in_own_bins else np.nan
        )

    def why_no_goodness(self) -> None:
        return None

    def reported(self) -> Array:
        return np.array(self.measured(self.channels()))

    def visible(self, per_bin: Array) -> Array:
        return per_bin

    def drawn(self) -> Self:
        return self

    def for_batch(self) -> Self:
        return self

    def in_all_rows(self, per_bin: Array | None, leading: int) -> bool:
        """Return whether the rows of a batch share a fact."""
        return per_bin is None or np.array_equal(
            per_bin, np.broadcast_to(per_bin[(0,) * leading], per_bin.shape), equal_nan=True
        )

    def first_row(self, leading: int) -> Self:
        """Return one data set of a batch with `leading` row axes, using every bin any row uses.

        It has no exposure if the rows differ in theirs.
        """
        in_use = self.fitted().reshape(math.prod(self.counts.shape[:leading]), -1)
        row = self.row(np.unravel_index(in_use.any(axis=1).argmax(), self.counts.shape[:leading]))
        if not self.in_all_rows(self.exposure, leading):
            row.exposure = None
        row.counts = row.zero_if_masked(row.counts)
        row.used = None if in_use.any(axis=0).all() else np.flatnonzero(in_use.any(axis=0))
        return row

    def cut_to_row(self, index: tuple[Any, ...], **changes: Any) -> Self:
        """Return a copy that has one row of the counts and the mask, and `changes`."""
        other = copy.copy(self)
        vars(other).update(changes, counts=self.counts[index], missing={})
        other.labels = self.labels and self.labels.split(len(index))[1]
        other.use(row_of(self.mask, index))
        return other

    def __repr__(self) -> str:
        counts = self.in_use(self.counts)
        return f"<{self.kind}: {counts.sum():g} counts in {counts.size} of {self.counts.size} bins>"


def row_of(per_bin: Array | None, index: tuple[Any, ...]) -> Array | None:
    return None if per_bin is None else per_bin[index]


def rows_of_counts(counts: Array) -> Array:
    """Return which rows hold only finite counts that are not negative."""
    if counts.min() >= 0 and (counts.dtype.kind != "f" or counts.max() < np.inf):
        return np.ones(len(counts), dtype=bool)
    return np.asarray(((counts >= 0) & (counts < np.inf)).all(axis=1))


def likely_counts(means: Array, coarse: bool) -> Array:
    """Return whole numbers, on a new first axis, that cover Poisson distributions to 1e-10."""
    root = np.sqrt(means)
    low, high = (
        np.floor(np.maximum(means - 7 * root, 0)),
        means + 7 * root + 3 + 5 * np.minimum(root, 1),
    )
    step = np.maximum(np.floor(root / 2), 1) if coarse else 1
    length = int(np.ceil(((high - low) / step).max())) + 1
    return np.asarray(low + step * np.arange(length).reshape(-1, *[1] * means.ndim))


def poisson_strength(counts: Array) -> tuple[Any, Any]:
    """Return `Data.strength` for counts with a Poisson spread, or a smaller one."""
    bins = counts.shape[1]
    if len(counts) == 1:
        total, squares = np.add.reduce(counts[0]), counts[0].dot(counts[0])
    else:
        total, squares = np.einsum("rb->r", counts), (counts[:, None] @ counts[:, :, None])[:, 0, 0]
    return total, squares * bins / total - total - (bins + math.sqrt(2 * bins))


def poisson_draws(means: Array, fixed_total: bool) -> Callable[[np.random.Generator, int], Array]:
    """Return a function that draws Poisson counts, or as many in all as their means add up to."""
    if not fixed_total:
        return lambda generator, toys: generator.poisson(means, (toys, means.shape[-1]))
    total = means.sum()
    shares = means / total if total else np.full(len(means), 1 / len(means))
    return lambda generator, toys: generator.multinomial(round(total), shares, toys)
