"""Bases for costs that iminuit can minimise and add. Importing this imports Numba, if installed."""

from abc import abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from types import FrameType
from typing import Any, Protocol, TypeAlias

import iminuit.cost
import iminuit.minuit
import numpy as np
from iminuit.util import describe

from poissonfit.common import Array, InputError
from poissonfit.prediction.parameters import ParameterTable

Limits: TypeAlias = dict[str, tuple[float, float] | None]


class Evaluated(Protocol):
    """A cost, without iminuit's classes."""

    @property
    def ndata(self) -> float: ...

    def value(self, vector: Array) -> float: ...

    def gradient(self, vector: Array) -> Array: ...


class IminuitCost(iminuit.cost.Cost):  # type: ignore[misc]
    """Hands iminuit's calls to `evaluated`."""

    def __init__(self, limits: Limits, evaluated: Evaluated) -> None:
        self._evaluated = evaluated
        super().__init__(limits, 0)

    def _value(self, args: Sequence[float]) -> float:
        return self._evaluated.value(np.array(args, dtype=float))

    def _grad(self, args: Sequence[float]) -> Array:
        return self._evaluated.gradient(np.array(args, dtype=float))

    def _has_grad(self) -> bool:
        return True

    def _ndata(self) -> float:
        return self._evaluated.ndata


class IminuitSum(iminuit.cost.CostSum):  # type: ignore[misc]
    """A sum whose limits, and whose derived parameters, are those of a table.

    iminuit merges all signatures anew for each sum, so that waits until they are asked for.
    """

    @abstractmethod
    def _costs_and_table(self) -> tuple[Sequence[Any], ParameterTable]: ...

    def __getattr__(self, name: str) -> Any:
        if name not in ("_items", "_maps", "_parameters", "_verbose"):
            raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")
        costs, table = self._costs_and_table()
        whole = iminuit.cost.CostSum(*(_resolved(cost, table) for cost in costs))
        if name == "_verbose":
            self._verbose = whole._verbose
        self._items, self._maps = whole._items, whole._maps
        self._parameters: Limits = table.minuit_limits(list(whole._parameters))
        return object.__getattribute__(self, name)


def is_minuit(frame: FrameType) -> bool:
    """Return whether a caller is one of Minuit's searches, within which no user's code runs."""
    return frame.f_globals is vars(iminuit.minuit)


def is_minos(frame: FrameType) -> bool:
    """Return whether a search of Minuit's is one that walks outwards from a valid minimum."""
    return frame.f_code.co_name in ("minos", "mncontour")


def parameter_names(cost: iminuit.cost.Cost) -> list[str]:
    return list(cost._parameters)


def split(total: iminuit.cost.CostSum, vector: Array) -> list[tuple[Any, Sequence[float]]]:
    """Return each cost of a sum with its own arguments."""
    return list(total._split(vector))


def flattened(items: Iterable[Any]) -> Iterator[Any]:
    """Yield the single costs in costs, sums and numbers."""
    for item in items:
        if isinstance(item, iminuit.cost.CostSum):
            yield from flattened(getattr(part, "unresolved", part) for part in item)
        elif isinstance(item, iminuit.cost.Cost):
            yield item
        elif not isinstance(item, int | float):
            raise InputError(
                f"cost: got {item!r}. Pass costs from pf.make_cost or iminuit.cost, or their sum."
            )
        elif item != 0:
            yield iminuit.cost.Constant(item)


class _Resolved(iminuit.cost.Cost):  # type: ignore[misc]
    """An iminuit cost of derived parameters, as a cost of those that they are derived from.

    Minuit would otherwise take a constraint on ``fwhm`` for one on a new, unrelated parameter.
    """

    def __init__(self, cost: Any, table: ParameterTable) -> None:
        self.unresolved, self._table = cost, table
        self._ordered = table.needed_for(describe(cost))
        super().__init__(
            table.minuit_limits([n for n in self._ordered if n not in table.derived]), 0
        )

    def _value(self, args: Sequence[float]) -> float:
        values = self._table.resolve(dict(zip(self._parameters, args, strict=True)), self._ordered)
        cost = self.unresolved
        return float(cost(*(values[name] for name in describe(cost))) / cost.errordef)

    def _grad(self, args: Sequence[float]) -> Array:
        raise NotImplementedError("Minuit differentiates this cost numerically.")

    def _has_grad(self) -> bool:
        return False

    def _ndata(self) -> Any:
        return self.unresolved.ndata


def _resolved(cost: Any, table: ParameterTable) -> Any:
    """Return an iminuit cost in a form that takes no derived parameter."""
    takes_derived = not isinstance(cost, IminuitCost) and set(describe(cost)) & set(table.derived)
    return _Resolved(cost, table) if takes_derived else cost
