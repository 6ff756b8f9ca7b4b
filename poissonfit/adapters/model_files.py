"""Models, expressions and values as JSON, and back without running code from the file."""

import ast
import base64
import inspect
import operator
import warnings
from collections.abc import Collection, Mapping
from typing import Any

import dill
import lmfit
import numpy as np
import scipy.sparse
from lmfit import Model, lineshapes
from lmfit.model import CompositeModel

from poissonfit import models
from poissonfit.adapters.model_reader import cumulative, is_cumulative
from poissonfit.adapters.parameter_reader import standard_symbols
from poissonfit.common import FitWarning, InputError
from poissonfit.data.efficiency import Efficiency
from poissonfit.data.events import Events
from poissonfit.data.histogram import Histogram
from poissonfit.data.on_off import OnOff
from poissonfit.data.response import Convolution
from poissonfit.prediction.parameters import parse

_OPERATORS = {
    op.__name__: op for op in (operator.add, operator.sub, operator.mul, operator.truediv)
}
_SHAPES = {name: getattr(lineshapes, name) for name in lineshapes.functions}
_CLASSES = {
    name: kind
    for name, kind in (vars(lmfit.models) | vars(models)).items()
    if inspect.isclass(kind) and issubclass(kind, Model) and kind is not Model
}
_OBJECTS = {kind.__name__: kind for kind in (Histogram, Efficiency, OnOff, Events, Convolution)}
# Arguments of a constructor, and the attributes that hold them.
_CONSTRUCTOR = {"degree": "poly_degree", "xknots": "xknots"}

_ARITHMETIC = (
    ast.Expression,
    ast.BinOp,
    ast.UnaryOp,
    ast.BoolOp,
    ast.Compare,
    ast.IfExp,
    ast.Call,
    ast.keyword,
    ast.Name,
    ast.Load,
    ast.Constant,
    ast.Add,
    ast.Sub,
    ast.Mult,
    ast.Div,
    ast.FloorDiv,
    ast.Mod,
    ast.Pow,
    ast.BitAnd,
    ast.BitOr,
    ast.unaryop,
    ast.boolop,
    ast.cmpop,
)
_HARMLESS = {"min", "max", "abs", "real", "imag", "where", "clip", "float", "sinc"}


def encode(value: Any, name: str) -> Any:
    """Return plain data as JSON. Anything else is stored as code, to be supplied as `name`."""
    if value is None or isinstance(value, str | bool | int | float):
        return value
    if isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "biuf":
        if isinstance(value, np.generic):
            return value.item()
        return {"array": value.ravel().tolist(), "shape": value.shape, "dtype": value.dtype.name}
    if isinstance(value, list | tuple):
        return {
            "tuple" if isinstance(value, tuple) else "list": [encode(item, name) for item in value]
        }
    if isinstance(value, dict) and all(isinstance(key, str) for key in value):
        return {"dict": {key: encode(item, key) for key, item in value.items()}}
    if type(value) in _OBJECTS.values():
        return {"object": type(value).__name__, "arguments": encode(value._arguments(), name)}
    if scipy.sparse.issparse(value):
        entries = value.tocoo()
        return {
            "sparse": encode([entries.data, entries.row, entries.col], name),
            "shape": value.shape,
        }
    try:
        payload = base64.b64encode(dill.dumps(value, recurse=True)).decode()
    except Exception:  # it can still be supplied by name
        payload = None
    return {"code": name, "dill": payload}


def encode_model(model: Model) -> dict[str, Any]:
    """Describe a model: ours and lmfit's by name, and a user's by its function's name."""
    kind = type(model)
    entry: dict[str, Any] = {
        "hints": encode(model.param_hints, "hints"),
        "nan_policy": model.nan_policy,
    }
    if kind is CompositeModel:
        known = model.op in _OPERATORS.values()
        op = model.op.__name__ if known else encode(model.op, getattr(model.op, "__name__", "op"))
        return entry | {
            "left": encode_model(model.left),
            "right": encode_model(model.right),
            "op": op,
        }
    entry |= {
        "name": model._name,
        "prefix": model.prefix,
        "independent_vars": [str(name) for name in model.independent_vars],
        "options": encode(model.opts, "options"),
        "cumulative": is_cumulative(model),
    }
    if kind is lmfit.models.ExpressionModel:
        outside = parse(model.expr)[1] - {*model.param_names, *model.independent_vars, *_SHAPES}
        symbols = encode_symbols({name: model.asteval.symtable[name] for name in outside})
        return entry | {"expression": model.expr, "symbols": symbols}
    if _CLASSES.get(kind.__name__) is kind:
        arguments = {
            key: getattr(model, held) for key, held in _CONSTRUCTOR.items() if hasattr(model, held)
        }
        arguments = getattr(model, "_constructor", arguments)
        return entry | {"class": kind.__name__, "arguments": encode(arguments, "arguments")}
    name = model.func.__name__
    entry |= {"function": name, "param_names": list(model._param_root_names or [])}
    return (
        entry
        if kind is Model and _SHAPES.get(name) is model.func
        else entry | {"own": encode(model, name)}
    )


def encode_symbols(symbols: Mapping[str, Any]) -> dict[str, Any]:
    """Describe the names in expressions that are not lmfit's own."""
    standard = standard_symbols()
    return {name: encode(v, name) for name, v in symbols.items() if v is not standard.get(name)}


class Decoder:
    """Restores what `encode` and `encode_model` wrote, with code only from the user."""

    def __init__(self, funcdefs: Mapping[str, Any] | None, trusted: bool) -> None:
        self._funcdefs, self._trusted = dict(funcdefs or {}), trusted

    def value(self, entry: Any) -> Any:
        if not isinstance(entry, dict):
            return entry
        if "array" in entry:
            if np.dtype(entry["dtype"]).kind not in "biuf":
                raise ValueError(f"an array has type {entry['dtype']}")
            return np.array(entry["array"], dtype=entry["dtype"]).reshape(entry["shape"])
        if "object" in entry:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", FitWarning)  # they were given when it was fitted
                return _OBJECTS[entry["object"]](**self.value(entry["arguments"]))
        if "sparse" in entry:
            numbers, rows, columns = self.value(entry["sparse"])
            return scipy.sparse.coo_array((numbers, (rows, columns)), shape=tuple(entry["shape"]))
        if "dict" in entry:
            return {key: self.value(item) for key, item in entry["dict"].items()}
        if "code" not in entry:
            return (
                [*map(self.value, entry["list"])]
                if "list" in entry
                else (*map(self.value, entry["tuple"]),)
            )
        name = entry["code"]
        if name in self._funcdefs:
            return self._funcdefs[name]
        if self._trusted and entry["dill"] is not None:
            return dill.loads(base64.b64decode(entry["dill"]))
        raise InputError(
            f"funcdefs: the saved fit uses {name!r}, which is not built in. Pass "
            f"funcdefs={{{name!r}: ...}}, or trusted=True to run the code stored in the file."
        )

    def model(self, entry: Mapping[str, Any]) -> Model:
        if "op" in entry:
            op = (
                _OPERATORS[entry["op"]] if isinstance(entry["op"], str) else self.value(entry["op"])
            )
            model = CompositeModel(self.model(entry["left"]), self.model(entry["right"]), op)
        else:
            model = self._leaf(entry)
            if entry["cumulative"] and not is_cumulative(model):
                model = cumulative(model)
            if any(model is given for given in self._funcdefs.values()):
                return model
            model.name = entry["name"]
        model.nan_policy, model.param_hints = entry["nan_policy"], self.value(entry["hints"])
        for hint in model.param_hints.values():
            if hint.get("expr"):
                self.check_expression(hint["expr"], ())
        return model

    def _leaf(self, entry: Mapping[str, Any]) -> Model:
        variables = list(entry["independent_vars"])
        if "expression" in entry:
            symbols = {name: self.value(item) for name, item in entry["symbols"].items()}
            self.check_expression(entry["expression"], [*symbols, *variables])
            model = lmfit.models.ExpressionModel(entry["expression"], independent_vars=variables)
            model.asteval.symtable.update(symbols)
            model._param_names = [name for name in model._param_names if name not in symbols]
            return model
        options = self.value(entry["options"]) | {
            "prefix": entry["prefix"],
            "independent_vars": variables,
        }
        if "class" in entry:
            if entry["class"] == "ExpressionModel":
                raise ValueError("an expression is stored as a class")
            if entry["class"] not in _CLASSES:
                raise InputError(
                    f"path: the saved fit uses {entry['class']}, which is not installed. "
                    "Upgrade lmfit."
                )
            return _CLASSES[entry["class"]](**self.value(entry["arguments"]), **options)
        if entry["prefix"] and entry["prefix"] in self._funcdefs:  # tells two lambdas apart
            own = self._funcdefs[entry["prefix"]]
        else:
            own = self.value(entry["own"]) if "own" in entry else _SHAPES[entry["function"]]
        if isinstance(own, Model):
            return own
        model = Model(own, **options)
        if set(model._param_root_names) != set(entry["param_names"]):
            model = Model(own, param_names=list(entry["param_names"]), **options)
        return model

    def check_expression(self, expression: str, supplied: Collection[str]) -> None:
        """Refuse an expression that is more than arithmetic and mathematical functions."""
        if self._trusted:
            return
        for node in ast.walk(ast.parse(expression.strip(), mode="eval")):
            if not _is_harmless(node, supplied):
                raise InputError(
                    f"path: the saved expression {expression!r} is more than plain arithmetic. "
                    "Pass trusted=True if you trust the file."
                )


def _is_harmless(node: ast.AST, supplied: Collection[str]) -> bool:
    if isinstance(node, ast.Constant):
        return isinstance(node.value, int | float | complex)
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Pow):
        # A tower of integer powers would never finish.
        powers = sum(isinstance(inner, ast.Pow) for inner in ast.walk(node))
        constants = [
            inner.value for inner in ast.walk(node.right) if isinstance(inner, ast.Constant)
        ]
        has_name = any(isinstance(inner, ast.Name) for inner in ast.walk(node))
        return has_name or (
            powers == 1 and all(isinstance(c, int | float) and c < 1000 for c in constants)
        )
    if isinstance(node, ast.Call):
        if not isinstance(node.func, ast.Name):
            return False
        name = node.func.id
        is_known = name in supplied or name in _SHAPES or name in _HARMLESS
        return is_known or isinstance(standard_symbols().get(name), np.ufunc)
    return isinstance(node, _ARITHMETIC)
