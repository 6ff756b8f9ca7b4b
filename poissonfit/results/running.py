"""Carry out a request."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar

import numpy as np

from poissonfit import work
from poissonfit.adapters import posterior
from poissonfit.adapters.methods import method_name
from poissonfit.adapters.parameter_reader import with_any_start
from poissonfit.adapters.parameter_writer import make_parameters
from poissonfit.common import Array, MisfitWarning, warn
from poissonfit.hypotheses.misfit import cause_of_failure, is_plainly_fine, misfit
from poissonfit.hypotheses.sparse import warn_if_biased
from poissonfit.hypotheses.totals import warn_if_total_is_off
from poissonfit.inference.estimate import Fitted, Starts
from poissonfit.inference.messages import INACCURATE
from poissonfit.inference.wider import Findings
from poissonfit.objective.objective import Objective
from poissonfit.problem.adoption import adopted
from poissonfit.problem.guessing import with_guesses
from poissonfit.problem.solving import solve
from poissonfit.problem.sums import Job, Sum
from poissonfit.progress import Progress
from poissonfit.results.low_counts import goodness_without_toys
from poissonfit.results.solution import Request, Solution
from poissonfit.starts.identity import roles_of
from poissonfit.typing import IterationCallback

_SCATTERED = 0.01
_Solution = TypeVar("_Solution", bound=Solution)


def solved(kind: type[_Solution], request: Request) -> _Solution:
    """Run the fit, and warn if it did not succeed."""
    method = method_name(request.method)
    job = request.job
    if method == "linear_iwls":
        job = job.with_table(with_any_start(job.table, ()))
    ours = adopted(job) if isinstance(job, Sum) else None
    solution, fitted, findings = _run(kind, request, ours or job, method)
    if ours and not (solution.status.has_minimum or solution.status.was_interrupted):
        # iminuit's costs take what ours refuse, such as counts where nothing is expected.
        again = _run(kind, request, job.with_table(solution.job.table), method)
        solution, fitted, findings = again if again[0].success else (solution, fitted, findings)
    solution.message = " ".join([solution.message, *findings.remarks, *findings.doubts])
    for doubt in findings.doubts:
        warn(doubt)
    if fitted.inaccurate[0]:
        warn(INACCURATE)
    with np.errstate(all="ignore"):
        _warn_if_doubtful(solution)
    if method == "emcee":
        sampled = posterior.sample(*solution.minimum(), solution.params, solution.kws)
        solution.adopt_posterior(sampled)
    return solution


def _warn_if_doubtful(solution: Solution) -> None:
    objective, values = solution.objective, solution.estimate.values
    has_minimum = solution.success or solution.status.has_minimum
    if not (solution.success or solution.status.was_interrupted):
        solution.message += "" if has_minimum else cause_of_failure(objective, values)
        warn(solution.message)
    is_suspect = has_minimum and not is_plainly_fine(
        objective, solution.chisqr, solution.at_minimum
    )
    if is_suspect and (said := misfit(objective, values, solution.at_minimum)) is not None:
        solution.message += f" {said}"
        warn(said, MisfitWarning)
    if solution.success:
        warn_if_biased(objective, values)
        warn_if_total_is_off(objective, values)
        _warn_if_weights_show(solution)


def _warn_if_weights_show(solution: Solution) -> None:
    if not any(term.data.may_be_weighted for term, _ in solution.objective.count_parts()):
        return
    if (test := goodness_without_toys(solution)) is not None and test.pvalue < _SCATTERED:
        warn(
            "data: this histogram has lost its variances, and scatters more than counts do "
            f"(p = {test.pvalue:.2g}). If it was filled with weights, the errors are too small: "
            "fill it again with storage=Weight(). If not, pass h.to_numpy()."
        )


def _run(
    kind: type[_Solution], request: Request, given: Job, method: str
) -> tuple[_Solution, Fitted, Findings]:
    job, is_placed, guesses, roles = with_guesses(given)
    request = request if job is request.job else request._replace(job=job)
    starts = Starts(is_placed, guesses, Findings())
    objective, callback = job.objective({}), request.iter_cb
    if roles is not None:
        roles_of(objective, roles)
    watch = callback and _watcher(objective, callback, *kind.callback_arguments(request.job))
    progress = Progress(None, None, " evaluations")
    with np.errstate(all="ignore"), progress, work.Budget(progress=progress):
        fitted, passes, q = solve(
            objective, method, request.fit_kws or {}, request.max_nfev, watch, starts
        )
        if watch and starts.findings.remarks and fitted.estimate.success[0]:
            watch(fitted.estimate.values[:, 0])  # callbacks expect to see the answer last
        solution = kind(request, fitted.objective, fitted.estimate)
    solution.method, solution.passes, solution.q = method, passes, q
    return solution, fitted, starts.findings


def _watcher(
    objective: Objective,
    callback: IterationCallback,
    args: Sequence[Any],
    keywords: Mapping[str, Any],
) -> Callable[[Array], bool]:
    params, calls = make_parameters(objective.table, {}), 0

    def watch(vector: Array) -> bool:
        nonlocal calls
        calls += 1
        for name, value in zip(objective.names, vector, strict=True):
            params[name].value = float(value)
        params.update_constraints()
        residual = objective.residual(vector)
        return bool(callback(params, calls, residual, *args, **keywords))

    return watch
