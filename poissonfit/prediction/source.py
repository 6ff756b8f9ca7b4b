"""Write a graph as Python source."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.special

from poissonfit.prediction.graph import Node, ancestors
from poissonfit.prediction.voigt import voigt_series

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


def expression(node: Node, names: dict[Node, str], on_numbers: bool) -> str:
    """Return the source of one operation, given the names of its arguments."""
    args = [names[arg] for arg in node.args]
    if node.op == "voigt_part":
        order, imaginary = node.detail
        return f"{args[0]}[{order}].{'imag' if imaginary else 'real'}"
    template = (_ON_NUMBERS.get(node.op) if on_numbers else None) or _OPERATORS.get(node.op)
    return template.format(*args) if template else f"{node.op}({', '.join(args)})"


def _numpy_operation(name: str) -> Any:
    if name == "voigt_series":
        return voigt_series
    if name == "trigamma":
        return lambda x: scipy.special.zeta(2, x)
    return getattr(np, name, None) or getattr(scipy.special, name, None)


def numpy_function(
    outputs: Sequence[Node], *, one_fit: bool = False, stacked: bool = True
) -> Callable[..., Any]:
    """Compile ``f(parameter, scalar, array, out)``, which writes output k to ``out[k]``.

    With `one_fit` the parameters must be numbers; otherwise they broadcast against the arrays.
    Unless `stacked`, the outputs are returned and there is no `out`.
    """
    nodes = ancestors(outputs)
    last_use = {arg: node for node in nodes for arg in node.args}
    namespace: dict[str, Any] = {}
    names: dict[Node, str] = {}
    lines = []
    for node in nodes:
        name = names[node] = f"t{node.index}"
        slots = [k for k, output in enumerate(outputs) if output is node] if stacked else []
        if node.op == "literal":
            namespace[name] = np.float64(node.detail)
        elif not node.args:
            lines.append(f"{name} = {node.op}[{node.detail}]")
        else:
            namespace[node.op] = _numpy_operation(node.op)
            text = expression(node, names, one_fit and not node.per_bin)
            if node.op == "voigt_series":
                highest = max(n.detail[0] for n in nodes if node in n.args)
                text = f"{text[:-1]}, {highest})"
            elif slots and node.per_bin and node.op in ("add", "multiply"):
                text = (
                    f"{node.op}({names[node.args[0]]}, {names[node.args[1]]}, out[{slots.pop()}])"
                )
            lines.append(f"{name} = {text}")
        lines += [f"out[{k}] = {name}" for k in slots]
        # Freeing arrays early lets the next ones reuse memory that is still in the cache.
        lines += [
            f"del {names[arg]}"
            for arg in dict.fromkeys(node.args)
            if arg.per_bin and last_use[arg] is node and arg not in outputs
        ]
    if not stacked:
        lines.append(f"return {', '.join(names[output] for output in outputs)},")
    body = "\n    ".join(lines)
    exec(f"def evaluate(parameter, scalar, array, out=None):\n    {body}", namespace)
    function: Callable[..., Any] = namespace["evaluate"]
    return function
