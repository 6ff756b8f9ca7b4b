"""One budget of work for all that a fit tries.

Restarts, recovery, adaptive integration and finite differences multiply, so each evaluation of a
model is charged here. The unit is one call on a few points. No clock is read, so that a fit ends
in the same place on any machine.
"""

import contextlib
import contextvars
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

from poissonfit.progress import Progress

POINTS_IN_A_CALL = 1500  # which take about as long as the call itself
AMPLE = 10.0  # budgets, for a fit that is evidently getting somewhere


@dataclass
class Budget:
    """What follows ``with`` one is charged to it. Progress is still shown where it was."""

    allowed: float = math.inf
    progress: Progress | None = None
    spent: float = 0.0
    share: float = math.inf  # of `allowed`, at which the present attempt is given up

    def __enter__(self) -> Self:
        if self.progress is None and (outer := _budget.get()) is not None:
            self.progress = outer.progress
        self._token = _budget.set(self)
        return self

    def __exit__(self, *exception: object) -> None:
        _budget.reset(self._token)


class _Spent(BaseException):
    """Ends an attempt. It must pass the handlers of a model's own exceptions."""


_budget: contextvars.ContextVar[Budget | None] = contextvars.ContextVar("budget", default=None)


def spend(work: float) -> None:
    if (own := _budget.get()) is not None:
        own.spent += work
        if own.progress is not None:
            own.progress.update(1)
        if own.spent > own.share * own.allowed:
            raise _Spent


def is_spent(share: float = 1.0) -> bool:
    return (own := _budget.get()) is not None and own.spent > share * own.allowed


def can_afford(work: float) -> bool:
    return (own := _budget.get()) is None or own.spent + work <= own.allowed


@contextlib.contextmanager
def attempt(share: float = 1.0) -> Iterator[None]:
    """Leave the block, wherever it is, once that share of the budget is spent."""
    own = _budget.get() or Budget()
    outer, own.share = own.share, min(share, own.share)
    try:
        yield
    except _Spent:
        pass
    finally:
        own.share = outer
