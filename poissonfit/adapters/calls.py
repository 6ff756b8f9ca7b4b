"""A function in another convention than f(x, a, b), as one that lmfit's Model can call."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np
from lmfit import Model, Parameter, Parameters

from poissonfit.adapters.parameter_writer import make_parameters
from poissonfit.common import InputError
from poissonfit.prediction.parameters import ParameterTable, Setting
from poissonfit.tracing.rebinding import by_parts
from poissonfit.tracing.tracer import Traced, Tracer

# All that is saved beside the function.
CONVENTION = (
    "positional",
    "keywords",
    "variables",
    "settings",
    "returns",
    "is_log",
    "edges",
    "defaults",
    "origin",
)


@dataclass(eq=False)
class Call:
    """Takes variables and parameters by keyword, and hands them to `function` in its own way.

    Each of `positional` is a name; a list of names, which go in one array; or None, for the
    Parameters that `settings` describe. A "pair" is (integral, density), of which a "total" is
    the first. A "normalised" function has an integral of 1. With `edges`, the function is
    cumulative and is differenced between those.
    """

    function: Any
    positional: list[Any]
    keywords: list[str]
    variables: list[str]
    settings: dict[str, dict[str, Any]] = field(default_factory=dict)
    returns: Literal["values", "pair", "total", "normalised"] = "values"
    is_log: bool = False
    edges: list[Any] | None = None
    defaults: Mapping[str, float] = field(default_factory=dict)
    origin: list[Any] | None = None  # the class of iminuit's cost, and the number of its model

    def __post_init__(self) -> None:
        names = [n for own in self.positional if own for n in np.atleast_1d(own).tolist()]
        names = list(dict.fromkeys([*self.variables, *names, *self.keywords, *self.settings]))
        self.parameters = [name for name in names if name not in self.variables]
        # lmfit 1.3.2 overlooks keyword-only arguments. Defaults may come in any order.
        kind, none = inspect.Parameter.POSITIONAL_OR_KEYWORD, inspect.Parameter.empty
        self.__signature__ = inspect.Signature(
            [inspect.Parameter(n, kind, default=self.defaults.get(n, none)) for n in names],
            __validate_parameters__=False,
        )
        self.__name__ = getattr(self.function, "__name__", "model")
        # Derived values are handed in too.
        plain = {name: Setting(**own)._replace(expr=None) for name, own in self.settings.items()}
        self._table = ParameterTable(plain, {})

    def model(self, prefix: str = "") -> Model:
        try:
            return Model(self, list(self.variables), list(self.parameters), prefix=prefix)
        except ValueError as error:
            raise InputError(f"model: {error}. Rename it; the counts are not passed in.") from error

    def total(self) -> Call | None:
        """Return the call that gives the integral, if the function states one."""
        if self.returns == "normalised":
            return Call(_one, [], [], self.variables)
        return replace(self, returns="total") if self.returns == "pair" else None

    def __call__(self, **given: Any) -> Any:
        try:
            return self.applied(self.function, given, self._parameters)
        except KeyError as error:
            if None not in self.positional:
                raise
            raise InputError(
                f"params: the function looks up {error}, which is not among those that it was "
                "given. Add it to params, and for pf.make_cost read it whatever the values are."
            ) from error

    def traced(self, **given: Any) -> Any:
        return self.applied(lambda *a, **k: by_parts(self.function, *a, **k), given, self.stand_ins)

    def _parameters(self, given: Mapping[str, Any]) -> Parameters:
        params = make_parameters(self._table, {name: given[name] for name in self.settings})
        for name, own in self.settings.items():
            if own.get("expr"):
                vars(params[name]).update(_expr=own["expr"], _expr_eval=None)
        return params

    def stand_ins(self, given: Mapping[str, Any]) -> StandIns:
        params = StandIns()
        for name, own in self.settings.items():
            dict.__setitem__(params, name, _stand_in(name, given[name], Setting(**own)))
        return params

    def applied(
        self, function: Callable[..., Any], given: dict[str, Any], parameters: Callable[[Any], Any]
    ) -> Any:
        if self.edges is not None:
            grid = np.array(np.meshgrid(*self.edges, indexing="ij"))
            given[self.variables[0]] = grid[0] if len(grid) == 1 else grid.reshape(len(grid), -1)
        args = (
            parameters(given)
            if own is None
            else given[own]
            if isinstance(own, str)
            else np.stack([given[n] for n in own])
            for own in self.positional
        )
        values = function(*args, **{name: given[name] for name in self.keywords})
        if self.returns == "total":
            return values[0]
        values = values[1] if self.returns == "pair" else values
        if self.edges is not None:
            values = np.reshape(values, grid.shape[1:])
            for axis in range(len(grid)):
                values = np.diff(values, axis=axis)
            return np.maximum(values, 0.0)
        return np.exp(values) if self.is_log else values


def _one() -> float:
    return 1.0


class _TracedParameter(Tracer):
    """A tracer with the attributes of a Parameter."""


def _stand_in(name: str, value: Any, setting: Setting) -> Any:
    own: Any
    if isinstance(value, Traced):
        own = _TracedParameter(value.tape, value.position, value.shape)
        vars(own).update(setting._asdict(), value=value, name=name, init_value=setting.value)
        return own
    own = Parameter(name, *setting[:7])
    vars(own)["_val"] = value
    return own


class _Noted(dict[str, Any]):
    """Notes in `read` which keys are looked up. To go through all is to read all."""

    read: set[str]

    def __getitem__(self, name: str) -> Any:
        self.read.add(name)
        return super().__getitem__(name)

    def __contains__(self, name: Any) -> bool:
        self.read.add(name)
        return super().__contains__(name)

    def get(self, name: str, default: Any = None) -> Any:
        self.read.add(name)
        return super().get(name, default)

    def __iter__(self) -> Iterator[str]:
        self.read.update(super().keys())
        return super().__iter__()

    def keys(self) -> Any:
        return dict.fromkeys(self).keys()

    def items(self) -> Any:
        return [(name, self[name]) for name in self]

    def values(self) -> Any:
        return [self[name] for name in self]


class StandIns(_Noted, Parameters):  # type: ignore[misc]
    """Parameters that can hold tracers. They have no interpreter."""

    def __init__(self) -> None:
        self.read = set()

    def valuesdict(self) -> dict[str, Any]:
        values = _Noted((name, own.value) for name, own in dict.items(self))
        values.read = self.read
        return values
