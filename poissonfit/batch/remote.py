"""Send a task to another process, and make sure that it has the caller's model there."""

import functools
import pickle
from typing import Any, NamedTuple, Protocol

import numpy as np

from poissonfit.common import Array
from poissonfit.objective.objective import Objective
from poissonfit.objective.term import FIRST_ROW
from poissonfit.pickling import with_users_modules
from poissonfit.prediction.prediction import fresh_steps
from poissonfit.prediction.sampled import away_from

_SAME = 1e-6  # another machine may round otherwise, and a model may be in single precision


class Task(Protocol):
    """Work on blocks of rows or toys."""

    objectives: list[Objective]

    def __call__(self, *arguments: Any) -> Any:
        """Do one block."""


class Failure(NamedTuple):
    """Why a block has no result. The caller runs it again, and so gets any exception first hand."""

    reason: str


def quietly(task: Task, *arguments: Any) -> Any:
    with fresh_steps(), np.errstate(all="ignore"):  # NumPy's setting is per thread
        return task(*arguments)


def guarded(task: Task, *arguments: Any) -> Any:
    try:
        return quietly(task, *arguments)
    except Exception as error:
        return Failure(repr(error))


def packed(task: Task) -> bytes:
    return with_users_modules((task, _answers(task)))


_unpacked = functools.lru_cache(maxsize=4)(pickle.loads)


def remotely(payload: bytes, *arguments: Any) -> Any:
    try:
        task, answers = _unpacked(payload)
    except Exception as error:
        return Failure(repr(error))
    for own, callers in zip(_answers(task), answers, strict=True):
        size = np.abs(callers[np.isfinite(callers)]).max(initial=0.0)
        if own.shape != callers.shape or not np.allclose(
            own, callers, _SAME, _SAME**2 * size, True
        ):
            return Failure("it gives other values there; a module's state may differ")
    return guarded(task, *arguments)


def _answers(task: Task) -> list[Array]:
    """Return what the user's own functions give at the start values, and beside them."""
    found = []
    for objective in task.objectives:
        table, names = objective.table, objective.names
        start = table.start(names)
        for values in (start, away_from(start[:, 0], table, names)[:, None]):
            found.append(_or_nothing(table.compute, table.derived, names, values))
            for term, place in objective.parts():
                found.append(_or_nothing(term.cost, values[place], FIRST_ROW))
            for counts, place in objective.count_parts():
                found.append(_or_nothing(counts.prediction.call, values[place, 0]))
    return found


def _or_nothing(function: Any, *arguments: Any) -> Array:
    try:
        return np.asarray(quietly(function, *arguments))
    except Exception:  # these are our values, not the user's
        return np.zeros(0)
