"""Simulate toys, fit each with each cost, and test whether its intervals cover."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from poissonfit.batch.fits import Fits, IntervalTask
from poissonfit.batch.simulation import Simulator, with_toys
from poissonfit.common import Array
from poissonfit.inference.estimate import Fitted, estimate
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
            fitted = estimate(with_toys(objective, drawn), start, rows, Options())
            results.append((Fits.of(fitted), self._rises(fitted)))
        return results

    def _rises(self, fitted: Fitted) -> Array:
        """An interval covers exactly if the profile at the truth is within its level."""
        found, objective, _ = fitted
        rises = np.full((len(self._profiled), len(found.cost)), np.nan)
        rows = have_minima(found.status).nonzero()[0]
        if objective.has_likelihood_scale and len(rows) and len(rises):
            found, start = found.take(rows), self._truth.repeat(len(rows), axis=1)
            truths = objective.table.compute(self._profiled, objective.names, start)
            factors = error_factors(objective, found.values, rows, self._profiled)
            for rise, name, truth in zip(rises, self._profiled, truths, strict=True):
                rise[rows] = (
                    profile_at(objective, found.values, rows, name, truth, start).cost - found.cost
                )
            rises[:, rows] /= factors**2
        return rises


class ToyIntervalTask(IntervalTask):
    """Intervals of toys, which are drawn again rather than kept."""

    def __init__(
        self, simulator: Simulator, objective: Objective, names: Sequence[str], sigma: float
    ) -> None:
        super().__init__(objective, names, sigma)
        self._simulator = simulator

    def __call__(self, best: Array, *toys: Any) -> tuple[Array, Array, Array, Array]:
        objective = with_toys(self.objective, self._simulator.draw(*toys))
        return self.ends(objective, np.logical_and.reduce(np.isfinite(best)), best)
