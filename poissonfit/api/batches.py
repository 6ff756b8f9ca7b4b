"""Fit many data sets with one model: measured ones, or toys."""

import enum
import inspect
from collections.abc import Mapping, Sequence
from typing import Any, cast

import numpy as np
from lmfit import Model
from numpy.typing import ArrayLike

from poissonfit.adapters.model_facts import described, takes
from poissonfit.adapters.parameter_reader import check_start
from poissonfit.batch.all_rows import Supply
from poissonfit.batch.backend import block_size, blocks_of, choose_backend
from poissonfit.batch.fits import Fits, FitTask
from poissonfit.batch.rows import loaded
from poissonfit.batch.shared import fit_shared
from poissonfit.batch.workers import Resources, keeping, run
from poissonfit.common import Array, InputError, MisfitWarning, no_fit_warnings, unknown_name, warn
from poissonfit.data.checks import warn_if_multiples
from poissonfit.data.foreign import EdgesLike
from poissonfit.data.kinds import DataLike
from poissonfit.data.measurement import Measurement
from poissonfit.data.per_row import PerRow
from poissonfit.hypotheses.misfit import GROSS, misfit
from poissonfit.problem.batches import read_stack, read_template
from poissonfit.problem.guessing import with_typical_starts
from poissonfit.problem.problem import Problem
from poissonfit.problem.stacks import Stack
from poissonfit.results.batch import BatchResult
from poissonfit.results.batch_record import Batch, new_fits
from poissonfit.results.single import finished_single
from poissonfit.results.toy_study import ToyStudy
from poissonfit.solvers.minimum import are_successes
from poissonfit.statistics.names import CostLike
from poissonfit.typing import BackendName, ExecutorLike, Keyword, ModelLike, Names, ParamsLike, Seed

_WORST_ROWS = 2
_PASSES = 4  # of a shared fit, in the work of separate ones


class _Unset(enum.Enum):
    """The default of a keyword that may be the model's own, for which None is a value."""

    UNSET = "unset"


def fit_many(
    model: ModelLike,
    counts: DataLike,
    params: ParamsLike | None = None,
    *,
    cost: CostLike | None = None,
    edges: EdgesLike | None = None,
    like: DataLike | None = None,
    shared: Names | _Unset | None = _Unset.UNSET,
    exposure: ArrayLike | PerRow | _Unset | None = _Unset.UNSET,
    off: ArrayLike | PerRow | _Unset | None = _Unset.UNSET,
    ratio: ArrayLike | PerRow | _Unset | None = _Unset.UNSET,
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
    counts : array_like, xarray.DataArray or data object
        The bins are on the last axis, or the last axes for images. In a DataArray they
        may be anywhere, and a coordinate supplies the model's variable of that name.
        An array is read in blocks, so it may be memory-mapped or Dask's. A masked array
        gives each row its own mask. A row with negative or non-finite counts gets the
        status ``BAD_INPUT``.
    params : lmfit.Parameters or dict, optional
        As for `fit`. A start value, here or as a keyword, may be an array with one
        value for each row. Those that you leave out are guessed for each row. A
        fixed parameter takes `per_row`.
    edges : array_like, optional
        Shared bin edges, in place of ``x=``.
    like : data object, optional
        One data set whose edges, mask, exposure and response all rows share.
    shared : list of str, optional
        Parameters that have one value in all rows. The rows are then one joint fit.
    exposure : array_like or per_row, optional
        Multiplies the model, as in `Histogram`, and any exposure that `like` has.
    off, ratio : array_like or per_row, optional
        As in `OnOff`. An argument of the model wins over these four names.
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
        Independent variables, which may be `per_row`, and start values by name.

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
    added = {"shared": shared, "exposure": exposure, "off": off, "ratio": ratio}
    given = {name: value for name, value in added.items() if value is not _Unset.UNSET}
    keywords |= {
        n: v for n, v in given.items() if _is_the_models(n, v, model, params, counts, like)
    }
    facts = {
        name: value for name, value in given.items() if name not in keywords and value is not None
    }
    names = facts.pop("shared", ())
    stack = read_stack(model, counts, params, cost, keywords, edges, like, facts)
    numbers = _shared_numbers(stack, names)
    guess = with_typical_starts(stack.problem)
    stack.problem = cast(Problem, guess.job)
    chosen = choose_backend(
        stack.objective(), stack.size * (_PASSES if len(numbers) else 1), backend
    )
    objective, fits = chosen.objective, new_fits(chosen.objective, stack.size, "counts")
    blocks, joint = blocks_of(stack.size, block_size(objective)), None

    def result() -> BatchResult:
        load = loaded if joint is None else joint.pooled.loaded
        return BatchResult(
            Batch(
                chosen,
                fits,
                stack.leading,
                resources,
                stack.rows,
                load,
                stack,
                joint,
                finished_single,
            )
        )

    with keeping(result):
        if len(numbers) and blocks:
            supply = Supply(blocks, stack.arguments, resources, stack.leading)
            own = new_fits(objective, stack.size, "counts")  # no row is finished before all are
            joint, fits = fit_shared(objective, numbers, guess.is_placed, supply, own), own
        else:
            task = FitTask(objective, guess.is_placed)
            for block, found in run(task, blocks, stack.arguments, resources, shape=stack.leading):
                fits.put(slice(block.start, block.stop), found)
        _warn_about_rows(stack, fits)
        return result()


def _is_the_models(name: str, value: Any, model: Any, params: Any, *data: Any) -> bool:
    """Return whether a keyword that we add names an argument of the model, or a parameter."""
    responses = [getattr(own, "response", None) for own in data if isinstance(own, Measurement)]
    if any(name == getattr(r, key, None) for r in responses for key in ("shift", "background")):
        return True
    if isinstance(params, Mapping) and name in params:
        return True
    is_names = isinstance(value, list | tuple) and all(isinstance(item, str) for item in value)
    if isinstance(model, Model):
        is_named = name in (*model.param_names, *model.independent_vars, *model.param_hints)
        return is_named or (takes(model, name) and not is_names)
    try:
        arguments = inspect.signature(model).parameters
    except (TypeError, ValueError):
        return False
    is_open = any(argument.kind is argument.VAR_KEYWORD for argument in arguments.values())
    return name in arguments or name in described(model) or (is_open and not is_names)


def _shared_numbers(stack: Stack, names: Any) -> Array:
    table = stack.problem.table
    if not np.iterable(names):
        raise InputError(f"shared: got {names!r}. Pass a list of parameter names.")
    chosen = [names] if isinstance(names, str) else list(names)
    for name in chosen:
        if not isinstance(name, str) or name not in table.settings:
            raise unknown_name("shared", name, table.free)
        if not table.is_free(name):
            raise InputError(
                f"shared: {name!r} is fixed or has an expr. Share free parameters: "
                f"{', '.join(table.free)}."
            )
        if name in stack.starts:
            raise InputError(f"shared: {name!r} has a start value for each row. Give it one.")
    return np.flatnonzero(np.isin(table.free, chosen))


def _warn_about_rows(stack: Stack, fits: Fits) -> None:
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
    costs, names = (
        np.where(are_successes(fits.status), fits.cost, -np.inf),
        stack.problem.table.free,
    )
    count = min(_WORST_ROWS, int(np.isfinite(costs).sum()))
    worst = np.argpartition(-costs, count - 1)[:count] if count else np.zeros(0, dtype=int)
    for row in worst[np.argsort(-costs[worst])].tolist():
        best = fits.values[: len(names), [row]]
        with no_fit_warnings():
            problem = stack.problem_of(row)
        objective = problem.objective(dict(zip(names, best[:, 0], strict=True)))
        if row == worst[costs[worst].argmax()]:
            warn_if_multiples(problem.data.raw_counts(problem.data.observed()))
        with np.errstate(all="ignore"):
            expected = [term.prediction.expected(best)[0] for term, _ in objective.count_parts()]
            said = misfit(objective, best, expected, GROSS / len(costs))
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
