"""Minimise a sum of costs."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from iminuit.cost import NormalConstraint
from iminuit.util import describe
from lmfit import Parameters

from poissonfit.adapters import plots, report
from poissonfit.adapters.cost import Cost, CostSum
from poissonfit.adapters.inference import Inference
from poissonfit.adapters.parameter_reader import (
    check_start,
    read_parameters,
    table_of,
    with_settings,
)
from poissonfit.adapters.problem import Problem
from poissonfit.adapters.result import FitResult
from poissonfit.adapters.sums import external_term
from poissonfit.common import Array, InputError, unknown_name, warn
from poissonfit.objective.mapped import on_free_parameters
from poissonfit.objective.objective import Objective
from poissonfit.objective.term import FIRST_ROW, Term
from poissonfit.prediction.parameters import ParameterTable


class FitPart:
    """One cost's part in a `JointResult`.

    Attributes
    ----------
    name : str
    chisqr : float
        Its share of the total cost.
    ndata : int
    data, best_fit : ndarray or None
        As in a `FitResult`; None for one of iminuit's costs.

    Examples
    --------
    >>> costs = [pf.make_cost(lambda x, c: c, [n], x=[0], c=1) for n in (3, 5)]
    >>> pf.minimize(sum(costs)).parts[1].best_fit.round(3)
    array([4.])
    """

    def __init__(
        self, addend: Any, values: Mapping[str, float], chisqr: float, ndata: float
    ) -> None:
        self._addend, self._values, self.chisqr, self.ndata = addend, values, chisqr, ndata
        is_ours = isinstance(addend, Problem)
        self.name = (
            f"{type(addend.data).__name__}, {addend.statistic.name}"
            if is_ours
            else f"{type(addend).__name__}({', '.join(describe(addend))})"
        )
        self.data = addend.data._reported() if is_ours else None

    def _arguments(self) -> tuple[Problem, dict[str, float]]:
        if self.data is None:
            raise InputError(
                f"part: {self.name} is iminuit's cost. Draw it with result.minuit().visualize()."
            )
        return self._addend, {
            name: self._values[name] for name in self._addend.needed() if name in self._values
        }

    @functools.cached_property
    def best_fit(self) -> Array | None:
        """The expected counts at the joint best values."""
        return None if self.data is None else Problem.expected(*self._arguments())

    def plot(self, **options: Any) -> Any:
        """Draw this data set with its residuals, as `FitResult.plot` does."""
        return plots.plot(*self._arguments(), **options)

    def plot_fit(self, ax: Any = None, **options: Any) -> Any:
        """Draw this data set, as `FitResult.plot_fit` does."""
        return plots.plot_fit(*self._arguments(), ax, **options)


class JointResult(Inference):
    """The result of `minimize` on a sum of costs.

    It has the parameters, statistics, report, intervals, tests and toys of a
    `FitResult`, and is saved in the same way. `parts` holds each cost's share.
    A constraint counts as one data point for each parameter in it.

    Examples
    --------
    >>> first = pf.make_cost(lambda x, rate: rate, [3, 5], x=[0, 1], rate=1)
    >>> second = pf.make_cost(lambda x, rate: 4 * rate, [20, 12], x=[0, 1], rate=1)
    >>> result = pf.minimize(first + second)
    >>> print(f"{result.params['rate'].value:.3f} {result.nfree}")
    4.000 3
    """

    def __init__(
        self,
        addends: Sequence[Any],
        table: ParameterTable,
        method: str = "lm",
        iter_cb: Callable[..., Any] | None = None,
        max_nfev: int | None = None,
        fit_kws: Mapping[str, Any] | None = None,
    ) -> None:
        self._table = table
        self._addends = [a.within(table) if isinstance(a, Problem) else a for a in addends]
        self.method, self.iter_cb, self.max_nfev = method, iter_cb, max_nfev
        self.kws, self.userargs, self.userkws = dict(fit_kws or {}), (), {}

    def _objective_at(self, values: Mapping[str, float]) -> Objective:
        """Return the objective, integrated accurately at `values`, or else at the start."""
        table, terms = self._table, list[Term]()
        for addend in self._addends:
            if isinstance(addend, Problem):
                names = [name for name in addend.needed() if name in table.free]
                start = np.array([values.get(n, table.settings[n].value) for n in names]).reshape(
                    -1, 1
                )
                terms.append(addend.term(names, start))
            else:
                terms.append(on_free_parameters(external_term(addend, table), table, table.free))
        return Objective(terms, table)

    def _run(self) -> JointResult:
        self._solve(self._objective_at({}))
        return self

    def _host_cost(self) -> CostSum:
        return CostSum(
            *(Cost(a) if isinstance(a, Problem) else a for a in self._addends), table=self._table
        )

    def fit(self, params: Any = None, method: str | None = None, **options: Any) -> None:
        """Fit again in place, from `params` or the best values so far. `options` go to `minimize`.

        Examples
        --------
        >>> cost = pf.make_cost(lambda x, c: c, [3, 5], x=[0, 1], c=1)
        >>> result = pf.minimize(cost + cost)
        >>> result.params["c"].set(value=2, max=3)
        >>> result.fit()
        >>> result.at_limit
        ['c']
        """
        if isinstance(params, Mapping) and not isinstance(params, Parameters):
            options, params = {**params, **options}, None
        start = self.params if params is None else params
        self.__dict__ = minimize(
            self._host_cost(), start, method=method or self.method, **options
        ).__dict__

    @functools.cached_property
    def parts(self) -> list[FitPart]:
        """Each cost of the sum, in order, with its share of `chisqr`."""
        best = np.array(list(self._best.values())).reshape(-1, 1)
        with np.errstate(all="ignore"):
            shares = [
                (float(t.cost(best[place], FIRST_ROW)[0]), t.ndata)
                for t, place in self._objective.parts()
            ]
        return [
            FitPart(addend, self._best, *share)
            for addend, share in zip(self._addends, shares, strict=True)
        ]

    def _sections(self) -> report.Sections:
        rows = [(part.name, part.chisqr, part.ndata) for part in self.parts]
        return super()._sections()._replace(parts=rows)

    def plot(self, *, fig: Any = None, **options: Any) -> Any:
        """Draw each data set in a panel of its own, and return the figure.

        `options` are those of `FitResult.plot_fit`.

        Examples
        --------
        >>> cost = pf.make_cost(lambda x, c: c, [3, 5], x=[0, 1], c=1)
        >>> len(pf.minimize(cost + cost).plot().axes)
        2
        """
        fig = plots.pyplot().figure() if fig is None else fig
        drawn = [(number, part) for number, part in enumerate(self.parts) if part.data is not None]
        for ax, (number, part) in zip(plots.grid(fig, len(drawn)), drawn, strict=True):
            part.plot_fit(
                ax,
                **{"title": f"{number}: cost {part.chisqr:.1f} for {part.ndata} points"} | options,
            )
            if number != drawn[0][0] and ax.get_legend():
                ax.get_legend().remove()
        return fig


def _warn_about_lone_constraints(addends: Sequence[Any], table: ParameterTable) -> None:
    """A constraint on a name that nothing else uses is most likely misspelt."""
    constraints = [a for a in addends if isinstance(a, NormalConstraint)]
    if not 0 < len(constraints) < len(addends):
        return
    used = set(table.needed_for(table.derived))
    for addend in addends:
        used.update(() if addend in constraints else table.needed_for(describe(addend)))
    for constraint in constraints:
        if not used.intersection(names := describe(constraint)):
            warn(
                f"No other cost uses {', '.join(names)}, so its constraint has no effect. "
                "Check the spelling."
            )


def minimize(
    cost: Any,
    params: Any = None,
    *,
    method: str = "lm",
    iter_cb: Callable[..., Any] | None = None,
    max_nfev: int | None = None,
    fit_kws: Mapping[str, Any] | None = None,
    **starts: Any,
) -> FitResult | JointResult:
    """Minimise a cost, or a sum of costs that share parameters by name.

    Parameters
    ----------
    cost : Cost or sum of costs
        From `make_cost`; a sum may include iminuit's own costs.
    params : lmfit.Parameters or dict, optional
        Settings that replace the costs' own, and new parameters for expressions.
    method, iter_cb, max_nfev, fit_kws : optional
        As for `fit`.
    **starts
        Start values by name.

    Returns
    -------
    FitResult or JointResult
        The first for one cost from `make_cost`, and the second for a sum.

    Examples
    --------
    >>> from iminuit.cost import NormalConstraint
    >>> cost = pf.make_cost(lambda x, s, b: s + b, [10], x=[0], s=1, b=1)
    >>> result = pf.minimize(cost + NormalConstraint("b", 4, 0.5))
    >>> print(f"{result.params['s'].value:.2f} ± {result.params['s'].stderr:.2f}")
    6.00 ± 3.20
    """
    total = CostSum(cost)
    if not total._addends:
        raise InputError("cost: the sum is empty. Pass a cost from pf.make_cost.")
    table = total._table
    if isinstance(params, Parameters):
        given = read_parameters(None, params, {})
        table = table_of(table.settings | given.settings, table.symbols | given.symbols)
    elif params is not None and not isinstance(params, Mapping):
        raise InputError(f"params: got {type(params).__name__}. Pass lmfit Parameters or a dict.")
    changes = starts if isinstance(params, Parameters) else {**(params or {}), **starts}
    table = with_settings(table, changes)
    used = {*total._table.settings, *table.needed_for(table.derived)}
    for name in set(changes) - used:
        raise unknown_name("params", name, total._table.settings)
    check_start(table, table.settings)
    _warn_about_lone_constraints(total._addends, table)
    if total._addends == [cost] and isinstance(cost, Cost) and cost._problem.aliases is None:
        return FitResult(
            cost._problem.replace(table=table), method, iter_cb, max_nfev, fit_kws
        )._run()
    addends = [item._problem if isinstance(item, Cost) else item for item in total._addends]
    return JointResult(addends, table, method, iter_cb, max_nfev, fit_kws)._run()
