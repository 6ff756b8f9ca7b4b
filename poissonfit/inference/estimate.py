"""A whole fit: minimise, check the integration, verify, and try other starts where in doubt."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from poissonfit import work
from poissonfit.common import Array, every, some
from poissonfit.inference.covariance import Estimate
from poissonfit.inference.equivalents import keep_signs
from poissonfit.inference.restarts import try_other_starts, verified
from poissonfit.inference.roughness import smooth_errors
from poissonfit.inference.wider import FAR_STEPS, Findings, WiderSearch
from poissonfit.objective.objective import Objective
from poissonfit.solvers.levenberg_marquardt import Options
from poissonfit.solvers.minimise import minimise
from poissonfit.solvers.minimum import Minimum, Status, are_worth_retrying

_LEAST_WORK = 6000  # about a second
_STEPS_TRACED, _STEPS_BY_CALLS = 2000, 60  # which the budget allows, however large the fit
_MANY, _STEPS_OF_MANY = 40, 100  # among more parameters, scattered starts find nothing
_PLAUSIBLE, _PLAUSIBLE_FOR_EACH = 25.0, 2.0  # in cost, and for each data point

Solver: TypeAlias = Callable[[Objective, Array, Array, Options], Minimum]


class Fitted(NamedTuple):
    """The estimates, the objective as finally refined, and where its integrals are inaccurate."""

    estimate: Estimate
    objective: Objective
    inaccurate: Array


class Starts(NamedTuple):
    """Which start values are the user's, other guesses for a single fit, and what it has to say."""

    is_placed: Array
    guesses: Array | None
    findings: Findings


def estimate(
    objective: Objective,
    start: Array,
    rows: Array,
    options: Options,
    solver: Solver = minimise,
    *,
    restart: bool = True,
    starts: Starts | None = None,
) -> Fitted:
    """Fit from each column of `start`. With `restart`, all tries share one budget of work.

    With `starts` too, fits that are in doubt get the wider search. Toys must not.
    """
    plausible = _PLAUSIBLE + _PLAUSIBLE_FOR_EACH * objective.ndata
    if not objective.has_likelihood_scale or any(t.why_no_goodness() for t in objective.terms):
        plausible = np.inf
    options = options._replace(may_go_on=restart, implausible=plausible)
    with work.Budget(0.0 if restart else np.inf) as budget:
        fitter = _Fitter(start, rows, options, solver, budget, starts)
        fitted = fitter.finished(objective, fitter.solved(objective, start))
        if (
            restart
            and objective.has_events
            and not fitted.estimate.success[0]
            and are_worth_retrying(fitted.estimate.status)[0]
        ):
            budget.spent = 0.0
            again = fitter.stepwise(objective)
            again.estimate.evaluations += fitted.estimate.evaluations
            return again if again.estimate.success[0] else fitted
        return fitted


@dataclasses.dataclass
class _Fitter:
    start: Array
    rows: Array
    options: Options
    solver: Solver
    budget: work.Budget
    starts: Starts | None
    has_searched: bool = False

    def solved(self, objective: Objective, values: Array) -> Estimate:
        rows, restart = self.rows, self.options.may_go_on
        self.budget.allowed = max(self.budget.allowed, len(rows) * allowance(objective))
        options = self.options
        if restart and not objective.is_traced:
            options = options._replace(is_thrifty=True)
        result = verified(objective, self.solver(objective, values, rows, options), rows)
        # Finer integrals give no reason to search again, if that is dear or was in vain.
        is_settled = self.has_searched and (
            every(result.cost > options.implausible)
            or (options.is_thrifty and every(result.success))
        )
        if restart and len(values) and not is_settled:
            if self.starts is not None and not self.has_searched:
                is_placed, guesses, findings = self.starts
                WiderSearch(objective, result, self.start, rows, is_placed, options, findings).run(
                    guesses
                )
            try_other_starts(objective, result, self.start, rows, options)
            if self.starts is not None and some(far := result.evaluations >= FAR_STEPS):
                keep_signs(
                    objective, result, self.start, rows, np.flatnonzero(far & result.success)
                )
        self.has_searched = True
        return result

    def finished(self, objective: Objective, result: Estimate) -> Fitted:
        """Go on until the prediction is accurate at the result."""
        rows, inaccurate = self.rows, np.zeros(len(self.rows), dtype=bool)
        while objective.is_approximate and some(valid := np.isfinite(result.cost)):
            inaccurate[:], own = False, slice(None) if every(valid) else valid
            finer, inaccurate[own] = objective.refined(result.values[:, own], rows[own])
            if finer is objective or result.status[0] == Status.ABORTED:
                break
            if not finer.is_traced and len(groups := objective.groups(result.values, rows)) > 1:
                return self._apart(objective, result, groups)
            if every(result.success & (result.cost < self.options.implausible)):  # work well spent
                self.budget.spent = 0.0
            objective, spent = finer, result.evaluations
            result = self.solved(objective, result.values)
            result.evaluations += spent
        return Fitted(result, smooth_errors(objective, result, rows, self.options), inaccurate)

    def stepwise(self, objective: Objective) -> Fitted:
        """Fit from the start again, with integrals that are accurate at every step.

        The cost of events falls without limit if a narrow peak slips between the nodes.
        """
        finer = [objective]

        def is_too_coarse(vector: Array) -> bool:
            finer[0] = objective.refined(vector[:, None], self.rows)[0]
            return finer[0] is not objective

        self.options = self.options._replace(may_go_on=False)
        watched = self.options._replace(watch=is_too_coarse)
        while True:
            found = minimise(objective, self.start, self.rows, watched)
            if finer[0] is objective:
                return self.finished(objective, self.solved(objective, found.values))
            objective = finer[0]

    def _apart(self, objective: Objective, result: Estimate, groups: list[Array]) -> Fitted:
        """Finish each group on a budget of its own. The last one's objective serves all."""
        inaccurate = np.zeros(len(self.rows), dtype=bool)
        for own in groups:
            with work.Budget(0.0 if self.options.may_go_on else np.inf) as budget:
                fitter = dataclasses.replace(
                    self, start=self.start[:, own], rows=self.rows[own], budget=budget
                )
                budget.allowed = max(budget.allowed, len(own) * allowance(objective))
                part, finest, inaccurate[own] = fitter.finished(objective, result.take(own))
            result.put(own, part)
        return Fitted(result, finest, inaccurate)


def allowance(objective: Objective) -> float:
    """Return the budget of work for one fit."""
    total = 0.0
    for term, place in objective.count_parts():
        if not term.prediction.is_traced:
            call = 1 + term.prediction.points / work.POINTS_IN_A_CALL
            total += _STEPS_BY_CALLS * (1 + len(place) + len(place) ** 2) * call
        else:
            steps = _STEPS_TRACED if len(place) <= _MANY else _STEPS_OF_MANY
            total += steps * (1 + term.traced_work)
    return max(total, _LEAST_WORK)
