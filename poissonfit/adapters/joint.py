"""The result of minimising a sum of costs."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

from poissonfit.adapters.cost import Cost, CostSum
from poissonfit.adapters.outcome import Outcome
from poissonfit.adapters.problem import Problem
from poissonfit.adapters.sums import external_term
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
