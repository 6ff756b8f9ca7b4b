"""Read an lmfit Model once, so that calling it later touches no Parameters."""

import functools
import inspect
import itertools
import types
from collections.abc import Callable, Collection, Mapping
from typing import Any, NoReturn

import lmfit
import numpy as np
from asteval.astutils import Procedure
from iminuit.util import describe
from lmfit import Model
from lmfit.model import CompositeModel
from lmfit.models import ExpressionModel

from poissonfit.adapters.calls import Call
from poissonfit.adapters.marks import CUMULATIVE, SHAPE_ONLY, has_mark, unmarked
from poissonfit.adapters.parameter_writer import cloner
from poissonfit.common import InputError
from poissonfit.models.peaks import crystal_ball, detector_peak
from poissonfit.prediction.expressions import evaluate, parse
from poissonfit.tracing.rebinding import by_parts, rebound, traceable
from poissonfit.tracing.stand_ins import stand_in
from poissonfit.tracing.tracer import Known

_LIBRARY = "lmfit/lineshapes.py", "lmfit/models.py"
_LISTS = list, tuple
_MARKS = CUMULATIVE, SHAPE_ONLY, "_parameters", "__signature__"
_OF_WRAPPER = {CUMULATIVE, SHAPE_ONLY, "__wrapped__"}
_OUR_SHAPES = id(crystal_ball), id(detector_peak)

Evaluator = Callable[[Mapping[str, Any], Mapping[str, Any], bool], Any]


class PairError(InputError):
    """A function returned (integral, density) where that was not expected."""


def as_model(function: Any, valued: Collection[str], arrays: Collection[str], axes: int) -> Model:
    """Wrap a plain function. `valued` names have start values, and `arrays` were given arrays."""
    if isinstance(function, Model):
        return function
    if (source := plain_source(function)) is None:
        return _wrapped(function, valued, arrays, axes)
    # Reading a signature takes a twentieth of a small fit.
    signature = source.__code__, *(source.__defaults__ or ())
    model = _copier(frozenset(valued), frozenset(arrays), axes, *signature)()
    model.func, model._name = function, function.__name__
    return model


def plain_source(function: Any) -> types.FunctionType | None:
    """Return the Python function, if its signature has only names, numbers and classes."""
    if (inner := unmarked(function)) is not function and vars(function).keys() <= _OF_WRAPPER:
        function = inner
    if type(function).__name__ == "CPUDispatcher" and not vars(function).keys() & _MARKS:
        function = function.py_func
    if type(function) is not types.FunctionType or vars(function) or function.__kwdefaults__:
        return None
    for default in function.__defaults__ or ():
        if type(default) not in (float, int):
            return None
    for annotation in function.__annotations__.values():
        if type(annotation) is not type:
            return None
    return function


@functools.lru_cache(maxsize=256, typed=True)
def _copier(
    valued: frozenset[str],
    arrays: frozenset[str],
    axes: int,
    code: types.CodeType,
    *defaults: float,
) -> Callable[[], Model]:
    cells = tuple(types.CellType() for _ in code.co_freevars)
    function = types.FunctionType(code, {}, None, defaults, cells)
    return cloner(_wrapped(function, valued, arrays, axes))


def _wrapped(function: Any, valued: Collection[str], arrays: Collection[str], axes: int) -> Model:
    if not callable(function) or inspect.isclass(function):
        raise InputError(
            f"model: got {function!r}. Pass a function f(x, a, b), or an lmfit Model such as "
            "GaussianModel()."
        )
    original, partials = function, _partials(function)
    bound = {name for partial in partials for name in partial.keywords} - set(valued)
    if not hasattr(function, "__name__"):
        function = _named(function)
    arguments = list(inspect.signature(function).parameters.values())
    independent = [a.name for a in arguments if a.name in arrays]
    for position, argument in enumerate(a for a in arguments if a.name not in bound):
        open_axes = axes - len(set(independent) - set(arrays))
        if position and (open_axes <= 0 or argument.default is not argument.empty):
            break
        if argument.name in valued and argument.name != "x":
            break
        if argument.name not in independent:
            independent.append(argument.name)
    try:
        model = Model(function, independent_vars=independent)
        if bound.intersection(names := model.param_names):
            free = [name for name in names if name not in bound]
            model = Model(function, independent_vars=independent, param_names=free)
    except ValueError as error:
        raise InputError(
            f"model: {error}. Write it as f(x, a, b), with named arguments."
        ) from error
    for mark in (CUMULATIVE, SHAPE_ONLY):
        if partials and has_mark(original, mark):
            setattr(model, mark, True)
    has_limits = hasattr(function, "_parameters") or any(
        a.annotation is not a.empty for a in arguments
    )
    for name, limits in describe(function, annotations=True).items() if has_limits else ():
        if limits is not None and name in model.param_names:
            model.set_param_hint(name, min=limits[0], max=limits[1])
    return model


def _partials(function: Any) -> list[functools.partial[Any]]:
    """Return the partials around a function. A signature shows what they bind as mere defaults."""
    inner = inspect.unwrap(function, stop=lambda f: isinstance(f, functools.partial))
    return [inner, *_partials(inner.func)] if isinstance(inner, functools.partial) else []


def _named(function: Any) -> Any:
    def model(*args: Any, **options: Any) -> Any:
        return function(*args, **options)

    vars(model)["__signature__"] = inspect.signature(function)
    return model


class _Variable:
    def __init__(self, name: str) -> None:
        self.name = name


class _Slot(_Variable):
    """Stands in for a Parameter, to see which argument lmfit passes it to."""

    @property
    def value(self) -> "_Slot":
        return self


class LmfitFunction:
    """An lmfit Model as a function of parameter values and independent variables.

    One that is not `is_readable` may do anything with any parameter, and only lmfit can call it.
    One that `is_direct` calls the same functions as lmfit would, with the arguments that it chose.
    Its `sources` are all that its values come from, beside its arguments.
    """

    def __init__(
        self, model: Model, parameters: Collection[str], variables: Collection[str]
    ) -> None:
        self.model = model
        self._arguments = list(parameters), list(variables)
        self._places = dict(zip(parameters, itertools.count()))
        self._used: dict[str, None] = {}
        self.is_built_in = self.is_readable = self.is_direct = True
        self.sources: list[Any] = []
        self._evaluate = self._read(model)
        self.parameter_names = list(self._used)
        marks = {has_mark(leaf, CUMULATIVE) for leaf in model.components}
        if len(marks) > 1:
            raise InputError(
                "model: it mixes cumulative components with densities. Write all of them one way."
            )
        self.is_cumulative = marks.pop()

    def __call__(
        self, values: Mapping[str, Any], variables: Mapping[str, Any], tracing: bool
    ) -> Any:
        return self._evaluate(values, variables, tracing)

    def __reduce__(self) -> tuple[Any, ...]:
        return LmfitFunction, (self.model, *self._arguments)

    def _read(self, model: Model) -> Evaluator:
        if not is_original(model, "_residual"):
            raise InputError(
                f"model: {type(model).__name__} overrides _residual, which cost= would silently "
                "replace. Remove the override."
            )
        if isinstance(model, CompositeModel) and is_plain_composite(model):
            if has_mark(model.left, SHAPE_ONLY) or has_mark(model.right, SHAPE_ONLY):
                raise InputError(
                    "model: pf.shape_only is for a whole model, not a component. Apply it last."
                )
            left, right, op = self._read(model.left), self._read(model.right), model.op
            self.sources.append(op)
            self.is_built_in &= op in CompositeModel._known_ops
            if op in CompositeModel._known_ops:
                return lambda *arguments: op(left(*arguments), right(*arguments))
            return lambda *a: (traceable(op) if a[2] else op)(left(*a), right(*a))
        if not is_plain_leaf(model):
            self.is_readable = self.is_built_in = self.is_direct = False
            self._used.update(dict.fromkeys(self._arguments[0]))
            self.sources.append(model)
            return _unreadable
        return self._expression(model) if isinstance(model, ExpressionModel) else self._leaf(model)

    def _leaf(self, model: Model) -> Evaluator:
        parameters, variables = self._arguments
        # lmfit would look at every parameter, for each component.
        if model is not self.model and not model._func_haskeywords:
            own = (prefix + name for name in model._func_allargs for prefix in ("", model.prefix))
            parameters = sorted(
                self._places.keys() & {*own, *variables}, key=self._places.__getitem__
            )
        template = model.make_funcargs(
            {name: _Slot(name) for name in parameters},
            {name: _Variable(name) for name in variables},
        )
        slots, inputs, options = [], [], {}
        for key, given in template.items():
            if type(given) is _Slot:
                slots.append((key, given.name))
                self._used[given.name] = None
            elif type(given) is _Variable:
                inputs.append((key, given.name))
            else:
                options[key] = given
        function = unmarked(model.func)
        self.sources += repr((slots, inputs)), options or None, function
        plain = stand_in(function)
        traced = (
            function.traced if isinstance(function, Call) else functools.partial(by_parts, function)
        )
        self.is_built_in &= is_lmfits(function) or id(function) in _OUR_SHAPES

        def leaf(values: Mapping[str, Any], given: Mapping[str, Any], tracing: bool) -> Any:
            arguments = template.copy()
            for key, name in slots:
                arguments[key] = values[name]
            for key, name in inputs:
                if type(value := given[name]) is not np.ndarray:
                    arguments[key] = own_copy(value)
                else:
                    arguments[key] = value.copy().view(Known) if tracing else value.copy()
            result = traced(**arguments) if tracing else plain(**arguments)
            if isinstance(result, _LISTS):
                if len(result) == 2 and np.size(result[0]) == 1 < np.size(result[1]):
                    raise PairError(
                        "model: it returned (integral, density). That needs a plain function, and "
                        "pf.Events or bin edges. Otherwise, return the expected counts alone."
                    )
                return rebound(np.asarray)(result) if tracing else np.asarray(result)
            return result

        return leaf

    def _expression(self, model: ExpressionModel) -> Evaluator:
        names, self.is_built_in, self.is_direct = parse(model.expr)[1], False, False
        self._used.update(dict.fromkeys(name for name in self._arguments[0] if name in names))
        symbols = model.asteval.symtable
        self.sources += model.expr, {n: symbols.get(n) for n in sorted(names - self._used.keys())}

        def expression(values: Mapping[str, Any], given: Mapping[str, Any], tracing: bool) -> Any:
            inputs = {name: own_copy(value) for name, value in given.items()}
            return evaluate(model.expr, {**values, **inputs}, model.asteval.symtable)

        return expression


def _unreadable(*arguments: Any) -> NoReturn:
    raise NotImplementedError("only lmfit can call this model")


def is_original(model: Model, name: str) -> bool:
    """Return whether a method is lmfit's own: not replaced in a subclass, an instance or lmfit."""
    method = getattr(model, name)
    is_bound = getattr(method, "__self__", None) is model
    return is_bound and getattr(method, "__globals__", None) is vars(lmfit.model)


def is_plain_composite(model: Model) -> bool:
    return is_original(model, "eval") and model.eval.__func__ is CompositeModel.eval


def is_plain_leaf(model: Model) -> bool:
    """Return whether evaluating a component is one call of its function, or its expression."""
    if not (is_original(model, "eval") and is_original(model, "make_funcargs")):
        return False
    if not isinstance(model, ExpressionModel):
        return True
    # A function of the init_script can read any parameter from the interpreter.
    symbols = (model.asteval.symtable.get(name) for name in parse(model.expr)[1])
    return is_lmfits(model.func) and not any(isinstance(s, Procedure) for s in symbols)


def is_lmfits(function: Any) -> bool:
    """Go by where it was written: a wrapper may carry another's name, and a pickle copies it."""
    code = getattr(function, "__code__", None)
    return code is not None and code.co_filename.replace("\\", "/").endswith(_LIBRARY)


def own_copy(value: Any) -> Any:
    """Some functions, lmfit's lognormal among them, write to their x."""
    return value.copy() if isinstance(value, np.ndarray) else value
