"""Write a graph as Python source."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import scipy.special

from poissonfit.prediction import voigt
from poissonfit.prediction.graph import Node, ancestors

_OPERATORS = {
    "add": "{} + {}",
    "multiply": "{} * {}",
    "reciprocal": "1.0 / {}",
    "power": "{} ** {}",
    "less": "{} < {}",
    "less_equal": "{} <= {}",
    "equal": "{} == {}",
    "not_equal": "{} != {}",
    "logical_and": "{} & {}",
    "logical_or": "{} | {}",
}
# On single numbers these are much quicker than NumPy's functions. They pass NaN on, as those do.
_ON_NUMBERS = {
    "where": "{1} if {0} else {2}",
    "maximum": "{0} if ({0} >= {1}) | ({0} != {0}) else {1}",
    "minimum": "{0} if ({0} <= {1}) | ({0} != {0}) else {1}",
}


def _as_difference(node: Node) -> tuple[Node, Node] | None:
    """Recognise a + (-1) b, which takes one array operation less as a - b."""
    if node.op == "add" and node.per_bin:
        for a, b in (node.args, node.args[::-1]):
            if b.per_bin and b.op == "multiply" and b.args[0].equals(-1):
                return a, b.args[1]
    return None


def _expression(node: Node, args: list[str], on_numbers: bool) -> str:
    """Return the source of one operation, given the names of its arguments."""
    if node.op == "voigt_part":
        order, imaginary, power = node.detail
        index = f"[{order}]" + f"[{power}]" * (node.args[0].op == "tail_series")
        return f"{args[0]}{index}.{'imag' if imaginary else 'real'}"
    template = (_ON_NUMBERS.get(node.op) if on_numbers else None) or _OPERATORS.get(node.op)
    return template.format(*args) if template else f"{node.op}({', '.join(args)})"


def _numpy_operation(name: str) -> Any:
    if name.endswith("_series"):
        return getattr(voigt, name)
    if name == "trigamma":
        return lambda x: scipy.special.zeta(2, x)
    return getattr(np, name, None) or getattr(scipy.special, name, None)


def numpy_function(
    stored: Mapping[str, Node], returned: Sequence[Node] = (), *, one_fit: bool = False
) -> Callable[..., Any]:
    """Compile ``f(parameter, scalar, array, out, weights)``.

    It assigns each node in `stored` to its key, such as ``out[0]``, and returns the others. With
    `one_fit` the parameters must be numbers; otherwise they broadcast against the arrays.
    """
    nodes = ancestors([*stored.values(), *returned])
    differences = {node: pair for node in nodes if (pair := _as_difference(node))}
    last_use = {arg: node for node in nodes for arg in differences.get(node, node.args)}
    outputs = {*returned, *stored.values()}
    nodes = [node for node in nodes if node in last_use or node in outputs]
    last_use = {arg: node for node in nodes for arg in differences.get(node, node.args)}
    places: dict[Node, list[str]] = {}
    for place, node in stored.items():
        places.setdefault(node, []).append(place)
    namespace: dict[str, Any] = {}
    names: dict[Node, str] = {}
    lines = []
    for node in nodes:
        name = names[node] = f"t{node.index}"
        slots = places.get(node, [])
        if node.op == "literal":  # NumPy is quickest with scalars on scalars, and arrays on arrays
            namespace[name] = np.float64(node.detail) if one_fit else np.array(node.detail)
        elif not node.args:
            lines.append(f"{name} = {node.op}[{node.detail}]")
        else:
            namespace[node.op] = _numpy_operation(node.op)
            operands = [names[arg] for arg in differences.get(node, node.args)]
            if node.op.endswith("_series"):
                highest = max(n.detail[0] for n in nodes if node in n.args)
                text = f"{node.op}({', '.join(operands)}, {highest})"
            elif (
                node.per_bin
                and node.op == "where"
                and node.args[1].equals(1)
                and node.args[2].equals(0)
            ):
                text = f"{operands[0]}.astype(float)"
            elif node in differences:
                text = " - ".join(operands)
            elif slots and node.per_bin and node.op in ("add", "multiply", "exp"):
                text = f"{node.op}({', '.join(operands)}, {slots.pop()})"
            else:
                text = _expression(node, operands, one_fit and not node.per_bin)
            lines.append(f"{name} = {text}")
        lines += [f"{slot} = {name}" for slot in slots]
        # Freeing arrays early lets the next ones reuse memory that is still in the cache.
        lines += [
            f"del {names[arg]}"
            for arg in dict.fromkeys(differences.get(node, node.args))
            if arg.per_bin and last_use[arg] is node and arg not in returned
        ]
    lines.append(f"return [{', '.join(names[node] for node in returned)}]")
    body = "\n    ".join(lines)
    exec(f"def evaluate(parameter, scalar, array, out=None, weights=None):\n    {body}", namespace)
    function: Callable[..., Any] = namespace["evaluate"]
    return function
