"""Run one fit with the method and the options that the user named."""

import math
import numbers
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from poissonfit.adapters.methods import IWLS, find_solver
from poissonfit.batch.workers import checked_count
from poissonfit.common import Array, InputError, unknown_name
from poissonfit.inference.estimate import Fitted, Starts, estimate
from poissonfit.objective.objective import Objective
from poissonfit.objective.term import FIRST_ROW
from poissonfit.solvers import iwls
from poissonfit.solvers.levenberg_marquardt import MOST_STEPS, Options
from poissonfit.solvers.linear import require_linear
from poissonfit.solvers.minimise import minimise
from poissonfit.solvers.minimum import Minimum, Status

# One fit goes beyond the stopping rule, so that printed digits do not depend on the start.
_AIM = 2e-5
_LIMITS = "max_nfev", "maxfev", "maxiter"  # which lmfit and SciPy take among their options


class Solved(NamedTuple):
    """A fit; after IWLS, also its number of solves and Q."""

    fitted: Fitted
    passes: int | None = None
    q: float | None = None


def solve(
    objective: Objective,
    method: str,
    fit_kws: Mapping[str, Any],
    max_nfev: Any,
    watch: Callable[[Array], bool] | None,
    starts: Starts,
) -> Solved:
    if fit_kws:
        limits = [fit_kws[name] for name in _LIMITS if fit_kws.get(name)]
        fit_kws = {name: value for name, value in fit_kws.items() if name not in _LIMITS}
        max_nfev = limits[0] if max_nfev is None and limits else max_nfev
    if max_nfev is not None and not (isinstance(max_nfev, numbers.Real) and float(max_nfev) >= 1):
        raise InputError(f"max_nfev: got {max_nfev!r}. Pass a positive integer, or None.")
    limit = None if max_nfev is None or max_nfev == math.inf else int(float(max_nfev))
    options = Options(aim=_AIM, max_steps=limit or MOST_STEPS, watch=watch)
    start = objective.table.start(objective.names)
    if method in IWLS:
        return _by_iwls(objective, start, _plan(objective, start, method, fit_kws), options, limit)
    if objective.has_systematics:
        raise InputError(
            f"method: {method!r} would ignore the systematics. Use method='iwls' or 'linear_iwls'."
        )
    solver = find_solver(method, fit_kws, limit)
    return Solved(
        estimate(objective, start, FIRST_ROW, options, solver, restart=limit is None, starts=starts)
    )


def _plan(objective: Objective, start: Array, method: str, fit_kws: Mapping[str, Any]) -> iwls.Plan:
    for name in set(fit_kws) - {"passes", "first_weights"}:
        raise unknown_name("fit_kws", name, ["passes", "first_weights"])
    passes, first = fit_kws.get("passes"), fit_kws.get("first_weights", "neyman")
    if first not in ("neyman", "unit"):
        raise unknown_name("first_weights", first, ["neyman", "unit"])
    for term, _ in objective.count_parts():
        if term.statistic != term.data.likelihood:
            raise InputError(
                f"method: {method!r} converges to the likelihood fit, not to "
                f"{term.statistic.name!r}. Remove cost=."
            )
        if not term.is_plain or not term.statistic.traits.suits_iwls:
            raise InputError(
                f"method: {method!r} is for binned counts and efficiencies, without finite "
                "templates. Use 'lm'."
            )
    if method == "linear_iwls":
        if not all(term.is_parabola for term, _ in objective.other_parts()):
            raise InputError(
                "method: 'linear_iwls' takes only counts and constraints on free parameters. "
                "Use 'iwls'."
            )
        require_linear(objective, start)
    return iwls.Plan(
        method == "linear_iwls",
        None if passes is None else checked_count(passes, "passes", 10_000),
        first,
    )


def _by_iwls(
    objective: Objective, start: Array, plan: iwls.Plan, options: Options, limit: int | None
) -> Solved:
    """Iterate, and then verify the result and find its errors on the likelihood itself."""
    passes = (
        iwls.iterate(objective, start, plan, options.watch, limit)
        if len(start)
        else iwls.Passes(start, 0, True, False)
    )
    correlated = objective.has_systematics
    stop = None
    if passes.aborted:
        stop = Status.ABORTED
    elif not passes.converged and (passes.solves in (plan.passes, limit) or correlated):
        stop = Status.STOPPED if passes.solves == plan.passes else Status.TOO_MANY_STEPS

    def stay(objective: Objective, values: Array, rows: Array, options: Options) -> Minimum:
        found = Minimum.unsolved(values, Status.INFEASIBLE)
        found.cost, found.gradient, found.hessian = objective.expand(values, rows, rows >= 0)
        if found.cost[0] < np.inf:
            found.status[:] = Status.CONVERGED if stop == Status.STOPPED else stop
        return found

    final = iwls.with_frozen_systematics(objective, passes.values)
    finish = options._replace(near=True, watch=None)
    restart = stop is None and limit is None and not correlated
    fitted = estimate(
        final, passes.values, FIRST_ROW, finish, minimise if stop is None else stay, restart=restart
    )
    if stop == Status.STOPPED and fitted.estimate.success[0]:
        fitted.estimate.status[:] = stop
    fitted.estimate.evaluations[:] = passes.solves
    return Solved(fitted, passes.solves, iwls.q_statistic(fitted.objective, fitted.estimate.values))
