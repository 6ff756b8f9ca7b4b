"""A plain snapshot of a fit's parameters, with their expressions compiled."""

import functools
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from poissonfit.common import Array, InputError
from poissonfit.prediction.expressions import evaluate, is_elementwise, parse
from poissonfit.tracing.stand_ins import in_expression, stand_in


class Setting(NamedTuple):
    """What the user said about one parameter."""

    value: float = -math.inf
    vary: bool = True
    min: float = -math.inf
    max: float = math.inf
    expr: str | None = None
    brute_step: float | None = None
    user_data: Any = None
    is_default: bool = False  # the value is a library's, and says nothing about these data

    @property
    def is_open(self) -> bool:
        """Whether the user has given it no value."""
        return self.is_default or self.value == -math.inf


class ParameterTable:
    """The settings of all parameters, and the other names that their expressions use."""

    def __init__(self, settings: Mapping[str, Setting], symbols: Mapping[str, Any]) -> None:
        self.settings, self.symbols = dict(settings), dict(symbols)
        self.free: list[str] = []
        self.derived: list[str] = []
        for name, s in settings.items():
            if s.expr is not None:
                self.derived.append(name)
            elif s.vary:
                self.free.append(name)
        self.traces: dict[Any, Any] = {}  # see traced_expressions.py
        self._orders: dict[tuple[str, ...], list[str]] = {}

    def is_free(self, name: str) -> bool:
        return (setting := self.settings[name]).vary and setting.expr is None

    @functools.cached_property
    def position(self) -> dict[str, int]:
        return {name: number for number, name in enumerate(self.settings)}

    def start(self, names: Sequence[str]) -> Array:
        """Return the start values as a column."""
        return self.column(names, {})

    def column(self, names: Sequence[str], values: Mapping[str, float]) -> Array:
        """Return `values` as a column, with the start value for any that is missing."""
        column = [values[name] if name in values else self.settings[name].value for name in names]
        return np.array(column, dtype=float)[:, None]

    def with_values(self, values: Mapping[str, float]) -> "ParameterTable":
        """Return the table with other values, none of which counts as a default any more."""
        settings = {
            name: s._replace(value=float(values.get(name, s.value)), is_default=False)
            for name, s in self.settings.items()
        }
        return ParameterTable(settings, self.symbols)

    def bounds(self, names: Sequence[str]) -> tuple[Array, Array]:
        """Return the lower and the upper bounds as columns."""
        lower, upper = np.empty((len(names), 1)), np.empty((len(names), 1))
        for j, name in enumerate(names):
            lower[j, 0], upper[j, 0] = (setting := self.settings[name]).min, setting.max
        return lower, upper

    def minuit_limits(self, names: Sequence[str]) -> dict[str, tuple[float, float] | None]:
        """Return limits as iminuit takes them; two equal ones fix a parameter."""
        limits: dict[str, tuple[float, float] | None] = {}
        for name in names:
            s = self.settings[name]
            bounded = s.min > -math.inf or s.max < math.inf
            limits[name] = (s.value, s.value) if not s.vary else (s.min, s.max) if bounded else None
        return limits

    def restricted_to(self, names: Iterable[str]) -> "ParameterTable":
        """Return the table of `names`, and of all that can be derived from them and constants."""
        chosen = set(names)
        kept = set(chosen)
        for name in self.derived:
            needed = self.needed_for([name])
            if not chosen.isdisjoint(needed) and all(
                n in chosen for n in needed if self.is_free(n)
            ):
                kept.update(needed)
        return ParameterTable({n: s for n, s in self.settings.items() if n in kept}, self.symbols)

    def needed_for(self, names: Iterable[str]) -> list[str]:
        """Return `names` and all that they depend on, each after its dependencies."""
        if not self.derived:
            return list(dict.fromkeys(names))
        if (key := tuple(names)) not in self._orders:
            self._orders[key] = self._in_order(key)
        return list(self._orders[key])

    def _in_order(self, names: Iterable[str]) -> list[str]:
        ordered: dict[str, None] = {}
        for name in names:
            self._visit(name, (), ordered)
        return list(ordered)

    def _visit(self, name: str, path: tuple[str, ...], ordered: dict[str, None]) -> None:
        if name in path:
            circle = " -> ".join((*path, name))
            raise InputError(f"params: the expressions form a circle, {circle}. Break it.")
        expression = self.settings[name].expr
        if expression is not None and name not in ordered:
            for other in sorted(parse(expression)[1]):
                if other in self.settings and other not in ordered:
                    self._visit(other, (*path, name), ordered)
        ordered[name] = None

    def resolve(self, given: Mapping[str, Any], ordered: Iterable[str]) -> dict[str, Any]:
        """Add the fixed and derived parameters in `ordered` to the `given` values."""
        values = dict(given)
        for name in ordered:
            if name in values:
                continue
            setting = self.settings[name]
            if setting.expr is None:
                values[name] = np.float64(setting.value)
                continue
            value = self._evaluate(setting.expr, values)
            value = np.float64(value) if type(value) is int else value
            # lmfit clips a derived parameter to its bounds.
            value = value if setting.min == -math.inf else np.maximum(value, setting.min)
            values[name] = value if setting.max == math.inf else np.minimum(value, setting.max)
        return values

    def compute(self, wanted: Sequence[str], names: Sequence[str], values: Array) -> Array:
        """Return the `wanted` parameters, a row each, for columns of `values` of `names`."""
        resolved = self.resolve(dict(zip(names, values, strict=True)), self.needed_for(wanted))
        result = np.empty((len(wanted), values.shape[1]))
        for row, name in enumerate(wanted):
            result[row] = resolved[name]
        return result

    def _evaluate(self, expression: str, values: Mapping[str, Any]) -> Any:
        """An expression is written for single numbers. Most mean the same for arrays of them."""
        rows = {n: values[n] for n in parse(expression)[1] if type(values.get(n)) is np.ndarray}
        if not rows or is_elementwise(expression, self.symbols):
            return evaluate(expression, values, self.symbols, in_expression if rows else stand_in)
        each = (dict(zip(rows, point, strict=True)) for point in zip(*rows.values(), strict=True))
        return np.array([self._one(expression, {**values, **own}) for own in each])

    def _one(self, expression: str, values: Mapping[str, Any]) -> float:
        try:
            return float(evaluate(expression, values, self.symbols))
        except (
            ArithmeticError,
            ValueError,
        ):  # such as the NaN of a failed fit, made a whole number
            return math.nan
