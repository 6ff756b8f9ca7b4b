"""What the package needs from each kind of data."""

from __future__ import annotations

import copy
import types
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, Literal, Self, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from poissonfit.common import Array, InputError
from poissonfit.data.attached import Labels
from poissonfit.data.response import Convolution, convolution_parameters, renamed_convolution
from poissonfit.statistics.criterion import Criterion, Likelihood
from poissonfit.statistics.names import CostLike, find_statistic

if TYPE_CHECKING:
    from poissonfit.data.binned import Binned

# Draws the first channels of a number of toys.
Draw: TypeAlias = Callable[[np.random.Generator, int], Sequence[Array]]
# From the expectation: each bin's likely counts, on a new first axis, and weights for their
# chances. If the flag is set, a wide distribution is sampled at a few dozen evenly spaced counts.
# The slice says which of the fitted bins the expectation is for.
Outcomes: TypeAlias = Callable[[Array, bool, slice], tuple[Array, Array]]


class Data(ABC):
    """A checked measurement: counts, and further per-bin channels that its likelihood needs.

    Users hold a `Measurement`, which keeps one of these out of sight. Whatever depends on the
    kind is abstract, so that a new kind cannot fall through to another's answer. A kind that
    has no answer raises an InputError with the remedy.

    With fewer axes of edges than dimensions, the first dimensions number the rows of a batch.
    """

    kind: ClassVar[str]  # the public class, in messages and saved files
    counts: Array

    # Facts that a measurement may come with.
    axes: tuple[Array, ...] | None = None
    measured_edges: Array | None = None  # behind a response
    may_be_weighted = False  # for all that a histogram without variances can tell
    is_signed = False  # whether its counts may be negative
    has_range = True  # or else the axes merely span the events
    axis_labels: tuple[str, ...] = ()
    discrete: bool | Literal["centres"] = False
    mask: Array | None = None
    used: Array | None = None  # flat numbers of the bins that are fitted; None for all
    chosen: Array | None = None  # the mask as the user gave it
    # By argument, the bins that a masked array hid. No mask brings them back.
    missing: Mapping[str, Array] = types.MappingProxyType({})
    labels: Labels | None = None  # of the counts, if they came with an index
    units: Mapping[str, Any] = types.MappingProxyType({})  # of the arguments that had one
    # For plots: by `axis_key`, for the measured edges, and by the name of a variable.
    captions: Mapping[str, str] = types.MappingProxyType({})
    exposure: Array | None = None
    variances: Array | None = None
    response: Any = None
    systematics: Any = None

    # Fitting.

    @property
    @abstractmethod
    def likelihood(self) -> Likelihood:
        """The statistic of its own distribution."""

    @abstractmethod
    def statistic(self, cost: CostLike | None) -> Criterion:
        """Return the statistic that ``cost=`` means for these data."""

    @abstractmethod
    def channels(self, leading: int = 0) -> tuple[Array, ...]:
        """Return the per-bin arrays that the statistic takes, for `leading` axes of rows."""

    @abstractmethod
    def with_mask(self, mask: ArrayLike | None) -> Self:
        """Return the same data with other bins in use."""

    @abstractmethod
    def with_missing(self, missing: Mapping[str, Array]) -> Self:
        """Return the same data with other bins missing, as where x is masked."""

    @abstractmethod
    def with_counts(self, new: Data) -> Data:
        """Return this measurement with the bare counts that `new` holds."""

    @property
    @abstractmethod
    def ndata(self) -> int:
        """The number of data points."""

    @property
    @abstractmethod
    def events(self) -> Array | None:
        """Points, a row for each axis, at which the density is read ahead of the bins."""

    @abstractmethod
    def measured(self, observed: Sequence[Array]) -> Array:
        """Return the expectation that would fit each bin best."""

    @abstractmethod
    def smoothed(self, observed: Sequence[Array]) -> Array:
        """Return an expectation near the measured one that is well inside the valid range."""

    @abstractmethod
    def strength(self, counts: Array) -> tuple[Any, Any]:
        """Return each row's total, and how far its chi-square about a flat line exceeds chance."""

    @abstractmethod
    def label(self, position: int) -> str:
        """Name the bin at a position among those in use."""

    # Its distribution. `expected` is the model in the fitted bins.

    @abstractmethod
    def simulator(self, expected: Array, fixed_total: bool) -> Draw:
        """Return a function that draws toys."""

    @abstractmethod
    def asimov(self, expected: Array) -> list[Array]:
        """Return the first channels of data that equal their expectation."""

    @property
    @abstractmethod
    def outcomes(self) -> Outcomes | None:
        """What lists each bin's likely counts, if one channel is all that is random."""

    @abstractmethod
    def effective_total(self) -> float:
        """Return the number of raw counts that would be as informative."""

    @abstractmethod
    def counts_per_unit(self) -> Array | float:
        """Return the raw counts behind an expectation of 1."""

    @abstractmethod
    def variance_ratios(self, observed: Sequence[Array]) -> Array | None:
        """Return each bin's own variance over that of its likelihood, if they can differ."""

    @property
    def evenness(self) -> float:
        """The share of the gradient's variance that is taken from the Hessian.

        The rest comes from the squares of the slopes. Both estimate the same thing. The first gives
        equal weights the errors of plain counts, but is noisy where weights cancel.
        """
        return 1.0

    @abstractmethod
    def noise(self, expected: Array, in_own_bins: bool) -> Array | float:
        """Return the variance of a new measurement, or NaN where that needs facts that we lack."""

    @abstractmethod
    def raw_counts(self, observed: Sequence[Array]) -> dict[str, Array]:
        """Return, by argument, the fitted numbers that must be plain counts of events."""

    def normalisation(self, observed: Sequence[Array]) -> tuple[Array, Array]:
        """Return weights for each row of bins, and what a shape's weighted sum must be."""
        raise InputError(
            f"model: pf.shape_only is not for {self.kind} data, which have no total that it could "
            "take. Fit the total as a parameter."
        )

    def at_signal(self, expected: Array, fitted: Array) -> Self:
        """Return data whose background, if any, is at `expected` what it is here at `fitted`."""
        return self

    def is_same_as(self, other: Data) -> bool:
        """Return whether two fits are to one measurement, whatever their models and responses."""
        own, theirs = (
            [d.fitted(), *d.observed()] if d.events is None else [d.events, *d.arguments().values()]
            for d in (self, other)
        )
        return (
            self.kind == other.kind
            and len(own) == len(theirs)
            and all(map(np.array_equal, own, theirs))
        )

    def in_fine_bins(self, axes: Sequence[Array]) -> Data:
        """Return its `events` between these edges, with the same likelihood."""
        raise TypeError("only events can be put in other bins")

    def with_events(self, values: ArrayLike) -> Data:
        raise TypeError("only events can be replaced by others")

    def drawn_in(self, bins: Any, limits: Array | None = None) -> Data:
        """Return data that are `drawn` in these bins and limits, if they have no bins."""
        return self

    def sparse_simulator(self) -> Callable[[Array], Draw] | None:
        """Return a simulator for any expected counts, if so few counts may bias the likelihood."""
        return None

    @abstractmethod
    def side_measurement(self) -> Array | None:
        """Return counts that it takes as its own, but that users may give to other data too."""

    @abstractmethod
    def deviances(self, expected: Array, observed: Sequence[Array]) -> tuple[Array, Array]:
        """Return each bin's deviance, and the mean of a Poisson count that has as much or more."""

    @abstractmethod
    def why_no_goodness(self) -> str | None:
        """Return the error's text if its cost is no test of fit, with no degrees of freedom."""

    def why_weak_goodness(self) -> str | None:
        """Return a warning's text if a test of fit is valid, but blind to most faults."""
        return None

    # Showing and saving.

    @abstractmethod
    def reported(self) -> Array:
        """Return what a result shows as its data, to be compared with the model."""

    @abstractmethod
    def visible(self, per_bin: Array) -> Array:
        """Return the part of a per-bin array that goes with `reported`."""

    @abstractmethod
    def drawn(self) -> Binned:
        """Return the data as a plot shows them."""

    @abstractmethod
    def arguments(self) -> dict[str, Any]:
        """Return the keywords from which the public class makes it again. They are saved."""

    @abstractmethod
    def for_batch(self) -> Binned:
        """Return the data as bins that many rows can share."""

    # What follows from the above.

    @property
    def model_bins(self) -> int:
        """The number of bins in which the model is evaluated, ahead of a response."""
        return int(getattr(self.response, "shape", self.counts.shape)[-1])

    @property
    def convolution(self) -> Convolution | None:
        return self.response if isinstance(self.response, Convolution) else None

    def added_parameters(self) -> dict[str, dict[str, float]]:
        """Return the default settings of the parameters that the data add to the model's."""
        return {} if self.convolution is None else convolution_parameters(self.convolution)

    def renamed(self, aliases: Mapping[str, str]) -> Self:
        """Return the data with `added_parameters` under other names."""
        if self.convolution is None:
            return self
        other = copy.copy(self)
        other.response = renamed_convolution(self.convolution, aliases)
        return other

    def with_captions(self, captions: Mapping[str, str]) -> Self:
        """Return the data with some captions replaced. An empty one removes the earlier one."""
        is_blank = not (self.captions or any(captions.values()))
        if is_blank or all(self.captions.get(key, "") == text for key, text in captions.items()):
            return self
        other = copy.copy(self)
        other.captions = {key: text for key, text in {**self.captions, **captions}.items() if text}
        return other

    def fitted(self) -> Array:
        """Return True for each bin that is fitted."""
        fitted = np.zeros(self.counts.shape, dtype=bool)
        fitted.flat[slice(None) if self.used is None else self.used] = True
        return fitted

    def in_use(self, array: Array) -> Array:
        """Return the entries of a per-bin array that are fitted, flattened."""
        return array.ravel() if self.used is None else array.ravel()[self.used]

    def observed(self) -> tuple[Array, ...]:
        return tuple(map(self.in_use, self.channels()))

    def own_likelihood(self, cost: CostLike | None, *same: Criterion) -> Likelihood:
        """Refuse any cost but the data's likelihood, for which those in `same` stand too."""
        asked = find_statistic(cost, self.likelihood)
        if asked not in (self.likelihood, *same):
            raise self.wrong_cost(asked)
        return self.likelihood

    def wrong_cost(self, asked: Criterion) -> InputError:
        return InputError(
            f"cost: {asked.name!r} is not for {self.kind} data. Leave cost= out, "
            f"which means {self.likelihood.name!r} here."
        )

    def needs_more_than_counts(self) -> InputError:
        return InputError(f"data: bare counts are not enough here. Pass a new pf.{self.kind}.")
