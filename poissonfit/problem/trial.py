"""Call a user's function once, to learn what its signature does not say."""

import contextlib
import copy
import datetime
from collections.abc import Mapping
from typing import Any

import numpy as np

from poissonfit.adapters.calls import Call
from poissonfit.adapters.model_reader import PairError
from poissonfit.adapters.parameter_reader import with_any_start
from poissonfit.common import InputError, times_refused
from poissonfit.data.attached import labels_of
from poissonfit.data.checks import shown_edges
from poissonfit.problem.functions import with_pair, with_those_read
from poissonfit.problem.problem import Problem
from poissonfit.problem.variables import is_array

_TIMES = datetime.date, datetime.timedelta, np.datetime64, np.timedelta64
_POINTS = 5
_SHARES = np.arange(1, _POINTS + 1) / (_POINTS + 1)


def tried(
    problem: Problem, given: Mapping[str, Any], *, is_plain: bool, has_spare: bool
) -> Problem:
    """Return the problem as the function needs it. `given` are the variables as they came."""
    whole = [name for name, value in given.items() if _holds_whole_numbers(value)]
    times = [name for name, value in problem.variables.items() if _holds_times(value)]
    if _takes_parameters(problem):
        problem = _with_containers(problem, given)
    if not (whole or times or (is_plain and (problem.data.axes or has_spare))):
        return problem
    outcome = _outcome(problem)
    if whole and isinstance(outcome, IndexError | TypeError):
        # They have become floats, as in lmfit. One that is an index must stay as it was.
        for names in (*([name] for name in reversed(whole)), whole[1:], whole):
            kept = {name: np.array(given[name]) for name in names}
            other = problem.replace(variables=problem.variables | kept)
            if not isinstance(found := _outcome(other), IndexError | TypeError):
                problem, outcome = other, found
                break
    if is_plain and isinstance(outcome, TypeError) and not times and _takes_parameters(problem):
        raise InputError(
            f"params: the function has no argument {problem.model.param_names[0]!r}, so it was "
            f"given Parameters as its first one, and failed ({outcome}). Check the names."
        ) from outcome
    if is_plain and isinstance(outcome, PairError):
        problem = problem.replace(model=with_pair(problem.model))
    elif times and (isinstance(outcome, TypeError) or _holds_times(outcome)):
        raise times_refused(times[0])
    if is_plain and has_spare and _takes_parameters(problem):
        with contextlib.suppress(Exception):
            return problem.replace(model=with_those_read(problem.model, *_arguments(problem)))
    return problem


def _with_containers(problem: Problem, given: Mapping[str, Any]) -> Problem:
    """lmfit.minimize passes lists and tables as they are. Arrays serve where they give the same."""
    lists = {n: v for n, v in given.items() if type(v) in (list, tuple)}
    tables = {n: v for n, v in given.items() if labels_of(v) is not None}
    if not (lists or tables):
        return problem
    outcome = _outcome(problem)
    for kept in (lists, lists | tables) if isinstance(outcome, Exception) else (lists,):
        other = problem.replace(variables=problem.variables | copy.deepcopy(kept))
        if not isinstance(found := _outcome(other), Exception):
            is_same = not isinstance(outcome, Exception) and np.array_equal(found, outcome, True)
            return problem if is_same else other
    return problem


def _takes_parameters(problem: Problem) -> bool:
    return isinstance(call := problem.model.func, Call) and bool(call.settings)


def _holds_whole_numbers(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return bool(value) and all(isinstance(item, int | np.integer) for item in value)
    return is_array(value) and np.asarray(value).dtype.kind in "iu"


def _holds_times(value: Any) -> bool:
    first = value.flat[0] if isinstance(value, np.ndarray) and value.size else value
    return isinstance(first, _TIMES)


def _arguments(problem: Problem) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the start values and the variables, at a few points if there are edges."""
    table, data = with_any_start(problem.table, ()), problem.data
    with np.errstate(all="ignore"):
        values = table.resolve({}, table.needed_for(table.settings))
    if data.axes is None:
        return values, problem.variables
    edges = [shown_edges(axis) for axis in data.axes]
    points = [own[0] + (own[1] - own[0]) * _SHARES for own in edges]
    shape = data.counts.shape if data.response is None else (data.model_bins,)
    return values, problem.curve([]).variables_at(points, np.zeros(_POINTS, dtype=int), shape)


def _outcome(problem: Problem) -> Any:
    """Return what the model gives or raises. Its errors come up again in the fit."""
    try:
        with np.errstate(all="ignore"):
            return problem.function()(*_arguments(problem), False)
    except Exception as error:
        return error
