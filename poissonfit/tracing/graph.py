"""Expression graphs that simplify themselves and give exact derivatives."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from poissonfit.tracing.operations import OPERATIONS, PRIMITIVES, Rewrite

_ARRAYS = "array", "mapped", "steered", "opaque_series", "of_row", "folded"
_NUMBERS = "reduced", "largest"


class Node:
    """One operation. Equal operations on equal arguments are the same object."""

    __slots__ = ("args", "detail", "graph", "index", "op", "per_bin")

    def __init__(
        self, graph: Graph, op: str, args: tuple[Node, ...], detail: Any, per_bin: bool
    ) -> None:
        self.graph, self.op, self.args, self.detail = graph, op, args, detail
        self.per_bin = per_bin
        self.index = len(graph.nodes)

    @property
    def is_boolean(self) -> bool:
        return self.op in PRIMITIVES and PRIMITIVES[self.op].partials is None

    def equals(self, number: float) -> bool:
        return self.op == "literal" and self.detail == number

    def call(self, op: str, *others: Node | float) -> Node:
        return self.graph.apply(op, self, *others)

    def __add__(self, other: Node | float) -> Node:
        return self.call("add", other)

    def __sub__(self, other: Node | float) -> Node:
        return self + -other

    def __rsub__(self, other: float) -> Node:
        return -self + other

    def __mul__(self, other: Node | float) -> Node:
        return self.call("multiply", other)

    def __neg__(self) -> Node:
        return self * -1.0

    def __truediv__(self, other: Node) -> Node:
        return self * other.call("reciprocal")

    def __rtruediv__(self, other: float) -> Node:
        return self.call("reciprocal") * other

    def __radd__(self, other: float) -> Node:
        return self + other

    def __rmul__(self, other: float) -> Node:
        return self * other


class Graph:
    """A set of nodes, in an order in which they can be computed."""

    def __init__(self) -> None:
        self.nodes: list[Node] = []
        self._known: dict[tuple[Any, ...], Node] = {}
        self._gradients: dict[Node, dict[int, Node]] = {}

    def leaf(self, kind: str, detail: Any) -> Node:
        """Return an input: a 'literal', or one of the numbered kinds in steps.py."""
        return self._node(kind, (), detail)

    def apply(self, op: str, *operands: Node | float) -> Node:
        """Return the node for an operation named as in NumPy."""
        args = [a if isinstance(a, Node) else self.leaf("literal", float(a)) for a in operands]
        if isinstance(entry := OPERATIONS.get(op), Rewrite):
            return entry.written(*args)
        if op.startswith("logical_") or (op == "add" and all(a.is_boolean for a in args)):
            truths = tuple(self._truth(a) for a in args)
            return self._node("logical_or" if op == "add" else op, truths)
        if op == "where":
            yes, no = self.number(args[1]), self.number(args[2])
            return yes if yes is no else self._node(op, (self._truth(args[0]), yes, no))
        args = [self.number(a) for a in args]
        if op in ("mapped", "reduced"):
            factors, rests = zip(*map(self.split, args[1:]), strict=True)
            return math.prod(factors, start=self._node(op, (args[0], *rests)))
        if op == "folded":
            return self._folded(*args)
        if op == "steered":
            factor, rest = self.split(args[-1])
            return factor * self._node(op, (*args[:-1], rest))
        if op == "opaque":
            return self._node("opaque_part", (self._node("opaque_series", tuple(args)),), ())
        if op in ("add", "multiply", "reciprocal") and all(a.op == "literal" for a in args):
            with np.errstate(all="ignore"):
                return self.leaf("literal", float(getattr(np, op)(*(a.detail for a in args))))
        if op == "add":
            return self._add(*args)
        if op == "multiply":
            return self._multiply(*args)
        if op == "power" and args[1].op == "literal":
            return self._literal_power(*args)
        return self._node(op, tuple(args))

    def number(self, node: Node) -> Node:
        """Return a truth value as 1.0 or 0.0, and any other node as it is."""
        return self.apply("where", node, 1.0, 0.0) if node.is_boolean else node

    def voigt_part(self, series: Node, order: int, imaginary: bool = False, power: int = 0) -> Node:
        """Return the real or imaginary part of a derivative of the complex Voigt function.

        In a tail's integral over u, it is weighted with u to the `power`.
        """
        return self._node("voigt_part", (series,), (order, imaginary, power))

    def gradient(self, output: Node) -> dict[int, Node]:
        """Return the derivatives of `output` that are not zero, by parameter number."""
        for node in ancestors([output], skip=self._gradients):
            self._gradients[node] = self._differentiate(node)
        return self._gradients[output]

    def _differentiate(self, node: Node) -> dict[int, Node]:
        if node.op == "parameter":
            return {node.detail: self.leaf("literal", 1.0)}
        if not node.args or node.is_boolean or node.op.endswith(("_series", "of_row")):
            return {}
        args = node.args[0].args if node.op.endswith("_part") else node.args
        inner = [self._gradients[a] for a in args]
        numbers = sorted({number for gradient in inner for number in gradient})
        if not numbers:
            return {}
        if node.op == "where":
            return {
                j: self.apply("where", args[0], inner[1].get(j, 0.0), inner[2].get(j, 0.0))
                for j in numbers
            }
        zero = self.leaf("literal", 0.0)
        sums = dict.fromkeys(numbers, zero)
        if node.op in ("mapped", "reduced"):  # which are linear in each argument
            for k, gradient in enumerate(inner):
                for j, derivative in gradient.items():
                    sums[j] += self.apply(node.op, *args[:k], derivative, *args[k + 1 :])
        elif node.op in ("folded", "steered"):  # which are linear in their last argument only
            *function, order, shift, model = args
            for j, derivative in inner[-1].items():
                sums[j] += self.apply(node.op, *function, order, shift, derivative)
            for j, derivative in inner[-2].items():
                sums[j] += derivative * self.apply(node.op, *function, order + 1, shift, model)
        else:
            for gradient, partial in zip(inner, self._partials(node, *args), strict=True):
                for j, derivative in gradient.items():
                    sums[j] += derivative * partial
        return {j: total for j, total in sums.items() if total is not zero}

    def _partials(self, node: Node, *args: Node) -> Sequence[Node | float]:
        if node.op == "voigt_part":
            return self._voigt_partials(node, *args)
        if node.op == "opaque_part":  # whose detail is the inputs that it is differentiated by
            by = (tuple(sorted((*node.detail, k))) for k in range(len(args) - 1))
            return [0.0, *(self._node(node.op, node.args, inputs) for inputs in by)]
        rule = PRIMITIVES[node.op].partials
        assert rule is not None
        return rule(node, *args)

    def _voigt_partials(self, node: Node, *args: Node) -> list[Node | float]:
        (series,), (order, imaginary, power) = node.args, node.detail
        turned = self.voigt_part(series, order + 1, not imaginary, power)
        partials: list[Node | float] = [
            self.voigt_part(series, order + 1, imaginary, power),
            turned if imaginary else -turned,
            args[2] * self.voigt_part(series, order + 2, imaginary, power),
            self.voigt_part(series, order + 1, imaginary, power + 1),
        ]
        return partials[: len(args)]

    def _node(self, op: str, args: tuple[Node, ...], detail: Any = None) -> Node:
        key = (op, args, detail)
        if key not in self._known:
            per_bin = op in _ARRAYS or (op not in _NUMBERS and any(a.per_bin for a in args))
            self._known[key] = Node(self, op, args, detail, per_bin)
            self.nodes.append(self._known[key])
        return self._known[key]

    def _folded(self, order: Node, shift: Node, model: Node) -> Node:
        """Return the model behind a response, which is differentiated `order` times by its shift.

        Addends are folded apart, since the derivatives by their amplitudes need that anyway.
        """
        if model.op == "add" and all(a.per_bin and a.op != "array" for a in model.args):
            first, second = (self._folded(order, shift, addend) for addend in model.args)
            return first + second
        factor, rest = self.split(model)
        return factor * self._node("folded", (order, shift, rest))

    def _truth(self, node: Node) -> Node:
        return node if node.is_boolean else node.call("not_equal", 0.0)

    def _commuting(self, op: str, a: Node, b: Node) -> Node:
        first, second = sorted((a, b), key=lambda node: (node.per_bin, node.index))
        return self._node(op, (first, second))

    def split(self, node: Node) -> tuple[Node, Node]:
        """Return a node as (factor common to all bins) × (the rest)."""
        one = self.leaf("literal", 1.0)
        if not node.per_bin:
            return node, one
        if node.op == "multiply" and not node.args[0].per_bin:
            return node.args[0], node.args[1]
        return one, node

    def _add(self, a: Node, b: Node) -> Node:
        if a.equals(0) or b.equals(0):
            return b if a.equals(0) else a
        (factor_a, rest_a), (factor_b, rest_b) = self.split(a), self.split(b)
        if a.per_bin and rest_a is rest_b:
            return (factor_a + factor_b) * rest_a
        return self._commuting("add", a, b)

    def _multiply(self, a: Node, b: Node) -> Node:
        if a.equals(0) or b.equals(1):
            return a
        if b.equals(0) or a.equals(1):
            return b
        if not (a.per_bin or b.per_bin):
            return self._commuting("multiply", a, b)
        # Factors common to all bins are gathered, so that each costs one multiplication a fit.
        (factor_a, rest_a), (factor_b, rest_b) = self.split(a), self.split(b)
        if rest_a.op == rest_b.op == "exp" and rest_a is not rest_b and not self._gradients:
            rest = (rest_a.args[0] + rest_b.args[0]).call("exp")  # as for a spot's two axes
        elif rest_a.per_bin and rest_b.per_bin:
            rest = self._commuting("multiply", rest_a, rest_b)
        else:
            rest = rest_a if rest_a.per_bin else rest_b
        factor = factor_a * factor_b
        return rest if factor.equals(1) else self._commuting("multiply", factor, rest)

    def _literal_power(self, base: Node, exponent: Node) -> Node:
        power = exponent.detail
        if power == 0:
            return self.leaf("literal", 1.0)
        if power < 0:
            return 1 / base.call("power", -power)
        if power == 0.5:
            return base.call("sqrt")
        if power in range(1, 9):
            half = base.call("power", power // 2)
            return half * half * (base if power % 2 else 1.0)
        return self._node("power", (base, exponent))


def ancestors(outputs: Iterable[Node], skip: Any = ()) -> list[Node]:
    """Return the nodes that `outputs` are computed from, themselves included, inputs first."""
    found: set[Node] = set()
    waiting = list(outputs)
    while waiting:
        node = waiting.pop()
        if node not in found and node not in skip:
            found.add(node)
            waiting.extend(node.args)
    return sorted(found, key=lambda node: node.index)
