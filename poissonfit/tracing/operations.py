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


def _erfcx_slope(y: Node, a: Node) -> Node:
    """Far out, 2 a y - 2 / √π cancels, and the asymptotic series is exact to rounding."""
    u = 1 / (a * a)
    series = u * (1 - u * (1.5 - u * (3.75 - u * 13.125))) * (-1 / math.sqrt(math.pi))
    return a.call("less", 100.0).call("where", 2 * a * y - 2 / math.sqrt(math.pi), series)


def _inverse_erfcx(a: Node) -> Node:
    """Return 1 / erfcx(a), in a form whose derivative does not overflow far below zero."""
    return a.call("less", 0.0).call(
        "where", (-a * a).call("exp") / a.call("erfc"), 1 / a.call("erfcx")
    )


def _gamma_density(order: Node, a: Node) -> Node:
    return ((order - 1).call("xlogy", a) - a - order.call("gammaln")).call("exp")


def _bessel(function: np.ufunc, below: float, above: float) -> Operation:
    op = function.__name__
    return Operation(
        function,
        lambda y, n, a: [0.0, below * (n - 1).call(op, a) + above * (n + 1).call(op, a)],
        None,
    )


def _over(first: Node, a: Node, sign: float) -> Node:
    """Return J₁(a) / a, or I₁(a) / a. Near zero its derivative cancels, so the series stands in."""
    is_small, square = (a * a).call("less", 1e-4), sign * a * a
    series = 0.5 + square * (1 / 16 + square * (1 / 384))
    return is_small.call("where", series, first / is_small.call("where", 1.0, a))


def _scaled_over(first: Node, a: Node) -> Node:
    is_small = (a * a).call("less", 1e-4)
    return _over(first, a, 1.0) * is_small.call("where", (-a.call("absolute")).call("exp"), 1.0)


def _student_density(n: Node, a: Node) -> Node:
    logarithm = -0.5 * (n + 1) * (a * a / n).call("log1p") - (0.5 * n).call("betaln", 0.5)
    return logarithm.call("exp") / n.call("sqrt")


def _beta_density(p: Node, q: Node, a: Node) -> Node:
    logarithm = (p - 1).call("xlogy", a) + (q - 1).call("xlog1py", -a) - p.call("betaln", q)
    return logarithm.call("exp")


def _largest(array: Any) -> Any:
    return np.max(array, axis=-1, keepdims=array.ndim > 1) if np.ndim(array) else array


def _choose(owners: Node, first: Node, *others: Node) -> Node:
    for number, piece in enumerate(others, 1):
        first = owners.call("equal", number).call("where", piece, first)
    return first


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
    "arcsin": Operation(np.arcsin, lambda y, a: [1 / (1 - a * a).call("sqrt")], "asin"),
    "arccos": Operation(np.arccos, lambda y, a: [-1 / (1 - a * a).call("sqrt")], "acos"),
    "arcsinh": Operation(np.arcsinh, lambda y, a: [1 / (a * a + 1).call("sqrt")], "asinh"),
    "arccosh": Operation(np.arccosh, lambda y, a: [1 / (a * a - 1).call("sqrt")], "acosh"),
    "arctanh": Operation(np.arctanh, lambda y, a: [1 / (1 - a * a)], "atanh"),
    "arctan2": Operation(
        np.arctan2, lambda y, a, b: [b / (a * a + b * b), -a / (a * a + b * b)], "atan2"
    ),
    "cbrt": Operation(np.cbrt, lambda y, a: [y / (3 * a)], "cbrt"),
    "erfcx": Operation(special.erfcx, lambda y, a: [_erfcx_slope(y, a)], "erfcx"),
    "log_ndtr": Operation(
        special.log_ndtr,
        lambda y, a: [math.sqrt(2 / math.pi) * _inverse_erfcx(a * -math.sqrt(0.5))],
        "log_ndtr",
    ),
    "ndtri": Operation(
        special.ndtri, lambda y, a: [(0.5 * y * y).call("exp") * math.sqrt(2 * math.pi)], None
    ),
    "dawsn": Operation(special.dawsn, lambda y, a: [1 - 2 * a * y], None),
    "exp1": Operation(special.exp1, lambda y, a: [-(-a).call("exp") / a], None),
    "expi": Operation(special.expi, lambda y, a: [a.call("exp") / a], None),
    "owens_t": Operation(
        special.owens_t,
        lambda y, h, a: [
            -0.5 * _bell(h, 2) * (h * a * math.sqrt(0.5)).call("erf"),
            (-0.5 * h * h * (1 + a * a)).call("exp") / (2 * math.pi * (1 + a * a)),
        ],
        None,
    ),
    "gammainc": Operation(special.gammainc, lambda y, n, a: [0.0, _gamma_density(n, a)], None),
    "gammaincc": Operation(special.gammaincc, lambda y, n, a: [0.0, -_gamma_density(n, a)], None),
    "jv": _bessel(special.jv, 0.5, -0.5),
    "iv": _bessel(special.iv, 0.5, 0.5),
    "kv": _bessel(special.kv, -0.5, -0.5),
    "j0": Operation(special.j0, lambda y, a: [-a.call("j1")], "j0"),
    "j1": Operation(special.j1, lambda y, a: [a.call("j0") - _over(y, a, -1.0)], "j1"),
    "i0": Operation(special.i0, lambda y, a: [a.call("i1")], None),
    "i1": Operation(special.i1, lambda y, a: [a.call("i0") - _over(y, a, 1.0)], None),
    "i0e": Operation(special.i0e, lambda y, a: [a.call("i1e") - a.call("sign") * y], None),
    "i1e": Operation(
        special.i1e, lambda y, a: [a.call("i0e") - _scaled_over(y, a) - a.call("sign") * y], None
    ),
    "k0": Operation(special.k0, lambda y, a: [-a.call("k1")], None),
    "k1": Operation(special.k1, lambda y, a: [-a.call("k0") - y / a], None),
    "k0e": Operation(special.k0e, lambda y, a: [y - a.call("k1e")], None),
    "k1e": Operation(special.k1e, lambda y, a: [y - a.call("k0e") - y / a], None),
    "stdtr": Operation(special.stdtr, lambda y, n, a: [0.0, _student_density(n, a)], None),
    "betainc": Operation(
        special.betainc, lambda y, p, q, a: [0.0, 0.0, _beta_density(p, q, a)], None
    ),
    "ive": Operation(
        special.ive,
        lambda y, n, a: [
            0.0,
            0.5 * ((n - 1).call("ive", a) + (n + 1).call("ive", a)) - a.call("sign") * y,
        ],
        None,
    ),
    "kve": Operation(
        special.kve,
        lambda y, n, a: [0.0, y - 0.5 * ((n - 1).call("kve", a) + (n + 1).call("kve", a))],
        None,
    ),
    "remainder": Operation(np.remainder, lambda y, a, b: [1.0, (y - a) / b], None, is_kinked=True),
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
    # What only our own code records. The first argument of a table is its function.
    "table": Operation(
        "{}({}, {})", lambda y, f, a, n: [0.0, f.call("table", a, n + 1), 0.0], None
    ),
    "largest": Operation(_largest, lambda y, a: [0.0], None, is_kinked=True),
    "nan_unless": Rewrite(lambda a: a.call("where", 0.0, math.nan)),
    "choose": Rewrite(_choose),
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
    "xlog1py": Rewrite(lambda a, b: a.call("equal", 0.0).call("where", 0.0, a * b.call("log1p"))),
    "logit": Rewrite(lambda a: (a / (1 - a)).call("log")),
    "log_expit": Rewrite(lambda a: -(-a).call("logaddexp", 0.0)),
    "logaddexp": Rewrite(
        lambda a, b: a.call("less", b).call(
            "where", *(p + (q - p).call("exp").call("log1p") for p, q in ((b, a), (a, b)))
        )
    ),
    "erfinv": Rewrite(lambda a: (0.5 * a + 0.5).call("ndtri") * math.sqrt(0.5)),
    "loggamma": Rewrite(lambda a: a.call("gammaln")),
    "rgamma": Rewrite(lambda a: 1 / a.call("gamma")),
    "betaln": Rewrite(lambda a, b: a.call("gammaln") + b.call("gammaln") - (a + b).call("gammaln")),
    "beta": Rewrite(lambda a, b: a.call("betaln", b).call("exp")),
    "poch": Rewrite(lambda a, b: ((a + b).call("gammaln") - a.call("gammaln")).call("exp")),
    "erfcinv": Rewrite(lambda a: (0.5 * a).call("ndtri") * -math.sqrt(0.5)),
    "erfi": Rewrite(lambda a: (a * a).call("exp") * a.call("dawsn") * (2 / math.sqrt(math.pi))),
    "exp10": Rewrite(lambda a: (a * math.log(10)).call("exp")),
    "cosm1": Rewrite(lambda a: -2 * (0.5 * a).call("sin").call("square")),
    "chdtr": Rewrite(lambda n, a: (0.5 * n).call("gammainc", 0.5 * a)),
    "chdtrc": Rewrite(lambda n, a: (0.5 * n).call("gammaincc", 0.5 * a)),
    **dict.fromkeys(("deg2rad", "radians"), Rewrite(lambda a: a * (math.pi / 180))),
    **dict.fromkeys(("rad2deg", "degrees"), Rewrite(lambda a: a * (180 / math.pi))),
    "copysign": Rewrite(lambda a, b: a.call("absolute") * (1 - 2 * b.call("less", 0.0))),
    "fmax": Rewrite(lambda a, b: (a.call("less", b) + a.call("isnan")).call("where", b, a)),
    "fmin": Rewrite(lambda a, b: (b.call("less", a) + a.call("isnan")).call("where", b, a)),
    "isnan": Rewrite(lambda a: a.call("not_equal", a)),
    "isinf": Rewrite(lambda a: a.call("absolute").call("equal", math.inf)),
    "isfinite": Rewrite(lambda a: a.call("absolute").call("less", math.inf)),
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
    "voigt_imaginary": Rewrite(
        lambda x, *rest: x.graph.voigt_part(x.call("voigt_series", *rest), 0, imaginary=True)
    ),
    "tailed_voigt": Rewrite(lambda x, *rest: x.graph.voigt_part(x.call("tail_series", *rest), 0)),
}

# Those that have a derivative only by their last argument. The others are orders.
CONSTANT_FIRST = frozenset(
    ("gammainc", "gammaincc", "chdtr", "chdtrc", "stdtr", "betainc", "jv", "iv", "ive", "kv", "kve")
)

# The operations that a graph holds.
PRIMITIVES = {name: entry for name, entry in OPERATIONS.items() if isinstance(entry, Operation)}
