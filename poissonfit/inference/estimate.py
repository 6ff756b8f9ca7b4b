"""A whole fit: minimise, check the integration, verify, and try other starts where in doubt."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from poissonfit import work
from poissonfit.common import Array, some
from poissonfit.inference.covariance import Estimate
from poissonfit.inference.restarts import try_other_starts, verified
from poissonfit.inference.roughness import smooth_errors
from poissonfit.objective.objective import Objective
from poissonfit.solvers.levenberg_marquardt import Options
from poissonfit.solvers.minimise import minimise
from poissonfit.solvers.minimum import Minimum, Status

_LEAST_WORK = 6000  # about a second
_STEPS_TRACED, _STEPS_BY_CALLS = 2000, 60  # which the budget allows, however large the fit
_PLAUSIBLE, _PLAUSIBLE_FOR_EACH = 25.0, 2.0  # in cost, and for each data point

Solver: TypeAlias = Callable[[Objective, Array, Array, Options], Minimum]


class Fitted(NamedTuple):
    """The estimates, the objective as finally refined, and where its integrals are inaccurate."""

    estimate: Estimate
    objective: Objective
    inaccurate: Array


def estimate(
    objective: Objective,
    start: Array,
    rows: Array,
    options: Options,
    solver: Solver = minimise,
    *,
    restart: bool = True,
) -> Fitted:
    """Fit from each column of `start`. With `restart`, all tries share one budget of work."""
    plausible = _PLAUSIBLE + _PLAUSIBLE_FOR_EACH * objective.ndata
    if not objective.has_likelihood_scale or any(t.why_no_goodness() for t in objective.terms):
        plausible = np.inf
    here, spent = start, np.zeros(len(rows), dtype=int)
    with work.budget(0.0 if restart else np.inf) as budget:
        while True:
            budget.allowed = max(budget.allowed, len(rows) * _allowance(objective))
            options = dataclasses.replace(
                options,
                may_go_on=restart,
                implausible=plausible,
                is_thrifty=restart and not objective.is_traced,
            )
            result = verified(objective, solver(objective, here, rows, options), rows)
            result.evaluations += spent
            if restart and len(start):
                try_other_starts(objective, result, start, rows, options)
            valid = np.isfinite(result.cost)
            inaccurate = np.zeros(len(rows), dtype=bool)
            if not (objective.is_approximate and some(valid)):
                break
            finer, inaccurate[valid] = objective.refined(result.values[:, valid], rows[valid])
            if finer is objective or result.status[0] == Status.ABORTED:
                break
            objective, here, spent = finer, result.values, result.evaluations
        return Fitted(result, smooth_errors(objective, result, rows, options), inaccurate)


def _allowance(objective: Objective) -> float:
    """Return the budget of work for one fit."""
    total = 0.0
    for term, place in objective.count_parts():
        if term.prediction.trace is None:
            call = 1 + term.prediction.points / work.POINTS_IN_A_CALL
            total += _STEPS_BY_CALLS * (1 + len(place) + len(place) ** 2) * call
        else:
            total += _STEPS_TRACED * (1 + term.traced_work)
    return max(total, _LEAST_WORK)
