"""Write a graph as Python source."""

from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import numpy as np

from poissonfit.tracing import voigt
from poissonfit.tracing.graph import Node, ancestors
from poissonfit.tracing.operations import PRIMITIVES

# Those that are called by name where they write to an array that is there already.
_WRITING = {"add", "subtract", "multiply", "divide", "exp", "log", "sqrt"}
_FUNCTIONS: dict[str, Any] = {name: entry.numpy for name, entry in PRIMITIVES.items()} | {
    **{name: getattr(np, name) for name in _WRITING},
    "voigt_series": voigt.voigt_series,
    "tail_series": voigt.tail_series,
}
_MAPS = "mapped", "steered", "reduced"
_BINS, _FITS = 1, 2  # the axes that a node's array is known to have


def numpy_function(
    stored: Mapping[str, Node],
    returned: Sequence[Node] = (),
    *,
    one_fit: bool = False,
    given: Mapping[Node, str] | None = None,
    whole: Collection[Node] = (),
) -> Callable[..., Any]:
    """Compile ``f(parameter, scalar, array, function, out, weights)``.

    It assigns each node in `stored` to its key, such as ``out[0]``, and returns the others. With
    `one_fit` the parameters must be numbers; otherwise they broadcast against the arrays, of which
    those in `whole` have a row for each fit. Nodes that are `given` are read from there.
    """
    writer = _Writer({*stored.values(), *returned}, given or {}, whole, one_fit)
    places: dict[Node, list[str]] = {}
    for place, node in stored.items():
        places.setdefault(node, []).append(place)
    lines = [line for node in writer.steps for line in writer.lines(node, places.get(node, []))]
    lines.append(f"return [{', '.join(writer.names[node] for node in returned)}]")
    arguments = "parameter, scalar, array, function=None, out=None, weights=None"
    exec("\n    ".join([f"def evaluate({arguments}):", *lines]), writer.namespace)
    function: Callable[..., Any] = writer.namespace["evaluate"]
    return function


def _step(node: Node, given: Collection[Node]) -> tuple[str, tuple[Node, ...]]:
    """Return a node's operation and arguments. a + (-1) b takes one array less as a - b."""
    if node.op == "add" and node.per_bin:
        for a, b in (node.args, node.args[::-1]):
            if b.per_bin and b.op == "multiply" and b.args[0].equals(-1) and b not in given:
                return "subtract", (a, b.args[1])
    if node.op == "reciprocal" and node.per_bin:
        return "divide", (node.graph.leaf("literal", 1.0), *node.args)
    return node.op, node.args


class _Writer:
    def __init__(
        self, outputs: set[Node], given: Mapping[Node, str], whole: Collection[Node], one_fit: bool
    ) -> None:
        self.namespace, self.names = dict(_FUNCTIONS), dict(given)
        self._outputs, self._whole, self._one_fit = outputs, whole, one_fit
        self._last_use: dict[Node, Node] = {}
        steps = {}
        for node in reversed(ancestors(outputs, skip=given)):
            if node in outputs or node in self._last_use:
                steps[node] = _step(node, given)
                for arg in steps[node][1]:
                    self._last_use.setdefault(arg, node)
        self.steps = dict(reversed(steps.items()))
        self._axes = dict.fromkeys(given, _BINS)
        # A map or a table may return the very array that it was given.
        maps = (node for node in self.steps if node.op in (*_MAPS, "table"))
        self._shared = {arg for node in maps for arg in node.args}

    def lines(self, node: Node, places: list[str]) -> list[str]:
        op, args = self.steps[node]
        self._note_axes(node, args)
        if op == "literal":
            name = self._name(node, meets_array=False)
            return [f"{place} = {name}" for place in places]
        name = self.names[node] = f"t{node.index}"
        operands = [self._name(arg, node.per_bin and op != "table") for arg in args]
        ended = [arg for arg in dict.fromkeys(args) if self._ends_at(arg, node)]
        spare = [self.names[arg] for arg in ended if self._can_be_overwritten(arg)]
        if not args:
            text = f"{op}[{node.detail}]"
        elif node.per_bin and op in _WRITING:
            targets = [places.pop()] if places else spare[:1]
            text = f"{op}({', '.join([*operands, *targets])})"
        else:
            text = self._expression(node, operands)
        # Freeing arrays early lets the next ones reuse memory that is still in the cache.
        return [
            f"{name} = {text}",
            *(f"{place} = {name}" for place in places),
            *(f"del {self.names[arg]}" for arg in ended),
        ]

    def _name(self, node: Node, meets_array: bool) -> str:
        if node.op != "literal":
            return self.names[node]
        # NumPy is quickest with scalars on scalars, and arrays on arrays.
        is_array = meets_array or not self._one_fit
        name = self.names[node] = f"{'a' if is_array else 'n'}{node.index}"
        self.namespace[name] = (np.array if is_array else np.float64)(node.detail)
        return name

    def _note_axes(self, node: Node, args: Sequence[Node]) -> None:
        axes = _FITS * (self._one_fit or node.op == "parameter" or node in self._whole)
        axes |= _BINS * (node.op == "array")
        for arg in args if node.op in PRIMITIVES and node.op != "largest" else ():
            axes |= self._axes.get(arg, 0)
        self._axes[node] = axes

    def _ends_at(self, arg: Node, node: Node) -> bool:
        is_ours = arg.per_bin and arg in self.steps and arg not in self._outputs
        return is_ours and self._last_use[arg] is node

    def _can_be_overwritten(self, node: Node) -> bool:
        is_new_array = self.steps[node][0] in _WRITING and node not in self._shared
        return is_new_array and self._axes[node] == _BINS | _FITS

    def _expression(self, node: Node, args: list[str]) -> str:
        """Return the source of one operation, given the names of its arguments."""
        if node.op == "opaque_series":
            highest = max(len(n.detail) for n in self.steps if node in n.args)
            return f"{args[0]}({highest}, {', '.join(args[1:])})"
        if node.op.endswith("_series"):
            highest = max(n.detail[0] for n in self.steps if node in n.args)
            return f"{node.op}({', '.join(args)}, {highest})"
        if node.op == "voigt_part":
            order, imaginary, power = node.detail
            index = f"[{order}]" + f"[{power}]" * (node.args[0].op == "tail_series")
            return f"{args[0]}{index}.{'imag' if imaginary else 'real'}"
        if node.op == "opaque_part":
            return f"{args[0]}[{node.detail}]"
        if node.op in (*_MAPS, "of_row"):
            return f"{args[0]}({', '.join(args[1:])})"
        if (
            node.per_bin
            and node.op == "where"
            and node.args[1].equals(1)
            and node.args[2].equals(0)
        ):
            return f"{args[0]}.astype(float)"
        entry = PRIMITIVES[node.op]
        form = (self._one_fit and not node.per_bin and entry.on_numbers) or entry.numpy
        return form.format(*args) if isinstance(form, str) else f"{node.op}({', '.join(args)})"
