"""Run a user's function with its global names bound to versions that accept tracers.

The originals are not touched. A call that still cannot be traced becomes one opaque step.
"""

from __future__ import annotations

import builtins
import contextlib
import ctypes
import functools
import inspect
import operator
import types
from collections.abc import Callable
from typing import Any, cast

import numpy as np
import scipy.sparse
import scipy.special
import scipy.stats
from lmfit.model import CompositeModel, Model

from poissonfit.tracing import (  # noqa: F401  they register their functions
    arrays,
    complex_numbers,
    loops,
    reductions,
    special,
)
from poissonfit.tracing.built_ins import BUILT_INS, BY_IDENTITY
from poissonfit.tracing.distributions import (
    Distribution,
    MultivariateNormal,
    is_distribution,
    of_numba_stats,
)
from poissonfit.tracing.elementwise import new_array
from poissonfit.tracing.interpolation import interpolator
from poissonfit.tracing.matrices import Dense, Sparse
from poissonfit.tracing.opaque import explained, opaque_call
from poissonfit.tracing.stand_ins import stand_in, with_globals
from poissonfit.tracing.tape import Tape, UntraceableError, is_users_file
from poissonfit.tracing.tracer import FUNCTIONS, Known, Traced, name_of, tape_in

STEADY = ("numpy", "scipy", "math", "lmfit", "numba_stats")  # whose attributes do not change
_MAKERS = (
    "zeros ones empty full array linspace arange copy zeros_like ones_like empty_like full_like"
)
_NEW_ARRAYS = frozenset(id(getattr(np, name)) for name in _MAKERS.split())
_NOT_CALLABLE = (float, int, str, np.ndarray, np.generic, type(None), np.ufunc, Traced)
_CONTAINERS, _MOST_ITEMS = (list, tuple, dict), 200
_MADE_IN_PYTHON = 1 << 9  # the flag of a class on the heap
_WRITTEN = ("__init__", "__call__")
_HARMLESS = (
    *_WRITTEN,
    "__post_init__",
    "__repr__",
    "__str__",
    "__eq__",
    "__hash__",
    "__setattr__",
    "__delattr__",
    "__replace__",
)
_CALLS: Any = (
    types.FunctionType,
    types.MethodType,
    functools.partial,
    np.vectorize,
    ctypes.CFUNCTYPE(None).__base__,
)
_BUILT_INS = vars(builtins) | BUILT_INS
_BUILT_INS["__import__"] = lambda *args, **options: rebound(builtins.__import__(*args, **options))
_IN_LOOPS = _BUILT_INS | loops.BUILT_INS


class _Module:
    def __init__(self, module: types.ModuleType) -> None:
        self.__wrapped__ = module

    def __getattr__(self, name: str) -> Any:
        value = rebound(getattr(self.__wrapped__, name))
        if self.__wrapped__.__name__.partition(".")[0] in STEADY:
            setattr(self, name, value)
        return value


_module = functools.cache(_Module)


class _Object:
    """Stands in for an object of the user's, so that its methods and tables are rebound too."""

    def __init__(self, original: Any) -> None:
        vars(self)["__wrapped__"] = original

    @property  # type: ignore[misc]
    def __class__(self) -> type:  # for isinstance and super
        return type(self.__wrapped__)

    def __getattr__(self, name: str) -> Any:
        return rebound(getattr(self.__wrapped__, name))

    def __setattr__(self, name: str, value: Any) -> None:
        setattr(self.__wrapped__, name, value)

    def __call__(self, *args: Any, **options: Any) -> Any:
        return _Call(self.__wrapped__, by_parts)(*args, **options)


class _Model(_Object):
    """Stands in for an lmfit Model, whose `eval` would turn a tracer into an array."""

    def eval(self, params: Any = None, **keywords: Any) -> Any:
        model = self.__wrapped__
        if type(model).eval is CompositeModel.eval:
            sides = (_Model(side).eval(params, **keywords) for side in (model.left, model.right))
            return traceable(model.op)(*sides)
        if type(model).eval is not Model.eval:
            return model.eval(params, **keywords)
        return by_parts(model.func, **model.make_funcargs(params, keywords))


@functools.lru_cache(maxsize=256)
def _is_users(kind: type) -> bool:
    """Return whether a class is the user's own, and has no operators that `_Object` would hide."""
    if kind is types.SimpleNamespace:
        return True
    methods = (pair for base in kind.__mro__[:-1] for pair in vars(base).items())
    own = [(name, value) for name, value in methods if callable(value) and name.startswith("__")]
    return bool(kind.__flags__ & _MADE_IN_PYTHON) and all(
        inspect.isfunction(value)
        and name in _HARMLESS
        and (name not in _WRITTEN or is_users_file(value.__code__.co_filename))
        for name, value in own
    )


def _each(items: Any, depth: int = 1) -> Any:
    """Return a short list or dict with stand-ins for the functions in it."""
    values = (
        list(items.values() if type(items) is dict else items) if len(items) <= _MOST_ITEMS else []
    )
    new = [
        (_each(v, depth - 1) if depth else v) if type(v) in _CONTAINERS else rebound(v)
        for v in values
    ]
    if all(map(operator.is_, new, values)):
        return items
    return dict(zip(items, new, strict=True)) if type(items) is dict else type(items)(new)


class _Call:
    """Stands in for a function. Without tracers, it calls the original."""

    def __init__(self, function: Any, version: Callable[..., Any]) -> None:
        self.__wrapped__, self._version = function, version

    def __getattr__(self, name: str) -> Any:
        return getattr(self.__wrapped__, name)

    def __call__(self, *args: Any, **options: Any) -> Any:
        function = self.__wrapped__
        if tape_in(*args, *options.values()) is not None:
            return self._version(function, *args, **options)
        if id(function) in _NEW_ARRAYS:
            return new_array(function, *args, **options)
        return function(
            *(
                np.asarray(a) if type(a) in (Known, Dense) and _is_compiled(function) else a
                for a in args
            ),
            **options,
        )


_STAND_INS = _Object, _Model, _Call, _Module, Distribution, MultivariateNormal, Sparse


def rebound(value: Any) -> Any:
    """Return what a name stands for while its function is traced."""
    if isinstance(value, _NOT_CALLABLE) or type(value) in _STAND_INS:
        return value.view(Dense) if type(value) is np.ndarray and value.ndim == 2 else value
    if isinstance(value, types.ModuleType):
        return _module(value)
    if isinstance(value, Model):
        return _Model(value)
    if type(value) in _CONTAINERS:
        return _each(value)
    if (known := BY_IDENTITY.get(id(value)) or stand_in(value)) is not value:
        return known
    if type(value) is types.FunctionType:
        return _Call(value, FUNCTIONS.get(name_of(value), by_parts))
    if scipy.sparse.issparse(value):
        return Sparse(value)
    if value is scipy.stats.multivariate_normal:
        return MultivariateNormal()
    if hasattr(type(value), "__wrapper_address__"):  # numba_stats' handle on a function of SciPy
        return getattr(scipy.special, type(value).__name__, value)
    if not isinstance(value, type) and _is_users(cast(Any, type(value))):
        return _Object(value)
    if isinstance(value, type):
        if value is np.vectorize:
            return _vectorised
        if name_of(value) == "numba.prange":
            return loops.whole_range
        return _Call(value, FUNCTIONS[name_of(value)]) if name_of(value) in FUNCTIONS else value
    if not (callable(value) or is_distribution(value)):
        return value
    if is_distribution(value):
        return Distribution(value, traceable)
    if (version := FUNCTIONS.get(name_of(value))) is not None:
        return _Call(value, version)
    if (table := interpolator(value)) is not None:
        return _Call(value, lambda _, at: table(at))
    is_new_array = id(value) in _NEW_ARRAYS
    return (
        _Call(value, by_parts)
        if is_new_array or isinstance(value, _CALLS) or _is_compiled(value)
        else value
    )


def _is_compiled(function: Any) -> bool:
    if type(function) is types.FunctionType:
        return name_of(function).startswith("numba_stats.") and function.__name__[0] != "_"
    return name_of(type(function)).startswith("numba.")


@functools.lru_cache(maxsize=1024)
def global_names(code: types.CodeType) -> frozenset[str]:
    inner = (global_names(c) for c in code.co_consts if isinstance(c, types.CodeType))
    return frozenset((*code.co_names, "__name__", "__package__")).union(*inner)


def traceable(function: Any) -> Any:
    """Return `function` with stand-ins for what it calls."""
    if (known := stand_in(function)) is not function:
        return known
    if isinstance(function, types.FunctionType) and not _is_compiled(function):
        names = function.__globals__
        namespace = {n: rebound(names[n]) for n in global_names(function.__code__) if n in names}
        namespace["__builtins__"] = _IN_LOOPS if loops.takes_loops_whole() else _BUILT_INS
        cells = function.__closure__
        return with_globals(function, namespace, cells and tuple(map(_cell, cells)))
    if isinstance(function, types.MethodType):
        if is_distribution(function.__self__):
            return getattr(rebound(function.__self__), function.__name__)
        return types.MethodType(traceable(function.__func__), rebound(function.__self__))
    if isinstance(function, functools.partial):
        return functools.partial(traceable(function.func), *function.args, **function.keywords)
    if isinstance(function, np.vectorize):
        return functools.partial(_for_each, function.pyfunc)
    if _is_compiled(function):
        return functools.partial(_in_python, function)
    call = inspect.getattr_static(function, "__call__", None)
    return (
        types.MethodType(traceable(call), rebound(function))
        if inspect.isfunction(call)
        else function
    )


def _cell(cell: types.CellType) -> types.CellType:
    with contextlib.suppress(ValueError):  # it is empty
        if (new := rebound(cell.cell_contents)) is not cell.cell_contents:
            return types.CellType(new)
    return cell


def _for_each(function: Any, *args: Any, **options: Any) -> Any:
    if (tape := tape_in(args, options)) is None:
        return np.vectorize(function)(*args, **options)
    return loops.for_each_element(tape, traceable(function), *args, **options)


def _vectorised(function: Any, *args: Any, **options: Any) -> Any:
    """Stand in for `np.vectorize`. A function that the model defines may hold its parameters."""
    function = function.__wrapped__ if type(function) is _Call else function
    cells = getattr(function, "__closure__", None) or ()
    if (tape := tape_in(*(cell.cell_contents for cell in cells))) is not None:
        return functools.partial(loops.for_each_element, tape, function)
    return rebound(np.vectorize(function, *args, **options))


def _in_python(function: Any, *args: Any, **options: Any) -> Any:
    """Trace what Numba has compiled by its source."""
    if (tape := tape_in(args, options)) is None:
        return function(*args, **options)
    if hasattr(function, "py_func"):
        with loops.taking_loops_whole(tape):
            return traceable(function.py_func)(*args, **options)
    if hasattr(function, "ufunc") and inspect.isfunction(getattr(function, "__wrapped__", None)):
        return _for_each(function.__wrapped__, *args, **options)
    if not inspect.isfunction(function) or (version := of_numba_stats(function, traceable)) is None:
        raise tape.refuse("is compiled code")
    return version(*(inspect.signature(function).bind(*args, **options).args if options else args))


def by_parts(function: Any, /, *args: Any, **options: Any) -> Any:
    """Trace a call, or else record it as opaque in the parameters that it takes."""
    if (tape := tape_in(*args, *options.values())) is None:
        return traceable(function)(*args, **options)
    if tape.refusal is not None:  # which the caller caught, and went another way
        raise tape.refusal
    mark = tape.mark()
    result = _tried(tape, function, args, options)
    if (refusal := tape.refusal) and refusal.is_in_a_loop and not loops.takes_loops_whole():
        tape.rewind(mark)
        tape.refusal = None
        with contextlib.suppress(UntraceableError), loops.taking_loops_whole(tape):
            result = _tried(tape, function, args, options)
        refusal.is_in_a_loop = False  # so that its callers do not try the same
        refusal = tape.refusal and refusal
    if refusal is None:
        return result
    tape.rewind(mark)
    tape.refusal = refusal
    args = tuple(a.__wrapped__ if type(a) in (_Object, _Model, _Call, Sparse) else a for a in args)
    return opaque_call(tape, refusal, function, args, options)


def _tried(tape: Tape, function: Any, args: Any, options: Any) -> Any:
    try:
        if type(result := traceable(function)(*args, **options)) is list:
            tape.count_elements(len(result))
        return result
    except Exception as error:
        tape.refusal = tape.refusal or explained(error)
