"""Read lmfit's Parameters, dicts and keywords into our table of settings."""

import functools
import math
import numbers
from collections.abc import Collection, Iterable, Mapping
from typing import Any

import numpy as np
from lmfit import Model, Parameter, Parameters

from poissonfit.adapters.model_facts import is_from_a_library
from poissonfit.common import InputError, unknown_name
from poissonfit.data.attached import gaps, pure_number
from poissonfit.prediction.expressions import parse
from poissonfit.prediction.parameters import ParameterTable, Setting

_KEYS = Setting._fields[:-1]
_PLAIN_NUMBERS = float, int, np.float64
_UNSET = Setting()


@functools.cache
def standard_symbols() -> Mapping[str, Any]:
    """Return the functions and constants that lmfit offers in expressions."""
    return dict(Parameters()._asteval.symtable)


def _setting_of(parameter: Parameter) -> Setting:
    value = parameter._val
    return Setting(
        -math.inf if value is None else float(value),
        bool(parameter.vary),
        -math.inf if parameter.min is None else float(parameter.min),
        math.inf if parameter.max is None else float(parameter.max),
        parameter.expr,
        parameter.brute_step,
        parameter.user_data,
    )


def _updated(setting: Setting, name: str, given: Any) -> Setting:
    """Apply a number, a dict or a Parameter, with the meaning that lmfit gives each."""
    if type(given) in _PLAIN_NUMBERS:
        _, vary, low, high, _, brute_step, user_data, _ = setting
        return Setting(float(given), vary, low, high, None, brute_step, user_data)
    if isinstance(given, Parameter):
        return _setting_of(given)
    items = given.items() if isinstance(given, Mapping) else [("value", given)]
    # create_params leaves is_init_value in the user's dict.
    changes = {key: value for key, value in items if value is not None and key != "is_init_value"}
    for key, value in changes.items():
        if key not in _KEYS:
            raise unknown_name(f"params[{name!r}]", key, _KEYS)
        if key == "vary" and type(value) is not bool and np.ndim(value):
            raise InputError(f"params[{name!r}]: vary is an array. Pass True or False.")
        if key in ("value", "min", "max"):
            is_plain = type(value) in _PLAIN_NUMBERS
            changes[key] = float(value) if is_plain else _number(value, name, key)
    if "value" in changes or changes.get("vary") or "expr" in changes:
        changes["expr"] = changes.get("expr") or None
    if changes.get("expr"):  # and it stays fixed if it is later given a number
        changes["vary"] = False
    if "value" in changes:
        changes["is_default"] = False
    return setting._replace(**changes)


def _number(value: Any, name: str, key: str) -> float:
    argument = f"params[{name!r}]"
    array = np.asarray(value := pure_number(value, argument))
    is_real = isinstance(value, numbers.Real) or array.dtype.kind in "biuf"
    if not (is_real and array.size == 1) or gaps(value) is not None:
        raise InputError(f"{argument}: its {key} is {value!r}. Pass one real number.")
    return float(array.item())


def _defaults(model: Model) -> dict[str, Setting]:
    """Return what ``make_params`` would. That method is slow, and it changes the model."""
    settings = {}
    for leaf in model.components:
        is_default, first = is_from_a_library(leaf), len(leaf.prefix)
        for name in leaf.param_names:
            value = float(leaf.def_vals.get(name[first:], -math.inf))
            is_set = is_default or value != -math.inf
            settings[name] = Setting(value, is_default=is_default) if is_set else _UNSET
    for base, hint in model.param_hints.items():
        name = model.prefix + base
        setting = _updated(settings.get(name, _UNSET), name, hint)
        if setting.value > -math.inf:
            setting = setting._replace(value=min(max(setting.value, setting.min), setting.max))
        settings[name] = setting
    return settings


def read_parameters(
    model: Model | None,
    params: Any,
    keywords: Mapping[str, Any],
    added: Mapping[str, Any] | None = None,
) -> ParameterTable:
    """Combine the model's defaults, `params` and keyword values. Nothing is checked yet.

    `added` are the defaults of parameters that belong to the data's response.
    """
    symbols = standard_symbols()
    if isinstance(params, Parameters):
        settings = {name: _setting_of(parameter) for name, parameter in params.items()}
        symbols, changes = params._asteval.symtable, dict(keywords)
    elif params is None or isinstance(params, Mapping):
        settings, changes = _defaults(model) if model else {}, {**(params or {}), **keywords}
    else:
        raise InputError(
            f"params: got {type(params).__name__}. Pass lmfit Parameters, or a dict such as "
            "{'sigma': 2, 'c': {'value': 1, 'min': 0}}."
        )
    for name, default in (added or {}).items():
        settings.setdefault(name, _updated(_UNSET, name, default))
    for name, given in changes.items():
        if not (isinstance(name, str) and name.isidentifier()):
            raise InputError(f"params: {name!r} is not a valid name. Use a Python identifier.")
        if model and name not in settings and f"{model.prefix}{name}" in settings:
            name = model.prefix + name
        settings[name] = _updated(settings.get(name, _UNSET), name, given)
    return table_of(settings, symbols)


def table_of(settings: Mapping[str, Setting], symbols: Mapping[str, Any]) -> ParameterTable:
    """Return a table with those of `symbols` that its expressions use."""
    used = {}
    for name, setting in settings.items():
        for symbol in parse(setting.expr)[1] if setting.expr is not None else ():
            if symbol in settings:
                continue
            if symbol not in symbols:
                raise InputError(
                    f"params: the expression of {name!r} uses {symbol!r}, which is not defined. "
                    "Add it as a parameter."
                )
            used[symbol] = symbols[symbol]
    return ParameterTable(settings, used)


def with_settings(table: ParameterTable, changes: Mapping[str, Any]) -> ParameterTable:
    """Return the table with numbers, dicts or Parameters applied to it."""
    settings = dict(table.settings)
    for name, given in changes.items():
        settings[name] = _updated(settings.get(name, _UNSET), name, given)
    return table_of(settings, {**standard_symbols(), **table.symbols})


def with_defaults_open(table: ParameterTable, model: Model) -> ParameterTable:
    """Take the values of a built-in component for none if all of them are its defaults."""
    settings, defaults = dict(table.settings), _defaults(model)
    for leaf in model.components:
        names = [name for name in leaf.param_names if name in defaults and table.is_free(name)]
        if all(settings[name].value == defaults[name].value for name in names):
            settings |= {n: settings[n]._replace(is_default=defaults[n].is_default) for n in names}
    return ParameterTable(settings, table.symbols)


def with_any_start(table: ParameterTable, names: Iterable[str]) -> ParameterTable:
    """Fill in missing start values, for a method that does not depend on them."""
    settings = dict.fromkeys(names, Setting()) | table.settings
    for name, s in settings.items():
        if s.vary and s.expr is None and s.is_open:
            value = s.value if s.value > -math.inf else 1.0
            settings[name] = s._replace(value=min(max(value, s.min), s.max), is_default=False)
    return ParameterTable(settings, table.symbols)


def check_given(table: ParameterTable, names: Collection[str]) -> ParameterTable:
    """Check the start values that there are. Return the table with an entry for each of `names`."""
    is_open = any(table.settings.get(name, _UNSET).is_open for name in names)
    check_start(with_any_start(table, names) if is_open else table, names)
    missing = {name: Setting() for name in names if name not in table.settings}
    return ParameterTable(table.settings | missing, table.symbols) if missing else table


def check_start(table: ParameterTable, names: Iterable[str]) -> None:
    """Refuse start values that are missing or outside their bounds."""
    missing = []
    for name in names:
        setting = table.settings.get(name, _UNSET)
        if not setting.min < setting.max:
            raise InputError(
                f"params: the bounds of {name!r} are [{setting.min}, {setting.max}]. "
                "Make min less than max; to fix a parameter, use vary=False."
            )
        if setting.expr is not None:
            continue
        if not math.isfinite(setting.value):
            missing.append(name)
        elif not setting.min <= setting.value <= setting.max:
            raise InputError(
                f"params: {name!r} starts at {setting.value:g}, outside its bounds "
                f"[{setting.min:g}, {setting.max:g}]. Move the start value or the bound."
            )
    if missing:
        raise InputError(
            f"params: there is no finite start value for {', '.join(map(repr, missing))}. "
            f"Pass one for each, in params or as a keyword such as {missing[0]}=1."
        )
