"""Build lmfit's Parameters from our table.

lmfit's constructors would take longer than the fit itself, mostly to set up an interpreter and to
parse the expressions. So we copy objects that lmfit built once. The result is ordinary Parameters.
"""

import contextlib
import copy
import functools
import math
import types
from collections.abc import Mapping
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


def clone(original: Any) -> Any:
    """Return a copy that shares no list, set or dict with the original."""
    kind: Any = type(original)
    new = kind.__new__(kind)
    new.__dict__ = {k: v.copy() if type(v) in _CONTAINERS else v for k, v in vars(original).items()}
    return new


class _Handlers(dict[str, Any]):
    """An interpreter's method for each kind of syntax node, bound when first needed."""

    def __init__(self, interpreter: Any) -> None:
        self._interpreter = interpreter

    def __missing__(self, node: str) -> Any:
        function = _blank()._asteval.node_handlers[node].__func__
        return self.setdefault(node, types.MethodType(function, self._interpreter))


def _new_parameters() -> Parameters:
    params = clone(_blank())
    interpreter = params._asteval = clone(params._asteval)
    interpreter.node_handlers = _Handlers(interpreter)
    if hasattr(params, "_ast_msgs"):
        params._ast_msgs = interpreter.writer = interpreter.err_writer = clone(params._ast_msgs)
    return params


def make_parameters(table: ParameterTable, values: Mapping[str, float]) -> Parameters:
    """Return new Parameters at `values`, whose initial values are the table's."""
    if not values.keys() >= set(table.derived):
        with np.errstate(all="ignore"):
            given = {name: np.float64(value) for name, value in values.items()}
            values = {
                n: float(v)
                for n, v in table.resolve(given, table.needed_for(table.derived)).items()
            }
    params = _new_parameters()
    symbols = params._asteval.symtable
    symbols.update(table.symbols)
    for name, s in table.settings.items():
        parameter = Parameter.__new__(Parameter)
        symbols[name] = values.get(name, s.value)
        vars(parameter).update(
            _prototype(s.expr),
            name=name,
            min=s.min,
            max=s.max,
            brute_step=s.brute_step,
            init_value=s.value,
            user_data=None if s.user_data is None else copy.deepcopy(s.user_data),
            _val=symbols[name],
            _vary=s.vary and s.expr is None,
            _expr_eval=params._asteval,
            # lmfit would raise on every read of a ratio whose denominator is zero.
            _delay_asteval=s.expr is not None and not math.isfinite(symbols[name]),
        )
        dict.__setitem__(params, name, parameter)
    for parameter in params.values():
        with contextlib.suppress(OverflowError):  # of a runaway, in a value that we do not use
            parameter.setup_bounds()
    return params
