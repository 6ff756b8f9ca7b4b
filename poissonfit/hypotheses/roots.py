"""The signed root of the likelihood ratio, for the data and for toys."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from poissonfit.batch.simulation import Simulator, with_toys
from poissonfit.common import Array
from poissonfit.hypotheses.search import Search
from poissonfit.inference.profile import ProfilePoint, lowest_cost, pinned_minimum
from poissonfit.inference.reach import Pin
from poissonfit.inference.scan import profile_at
from poissonfit.objective.objective import Objective
from poissonfit.solvers.levenberg_marquardt import Options
from poissonfit.solvers.minimise import minimise
from poissonfit.solvers.minimum import Minimum

_OPTIONS = Options(aim=0.02, max_steps=50)


class Hypothesis(NamedTuple):
    """A value of the parameter, the best fit to the data with it, and the signed root there.

    The root is positive if the data prefer a larger value.
    """

    target: float
    values: Array
    root: float
    doubt: str = ""  # why that fit cannot be relied on


def held_at(
    objective: Objective,
    best: Array,
    rows: Array,
    name: str,
    target: float,
    start: Array,
    pin: Pin | None,
) -> ProfilePoint:
    """Return each fit's profile at one target. A free parameter is held exactly, so prefer one."""
    if pin is not None and target == pin.target:
        return pinned_minimum(objective, pin, start, rows)
    return profile_at(objective, best, rows, name, np.full(len(rows), target), start)


def keep_lowest(
    best: Minimum, objective: Objective, starts: Sequence[Array], rows: Array, options: Options
) -> None:
    """Fit from each of `starts`, and put what is lower into `best`."""
    for start in starts:
        found = minimise(objective, start, rows, options)
        better = (found.cost < best.cost).nonzero()[0]
        best.put(better, found.take(better))


class Chance(NamedTuple):
    value: float
    error: float = 0.0


class Roots:
    """Fits data sets freely and at a target. Returns the signed roots, and which fits settled."""

    def __init__(
        self,
        objective: Objective,
        name: str,
        hypothesis: Hypothesis,
        search: Search | None,
        pin: Pin | None,
        away: Array | None,
    ) -> None:
        self._objective, self._name, self._hypothesis, self._search = (
            objective,
            name,
            hypothesis,
            search,
        )
        self._pin, self._away = pin, away
        self.objectives = [objective]
        self.simulator: Simulator | None = None

    def __call__(self, toys: range) -> tuple[Array, Array]:
        assert self.simulator is not None
        return self.of(self.simulator.draw(toys), len(toys))

    def of(self, drawn: Sequence[Sequence[Array]], count: int) -> tuple[Array, Array]:
        objective, rows = with_toys(self._objective, drawn), np.arange(count)
        start = self._hypothesis.values.repeat(count, axis=1)
        best = minimise(objective, start, rows, _OPTIONS)
        others = self._search.starts(objective, start, rows) if self._search else []
        others += [] if self._away is None else [self._away.repeat(count, axis=1)]
        keep_lowest(best, objective, others, rows, _OPTIONS)
        lowest, settled = lowest_cost(best)
        targets = np.full(count, self._hypothesis.target)
        held = held_at(
            objective, best.values, rows, self._name, self._hypothesis.target, start, self._pin
        )
        estimates = objective.table.compute([self._name], objective.names, best.values)[0]
        roots = np.copysign(np.sqrt(np.maximum(held.cost - lowest, 0.0)), estimates - targets)
        return np.nan_to_num(roots, posinf=np.inf, neginf=-np.inf), settled & held.settled
