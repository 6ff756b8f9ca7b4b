"""Every function that can be traced, under NumPy's or SciPy's name for it. Each is one entry."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from scipy import special

if TYPE_CHECKING:
    from poissonfit.tracing.graph import Node


class Operation(NamedTuple):
    """A function with its derivatives, for both back ends."""

    # A function, or source with {} for each argument.
    numpy: Callable[..., Any] | str
    # From its value y and its arguments, the derivative by each argument. None for a truth value.
    partials: Callable[..., list[Node | float]] | None
    # A function on the kernel's vectors, or the name of one in compiled/functions.py or else in the
    # C library. With None, a model that needs it runs on NumPy.
    kernel: Callable[..., Any] | str | None
    is_kinked: bool = False
    # Source that is quicker on single numbers. It must pass NaN on, as NumPy does.
    on_numbers: str | None = None


class Rewrite(NamedTuple):
    """A function that is written in terms of others."""

    written: Callable[..., Node]


def _nonzero(a: Node) -> Node:
    """Return a, with 1 in place of 0: for a factor that is multiplied by zero there."""
    return a + a.call("equal", 0.0)


def _bell(a: Node, width: float) -> Node:
    return (a * a * (-1 / width)).call("exp") * (1 / math.sqrt(math.pi * width))


def _power_partials(y: Node, a: Node, b: Node) -> list[Node | float]:
    if b.op == "literal" and b.detail > 1:
        return [b * a.call("power", b.detail - 1), 0.0]
    # Dividing by a breaks down at a = 0, where a power above 1 has no slope.
    flat = a + a.call("equal", 0.0) * b.call("not_equal", 1.0)
    return [b * y / flat, y * _nonzero(a).call("log")]


def _comparison(sign: str) -> Operation:
    return Operation(f"{{}} {sign} {{}}", None, lambda a, b: a.compare(sign, b), is_kinked=True)


def _extreme(function: np.ufunc, sign: str, partials: Callable[..., Any]) -> Operation:
    return Operation(
        function,
        partials,
        lambda a, b: (a.compare(sign, b) | a.compare("!=", a)).choose(a, b),
        is_kinked=True,
        on_numbers=f"{{0}} if ({{0}} {sign} {{1}}) | ({{0}} != {{0}}) else {{1}}",
    )


OPERATIONS: dict[str, Operation | Rewrite] = {
    "add": Operation("{} + {}", lambda y, a, b: [1.0, 1.0], operator.add),
    "multiply": Operation("{} * {}", lambda y, a, b: [b, a], operator.mul),
    "reciprocal": Operation("1.0 / {}", lambda y, a: [-y * y], lambda a: 1.0 / a),
    "power": Operation("{} ** {}", _power_partials, "pow"),
    "sqrt": Operation(np.sqrt, lambda y, a: [0.5 / y], lambda a: a.intrinsic("sqrt")),
    "exp": Operation(np.exp, lambda y, a: [y], "exp"),
    "expm1": Operation(np.expm1, lambda y, a: [a.call("exp")], "expm1"),
    "log": Operation(np.log, lambda y, a: [1 / a], "log"),
    "log1p": Operation(np.log1p, lambda y, a: [1 / (1 + a)], "log1p"),
    "sin": Operation(np.sin, lambda y, a: [a.call("cos")], "sin"),
    "cos": Operation(np.cos, lambda y, a: [-a.call("sin")], "cos"),
    "tan": Operation(np.tan, lambda y, a: [1 + y * y], "tan"),
    "arctan": Operation(np.arctan, lambda y, a: [1 / (1 + a * a)], "atan"),
    "sinh": Operation(np.sinh, lambda y, a: [a.call("cosh")], "sinh"),
    "cosh": Operation(np.cosh, lambda y, a: [a.call("sinh")], "cosh"),
    "tanh": Operation(np.tanh, lambda y, a: [1 - y * y], "tanh"),
    "erf": Operation(special.erf, lambda y, a: [_bell(a, 1) * 2], "erf"),
    "erfc": Operation(special.erfc, lambda y, a: [_bell(a, 1) * -2], "erfc"),
    "expit": Operation(special.expit, lambda y, a: [y * (-a).call("expit")], "expit"),
    "gamma": Operation(special.gamma, lambda y, a: [y * a.call("psi")], None),
    "gammaln": Operation(special.gammaln, lambda y, a: [a.call("psi")], None),
    "psi": Operation(special.psi, lambda y, a: [a.call("hurwitz", 2.0)], None),
    "hurwitz": Operation(  # the zeta function, whose order is always a literal
        lambda a, n: special.zeta(n, a), lambda y, a, n: [-n * a.call("hurwitz", n + 1), 0.0], None
    ),
    "absolute": Operation(
        np.absolute,
        lambda y, a: [1 - 2 * a.call("less", 0.0)],
        lambda a: a.intrinsic("fabs"),
        is_kinked=True,
    ),
    "sign": Operation(
        np.sign,
        lambda y, a: [0.0],
        lambda a: a.compare(">", 0.0).choose(1.0, a.compare("<", 0.0).choose(-1.0, a)),
        is_kinked=True,
    ),
    "maximum": _extreme(
        np.maximum, ">=", lambda y, a, b: [b.call("less_equal", a), a.call("less", b)]
    ),
    "minimum": _extreme(
        np.minimum, "<=", lambda y, a, b: [a.call("less_equal", b), b.call("less", a)]
    ),
    "where": Operation(
        np.where,
        lambda y, *args: [],  # the graph chooses between the branches' own derivatives
        lambda condition, yes, no: condition.choose(yes, no),
        on_numbers="{1} if {0} else {2}",
    ),
    "less": _comparison("<"),
    "less_equal": _comparison("<="),
    "equal": _comparison("=="),
    "not_equal": _comparison("!="),
    "logical_and": Operation("{} & {}", None, operator.and_, is_kinked=True),
    "logical_or": Operation("{} | {}", None, operator.or_, is_kinked=True),
    "logical_not": Operation(np.logical_not, None, operator.invert, is_kinked=True),
    "subtract": Rewrite(lambda a, b: a - b),
    "divide": Rewrite(lambda a, b: a / b),
    "negative": Rewrite(lambda a: -a),
    "positive": Rewrite(lambda a: a),
    "square": Rewrite(lambda a: a * a),
    "fabs": Rewrite(lambda a: a.call("absolute")),
    "float_power": Rewrite(lambda a, b: a.call("power", b)),
    "exp2": Rewrite(lambda a: (a * math.log(2)).call("exp")),
    "log2": Rewrite(lambda a: a.call("log") * (1 / math.log(2))),
    "log10": Rewrite(lambda a: a.call("log") * (1 / math.log(10))),
    "hypot": Rewrite(lambda a, b: (a * a + b * b).call("sqrt")),
    "ndtr": Rewrite(lambda a: 0.5 * (a * -math.sqrt(0.5)).call("erfc")),
    "xlogy": Rewrite(lambda a, b: a.call("equal", 0.0).call("where", 0.0, a * b.call("log"))),
    "greater": Rewrite(lambda a, b: b.call("less", a)),
    "greater_equal": Rewrite(lambda a, b: b.call("less_equal", a)),
    "bitwise_and": Rewrite(lambda a, b: a.call("logical_and", b)),
    "bitwise_or": Rewrite(lambda a, b: a.call("logical_or", b)),
    "invert": Rewrite(lambda a: a.call("logical_not")),
    "heaviside": Rewrite(
        lambda a, b: a.call("equal", 0.0).call("where", b, a.call("greater", 0.0))
    ),
    "voigt": Rewrite(
        lambda x, gamma, sigma: x.graph.voigt_part(x.call("voigt_series", gamma, sigma), 0)
    ),
    "tailed_voigt": Rewrite(lambda x, *rest: x.graph.voigt_part(x.call("tail_series", *rest), 0)),
}

# The operations that a graph holds.
PRIMITIVES = {name: entry for name, entry in OPERATIONS.items() if isinstance(entry, Operation)}
