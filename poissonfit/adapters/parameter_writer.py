"""Build lmfit's Parameters from our table.

lmfit's constructors would take longer than the fit itself, mostly to set up an interpreter and to
parse the expressions. So we copy objects that lmfit built once. The result is ordinary Parameters.
"""

import copy
import functools
import math
import types
import weakref
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from lmfit import Parameter, Parameters

from poissonfit.prediction.expressions import parse
from poissonfit.prediction.parameters import ParameterTable

_CONTAINERS = {list, set, dict}


@functools.cache
def _blank() -> Parameters:
    return Parameters()


@functools.lru_cache(maxsize=4096)
def _prototype(expression: str | None) -> dict[str, Any]:
    attributes: dict[str, Any] = vars(Parameter("prototype", 0.0))
    if expression is None:
        return attributes
    tree, names = _blank()._asteval.parse(expression), sorted(parse(expression)[1])
    return attributes | {"_expr": expression, "_expr_ast": tree, "_expr_deps": names}


def cloner(original: Any) -> Callable[[], Any]:
    """Return a function that makes copies which share no list, set or dict with the original."""
    kind: Any = type(original)
    attributes = vars(original)
    containers = [name for name, value in attributes.items() if type(value) in _CONTAINERS]

    def clone() -> Any:
        new = kind.__new__(kind)
        new.__dict__ = own = attributes.copy()
        for name in containers:
            own[name] = own[name].copy()
        return new

    return clone


@functools.cache
def _cloners() -> list[Callable[[], Any]]:
    blank = _blank()
    messages = [blank._ast_msgs] if hasattr(blank, "_ast_msgs") else []
    return [cloner(part) for part in (blank, blank._asteval, *messages)]


class _Handlers(dict[str, Any]):
    """An interpreter's method for each kind of syntax node, bound when first needed."""

    def __init__(self, interpreter: Any) -> None:
        self._interpreter = weakref.ref(interpreter)

    def __missing__(self, node: str) -> Any:
        function = _blank()._asteval.node_handlers[node].__func__
        return self.setdefault(node, types.MethodType(function, self._interpreter()))


def _new_parameters() -> Any:
    params, interpreter, *messages = [clone() for clone in _cloners()]
    params._asteval, interpreter.node_handlers = interpreter, _Handlers(interpreter)
    if messages:
        params._ast_msgs = interpreter.writer = interpreter.err_writer = messages[0]
    return params


def _from_internal(low: float, high: float, value: float) -> Any:
    """lmfit's own refers to its Parameter, and collecting such cycles is a twentieth of a fit."""
    return Parameter("bounded", min=low, max=high).from_internal(value)


def make_parameters(table: ParameterTable, values: Mapping[str, float]) -> Parameters:
    """Return new Parameters at `values`, whose initial values are the table's."""
    if not values.keys() >= set(table.derived):
        with np.errstate(all="ignore"):
            given = {name: np.float64(value) for name, value in values.items()}
            values = {
                n: float(v)
                for n, v in table.resolve(given, table.needed_for(table.derived)).items()
            }
    params: Parameters = _new_parameters()
    symbols = params._asteval.symtable
    symbols.update(table.symbols)
    for name, s in table.settings.items():
        parameter = Parameter.__new__(Parameter)
        symbols[name] = value = values.get(name, s.value)
        parameter.__dict__ = own = _prototype(s.expr).copy()
        own["name"], own["min"], own["max"], own["brute_step"] = name, s.min, s.max, s.brute_step
        own["init_value"], own["_val"], own["_vary"] = s.value, value, s.vary and s.expr is None
        own["user_data"] = None if s.user_data is None else copy.deepcopy(s.user_data)
        own["_expr_eval"] = params._asteval
        # lmfit would raise on every read of a ratio whose denominator is zero.
        own["_delay_asteval"] = s.expr is not None and not math.isfinite(value)
        if s.min > -math.inf or s.max < math.inf:
            own["from_internal"] = functools.partial(_from_internal, s.min, s.max)
        dict.__setitem__(params, name, parameter)
    return params
