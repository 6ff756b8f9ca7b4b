"""Bias, pulls and coverage from simulated data."""

from __future__ import annotations

import functools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from poissonfit.adapters.many import BatchResult, new_fits
from poissonfit.adapters.stacks import read_template
from poissonfit.adapters.toy_summary import ToySummary, plot_estimates, summarise
from poissonfit.batch.backend import block_size, blocks_of, choose_backend
from poissonfit.batch.simulation import MOST_TOYS, Simulator, checked_seed
from poissonfit.batch.toys import ToyIntervalTask, ToyTask
from poissonfit.batch.workers import Resources, as_argument, checked_count, run
from poissonfit.common import Array, InputError, unknown_name
from poissonfit.inference.interval import level
from poissonfit.inference.intervals import checked_names
from poissonfit.objective.objective import Objective
from poissonfit.pickling import PickledByValue
from poissonfit.statistics.names import statistic_for


class ToyStudy(PickledByValue):
    """The result of `toy_study`. ``study[cost]`` is that cost's `BatchResult`.

    Attributes
    ----------
    costs : list of str
    truth : dict
        The value of each parameter that the toys were drawn with.
    toys : int
    seed : int
        Repeats this study, even if no seed was given.

    Examples
    --------
    >>> study = pf.toy_study(lambda x, c: c, {"c": 5}, x=range(50), toys=200, seed=1)
    >>> study["poisson"].values["c"].shape
    (200,)
    """

    def __init__(
        self,
        objectives: Mapping[str, Objective],
        truth: Array,
        toys: int,
        seed: Any,
        fixed_total: bool,
        coverage: bool | Sequence[str],
        resources: Resources,
    ) -> None:
        self.costs, self.toys, self.seed = (
            list(objectives),
            checked_count(toys, "toys", MOST_TOYS),
            checked_seed(seed),
        )
        first = objectives[self.costs[0]]
        if not isinstance(fixed_total, bool | np.bool_):
            raise InputError(
                "fixed_total: pass True or False. The total is the one that the truth predicts."
            )
        if isinstance(coverage, bool):
            self._profiled = list(first.names) * coverage
        else:
            self._profiled = checked_names(first.with_terms([]), coverage)
        every = list(first.table.settings)
        with np.errstate(all="ignore"):
            self.truth = dict(
                zip(
                    every,
                    first.table.compute(every, first.names, truth)[:, 0].tolist(),
                    strict=True,
                )
            )
        simulator = self._simulator = Simulator(first, truth, self.seed, fixed_total)
        work = self.toys * (1 + len(self._profiled))
        backends = [choose_backend(o, work, resources.backend) for o in objectives.values()]
        fits = [new_fits(first, self.toys, "toys", len(backends)) for _ in backends]
        self._rises = np.empty((len(backends), len(self._profiled), self.toys))
        task = ToyTask(
            [backend.objective for backend in backends], simulator, truth, self._profiled
        )
        blocks = blocks_of(self.toys, min(block_size(backend.objective) for backend in backends))
        for block, results in run(task, blocks, as_argument, resources, "toy"):
            part = slice(block.start, block.stop)
            for number, (found, rises) in enumerate(results):
                fits[number].put(part, found)
                self._rises[number, :, part] = rises
        interval_task = functools.partial(ToyIntervalTask, simulator)
        self._batches = {
            name: BatchResult(backend, found, (self.toys,), as_argument, resources, interval_task)
            for name, backend, found in zip(self.costs, backends, fits, strict=True)
        }

    def __getitem__(self, cost: str) -> BatchResult:
        """Return the fits with one cost."""
        if cost not in self._batches:
            raise KeyError(str(unknown_name("cost", cost, self.costs)))
        return self._batches[cost]

    def __iter__(self) -> Any:
        """Iterate over the names of the costs."""
        return iter(self.costs)

    def __repr__(self) -> str:
        """Show the summary."""
        return repr(self.summary())

    def counts(self, toy: int) -> Array:
        """Return the counts of one toy, in the fitted bins of all its data sets.

        Examples
        --------
        >>> study = pf.toy_study(lambda x, c: c, {"c": 5}, x=range(4), toys=3, fixed_total=True)
        >>> print(study.counts(2).sum())
        20.0
        """
        number = range(self.toys)[toy]
        objective = self._batches[self.costs[0]]._objective
        drawn = zip(objective.terms, self._simulator.draw(range(number, number + 1)), strict=True)
        return np.concatenate([channels[0][0] for term, channels in drawn if hasattr(term, "data")])

    def summary(self, *, sigma: float | None = None, cl: float | None = None) -> ToySummary:
        """Return bias, quartiles, pull width, coverage and failures, by cost and parameter.

        Parameters
        ----------
        sigma, cl : float, optional
            The level of the intervals whose coverage is counted. Default 1 sigma.

        Returns
        -------
        ToySummary

        Examples
        --------
        >>> study = pf.toy_study(lambda x, c: c, {"c": 20}, x=range(200), costs=["neyman"], seed=1)
        >>> print(f"{study.summary()['neyman']['c']['bias']:.0f}")
        -1
        """
        sigma, _ = level(sigma, cl)
        summary = ToySummary()
        for (cost, batch), rises in zip(self._batches.items(), self._rises, strict=True):
            profiled = dict(zip(self._profiled, rises, strict=True))
            summary[cost] = {
                name: summarise(batch, name, self.truth[name], profiled.get(name), sigma)
                for name in [*batch.var_names, *batch._objective.table.derived]
            }
        return summary

    def plot(self, names: str | Sequence[str] | None = None, *, fig: Any = None) -> Any:
        """Draw each cost's distribution of each free parameter, or of `names`. Return the figure.

        Examples
        --------
        >>> figure = pf.toy_study(lambda x, c: c, {"c": 5}, x=range(9), toys=50).plot()
        """
        chosen = checked_names(self._batches[self.costs[0]]._objective.with_terms([]), names)
        return plot_estimates(self._batches, chosen, self.truth, fig)


def cost_list(costs: Any) -> list[Any]:
    chosen = list(costs) if isinstance(costs, list | tuple) else [costs]
    if not chosen:
        raise InputError("costs: there are none. Pass at least one, such as ['poisson'].")
    return chosen


def toy_study(
    model: Any,
    truth: Any = None,
    *,
    costs: Any = None,
    toys: int = 1000,
    seed: Any = None,
    edges: Any = None,
    like: Any = None,
    fixed_total: bool = False,
    coverage: bool | Sequence[str] = True,
    backend: str = "auto",
    workers: int | None = None,
    executor: Any = None,
    progress: bool | None = None,
    **keywords: Any,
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
    for cost in cost_list(costs):
        statistic = statistic_for(problem.data, cost)
        name = cost if isinstance(cost, str) else statistic.name
        if name in objectives:
            raise InputError(f"costs: {name!r} appears twice. Give each cost its own name.")
        objectives[name] = Objective([problem.replace(statistic=statistic).term(table.free)], table)
    return ToyStudy(
        objectives, table.start(table.free), toys, seed, fixed_total, coverage, resources
    )
