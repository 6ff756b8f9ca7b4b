"""Minimise a sum of costs."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

from lmfit import Parameters

from poissonfit.adapters.cost import Cost, CostSum
from poissonfit.adapters.outcome import Outcome
from poissonfit.adapters.parameter_reader import (
    check_start,
    read_parameters,
    table_of,
    with_settings,
)
from poissonfit.adapters.problem import Problem
from poissonfit.adapters.result import FitResult
from poissonfit.adapters.sums import external_term
from poissonfit.common import InputError, unknown_name
from poissonfit.objective.mapped import on_free_parameters
from poissonfit.objective.objective import Objective
from poissonfit.objective.term import Term
from poissonfit.prediction.parameters import ParameterTable


class JointResult(Outcome):
    """The result of `minimize` on a sum of costs.

    It has the parameters, statistics, reports and intervals of a `FitResult`.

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
        total: CostSum,
        table: ParameterTable,
        method: str = "lm",
        iter_cb: Callable[..., Any] | None = None,
        max_nfev: int | None = None,
        fit_kws: Mapping[str, Any] | None = None,
    ) -> None:
        self._table = table
        self._addends = [
            item._problem.replace(table=table) if isinstance(item, Cost) else item
            for item in total._addends
        ]
        self.method, self.iter_cb, self.max_nfev = method, iter_cb, max_nfev
        self.kws, self.userargs, self.userkws = dict(fit_kws or {}), (), {}

    def _term(self, addend: Any) -> Term:
        free = self._table.free
        if not isinstance(addend, Problem):
            return on_free_parameters(external_term(addend, self._table), self._table, free)
        return addend.term([name for name in addend.needed() if name in free])

    def _run(self) -> JointResult:
        self._solve(Objective([self._term(addend) for addend in self._addends], self._table))
        return self

    def _host_cost(self) -> CostSum:
        return CostSum(
            *(Cost(a) if isinstance(a, Problem) else a for a in self._addends), table=self._table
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
    if total._addends == [cost] and hasattr(cost, "_problem"):
        return FitResult(
            cost._problem.replace(table=table), method, iter_cb, max_nfev, fit_kws
        )._run()
    return JointResult(total, table, method, iter_cb, max_nfev, fit_kws)._run()
