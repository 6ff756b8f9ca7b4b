"""Take over iminuit's costs for counts, so that they get toys, tests and plots."""

import numpy as np

from poissonfit.adapters.count_costs import translated
from poissonfit.adapters.foreign_cost import ForeignCost
from poissonfit.adapters.parameter_reader import with_any_start
from poissonfit.common import no_fit_warnings
from poissonfit.objective.term import FIRST_ROW
from poissonfit.prediction.parameters import ParameterTable
from poissonfit.prediction.pointwise import away_from
from poissonfit.problem.problem import Problem
from poissonfit.problem.sums import Part, Sum

_SAME_COST, _SAME_SHARE = 1e-3, 1e-5


def adopted(total: Sum) -> Sum | None:
    """Return the sum with our own parts in place of those costs, if there are any."""
    table = with_any_start(total.table, ())
    parts = [_adopted(p, table) if isinstance(p, ForeignCost) else p for p in total.parts]
    is_same = all(new is old for new, old in zip(parts, total.parts, strict=True))
    return None if is_same else Sum(parts, total.table)


def _adopted(foreign: ForeignCost, table: ParameterTable) -> Part:
    """Keep a cost as it is wherever ours cannot be made, or gives other values."""
    try:
        with no_fit_warnings(), np.errstate(all="ignore"):
            if (found := translated(foreign.cost)) is None:
                return foreign
            model, data, variables = found
            aliases = dict(zip(model.param_names, foreign.needed(), strict=True))
            axes = [] if variables else ["x"]
            problem = Problem(model, data, data.likelihood, table, variables, axes, aliases)
            return problem if _agree(problem, foreign) else foreign
    except Exception:  # its own call will show any fault that is the user's
        return foreign


def _agree(problem: Problem, foreign: ForeignCost) -> bool:
    """Compare at the start and beside it. Where the model is not valid, they differ by design."""
    table = problem.table
    ours, theirs = problem.free_term(table, {}), foreign.free_term(table, {})
    start = table.start(table.free)[:, 0]
    for vector in (start, away_from(start, table, table.free)):
        values = dict(zip(table.free, vector, strict=True))
        column = table.column(ours.names, values)
        accurate, _ = ours.refined(column, FIRST_ROW)
        own = accurate.cost(column, FIRST_ROW)[0]
        other = theirs.cost(table.column(theirs.names, values), FIRST_ROW)[0]
        lost = ours.prediction.unresolved(column)
        is_valid = np.isfinite(own + other) and (lost is None or not lost.any())
        if is_valid and abs(own - other) > _SAME_COST + _SAME_SHARE * abs(other):
            return False
    return True
