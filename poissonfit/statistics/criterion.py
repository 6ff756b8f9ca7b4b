"""What the package needs to know of a statistic, beyond what a user's has to say."""

from __future__ import annotations

import functools
from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from poissonfit.common import Array, Floats, every
from poissonfit.statistics.base import Statistic

VAST = 1e15


@dataclass(frozen=True)
class Traits:
    """The facts about a statistic on which other code decides. None has a default."""

    title: str  # of its total, in a report
    lowest: float  # the range of expectations that are valid
    highest: float
    has_likelihood_scale: bool  # a rise of 1 is one standard error; else sandwich errors
    is_smooth: bool  # it has two continuous derivatives
    needs_expectation: bool  # it is -ln of the expectation wherever there are counts
    is_unbounded_in_empty_bins: bool  # it falls without limit as the expectation vanishes there
    takes_weights: bool  # it holds for effective counts
    takes_templates: bool  # objective/templates.py extends it to finite templates
    suits_iwls: bool  # reweighted least squares converge to its minimum
    is_traceable: bool  # it uses only what a tape records, and never changes


class Criterion(Statistic):
    """A statistic as the package uses it. Its methods take the data's further channels last.

    `Statistic` is public and stays small; this interface is free to change. Criteria of one class
    and with the same attributes are equal, which survives pickling.
    """

    @property
    @abstractmethod
    def traits(self) -> Traits:
        """What other code may ask about it."""

    @abstractmethod
    def step_curvature(self, counts: Floats, expected: Floats, *extra: Floats) -> Floats:
        """Return a positive curvature that gives good steps far from the minimum."""

    def summed(self, observed: Sequence[Array]) -> Callable[[Array], float | None]:
        """Return the total as a function of one row of expected counts. None stands for doubt."""
        return functools.partial(self._sum, observed)

    def _sum(self, observed: Sequence[Array], expected: Array) -> float | None:
        if not every((expected >= self.traits.lowest) & (expected <= self.traits.highest)):
            return None
        total = float(np.add.reduce(self.value(observed[0], expected, *observed[1:])))
        return total if abs(total) < VAST else None

    def as_given(self) -> str | Statistic:
        """Return the ``cost=`` that selects it."""
        return self.name

    def __eq__(self, other: object) -> bool:
        return self is other or (type(self) is type(other) and vars(self) == vars(other))

    def __hash__(self) -> int:
        return hash(self.name)


class Likelihood(Criterion):
    """The likelihood of one kind of data."""

    @abstractmethod
    def saturated(self, counts: Floats, *extra: Floats) -> Floats:
        """Return -2 ln L of a model equal to the counts: what the deviance leaves out."""


class UsersStatistic(Criterion):
    """A user's Statistic, with the traits that its docstring promises."""

    traits = Traits(
        title="cost",
        lowest=0.0,
        highest=np.inf,
        has_likelihood_scale=True,
        is_smooth=True,
        needs_expectation=False,
        is_unbounded_in_empty_bins=False,
        takes_weights=False,
        takes_templates=False,
        suits_iwls=False,
        is_traceable=False,
    )

    def __init__(self, own: Statistic) -> None:
        self._own, self.name, self.is_sum_of_squares = own, own.name, own.is_sum_of_squares

    def value(self, counts: Floats, expected: Floats) -> Floats:
        return self._own.value(counts, expected)

    def slope(self, counts: Floats, expected: Floats) -> Floats:
        return self._own.slope(counts, expected)

    def curvature(self, counts: Floats, expected: Floats) -> Floats:
        return self._own.curvature(counts, expected)

    def residual(self, counts: Floats, expected: Floats, *extra: Floats) -> Floats:
        return self._own.residual(counts, expected)

    def step_curvature(self, counts: Floats, expected: Floats, *extra: Floats) -> Floats:
        return abs(self.curvature(counts, expected))

    def as_given(self) -> Statistic:
        return self._own
