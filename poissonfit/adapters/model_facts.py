"""What lmfit knows about a Model, much of it under private names."""

import inspect
import operator
from collections.abc import Iterable, Mapping
from typing import Any

from iminuit.util import describe
from lmfit import Model, Parameters
from lmfit.model import CompositeModel
from lmfit.models import ExpressionModel


def addends(model: Model) -> list[Model]:
    """Return the models of which this one is the sum. A product among them stays whole."""
    found, rest = [], [model]
    while rest:
        own = rest.pop()
        if isinstance(own, CompositeModel) and own.op is operator.add:
            rest += own.right, own.left
        else:
            found.append(own)
    return found


def is_sum(model: Model) -> bool:
    """Return whether a model is the plain sum of its components."""
    return not any(isinstance(addend, CompositeModel) for addend in addends(model))


def required_variables(model: Model) -> list[str]:
    """Return the independent variables that have no default, in the order of the signature."""
    names: dict[str, None] = {}
    for leaf in model.components:
        for name in leaf.independent_vars:
            if name not in leaf.opts and not _is_option(leaf, name):
                names[str(name)] = None
    return list(names)


def _is_option(leaf: Model, name: str) -> bool:
    """lmfit lists arguments such as ``form='linear'`` among the independent variables."""
    default = getattr(leaf, "independent_vars_defvals", {}).get(name, inspect.Parameter.empty)
    return default is not inspect.Parameter.empty


def unknown_keywords(model: Model, names: Iterable[str]) -> list[str]:
    """Return the keywords that no component of the model takes."""
    unknown = list(names)
    for leaf in model.components:
        if leaf._func_haskeywords and not hasattr(leaf, "expr"):
            return []
        unknown = [name for name in unknown if leaf._strip_prefix(name) not in leaf._func_allargs]
    return unknown


def takes(model: Model, name: str) -> bool:
    return not unknown_keywords(model, [name])


def own_name(leaf: Model) -> str:
    """Return the name that a component was given, or else its function's."""
    return str(leaf._name)


def component_name(leaf: Model) -> str:
    """Return a component's key in ``eval_components``."""
    return str(leaf.prefix or leaf._name)


def long_name(model: Model) -> str:
    return str(model._reprstring(long=True))


def unprefixed_names(leaf: Model) -> list[str]:
    """Return the parameters of a component's function."""
    return list(leaf._param_root_names or [])


def arguments_at(model: Model, params: Parameters) -> dict[str, Any]:
    """Return the arguments of every component, as in a result's ``best_values``."""
    return dict(model._make_all_args(params))


def define_symbols(model: ExpressionModel, symbols: Mapping[str, Any]) -> None:
    """Give names in an expression their values, so that they are no longer parameters."""
    model.asteval.symtable.update(symbols)
    model._param_names = [name for name in model._param_names if name not in symbols]


def voigt_widths(model: Model) -> list[tuple[str, str]]:
    """Return the names of sigma and gamma of each of lmfit's Voigt components."""
    shapes = ("voigt", "skewed_voigt")
    return [
        (f"{leaf.prefix}sigma", f"{leaf.prefix}gamma")
        for leaf in model.components
        if getattr(leaf.func, "__name__", "") in shapes
    ]


def described(function: Any) -> dict[str, tuple[float, float] | None]:
    """Return the arguments that iminuit sees, with their limits."""
    return dict(describe(function, annotations=True))


def is_from_a_library(leaf: Model) -> bool:
    """Return whether a component's defaults are lmfit's or ours, rather than the user's choice."""
    file = getattr(getattr(leaf.func, "__code__", None), "co_filename", "").replace("\\", "/")
    return file.endswith(("lmfit/lineshapes.py", "lmfit/models.py")) or "poissonfit/models/" in file
