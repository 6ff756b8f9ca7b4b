"""Write a graph as Python source."""

import types
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from poissonfit.tracing import voigt
from poissonfit.tracing.graph import Node, ancestors
from poissonfit.tracing.operations import PRIMITIVES

_FUNCTIONS: dict[str, Any] = {name: entry.numpy for name, entry in PRIMITIVES.items()} | {
    "add": np.add,  # these two are called by name where they write to an array
    "multiply": np.multiply,
    "voigt_series": voigt.voigt_series,
    "tail_series": voigt.tail_series,
}
_ARITHMETIC = "add", "multiply", "less", "less_equal", "maximum", "minimum"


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
    if node.op == "opaque_part":
        return f"{args[0]}[{node.detail}]"
    if node.op in ("mapped", "reduced", "of_row"):
        return f"{args[0]}({', '.join(args[1:])})"
    entry = PRIMITIVES[node.op]
    form = (on_numbers and entry.on_numbers) or entry.numpy
    return form.format(*args) if isinstance(form, str) else f"{node.op}({', '.join(args)})"


def numpy_function(
    stored: Mapping[str, Node],
    returned: Sequence[Node] = (),
    *,
    one_fit: bool = False,
    given: Mapping[Node, str] = types.MappingProxyType({}),
) -> Callable[..., Any]:
    """Compile ``f(parameter, scalar, array, function, out, weights)``.

    It assigns each node in `stored` to its key, such as ``out[0]``, and returns the others. With
    `one_fit` the parameters must be numbers; otherwise they broadcast against the arrays. Nodes
    that are `given` are not computed, but read from there.
    """
    nodes = ancestors([*stored.values(), *returned], skip=given)
    pairs = ((node, _as_difference(node)) for node in nodes if given.keys().isdisjoint(node.args))
    differences = {node: pair for node, pair in pairs if pair}
    last_use = {arg: node for node in nodes for arg in differences.get(node, node.args)}
    outputs = {*returned, *stored.values()}
    nodes = [node for node in nodes if node in last_use or node in outputs]
    last_use = {arg: node for node in nodes for arg in differences.get(node, node.args)}
    places: dict[Node, list[str]] = {}
    for place, node in stored.items():
        places.setdefault(node, []).append(place)
    namespace = dict(_FUNCTIONS)
    names = dict(given)
    lines = []
    for node in nodes:
        name = names[node] = f"t{node.index}"
        slots = places.get(node, [])
        if node.op == "literal":  # NumPy is quickest with scalars on scalars, and arrays on arrays
            namespace[name] = np.float64(node.detail) if one_fit else np.array(node.detail)
        elif not node.args:
            lines.append(f"{name} = {node.op}[{node.detail}]")
        else:
            operands = [names[arg] for arg in differences.get(node, node.args)]
            if one_fit and node.per_bin and node.op in _ARITHMETIC:
                for k, arg in enumerate(differences.get(node, node.args)):
                    if arg.op == "literal":
                        operands[k] += "_"
                        namespace[operands[k]] = np.array(arg.detail)
            if node.op == "opaque_series":
                highest = max(len(n.detail) for n in nodes if node in n.args)
                text = f"{operands[0]}({highest}, {', '.join(operands[1:])})"
            elif node.op.endswith("_series"):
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
            if arg.per_bin and last_use[arg] is node and arg not in returned and arg not in given
        ]
    lines.append(f"return [{', '.join(names[node] for node in returned)}]")
    body = "\n    ".join(lines)
    arguments = "parameter, scalar, array, function=None, out=None, weights=None"
    exec(f"def evaluate({arguments}):\n    {body}", namespace)
    function: Callable[..., Any] = namespace["evaluate"]
    return function
