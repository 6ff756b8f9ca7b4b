"""Single events, for an unbinned fit."""

from collections.abc import Mapping, Sequence
from typing import Any, NoReturn, Self

import numpy as np
from numpy.typing import ArrayLike

from poissonfit.common import Array, InputError
from poissonfit.data import checks
from poissonfit.data.attached import in_unit, unit_of, whole_array
from poissonfit.data.base import Data
from poissonfit.data.counts import Counts
from poissonfit.data.foreign import EdgesLike
from poissonfit.data.histogram import Histogram
from poissonfit.data.measurement import Fact, Measurement, data_of
from poissonfit.data.reshaping import counted_events
from poissonfit.statistics.criterion import Criterion
from poissonfit.statistics.names import CostLike
from poissonfit.statistics.poisson import POISSON
from poissonfit.statistics.unbinned import Unbinned

# Cells on each axis, by dimension, over which the density is integrated.
_CELLS = {1: 64, 2: 16, 3: 6}


class EventList(Data):
    """The data of `Events`."""

    likelihood = Unbinned()

    def __init__(self, values: ArrayLike, range: ArrayLike) -> None:
        self.units = {
            "edges": (unit := unit_of([v for v in (values, range) if unit_of(v) is not None]))
        }
        self.values = checks.frozen(whole_array(in_unit(values, unit, "values"), "values"))
        self.range = checks.frozen(whole_array(in_unit(range, unit, "range"), "range"))
        self._points, limits = np.atleast_2d(self.values), np.atleast_2d(self.range)
        if limits.shape[1:] != (2,) or not (
            np.isfinite(limits).all() and (limits[:, 0] < limits[:, 1]).all()
        ):
            raise InputError(
                "range: pass finite (low, high) with low < high, one pair for each axis."
            )
        if self._points.ndim != 2 or len(self._points) != len(limits) or len(limits) not in _CELLS:
            raise InputError(
                f"values: their shape is {self.values.shape}, and range has {len(limits)} pair(s). "
                "Pass a row of values for each axis, in at most 3 dimensions."
            )
        outside = ~((self._points >= limits[:, :1]) & (self._points <= limits[:, 1:])).all(axis=0)
        if outside.any():
            first = int(outside.argmax())
            raise InputError(
                f"values: event {first} ({self._points[:, first].squeeze()}) is outside the range. "
                "Select the events within the range first."
            )
        self.axes = tuple(np.linspace(low, high, _CELLS[len(limits)] + 1) for low, high in limits)
        # The fit sees a 1 for each event, and then a 0 for each cell of the integral.
        self._count = self._points.shape[1]
        self.counts = np.zeros(self._count + _CELLS[len(limits)] ** len(limits), dtype=np.float32)
        self.counts[: self._count] = 1

    def __repr__(self) -> str:
        return f"<Events: {self._count} in {self.range.tolist()}>"

    def arguments(self) -> dict[str, Any]:
        return {"values": self.values, "range": self.range}

    def statistic(self, cost: CostLike | None) -> Criterion:
        return self.own_likelihood(cost, POISSON)

    def channels(self, leading: int = 0) -> tuple[Array, ...]:
        return (self.counts,)

    def with_mask(self, mask: ArrayLike | None) -> Self:
        if mask is not None:
            raise InputError(
                "mask: dropping events would spoil the normalisation. Narrow the range instead."
            )
        return self

    def with_missing(self, missing: Mapping[str, Array]) -> Self:
        return self.with_mask(next(iter(missing.values()), None))

    def with_counts(self, new: Data) -> Data:
        raise self.needs_more_than_counts()

    @property
    def ndata(self) -> int:
        return int(self._count)

    @property
    def events(self) -> Array:
        return self._points

    def measured(self, observed: Sequence[Array]) -> Array:
        return observed[0]

    def smoothed(self, observed: Sequence[Array]) -> Array:
        volume = np.diff(self.range).prod()
        return np.asarray(
            max(self._count, 1) / np.where(observed[0] > 0, volume, self.counts.size - self._count)
        )

    def strength(self, counts: Array) -> tuple[Any, Any]:
        return np.full(len(counts), self._count), np.inf

    def label(self, position: int) -> str:
        return f"event {position}" if position < self._count else "a part of the range"

    def simulator(self, expected: Array, fixed_total: bool) -> NoReturn:
        raise TypeError("events are simulated in fine bins; see Term.simulable")

    def asimov(self, expected: Array) -> NoReturn:
        raise TypeError("the expected events are those of fine bins; see Term.simulable")

    @property
    def outcomes(self) -> None:
        return None

    def effective_total(self) -> float:
        return float(self._count)

    def counts_per_unit(self) -> float:
        return 1.0

    def variance_ratios(self, observed: Sequence[Array]) -> None:
        return None

    def raw_counts(self, observed: Sequence[Array]) -> dict[str, Array]:
        return {}

    def side_measurement(self) -> None:
        return None

    def deviances(self, expected: Array, observed: Sequence[Array]) -> tuple[Array, Array]:
        cells = expected[self._count :]
        parts = np.array_split(self._points.T, 1 + self._count // 2**18)
        counts: Any = sum(np.histogramdd(part, list(self.axes or ()))[0] for part in parts)
        return POISSON.value(counts.ravel(), cells), cells

    def noise(self, expected: Array, in_own_bins: bool) -> float:
        return np.nan

    def why_no_goodness(self) -> str:
        return (
            "data: the value of an unbinned likelihood says nothing about goodness of fit. "
            "Fit events.histogram(bins), and test that."
        )

    def reported(self) -> Array:
        return self.values.copy()

    def visible(self, per_bin: Array) -> Array:
        return per_bin[: self._count]

    def drawn(self) -> Counts:
        bins = int(np.clip(self._count ** (1 / (1 + len(self._points))), 8, 100))
        return Counts(*counted_events(self.values, bins, self.range, None))

    def for_batch(self) -> NoReturn:
        raise InputError("counts: a batch needs shared bins. Pass histograms of the events.")


class Events(Measurement, kind=EventList):
    """Unbinned data, for the extended likelihood.

    The model is a density, whose integral over `range` is the expected number of
    events. That integral is found numerically.

    Parameters
    ----------
    values : array_like
        One value for each event; in two or three dimensions, a row for each axis.
    range : (low, high), or one such pair for each axis
        Where events could have been seen. All values must lie within it.

    Examples
    --------
    >>> times = pf.Events([0.2, 0.5, 1.1, 2.2], range=(0, 50))
    >>> result = pf.fit(lambda t, n, tau: n / tau * np.exp(-t / tau), times, n=3, tau=2)
    >>> print(f"{result.params['n'].value:.3f} {result.params['tau'].value:.3f}")
    4.000 1.000
    """

    values = Fact[Array]()
    range = Fact[Array]()

    def __init__(self, values: ArrayLike, range: ArrayLike) -> None:
        super().__init__(EventList(values, range))

    def histogram(self, bins: EdgesLike) -> Histogram:
        """Return the events in `bins` equal bins over the range, or between given edges.

        Examples
        --------
        >>> pf.Events([0.2, 0.5, 1.1], range=(0, 2)).histogram(2).counts
        array([2., 1.])
        """
        bins = in_unit(bins, data_of(self).units["edges"], "bins")
        return Histogram.from_events(self.values, bins, self.range)
