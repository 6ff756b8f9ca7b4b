"""A user's plain function as an lmfit Model, in whichever convention it is written."""

from __future__ import annotations

import contextlib
import functools
import inspect
import types
from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from lmfit import Model, Parameters

from poissonfit.adapters.calls import Call
from poissonfit.adapters.marks import CUMULATIVE, SHAPE_ONLY, has_mark, marked, unmarked
from poissonfit.adapters.model_facts import described
from poissonfit.adapters.model_reader import as_model, plain_source
from poissonfit.adapters.parameter_reader import read_parameters
from poissonfit.common import InputError
from poissonfit.data.base import Data
from poissonfit.problem.variables import is_array, is_variable

_Kind = inspect.Parameter
_IN_ORDER = _Kind.POSITIONAL_ONLY, _Kind.POSITIONAL_OR_KEYWORD
_SEEN = "value", "vary", "min", "max", "expr", "brute_step", "user_data"  # by the function


def read_function(
    function: Any, params: Any, keywords: Mapping[str, Any], data: Data
) -> tuple[Model, Any]:
    """Return the Model, and `params` with a name for each start value."""
    axes = len(data.axes or ())
    arrays = [n for n, value in keywords.items() if is_variable(function, n, value, data)]
    valued = {*keywords, *(params if isinstance(params, Mapping) else ())} - set(arrays)
    if _is_plainly_named(function, params, valued):
        return as_model(function, valued, arrays, axes), params
    try:
        signature = _Signature(function, keywords, arrays, axes)
    except (TypeError, ValueError):
        if not (callable(function) and is_array(params)):
            return as_model(function, valued, arrays, axes), params  # which says why not
        signature = _Signature(lambda x, *par: None, keywords, arrays, axes)
    if is_array(params):
        call = signature.for_sequence(function, len(params), keywords)
        params = dict(zip(call.parameters, params, strict=False))
    elif (found := signature.for_names(function, params, keywords, valued, data)) is None:
        return as_model(function, valued, arrays, axes), params
    else:
        call = found
    return model_of(call, signature.limits), params


def _is_plainly_named(function: Any, params: Any, valued: Collection[str]) -> bool:
    """Recognise the usual f(x, a, b) without reading a signature, which is slow."""
    function = plain_source(function) or function
    if type(function) is not types.FunctionType or vars(function) or is_array(params):
        return False
    code = function.__code__
    is_simple = not (code.co_flags & inspect.CO_VARARGS or code.co_posonlyargcount)
    names = code.co_varnames[: code.co_argcount]
    return is_simple and set(valued) <= set(names)


def model_of(call: Call, limits: Mapping[str, Any]) -> Model:
    """Return the Model of a call, with its function's marks and limits."""
    function = call.function
    model = replace(call, function=unmarked(function)).model()
    for mark in (CUMULATIVE, SHAPE_ONLY):
        setattr(model, mark, has_mark(function, mark))
    for name, own in limits.items():
        if own is not None and name in model.param_names:
            model.set_param_hint(name, min=own[0], max=own[1])
    return model


class _Signature:
    """A function's arguments as iminuit sees them, and which of them are variables."""

    def __init__(
        self, function: Any, keywords: Mapping[str, Any], arrays: Collection[str], axes: int
    ) -> None:
        self.limits, self._axes, self._arrays = described(function), axes, arrays
        self._all = inspect.signature(function).parameters
        kinds = {argument.kind for argument in self._all.values()}
        self._is_open, self._takes_any = _Kind.VAR_POSITIONAL in kinds, _Kind.VAR_KEYWORD in kinds
        self._ordered = [n for n, a in self._all.items() if a.kind in _IN_ORDER]
        self._is_renamed = bool(self.limits.keys() - self._all.keys())
        is_ufunc = hasattr(function, "nin")  # as from numba.vectorize, which takes no keywords
        self._is_by_position = self._is_open or _Kind.POSITIONAL_ONLY in kinds or is_ufunc

    def _required(self) -> list[str]:
        return [n for n in self._ordered if self._all[n].default is _Kind.empty]

    def _call(self, function: Any, positional: list[Any], variables: list[str]) -> Call:
        """Pass the other arrays by keyword."""
        others = [name for name in self._arrays if name not in positional]
        return Call(function, positional, others, list(dict.fromkeys([*variables, *self._arrays])))

    def for_sequence(self, function: Any, count: int, keywords: Mapping[str, Any]) -> Call:
        """As in curve_fit and Minuit: x comes first, and the start values follow it."""
        rest: list[Any]
        first, *rest = list(self.limits) if self._is_renamed else self._ordered or ["x"]
        variables = [first, *(name for name in rest if name in keywords)]
        names = [name for name in rest if name not in variables]
        needed = [n for n in names if self._is_renamed or n in self._required()]
        if self._axes > 1 and len(needed) == count + self._axes - 1:
            variables, names = [*variables, *names[: self._axes - 1]], names[self._axes - 1 :]
            needed = needed[self._axes - 1 :]
        numbered = [f"x{k}" for k in range(count)]
        if len(needed) == 1 and not self._is_open and (count > 1 or _is_indexed(function)):
            rest = [
                numbered if name == needed[0] else name
                for name in rest[: 1 + rest.index(needed[0])]
            ]
        elif len(needed) <= count and (count <= len(names) or self._is_open):
            last = rest.index(names[min(count, len(names)) - 1]) if names and count else -1
            rest = rest[: last + 1] + numbered[len(names) :]
        else:
            raise InputError(
                f"params: got {count} start values for {', '.join(names) or 'no parameter'}. Pass "
                "one for each, or give them by name."
            )
        call = self._call(function, [first, *rest], variables)
        return replace(call, keywords=[n for n in call.variables if n not in call.positional])

    def for_names(
        self, function: Any, params: Any, keywords: Mapping[str, Any], valued: set[str], data: Data
    ) -> Call | None:
        """Return the call, unless lmfit's own convention serves."""
        if self._is_renamed and (
            self._is_open or not valued & (self._all.keys() - self.limits.keys())
        ):
            return self._call(function, list(self.limits), list(self.limits)[:1])
        given = [*(params if isinstance(params, Mapping) else ()), *keywords]
        starts = [n for n in dict.fromkeys(given) if n in valued and n not in self._all]
        starts = [name for name in starts if name not in data.added_parameters()]
        if self.takes_parameters(params, keywords, bool(starts)):
            return self._of_parameters(function, params, keywords, starts, data)
        if self._is_by_position:
            ordered = self._ordered or ["x"]
            if self._is_open and not starts and len(ordered) < 2:
                raise InputError("params: a function of *args needs a sequence of start values.")
            return self._call(function, ordered + starts * self._is_open, ordered[:1])
        is_array_of = isinstance(params, Mapping) and params.keys().isdisjoint(self._all)
        if is_array_of and len(starts) > 1 and not self._takes_any:
            return self._of_array(function, keywords, starts)
        return None

    def takes_parameters(self, params: Any, keywords: Mapping[str, Any], has_starts: bool) -> bool:
        """It does if no start value is for an argument that it needs, and x is not the first."""
        required, names = self._required(), params if isinstance(params, Mapping) else ()
        if not (has_starts and required) or any(name in names for name in required):
            return False
        return required[0] not in (*keywords, "x") and len(self._ordered) > bool(self._axes)

    def _of_array(
        self, function: Any, keywords: Mapping[str, Any], starts: list[str]
    ) -> Call | None:
        *variables, last = self._required() or [""]
        if last in keywords or sum(name not in keywords for name in variables) != bool(self._axes):
            return None
        return self._call(function, [*variables, starts], variables)

    def _of_parameters(
        self, function: Any, params: Any, keywords: Mapping[str, Any], starts: list[str], data: Data
    ) -> Call:
        if params:  # then other keywords are the function's, or misspelt
            starts = [name for name in params if name not in data.added_parameters()]
        given = [n for n in keywords if n in self._all or (self._takes_any and params)]
        if clash := set(given).intersection(starts):
            raise InputError(
                f"{min(clash)}: it is both a parameter and a keyword that the function takes. Set "
                "the start value in params, or rename the keyword."
            )
        open_ = [name for name in self._required()[1:] if name not in given]
        if self._axes and not open_:  # an x with a default of None
            open_ = [name for name in self._ordered[1:] if name not in given][:1]
        table = read_parameters(None, params, {n: keywords[n] for n in starts if n in keywords})
        settings = {
            name: {key: getattr(table.settings[name], key) for key in _SEEN} for name in starts
        }
        return Call(function, [None], [*open_, *given], [*open_, *given], settings)


def _is_indexed(function: Any) -> bool:
    """Return whether a function takes its one parameter in an array."""
    with np.errstate(all="ignore"):
        try:
            function(np.ones(2), 1.0)
        except (TypeError, IndexError):
            return True
        except Exception:  # these are our values, not the user's
            return False
    return False


def named_call(model: Model) -> Call:
    """Return the call that a Model of one function makes."""
    if isinstance(model.func, Call):
        return model.func
    variables = list(model.independent_vars)
    names = [*variables, *model.param_names]
    return Call(model.func, [], names, variables, defaults=dict(model.def_vals))


def with_pair(model: Model) -> Model:
    """Return the Model of a function that returns (integral, density)."""
    return _with_call(model, replace(named_call(model), returns="pair"))


def with_those_read(model: Model, values: Mapping[str, Any], variables: Mapping[str, Any]) -> Model:
    """Leave out the Parameters that a function does not look up, for the other costs of a sum."""
    call = model.func
    if not (isinstance(call, Call) and call.settings):
        return model
    stand_ins: Parameters = call.stand_ins(values)
    with contextlib.suppress(Exception), np.errstate(all="ignore"):
        call.applied(call.function, {**values, **variables}, lambda _: stand_ins)
        read = {name: own for name, own in call.settings.items() if name in stand_ins.read}
        return _with_call(model, replace(call, settings=read)) if read else model
    return model


def as_given(model: Model) -> Any:
    """Return a function of Parameters itself, since it must be read anew with other Parameters."""
    if not (isinstance(call := model.func, Call) and call.settings):
        return model
    marks = (mark for mark in (CUMULATIVE, SHAPE_ONLY) if has_mark(model, mark))
    return functools.reduce(marked, marks, call.function)


def takes_parameters(function: Any, params: Any, keywords: Mapping[str, Any]) -> bool:
    with contextlib.suppress(TypeError, ValueError):
        if isinstance(params, Mapping):
            signature = _Signature(function, keywords, (), 1)
            return signature.takes_parameters(params, keywords, bool(params))
    return False


def _with_call(model: Model, call: Call) -> Model:
    other = model_of(call, {})
    other.param_hints = model.param_hints
    for mark in (CUMULATIVE, SHAPE_ONLY):
        setattr(other, mark, has_mark(model, mark))
    return other
