"""What all kinds of data have in common."""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from typing import Any, Self, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from poissonfit.common import Array, InputError
from poissonfit.data import checks

# Draws the first channels of a number of toys.
Draw: TypeAlias = Callable[[np.random.Generator, int], Sequence[Array]]


class Data:
    """Counts in bins. A subclass adds further per-bin channels that its likelihood needs.

    With fewer axes of edges than dimensions, the first dimensions number the rows of a batch.
    """

    counts: Array
    mask: Array | None = None
    exposure: Array | None = None
    _axes: tuple[Array, ...] | None = None
    _used: Array | None = None  # flat numbers of the bins that are fitted; None for all
    _likelihood = "poisson"

    def _arguments(self) -> dict[str, Any]:
        """Return the keywords with which the constructor makes this object again."""
        raise NotImplementedError

    def _check(self) -> Array | None:
        """Check the bins that `mask` leaves, and return which of them carry information."""
        raise NotImplementedError

    def _channels(self) -> tuple[Array, ...]:
        """Return the per-bin arrays that the statistic takes, counts first."""
        return (self.counts,)

    def _simulator(self, expected: Array, fixed_total: bool) -> Draw:
        """Return a function that draws toys, given the expectation in the fitted bins."""
        raise NotImplementedError

    def __repr__(self) -> str:
        """Summarise the data."""
        counts = self._in_use(self.counts)
        return f"<{type(self).__name__}: {counts.sum():g} counts in {counts.size} of {self.counts.size} bins>"

    def _use(self, mask: ArrayLike | None) -> None:
        """Choose the bins to fit, and check what they hold."""
        if self.counts.size == 0:
            raise InputError("counts: there are no bins. Pass at least one.")
        self.mask = None if mask is None else checks.frozen(checks.checked_mask(mask, self.counts.shape))
        in_use = self._check()
        if in_use is not None and not in_use.any():
            raise InputError("mask: no bins are left to fit. True means 'use this bin'.")
        self._used = None if in_use is None or in_use.all() else np.flatnonzero(in_use)

    def _with_mask(self, mask: ArrayLike | None) -> Self:
        other = copy.copy(self)
        other._use(mask)
        return other

    def _in_use(self, array: Array) -> Array:
        """Return the entries of a per-bin array that are fitted, flattened."""
        return array.ravel() if self._used is None else array.ravel()[self._used]

    def _observed(self) -> tuple[Array, ...]:
        return tuple(self._in_use(channel) for channel in self._channels())

    def _label(self, position: int) -> str:
        """Name the bin at a position among those in use."""
        flat = position if self._used is None else int(self._used[position])
        return checks.bin_label(flat, self.counts.shape)

    def _acceptable_rows(self, observed: Sequence[Array]) -> Array:
        """Return which rows of unchecked counts can be fitted as data of this kind."""
        counts = observed[0]
        if counts.min() >= 0 and (counts.dtype.kind != "f" or counts.max() < np.inf):
            return np.ones(len(counts), dtype=bool)
        return np.asarray(((counts >= 0) & (counts < np.inf)).all(axis=1))

    def _first_row(self, leading: int) -> Self:
        """Return the first data set of a batch that has `leading` axes of rows."""
        first = (0,) * leading
        for name, shared in (("mask", self.mask), ("exposure", self.exposure)):
            if shared is not None and not np.array_equal(shared, np.broadcast_to(shared[first], shared.shape), equal_nan=True):
                raise InputError(f"{name}: all rows of a batch must share it. Fit rows that differ one by one.")
        return type(self)(**{name: self._row_of(name, value, first) for name, value in self._arguments().items()})

    def _row_of(self, name: str, value: Any, row: tuple[int, ...]) -> Any:
        return value[row] if isinstance(value, np.ndarray) and value.shape == self.counts.shape else value
