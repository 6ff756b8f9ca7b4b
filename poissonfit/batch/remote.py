"""Send a task to another process, and make sure that it has the caller's model there."""

import functools
import itertools
import pickle
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np

from poissonfit.batch.fits import Fits
from poissonfit.common import Array
from poissonfit.objective.objective import Objective
from poissonfit.objective.term import FIRST_ROW
from poissonfit.pickling import with_users_modules
from poissonfit.prediction.black_box import fresh_steps
from poissonfit.prediction.pointwise import away_from
from poissonfit.solvers.minimum import are_successes

_SAME = 1e-6  # another machine may round otherwise, and a model may be in single precision


class Task(Protocol):
    """Work on blocks of rows or toys."""

    objectives: list[Objective]

    def __call__(self, *arguments: Any) -> Any:
        """Do one block."""


class Failure(NamedTuple):
    """Why a block has no result. The caller runs it again, and so gets any exception first hand."""

    reason: str


_DIFFERS = Failure("it gives other values there; a module's state may differ")


def quietly(task: Callable[..., Any], *arguments: Any) -> Any:
    with fresh_steps(), np.errstate(all="ignore"):  # NumPy's setting is per thread
        return task(*arguments)


def guarded(task: Task, *arguments: Any) -> Any:
    try:
        return quietly(task, *arguments)
    except Exception as error:
        return Failure(repr(error))


class Reply(NamedTuple):
    """A block's result, and what the worker's model gives at some of its fitted values."""

    result: Any
    points: Array
    answers: list[Array]


def packed(task: Task) -> bytes:
    return with_users_modules((task, _answers(task, _starts(task))))


_unpacked = functools.lru_cache(maxsize=4)(pickle.loads)


def remotely(payload: bytes, *arguments: Any) -> Reply | Failure:
    try:
        task, answers = _unpacked(payload)
    except Exception as error:
        return Failure(repr(error))
    if not _agrees(task, _starts(task), answers):
        return _DIFFERS
    if isinstance(result := guarded(task, *arguments), Failure):
        return result
    points = _fitted(result)[: len(task.objectives[0].names)]
    return Reply(result, points, _answers(task, points))


def received(task: Task, reply: Any) -> Any:
    """Return a block's result, unless the caller's own model does not bear it out."""
    if not isinstance(reply, Reply):
        return reply
    return reply.result if _agrees(task, reply.points, reply.answers) else _DIFFERS


def _starts(task: Task) -> Array:
    """Return the start values, and others beside them."""
    table, names = task.objectives[0].table, task.objectives[0].names
    start = table.start(names)
    return np.hstack([start, away_from(start[:, 0], table, names)[:, None]])


def _fitted(result: Any) -> Array:
    """Return the values of the first and the last success, if a result holds fits."""
    while isinstance(result, list | tuple):
        result = result[0]
    if not (isinstance(result, Fits) and len(good := np.flatnonzero(are_successes(result.status)))):
        return np.zeros((0, 0))
    return np.asarray(result.values[:, good[[0, -1]]])


def _agrees(task: Task, points: Array, answers: list[Array]) -> bool:
    for own, other in zip(_answers(task, points), answers, strict=True):
        size = np.abs(other[np.isfinite(other)]).max(initial=0.0)
        if own.shape != other.shape or not np.allclose(own, other, _SAME, _SAME**2 * size, True):
            return False
    return True


def _answers(task: Task, points: Array) -> list[Array]:
    """Return what the user's own functions give at each column of `points`."""
    found = []
    for objective, values in itertools.product(task.objectives, points.T[:, :, None]):
        table = objective.table
        found.append(_or_nothing(table.compute, table.derived, objective.names, values))
        for term, place in objective.parts():
            found.append(_or_nothing(term.cost, values[place], FIRST_ROW))
        for counts, place in objective.count_parts():
            found.append(_or_nothing(counts.predicted(FIRST_ROW).call, values[place, 0]))
    return found


def _or_nothing(function: Any, *arguments: Any) -> Array:
    try:
        return np.asarray(quietly(function, *arguments))
    except Exception:  # these are our values, not the user's
        return np.zeros(0)
