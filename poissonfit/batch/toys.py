"""Simulate toys, fit each with each cost, and test whether its intervals cover."""

from collections.abc import Sequence

import numpy as np

from poissonfit.batch.fits import Fits
from poissonfit.batch.rows import Loaded
from poissonfit.batch.simulation import Simulator, with_toys
from poissonfit.common import Array
from poissonfit.inference.covariance import Estimate
from poissonfit.inference.estimate import Fitted, estimate
from poissonfit.inference.plateaus import at_edge_of_plateau
from poissonfit.inference.ridges import is_near
from poissonfit.inference.sandwich import error_factors
from poissonfit.inference.scan import profile_at
from poissonfit.objective.objective import Objective
from poissonfit.solvers.levenberg_marquardt import Options
from poissonfit.solvers.minimum import have_minima


class ToyTask:
    """Returns, for each objective, the fits and the rise of each profile at the true value."""

    def __init__(
        self,
        objectives: Sequence[Objective],
        simulator: Simulator,
        truth: Array,
        profiled: Sequence[str],
    ) -> None:
        self.objectives, self._simulator = list(objectives), simulator
        self._truth, self._profiled = truth, profiled

    def __call__(self, toys: range) -> list[tuple[Fits, Array]]:
        drawn, rows = self._simulator.draw(toys), np.arange(len(toys))
        start = self._truth.repeat(len(toys), axis=1)
        results = []
        for objective in self.objectives:
            own = with_toys(objective, drawn)
            fitted = estimate(own, start, rows, Options())
            results.append((Fits.of(fitted, rows), self._rises(own, fitted)))
        return results

    def _rises(self, unrefined: Objective, fitted: Fitted) -> Array:
        """An interval covers exactly if the profile at the truth is within its level."""
        found, objective, _ = fitted
        rises = np.full((len(self._profiled), len(found.cost)), np.nan)
        rows = have_minima(found.status).nonzero()[0]
        if not (objective.has_likelihood_scale and len(rows) and len(rises)):
            return rises
        groups = [] if objective.is_traced else unrefined.groups(found.values[:, rows], rows)
        if len(groups) > 1:
            quick, rows = (rows[group] for group in groups)
            finer = unrefined.refined(found.values[:, quick], quick)[0]
            rises[:, quick] = self._at_truth(finer, found.take(quick), quick)
        rises[:, rows] = self._at_truth(objective, found.take(rows), rows)
        return rises

    def _at_truth(self, objective: Objective, found: Estimate, rows: Array) -> Array:
        found = at_edge_of_plateau(objective, found, rows)
        start, best, costs = self._truth.repeat(len(rows), axis=1), found.values, []
        truths = objective.table.compute(self._profiled, objective.names, start)
        for name, truth in zip(self._profiled, truths, strict=True):
            point = profile_at(objective, best, rows, name, truth, start)
            # An interval stays in the valley of the best fit, which may not be that of the truth.
            level = np.maximum(point.cost - found.cost, 1.0)
            if len(
                far := np.flatnonzero(~is_near(found, np.arange(len(rows)), point.values, level))
            ):
                again = profile_at(
                    objective, best[:, far], rows[far], name, truth[far], best[:, far]
                )
                point.cost[far] = np.where(again.settled, again.cost, point.cost[far])
            costs.append(point.cost)
        factors = error_factors(objective, best, rows, self._profiled)
        return np.asarray((costs - found.cost) / factors**2)


def drawn_again(simulator: Simulator, objective: Objective, values: Array, toys: range) -> Loaded:
    """Load toys, which are not kept."""
    sound = np.logical_and.reduce(np.isfinite(values))
    return Loaded(with_toys(objective, simulator.draw(toys)), sound, sound & False)
