"""Tasks on rows that have been fitted. Each reads them again; answers have the rows last."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np

from poissonfit.batch.rows import Loader
from poissonfit.common import Array
from poissonfit.inference.bias import first_order_bias
from poissonfit.inference.covariance import Estimate
from poissonfit.inference.estimate import estimate
from poissonfit.inference.intervals import profile_ends
from poissonfit.inference.plateaus import at_edge_of_plateau
from poissonfit.inference.profile import UNDERCUT, pinned_minimum
from poissonfit.inference.reach import Pin
from poissonfit.inference.sandwich import error_factors
from poissonfit.objective.objective import Objective
from poissonfit.solvers.levenberg_marquardt import Options
from poissonfit.solvers.minimum import have_minima


class RowTask(ABC):
    """Returns each row's cost, which shows if its counts have changed, and then its answers."""

    fits_per_row = 1

    def __init__(self, objective: Objective, load: Loader) -> None:
        self.objectives, self._load = [objective], load

    @abstractmethod
    def blank(self, count: int) -> list[Array]:
        """Return the answers of rows that have none."""

    @abstractmethod
    def answers(self, objective: Objective, best: Array, rows: Array) -> Sequence[Array]:
        """Return them for rows of an objective that is accurate at `best`."""

    def __call__(self, best: Array, block: Any) -> list[Array]:
        objective, sound, _ = self._load(self.objectives[0], best, block)
        cost, found, usable = (
            np.full(len(sound), np.nan),
            self.blank(len(sound)),
            sound.nonzero()[0],
        )
        for group in objective.groups(best[:, usable], usable) if len(usable) else ():
            rows = usable[group]
            # The fits were made with accurate integrals, and may lie on the edge that those give.
            own = objective.refined(best[:, rows], rows)[0]
            cost[rows] = own.cost(best[:, rows], rows)
            if len(outside := rows[cost[rows] == np.inf]):
                cost[outside] = _again(own, best[:, outside], outside)[1].cost
            for whole, part in zip(found, self.answers(own, best[:, rows], rows), strict=True):
                whole[..., rows] = part
        return [cost, *found]


def _again(objective: Objective, best: Array, rows: Array) -> tuple[Objective, Estimate]:
    found, objective, _ = estimate(objective, best, rows, Options(near=True), restart=False)
    return objective, found


class IntervalTask(RowTask):
    """The ends and their limit flags, each of shape (names, 2, rows), and the lowest cost seen."""

    def __init__(
        self, objective: Objective, load: Loader, names: Sequence[str], sigma: float
    ) -> None:
        super().__init__(objective, load)
        self._names, self._sigma, self.fits_per_row = names, sigma, max(1, len(names))

    def blank(self, count: int) -> list[Array]:
        ends = np.full((len(self._names), 2, count), np.nan)
        return [ends, np.zeros(ends.shape, dtype=bool), np.full(count, np.nan)]

    def answers(self, objective: Objective, best: Array, rows: Array) -> list[Array]:
        (objective, found), answers = _again(objective, best, rows), self.blank(len(rows))
        kept = have_minima(found.status).nonzero()[0]
        held = objective.held(rows)
        # An expression of a row's own fixed parameter is another quantity in each row.
        are_alike = held.keys().isdisjoint(objective.table.needed_for(self._names))
        for part in ([kept] if are_alike else kept[:, None]) if len(kept) else ():
            own = objective.with_values({name: held[name][part[0]] for name in held})
            start = at_edge_of_plateau(own, found.take(part), rows[part])
            ends = profile_ends(own, start, rows[part], self._names, [self._sigma])
            answers[0][..., part], answers[1][..., part] = ends.end[:, 0], ends.at_limit[:, 0]
            answers[2][part] = ends.lowest_cost.min(axis=(0, 1, 2))
        return answers


class RootTask(RowTask):
    """The signed root of the likelihood ratio at a pin, and NaN where it is in doubt."""

    def __init__(self, objective: Objective, load: Loader, pin: Pin) -> None:
        super().__init__(objective, load)
        self._pin = pin

    def blank(self, count: int) -> list[Array]:
        return [np.full(count, np.nan)]

    def answers(self, objective: Objective, best: Array, rows: Array) -> list[Array]:
        (j,), held = self._pin.numbers, pinned_minimum(objective, self._pin, best, rows)
        rise = held.cost - objective.cost(best, rows)
        factors = error_factors(objective, best, rows, [objective.names[j]])[0]
        roots = np.copysign(np.sqrt(np.maximum(rise, 0.0)), best[j] - self._pin.target) / factors
        return [np.where(held.settled & (rise > -UNDERCUT), roots + 0.0, np.nan)]


class BiasTask(RowTask):
    """The fields of a `Bias`."""

    fits_per_row = 16

    def blank(self, count: int) -> list[Array]:
        size, derived = len(self.objectives[0].names), len(self.objectives[0].table.derived)
        return [np.full((size + derived, count), np.nan), np.zeros((size, count), dtype=bool)]

    def answers(self, objective: Objective, best: Array, rows: Array) -> list[Array]:
        objective, found = _again(objective, best, rows)
        return list(first_order_bias(objective, best, rows, found.at_limit))
