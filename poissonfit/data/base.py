"""What all kinds of data have in common."""

from __future__ import annotations

import copy
import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any, Self, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from poissonfit.common import Array, FitWarning, InputError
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
    response: Any = None
    systematics: Any = None
    discrete = False
    _axis_labels: tuple[str, ...] = ()
    _axes: tuple[Array, ...] | None = None
    _used: Array | None = None  # flat numbers of the bins that are fitted; None for all
    _likelihood = "poisson"
    _is_enumerable = False  # whether it has `_outcomes`
    _per_bin: tuple[str, ...] = ()  # the constructor's arguments that have a value for each bin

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

    def _asimov(self, expected: Array) -> list[Array] | None:
        """Return the first channels of data that equal their expectation, if there are such."""
        return None

    def _outcomes(self, expected: Array, coarse: bool) -> tuple[Array, Array]:
        """Return each bin's likely counts, on a new first axis, and weights for their chances.

        With `coarse`, a wide distribution is sampled at a few dozen evenly spaced counts.
        """
        raise NotImplementedError

    def _effective_total(self) -> float:
        """Return the number of raw counts that would be as informative."""
        return float(self._observed()[0].sum())

    def _measured(self, observed: Sequence[Array]) -> Array:
        """Return the expectation that would fit each bin best."""
        return observed[0]

    def _smoothed(self, observed: Sequence[Array]) -> Array:
        """Return an expectation near the measured one that is well inside the valid range."""
        raise NotImplementedError

    def _reported(self) -> Array:
        """Return what a result shows as its data, to be compared with the model."""
        return np.array(self._measured(self._channels()))

    def _visible(self, per_bin: Array) -> Array:
        """Return the part of a per-bin array that goes with `_reported`."""
        return per_bin

    def _strength(self, counts: Array) -> tuple[Any, Any]:
        """Return each row's total, and how far its chi-square about a flat line exceeds chance."""
        bins, total = counts.shape[1], np.add.reduce(counts, 1)
        squares = (counts[:, None] @ counts[:, :, None])[:, 0, 0]
        return total, squares * bins / total - total - (bins + math.sqrt(2 * bins))

    @property
    def _ndata(self) -> int:
        return self.counts.size if self._used is None else len(self._used)

    @property
    def _model_bins(self) -> int:
        """The number of bins in which the model is evaluated, ahead of a response."""
        return int(getattr(self.response, "shape", self.counts.shape)[-1])

    def _stacked_channels(self, leading: int) -> tuple[Array, ...]:
        """Return the channels of a batch that has `leading` axes of rows."""
        return self._channels()

    def _zero_if_masked(self, array: Array) -> Array:
        return array if self.mask is None else np.where(self.mask, array, 0.0)

    def _with_counts(self, new: Any) -> Any:
        raise InputError(
            f"data: bare counts are not enough here. Pass a new pf.{type(self).__name__}."
        )

    def __repr__(self) -> str:
        """Summarise the data."""
        counts = self._in_use(self.counts)
        bins = f"{counts.size} of {self.counts.size} bins"
        return f"<{type(self).__name__}: {counts.sum():g} counts in {bins}>"

    def _use(self, mask: ArrayLike | None) -> None:
        """Choose the bins to fit, and check what they hold."""
        self.mask = (
            None if mask is None else checks.frozen(checks.checked_mask(mask, self.counts.shape))
        )
        in_use = self._check()
        if in_use is not None and not in_use.any():
            raise InputError("mask: no bins are left to fit. True means 'use this bin'.")
        self._used = None if in_use is None or in_use.all() else np.flatnonzero(in_use)

    def _with_mask(self, mask: ArrayLike | None) -> Self:
        other = copy.copy(self)
        other._use(mask)
        return other

    def _fitted(self) -> Array:
        """Return True for each bin that is fitted."""
        fitted = np.zeros(self.counts.shape, dtype=bool)
        fitted.flat[slice(None) if self._used is None else self._used] = True
        return fitted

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
        """Return one data set of a batch with `leading` row axes, using every bin any row uses."""
        first = (0,) * leading
        for name, shared in (("mask", self.mask), ("exposure", self.exposure)):
            if shared is not None and not np.array_equal(
                shared, np.broadcast_to(shared[first], shared.shape), equal_nan=True
            ):
                raise InputError(
                    f"{name}: all rows of a batch must share it. Fit rows that differ one by one."
                )
        in_use = self._fitted().reshape(math.prod(self.counts.shape[:leading]), -1)
        row = self._row(np.unravel_index(in_use.any(axis=1).argmax(), self.counts.shape[:leading]))
        row._used = None if in_use.any(axis=0).all() else np.flatnonzero(in_use.any(axis=0))
        return row

    def _row(self, row: tuple[Any, ...]) -> Self:
        arguments = self._arguments()
        for name, value in arguments.items():
            if isinstance(value, Data):
                arguments[name] = value._row(row)
            elif name in self._per_bin and value is not None:
                arguments[name] = value[row]
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FitWarning)  # the whole batch has given them
            one = type(self)(**arguments)
        if (
            getattr(self, "variances", None) is not None
        ):  # even if this row happens to be unweighted
            vars(one)["variances"] = arguments["variances"]
        return one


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
