"""Bias, pulls and coverage from simulated data."""

from __future__ import annotations

import functools
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from poissonfit.batch.backend import block_size, blocks_of, choose_backend
from poissonfit.batch.simulation import MOST_TOYS, Simulator, checked_seed
from poissonfit.batch.toys import ToyTask, drawn_again
from poissonfit.batch.workers import Resources, as_argument, checked_count, keeping, run
from poissonfit.common import Array, InputError, unknown_name
from poissonfit.display.estimates import plot_estimates
from poissonfit.inference.interval import level
from poissonfit.inference.intervals import checked_names
from poissonfit.objective.objective import Objective
from poissonfit.pickling import PickledByValue
from poissonfit.results.batch import BatchResult
from poissonfit.results.batch_record import Batch, new_fits
from poissonfit.results.solution import Solution
from poissonfit.results.toy_summary import ToySummary, summarise, warn_if_left_out
from poissonfit.solvers.minimum import Status
from poissonfit.typing import Names

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def _numbers(toys: range) -> range:
    return toys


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
        with np.errstate(all="ignore"):
            objectives = {
                name: objective.simulable(truth) for name, objective in objectives.items()
            }
        self._objectives, first = objectives, objectives[self.costs[0]]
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

        def result() -> ToyStudy:
            load = functools.partial(drawn_again, simulator)
            self._batches = {
                name: BatchResult(Batch(backend, found, (self.toys,), resources, _numbers, load))
                for name, backend, found in zip(self.costs, backends, fits, strict=True)
            }
            return self

        with keeping(result):
            for block, results in run(task, blocks, as_argument, resources, "toy"):
                part = slice(block.start, block.stop)
                for number, (found, rises) in enumerate(results):
                    fits[number].put(part, found)
                    self._rises[number, :, part] = rises
            result()

    def __getitem__(self, cost: str) -> BatchResult:
        """Return the fits with one cost."""
        if cost not in self._batches:
            raise KeyError(str(unknown_name("cost", cost, self.costs)))
        return self._batches[cost]

    def __iter__(self) -> Iterator[str]:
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
        objective = self._objectives[self.costs[0]]
        drawn = zip(objective.terms, self._simulator.draw(range(number, number + 1)), strict=True)
        return np.concatenate([channels[0][0] for term, channels in drawn if term.as_counts()])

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
            objective = self._objectives[cost]
            has_profiles = objective.has_likelihood_scale
            profiled = dict(zip(self._profiled, rises, strict=True)) if has_profiles else {}
            summary[cost] = {
                name: summarise(batch, name, self.truth[name], profiled.get(name), sigma)
                for name in [*batch.var_names, *objective.table.derived]
            }
        warn_if_left_out(summary, {cost: b.status for cost, b in self._batches.items()})
        return summary

    def plot(self, names: Names | None = None, *, fig: Figure | None = None) -> Figure:
        """Draw each cost's distribution of each free parameter, or of `names`. Return the figure.

        Examples
        --------
        >>> figure = pf.toy_study(lambda x, c: c, {"c": 5}, x=range(9), toys=50).plot()
        """
        chosen = checked_names(self._objectives[self.costs[0]].with_terms([]), names)
        estimates = {cost: batch.values for cost, batch in self._batches.items()}
        failures = {
            cost: int((~batch.success & (batch.status != Status.ABORTED)).sum())
            for cost, batch in self._batches.items()
        }
        return cast("Figure", plot_estimates(estimates, failures, chosen, self.truth, fig))


def studied_toys(
    solution: Solution,
    toys: int,
    seed: Any,
    fixed_total: bool,
    coverage: bool | Sequence[str],
    resources: Resources,
) -> ToyStudy:
    if solution.kws.get("passes") is not None:
        raise InputError(
            "passes: toys are fitted to convergence, not by a fixed number of passes. Remove it."
        )
    objective, estimate = solution.minimum()
    objectives = {solution.cost_name: objective}
    return ToyStudy(objectives, estimate.values, toys, seed, fixed_total, coverage, resources)
