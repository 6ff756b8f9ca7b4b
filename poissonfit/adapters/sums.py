"""Merge the parameters of several costs, and bring in iminuit's own costs."""

import math
from collections.abc import Sequence
from typing import Any

import iminuit.cost
import numpy as np
from iminuit.util import describe

from poissonfit.common import Array, InputError
from poissonfit.objective.external import FunctionTerm, GaussianTerm
from poissonfit.objective.term import Term
from poissonfit.prediction.parameters import ParameterTable, Setting

_UNBOUNDED = (-math.inf, math.inf)


def merged_table(
    ours: Sequence[tuple[ParameterTable, ParameterTable]], others: Sequence[Any]
) -> ParameterTable:
    """Return one table for a sum.

    `ours` has, for each of our costs, the settings that it uses and all that it was given.
    `others` are iminuit's costs.
    """
    settings: dict[str, Setting] = {}
    spare: dict[str, Setting] = {}
    symbols: dict[str, Any] = {}
    for used, given in ours:
        symbols |= given.symbols
        spare = given.settings | spare
        for name, setting in used.settings.items():
            settings[name] = _agreed(name, settings.get(name, setting), setting)
    whole = ParameterTable(spare | settings, symbols)
    for cost in others:
        starts = _own_starts(cost)
        for name, limits in describe(cost, annotations=True).items():
            for needed in whole.needed_for([name]) if name in whole.settings else ():
                settings.setdefault(needed, whole.settings[needed])
            setting = settings.get(name, Setting(starts.get(name, -math.inf)))
            if limits is not None and setting.expr is None:
                theirs = setting._replace(min=float(limits[0]), max=float(limits[1]))
                if limits[0] == limits[1]:
                    theirs = Setting(float(limits[0]), vary=False)
                setting = _agreed(name, setting, theirs) if name in settings else theirs
            settings[name] = setting
    table = ParameterTable(
        settings | {n: s for n, s in spare.items() if n not in settings}, symbols
    )
    return table.restricted_to([name for name, s in settings.items() if s.expr is None])


def _own_starts(cost: Any) -> dict[str, float]:
    if isinstance(cost, iminuit.cost.NormalConstraint):
        return dict(zip(describe(cost), map(float, cost.value), strict=False))
    return {}


def _agreed(name: str, first: Setting, second: Setting) -> Setting:
    def summary(s: Setting) -> str:
        if s.expr is not None:
            return f"the expression {s.expr!r}"
        return f"the limits [{s.min:g}, {s.max:g}]" if s.vary else f"the fixed value {s.value!r}"

    both_free = all(s.vary and s.expr is None for s in (first, second))
    if both_free and (first.min, first.max) == _UNBOUNDED:
        value = first.value if second.min <= first.value <= second.max else second.value
        return second._replace(value=value)
    if both_free and (second.min, second.max) in (_UNBOUNDED, (first.min, first.max)):
        return first
    if not both_free and summary(first) == summary(second):
        return first
    raise InputError(
        f"cost: the shared parameter {name!r} has conflicting limits: {summary(first)} in one cost "
        f"and {summary(second)} in another. Make them the same, or rename one of the two."
    )


def external_term(cost: Any, table: ParameterTable) -> Term:
    """Return an iminuit cost as a term of its own parameters."""
    names = describe(cost)
    if type(cost) is iminuit.cost.NormalConstraint and len(cost.value) == len(names):
        covariance = np.diag(cost.covariance) if cost.covariance.ndim < 2 else cost.covariance
        if not (np.isfinite(cost.value).all() and (np.diag(covariance) > 0).all()):
            raise InputError(
                f"cost: the constraint on {names} needs finite values and positive errors."
            )
        return GaussianTerm(names, np.array([cost.value]), np.array(covariance))
    return FunctionTerm(cost, names, table.bounds(names), cost.errordef, cost.ndata)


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


def resolved(cost: Any, table: ParameterTable) -> Any:
    """Return an iminuit cost in a form that takes no derived parameter."""
    return _Resolved(cost, table) if set(describe(cost)) & set(table.derived) else cost
