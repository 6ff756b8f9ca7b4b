"""The user's model called as lmfit calls it, with real Parameters. It judges our faster routes.

Two things differ from ``model.eval`` on purpose. Each component gets its own copy of x, and
lmfit's own line shapes run without their floor of 1e-15 on widths.
"""

import functools
import threading
from collections.abc import Mapping, Sequence
from graphlib import TopologicalSorter
from typing import Any

import numpy as np
from lmfit import Model, Parameters
from lmfit.models import ExpressionModel

from poissonfit.adapters.model_reader import is_plain_composite, is_plain_leaf, own_copy
from poissonfit.adapters.parameter_writer import make_parameters
from poissonfit.prediction.curve import ModelFunction
from poissonfit.prediction.parameters import ParameterTable, Setting
from poissonfit.tracing.stand_ins import stand_in

# The Parameters are reused, and an ExpressionModel has one interpreter.
_LOCK = threading.RLock()


class AsWritten:
    """A model function that leaves expressions and arguments to lmfit.

    `given` are the parameters that get values, even if they have expressions. `aliases` are the
    table's names for the model's own.
    """

    is_built_in = False

    def __init__(
        self,
        model: Model,
        like: ModelFunction,
        table: ParameterTable,
        given: Sequence[str],
        aliases: Mapping[str, str] | None,
    ) -> None:
        self.parameter_names, self.is_cumulative = like.parameter_names, like.is_cumulative
        self._model, self._table, self._given, self._aliases = model, table, given, aliases

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_params"}

    @functools.cached_property
    def _params(self) -> tuple[Parameters, Parameters]:
        """Those of the table, and those that the model gets."""
        table, settings = self._table, dict(self._table.settings)
        if self._aliases is not None:  # a large sum has many that this part never reads
            needed = table.needed_for([*self._aliases.values(), *self._given])
            settings = {name: settings[name] for name in needed}
        settings |= {name: settings[name]._replace(expr=None) for name in self._given}
        whole = _parameters(settings, table.symbols)
        if self._aliases is None:
            return whole, whole
        own = {name: settings[alias]._replace(expr=None) for name, alias in self._aliases.items()}
        return whole, _parameters(own, {})

    def __call__(
        self, values: Mapping[str, Any], variables: Mapping[str, Any], tracing: bool
    ) -> Any:
        with _LOCK:
            whole, own = self._params
            for name in self._given:
                _set(whole, name, values[name])
            _update_constraints(whole)
            for name, alias in (self._aliases or {}).items():
                _set(own, name, whole[alias]._val)
            return _evaluate(self._model, own, variables)


def _parameters(settings: Mapping[str, Setting], symbols: Mapping[str, Any]) -> Parameters:
    table = ParameterTable(settings, symbols)
    return make_parameters(table, dict.fromkeys(table.derived, 0.0))


def _set(params: Parameters, name: str, value: float) -> None:
    """Do not clip, as lmfit would: in Minuit, the user may have moved the bounds."""
    params[name]._val = params._asteval.symtable[name] = np.float64(value)


def _update_constraints(params: Parameters) -> None:
    """Pass over an expression that fails, such as a ratio to zero. The model may not need it."""
    for name in _in_order(params):
        try:
            params[name]._delay_asteval = False
            _ = params[name].value
        except Exception:
            _set(params, name, np.nan)
            params._asteval.error = []
        params[name]._delay_asteval = True  # it is up to date


def _in_order(params: Parameters) -> list[str]:
    needs = {name: p._expr_deps for name, p in params.items() if p._expr is not None}
    return (
        [name for name in TopologicalSorter(needs).static_order() if name in needs] if needs else []
    )


def _evaluate(model: Model, params: Parameters, variables: Mapping[str, Any]) -> Any:
    if is_plain_composite(model):
        return model.op(*(_evaluate(side, params, variables) for side in (model.left, model.right)))
    copies = {name: own_copy(value) for name, value in variables.items()}
    if is_plain_leaf(model) and (plain := stand_in(model.func)) is not model.func:
        return plain(**model.make_funcargs(params, copies))
    if not isinstance(model, ExpressionModel):
        return model.eval(params, **copies)
    symbols = model.asteval.symtable
    before = dict(symbols)
    try:
        return model.eval(params, **copies)
    finally:  # the user's model stays as it was
        symbols.clear()
        symbols.update(before)
        model.asteval.symtable = symbols  # which a call of a procedure replaces
