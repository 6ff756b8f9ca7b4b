"""Fill in the start values that the user did not give."""

import math
from typing import NamedTuple

import numpy as np

from poissonfit import work
from poissonfit.adapters.parameter_reader import check_start, with_any_start
from poissonfit.common import Array
from poissonfit.inference.estimate import allowance
from poissonfit.objective.term import FIRST_ROW
from poissonfit.prediction.parameters import ParameterTable
from poissonfit.problem.problem import Problem
from poissonfit.problem.sums import Job
from poissonfit.starts.axes import in_bins
from poissonfit.starts.candidates import typical
from poissonfit.starts.guessing import guessed
from poissonfit.starts.identity import roles_of
from poissonfit.starts.roles import Kind, Roles


class Guess(NamedTuple):
    """A job with all its start values, which of them are the user's, and the next best ones."""

    job: Job
    is_placed: Array
    others: Array | None = None
    roles: Roles | None = None


def open_names(table: ParameterTable) -> list[str]:
    return [name for name in table.free if table.settings[name].is_open]


def with_typical_starts(job: Job) -> Guess:
    """Return values at which the model is likely to be finite, whatever the counts are."""
    table, names = job.table, job.table.free
    unset = open_names(table)
    is_placed = np.array([name not in unset for name in names], dtype=bool)
    if not unset:
        return Guess(job, is_placed)
    problems = [
        p for p in job.with_table(with_any_start(table, ())).parts if isinstance(p, Problem)
    ]
    used = {name for problem in problems for name in problem.needed()}
    check_start(table, [name for name in unset if name not in used])  # nothing could tell them
    with np.errstate(all="ignore"):
        roles = Roles(names, [(p.curve(names), in_bins(p.named_data())) for p in problems])
    values = {}
    for number, (name, role) in enumerate(zip(names, roles, strict=True)):
        s = table.settings[name]
        has_default = s.value > -math.inf and role.kind in (Kind.NUMBER, Kind.FACTOR, Kind.UNKNOWN)
        if name in unset and not has_default:
            values[name] = typical(role, s.min, s.max, number)
    return Guess(job.with_table(table.with_values(values)), is_placed, roles=roles)


def with_guesses(job: Job) -> Guess:
    job, is_placed, _, roles = with_typical_starts(job)
    if roles is None:
        return Guess(job, is_placed)
    objective, names = job.objective({}), job.table.free
    roles_of(objective, roles)
    with np.errstate(all="ignore"), work.Budget(work.AMPLE * allowance(objective)):
        found = guessed(objective, FIRST_ROW, job.table.start(names)[:, 0], ~is_placed)
    table = job.table.with_values(dict(zip(names, found[:, 0].tolist(), strict=True)))
    return Guess(job.with_table(table), is_placed, found[:, 1:], roles)
