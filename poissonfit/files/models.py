"""Models as JSON, and back without running code from the file."""

import inspect
import math
import numbers
import operator
from collections.abc import Callable, Mapping
from typing import Any

import lmfit
import numpy as np
from lmfit import Model, lineshapes
from lmfit.model import CompositeModel

from poissonfit import models
from poissonfit.adapters.calls import CONVENTION, Call
from poissonfit.adapters.count_costs import function_in
from poissonfit.adapters.marks import CUMULATIVE, SHAPE_ONLY, cumulative, has_mark, marked, unmarked
from poissonfit.adapters.model_facts import define_symbols, own_name, takes, unprefixed_names
from poissonfit.common import InputError
from poissonfit.files.fields import require
from poissonfit.files.layout import fields
from poissonfit.files.values import Decoder, encode, encode_symbols
from poissonfit.prediction.expressions import parse
from poissonfit.problem.problem import Problem

_OPERATORS = {
    op.__name__: op for op in (operator.add, operator.sub, operator.mul, operator.truediv)
}
_SHAPES = {name: getattr(lineshapes, name) for name in lineshapes.functions}
_CLASSES = {
    name: kind
    for name, kind in (vars(lmfit.models) | vars(models)).items()
    if inspect.isclass(kind) and issubclass(kind, Model) and kind is not Model
}
# The arguments of each built-in class that needs some, from a model of that class.
_ARGUMENTS: dict[type[Model], Callable[[Any], dict[str, Any]]] = {
    lmfit.models.PolynomialModel: lambda model: {"degree": model.poly_degree},
    lmfit.models.SplineModel: lambda model: {"xknots": model.xknots},
    models.LineComplexModel: lambda model: (
        fields(model, ("energies", "widths", "areas")) | _ARGUMENTS[models.MnKalphaModel](model)
    ),
    models.MnKalphaModel: lambda model: {"tail": "tail_length" in unprefixed_names(model)},
    models.TemplateModel: lambda model: fields(model, ("template", "finite_statistics")),
}


def encode_model(model: Model) -> dict[str, Any]:
    """Describe a model: ours and lmfit's by name, and a user's by its function's name."""
    kind = type(model)
    entry: dict[str, Any] = {
        "hints": None if _inherits_hints(model) else encode(model.param_hints, "hints"),
        "nan_policy": model.nan_policy,
    }
    if has_mark(model, SHAPE_ONLY):
        entry["shape_only"] = True
    if kind is CompositeModel:
        known = model.op in _OPERATORS.values()
        op = model.op.__name__ if known else encode(model.op, getattr(model.op, "__name__", "op"))
        return entry | {
            "left": encode_model(model.left),
            "right": encode_model(model.right),
            "op": op,
        }
    entry |= {
        "name": own_name(model),
        "prefix": model.prefix,
        "independent_vars": [str(name) for name in model.independent_vars],
        "options": encode(model.opts, "options"),
        "cumulative": has_mark(model, CUMULATIVE),
    }
    if kind is lmfit.models.ExpressionModel:
        outside = parse(model.expr)[1] - {*model.param_names, *model.independent_vars, *_SHAPES}
        symbols = encode_symbols({name: model.asteval.symtable[name] for name in outside})
        return entry | {"expression": model.expr, "symbols": symbols}
    if _CLASSES.get(kind.__name__) is kind:
        arguments = _ARGUMENTS[kind](model) if kind in _ARGUMENTS else {}
        return entry | {"class": kind.__name__, "arguments": encode(arguments, "arguments")}
    name = model.func.__name__
    if isinstance(call := model.func, Call):
        return entry | {
            "call": encode(fields(call, CONVENTION), name),
            "own": encode(call.function, name),
        }
    entry |= {"function": name, "param_names": unprefixed_names(model)}
    return (
        entry
        if kind is Model and _SHAPES.get(name) is model.func
        else entry | {"own": encode(model, name)}
    )


def _inherits_hints(model: Model) -> bool:
    """Repeating them in every inner sum would take the square of the number of components."""
    return type(model) is CompositeModel and model.param_hints == {
        side.prefix + name: hint
        for side in (model.left, model.right)
        for name, hint in side.param_hints.items()
    }


def decode_model(entry: Mapping[str, Any], decoder: Decoder) -> Model:
    if "op" in entry:
        op = _OPERATORS[entry["op"]] if isinstance(entry["op"], str) else decoder.value(entry["op"])
        model = CompositeModel(
            decode_model(entry["left"], decoder), decode_model(entry["right"], decoder), op
        )
    else:
        model = _leaf(entry, decoder)
        if entry["cumulative"] and not has_mark(model, CUMULATIVE):
            model = cumulative(model)
    if entry.get("shape_only") and not has_mark(model, SHAPE_ONLY):
        model = marked(model, SHAPE_ONLY)
    if any(model is given for given in decoder.funcdefs.values()):
        return model
    if "op" not in entry:
        model.name = entry["name"]
    model.nan_policy = entry["nan_policy"]
    if entry["hints"] is not None:
        model.param_hints = decoder.value(entry["hints"])
    return model


def check_model(problem: Problem, decoder: Decoder) -> None:
    """Check every expression that the model, or a part of it, may be made to evaluate."""
    model, table = problem.model, problem.table
    parts = [model]
    seen: set[tuple[str, Any]] = set()
    known = {*table.settings, *problem.own_names(), *model.param_names}
    rules = {name: setting.expr for name, setting in table.settings.items()}
    rules |= {own: rules[name] for own, name in problem.own_names().items() if own != name}
    for part in parts:
        if any(part is given for given in decoder.funcdefs.values()):
            continue
        if isinstance(part, CompositeModel):
            parts += [part.left, part.right]
        elif isinstance(part, lmfit.models.ExpressionModel):
            symtable = part.asteval.symtable
            own = {name: symtable[name] for name in part.asteval.user_defined_symbols()}
            own = {name: value for name, value in own.items() if name not in _SHAPES}
            coordinates = dict.fromkeys(problem.axis_names, np.zeros(1))
            values = table.symbols | own | coordinates | problem.variables
            decoder.check(rules | {"": part.expr}, values, known)
        elif type(part) in _CLASSES.values() or part.func in _SHAPES.values():
            for name, value in (part.opts | problem.variables).items():
                # Text and lists could be multiplied to any length.
                is_used = takes(part, name) and name != "form" and value is not None
                require(not is_used or _is_numeric(value), name)
        hints = {part.prefix + name: hint.get("expr") for name, hint in part.param_hints.items()}
        if not seen.issuperset(hints.items()) or part is model:
            seen.update(hints.items())
            decoder.check(hints, table.symbols, known | hints.keys())


def _is_numeric(value: Any) -> bool:
    is_array = isinstance(value, np.ndarray) and value.dtype.kind in "biufc"
    return is_array or isinstance(value, numbers.Number)


def _leaf(entry: Mapping[str, Any], decoder: Decoder) -> Model:
    variables = list(entry["independent_vars"])
    if "expression" in entry:
        symbols = {name: decoder.value(item) for name, item in entry["symbols"].items()}
        model = lmfit.models.ExpressionModel(entry["expression"], independent_vars=variables)
        define_symbols(model, symbols)
        return model
    if "call" in entry:
        return _call(entry, decoder).model(entry["prefix"])
    options = decoder.arguments(entry["options"]) | {
        "prefix": entry["prefix"],
        "independent_vars": variables,
    }
    if "class" in entry:
        if entry["class"] == "ExpressionModel":
            raise ValueError("an expression is stored as a class")
        if entry["class"] not in _CLASSES:
            raise InputError(
                f"path: the saved fit uses {entry['class']}, which is not installed. Upgrade lmfit."
            )
        return _CLASSES[entry["class"]](**decoder.value(entry["arguments"]), **options)
    if entry["prefix"] and entry["prefix"] in decoder.funcdefs:  # tells two lambdas apart
        own = decoder.funcdefs[entry["prefix"]]
    else:
        own = decoder.value(entry["own"]) if "own" in entry else _SHAPES[entry["function"]]
    if isinstance(own, Model):
        return own
    model = Model(own, **options)
    if set(unprefixed_names(model)) != set(entry["param_names"]):
        model = Model(own, param_names=list(entry["param_names"]), **options)
    return model


def _call(entry: Mapping[str, Any], decoder: Decoder) -> Call:
    """The function is supplied by its name or prefix, or inside the iminuit cost that had it."""
    convention, given = decoder.value(entry["call"]), decoder.funcdefs
    kind, number = convention["origin"] or (None, 0)
    decoder.declared([math.prod(map(len, convention["edges"] or ()))])
    if kind in given:
        return Call(function_in(given[kind], number), **convention)
    function = given[entry["prefix"]] if entry["prefix"] in given else decoder.value(entry["own"])
    return Call(unmarked(function), **convention)
