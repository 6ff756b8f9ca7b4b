"""Fit many data sets with one model: measured ones, or toys."""

import functools
from collections.abc import Sequence
from typing import Any, cast

import numpy as np

from poissonfit.adapters.parameter_reader import check_start
from poissonfit.batch.backend import block_size, blocks_of, choose_backend
from poissonfit.batch.fits import Fits, FitTask, with_rows
from poissonfit.batch.workers import Resources, keeping, run
from poissonfit.common import Array, InputError, MisfitWarning, warn
from poissonfit.data.checks import warn_if_multiples
from poissonfit.data.foreign import EdgesLike
from poissonfit.data.kinds import DataLike
from poissonfit.hypotheses.misfit import GROSS, misfit
from poissonfit.objective.term import FIRST_ROW
from poissonfit.problem.guessing import with_typical_starts
from poissonfit.problem.problem import Problem
from poissonfit.problem.stacks import Stack, read_stack, read_template
from poissonfit.results.batch import BatchResult, new_fits
from poissonfit.results.toy_study import ToyStudy
from poissonfit.solvers.minimum import are_successes
from poissonfit.statistics.names import CostLike
from poissonfit.typing import BackendName, ExecutorLike, Keyword, ModelLike, ParamsLike, Seed

_WORST_ROWS = 2


def fit_many(
    model: ModelLike,
    counts: DataLike,
    params: ParamsLike | None = None,
    *,
    cost: CostLike | None = None,
    edges: EdgesLike | None = None,
    like: DataLike | None = None,
    backend: BackendName = "auto",
    workers: int | None = None,
    executor: ExecutorLike | None = None,
    progress: bool | None = None,
    **keywords: Keyword,
) -> BatchResult:
    """Fit one model to many data sets that share their bins.

    Parameters
    ----------
    model, cost : optional
        As for `fit`.
    counts : array_like or data object
        The bins are on the last axis, or the last axes for images. An array is
        read in blocks, so it may be memory-mapped; a row with negative or
        non-finite counts gets the status ``BAD_INPUT``.
    params : lmfit.Parameters or dict, optional
        As for `fit`. A start value, here or as a keyword, may be an array with one
        value for each row. Those that you leave out are guessed for each row.
    edges : array_like, optional
        Shared bin edges, in place of ``x=``.
    like : data object, optional
        One data set whose edges, mask, exposure and response all rows share.
    backend : {"auto", "numpy", "compiled"}, optional
        ``"compiled"`` needs the ``numba`` extra; ``"auto"`` compiles when that saves
        time. A model that cannot be compiled runs on NumPy.
    workers : int, optional
        Threads or processes. By default, all cores if the job is long enough.
    executor : concurrent.futures.Executor or distributed.Client, optional
        Runs the blocks, in place of `workers`.
    progress : bool, optional
        Whether to show a progress bar. By default it appears after two
        seconds, in a terminal or a notebook.
    **keywords
        Independent variables, and start values by name.

    Returns
    -------
    BatchResult
        If Ctrl-C or an exception ends the batch early, the exception has one as its
        ``partial_result``, in which the unfinished rows have the status ``ABORTED``.

    Examples
    --------
    >>> counts = [[0, 1, 0, 3, 2, 0, 1, 5], [12, 17, 15, 11, 19, 14, 16, 16]]
    >>> batch = pf.fit_many(lambda x, c: c, counts, x=range(8), c=1)
    >>> print(batch.values["c"].round(3), batch.errors["c"].round(3))
    [ 1.5 15. ] [0.433 1.369]
    """
    resources = Resources(backend, workers, executor, progress)
    problem, stack, starts = read_stack(model, counts, params, cost, keywords, edges, like)
    guess = with_typical_starts(problem)
    problem, names = cast(Problem, guess.job), problem.table.free
    chosen = choose_backend(problem.objective({}), stack.size, backend)
    fits, shared = new_fits(chosen.objective, stack.size, "counts"), problem.table.start(names)

    def arguments(block: range) -> tuple[Array, ...]:
        start = shared.repeat(len(block), axis=1)
        for name, array in starts.items():
            start[names.index(name)] = stack.part(array, block)
        return start, *stack.rows(block)

    blocks = blocks_of(stack.size, block_size(chosen.objective))
    task = FitTask(chosen.objective, guess.is_placed)
    result = functools.partial(BatchResult, chosen, fits, stack.leading, stack.rows, resources)
    with keeping(result):
        for block, found in run(task, blocks, arguments, resources, shape=stack.leading):
            fits.put(slice(block.start, block.stop), found)
        _warn_about_rows(problem, stack, fits)
        return result()


def _warn_about_rows(problem: Problem, stack: Stack, fits: Fits) -> None:
    """Look at the rows of the highest cost. All have the same bins, so a gross misfit is there."""
    if fits.fractional.any():
        warn(
            f"counts: {fits.fractional.sum()} rows, the first being row "
            f"{fits.fractional.argmax()}, have non-integer counts. Errors are right only for raw "
            "counts."
        )
    if fits.strayed.any():
        warn(
            f"In {fits.strayed.sum()} rows, first in row {fits.strayed.argmax()}, a component "
            "has moved far from where you placed it, perhaps to another feature. If so, bound it."
        )
    costs, names = np.where(are_successes(fits.status), fits.cost, -np.inf), problem.table.free
    count = min(_WORST_ROWS, int(np.isfinite(costs).sum()))
    worst = np.argpartition(-costs, count - 1)[:count] if count else np.zeros(0, dtype=int)
    for row in worst[np.argsort(-costs[worst])].tolist():
        best = fits.values[: len(names), [row]]
        objective = problem.objective(dict(zip(names, best[:, 0], strict=True)))
        objective = with_rows(objective, stack.rows(range(row, row + 1)))
        ((term, _),) = objective.count_parts()
        if row == worst[costs[worst].argmax()]:
            warn_if_multiples(term.data.raw_counts([array[0] for array in term.observed]))
        with np.errstate(all="ignore"):
            said = misfit(
                objective, best, list(term.for_totals(FIRST_ROW).expected(best)), GROSS / len(costs)
            )
        if said is not None:
            warn(f"In row {row}, and perhaps in others (see chisqr): {said}", MisfitWarning)
            return


def _cost_list(costs: Any) -> list[Any]:
    chosen = list(costs) if isinstance(costs, list | tuple) else [costs]
    if not chosen:
        raise InputError("costs: there are none. Pass at least one, such as ['poisson'].")
    return chosen


def toy_study(
    model: ModelLike,
    truth: ParamsLike | None = None,
    *,
    costs: CostLike | Sequence[CostLike] | None = None,
    toys: int = 1000,
    seed: Seed | None = None,
    edges: EdgesLike | None = None,
    like: DataLike | None = None,
    fixed_total: bool = False,
    coverage: bool | Sequence[str] = True,
    backend: BackendName = "auto",
    workers: int | None = None,
    executor: ExecutorLike | None = None,
    progress: bool | None = None,
    **keywords: Keyword,
) -> ToyStudy:
    """Simulate data from a model, and fit each toy with each cost.

    Parameters
    ----------
    model : lmfit.Model or callable
    truth : lmfit.Parameters or dict
        The true values, from which every fit starts, with bounds, ``vary`` and ``expr``.
    costs : list, optional
        Every cost sees the same toys. By default, the data's own likelihood.
    toys : int, optional
    seed : int, optional
        Gives the same toys for any number of workers.
    edges, like : optional
        The bins, in place of ``x=`` alone; as for `fit_many`. The counts of `like` are not used.
    fixed_total : bool, optional
        Give every toy the expected total, rounded, instead of a Poisson total.
    coverage : bool or list of str, optional
        The parameters whose profile intervals are tested, at one more fit each.
        True means all free ones.
    backend, workers, executor, progress : optional
        As for `fit_many`. Toys are drawn on the workers.
    **keywords
        Independent variables, and true values by name.

    Returns
    -------
    ToyStudy

    Examples
    --------
    >>> study = pf.toy_study(
    ...     lambda x, c: c, {"c": 5}, x=range(100), costs=["poisson", "pearson"], seed=1
    ... )
    >>> [round(float(study[cost].values["c"].mean()), 1) for cost in study]
    [5.0, 5.5]
    """
    resources = Resources(backend, workers, executor, progress)
    if "cost" in keywords and isinstance(keywords["cost"], str):
        raise InputError("cost: a toy study takes a list of them. Pass costs=[...].")
    problem = read_template(model, truth, None, keywords, edges, like)
    table, objectives = problem.table, {}
    check_start(table, table.settings)
    for cost in _cost_list(costs):
        statistic = problem.data.statistic(cost)
        name = cost if isinstance(cost, str) else statistic.name
        if name in objectives:
            raise InputError(f"costs: {name!r} appears twice. Give each cost its own name.")
        objectives[name] = problem.replace(statistic=statistic).objective({})
    return ToyStudy(
        objectives, table.start(table.free), toys, seed, fixed_total, coverage, resources
    )
