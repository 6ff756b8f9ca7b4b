"""Before a fit, how well a measurement can do; after two, which model the data need."""

from typing import Any, Literal

import numpy as np

from poissonfit.batch.workers import Resources
from poissonfit.common import InputError, warn
from poissonfit.data.foreign import EdgesLike
from poissonfit.data.kinds import DataLike
from poissonfit.hypotheses.comparison import Comparison
from poissonfit.inference.estimate import estimate
from poissonfit.inference.messages import INACCURATE
from poissonfit.objective.term import FIRST_ROW
from poissonfit.problem.adoption import adopted
from poissonfit.problem.batches import read_template
from poissonfit.problem.expectation import with_expected_data
from poissonfit.problem.problem import Problem
from poissonfit.problem.sums import Job, Sum, with_starts
from poissonfit.results.base import Result, solution_of
from poissonfit.results.joint import JointResult
from poissonfit.results.questions import comparison
from poissonfit.results.single import FitResult, finished_single
from poissonfit.results.single_solution import SingleSolution
from poissonfit.results.solution import Request, Solution
from poissonfit.solvers.levenberg_marquardt import Options
from poissonfit.typing import BackendName, ExecutorLike, Keyword, ModelLike, ParamsLike, Seed


def forecast(
    model: ModelLike,
    truth: ParamsLike | None = None,
    *,
    edges: EdgesLike | None = None,
    like: DataLike | None = None,
    **keywords: Keyword,
) -> FitResult | JointResult:
    """Fit the expected counts themselves, to see how well a measurement can do.

    The result's errors are the Cramér-Rao bounds. Its intervals, limits and significance are
    the median ones.

    Parameters
    ----------
    model : lmfit.Model, callable, Cost or sum of costs
        Of a cost's data, all is used but the counts. Constraints are centred on the truth.
    truth : lmfit.Parameters or dict
        The true values, with bounds, ``vary`` and ``expr``.
    edges, like : optional
        The bins, in place of ``x=`` alone; as for `toy_study`. The off counts of an `OnOff` are
        the expected background. `Events` are forecast in fine bins.
    **keywords
        Independent variables, and true values by name.

    Returns
    -------
    FitResult or JointResult
        The second for a sum.

    Examples
    --------
    >>> result = pf.forecast(lambda x, s: s + 100, {"s": 50}, x=[0])
    >>> print(f"{result.params['s'].stderr:.1f} {result.significance('s'):.2f}")
    12.2 4.65
    """
    job = _job(model, truth, edges, like, keywords)
    job = with_expected_data(job)
    with np.errstate(all="ignore"):
        start, options = job.table.start(job.table.free), Options(near=True)
        found, objective, inaccurate = estimate(
            job.objective({}), start, FIRST_ROW, options, restart=False
        )
        kind = SingleSolution if isinstance(job, Problem) else Solution
        solution = kind(Request(job), objective, found)
    if inaccurate[0]:
        warn(INACCURATE)
    if not solution.success:
        warn(solution.message)
    elif held := [n for n, own in zip(objective.names, found.at_limit[:, 0], strict=True) if own]:
        warn(
            f"truth: {', '.join(held)} lies on a bound, so the other errors take it as known. "
            "Limits allow for it. For the Cramér-Rao bounds, remove that bound."
        )
    return (
        finished_single(solution) if isinstance(solution, SingleSolution) else JointResult(solution)
    )


def _job(model: Any, truth: Any, edges: Any, like: Any, keywords: dict[str, Any]) -> Job:
    if not hasattr(model, "errordef"):
        return read_template(model, truth, None, keywords, edges, like)
    from poissonfit.costs.cost import job_of  # which imports iminuit.cost, and so Numba

    if edges is not None or like is not None:
        raise InputError("like: a cost already has its bins. Remove edges= and like=.")
    job = with_starts(job_of(model), truth, keywords)
    job = (adopted(job) if isinstance(job, Sum) else None) or job
    for part in (own for own in job.parts if isinstance(own, Problem)):
        if part.statistic != part.data.likelihood:
            raise InputError(
                "cost: a forecast is of the likelihood fit. Make the cost without cost=."
            )
    return job


def compare(
    simple: FitResult | JointResult,
    rich: FitResult | JointResult,
    *,
    method: Literal["toys", "chi2"] = "toys",
    toys: int | None = None,
    seed: Seed | None = None,
    backend: BackendName = "auto",
    workers: int | None = None,
    executor: ExecutorLike | None = None,
    progress: bool | None = None,
) -> Comparison:
    """Test whether the data need the richer of two models.

    Parameters
    ----------
    simple, rich : FitResult or JointResult
        Likelihood fits to the same data.
    method : {"toys", "chi2"}, optional
        Toys are drawn from the simple fit. In each, an added component is searched for within
        its bounds, or the range of the data. The χ² rule is refused where it does not hold.
    toys : int, optional
        2000 by default.
    seed, backend, workers, executor, progress : optional
        As for `toy_study`.

    Returns
    -------
    Comparison

    Examples
    --------
    >>> counts, x = [20, 26, 24, 33, 38], range(5)
    >>> flat = pf.fit(lambda x, a: a, counts, x=x, a=1)
    >>> sloped = pf.fit(lambda x, a, b: a + b * x, counts, x=x, a=1, b=0)
    >>> print(f"{pf.compare(flat, sloped, seed=1).pvalue:.2f}")
    0.01
    """
    for argument, result in (("simple", simple), ("rich", rich)):
        if not isinstance(result, Result):
            raise InputError(
                f"{argument}: got {type(result).__name__}. Pass a result of pf.fit or pf.minimize; "
                "of a batch, one row at a time."
            )
    resources = Resources(backend, workers, executor, progress)
    return comparison(solution_of(simple), solution_of(rich), method, toys, seed, resources)
