"""A solution into what a file holds, and back."""

from typing import Any, TypeVar

import numpy as np
from lmfit.minimizer import MinimizerResult

from poissonfit.common import InputError
from poissonfit.files.layout import ATTRIBUTES, Saved, fields
from poissonfit.objective.term import FIRST_ROW
from poissonfit.prediction.parameters import ParameterTable
from poissonfit.results.solution import Request, Solution, same_counts
from poissonfit.solvers.iwls import with_frozen_systematics

_Solution = TypeVar("_Solution", bound=Solution)


def saved_form(solution: Solution) -> Saved:
    if solution.rests_on_other_rows:
        raise InputError(
            "result: a row of a shared fit rests on the other rows, which a file would lose. Save "
            "batch.to_xarray(), or call result.fit() for a fit of the row alone."
        )
    solution.adopt_edits()
    table, params = solution.objective.table, solution.params
    settings = {
        name: s._replace(user_data=params[name].user_data) if name in params else s
        for name, s in table.settings.items()
    }
    return Saved(
        solution.job.with_table(ParameterTable(settings, table.symbols)),
        solution.estimate,
        solution.at_minimum,
        {name: [p.value, p.stderr, p.correl] for name, p in solution.params.items()},
        [(name, found) for (name, *_), found in solution.intervals.items()],
        solution.goodness,
        fields(solution, (key for key in ATTRIBUTES if hasattr(solution, key))),
    )


def restored(kind: type[_Solution], saved: Saved) -> _Solution:
    values = saved.estimate.values
    objective = saved.job.objective(dict(zip(saved.job.table.free, values[:, 0], strict=True)))
    solution = kind(Request(saved.job), with_frozen_systematics(objective, values), saved.estimate)
    _check_model(solution, saved.expected)
    solution.goodness = saved.goodness
    solution.intervals = {(name, i.method, i.cl): i for name, i in saved.intervals}
    for key, value in saved.attributes.items():
        setattr(solution, key, value)
    for name, numbers in saved.reported.items():
        parameter = solution.params[name]
        parameter.value, parameter.stderr, parameter.correl = numbers
    if "chain" in saved.attributes:
        sampled = fields(solution, ("chain", "nvarys", "var_names", "params"))
        solution.adopt_posterior(MinimizerResult(**sampled))
    return solution


def _check_model(solution: Solution, saved: list[Any]) -> None:
    """Refuse a restored model or data set that is not the one that was fitted."""
    for now, then in zip(solution.at_minimum, saved, strict=True):
        if not same_counts(now, then):
            raise InputError(
                "funcdefs: the restored model does not give the saved expected counts. Pass the "
                "functions that were fitted; if they are, the file is damaged."
            )
    if solution.success:
        cost = solution.objective.cost(solution.estimate.values, FIRST_ROW)[0]
        # Integration may differ by 1e-6 of each expectation, and the cost with it.
        margin = 0.01 + sum(
            2e-6 * np.sqrt(np.abs(then)).sum() + 1e-11 * np.abs(then).sum() for then in saved
        )
        if not abs(cost - solution.chisqr) <= margin + 1e-4 * abs(cost):
            raise ValueError("its data do not give its cost")
