"""Write derivatives as combinations of a few arrays.

The ten first and second derivatives of a Gaussian are all made of five arrays, E uᵏ. Computing only
those, and applying the coefficients after the sums over bins, saves most of the array operations.
"""

import functools
import operator
from collections.abc import Sequence
from typing import TypeAlias

from poissonfit.tracing.graph import Graph, Node, ancestors

# Coefficients common to all bins, by the factors of the array that each multiplies.
_Terms: TypeAlias = dict[tuple[Node, ...], Node]

_MOST_TERMS = 64


def factorise(
    graph: Graph, value: Node, derivatives: Sequence[Node]
) -> tuple[list[Node], dict[tuple[int, int], Node]]:
    """Return the arrays, in order of first use, and the coefficients by (derivative, array)."""
    one = graph.leaf("literal", 1.0)
    # The model's own sums stay whole: multiplying out x - center would cancel far from zero.
    whole = {node for node in ancestors([value]) if node.op == "add"}
    terms: dict[Node, _Terms] = {}
    for node in ancestors(derivatives):
        terms[node] = {(node,): one} if node.per_bin else {(): node}
        if node.op in ("folded", "steered") or (node.op == "mapped" and len(node.args) == 2):
            *others, operand = node.args
            terms[node] = _collected(
                [
                    ((graph.apply(node.op, *others, _product(factors, one)),), coefficient)
                    for factors, coefficient in terms[operand].items()
                ]
            )
        if not node.per_bin or node in whole or node.op not in ("add", "multiply"):
            continue
        left, right = (terms[arg] for arg in node.args)
        if node.op == "add":
            terms[node] = _collected([*left.items(), *right.items()])
        elif min(len(left), len(right)) == 1 or len(left) * len(right) <= _MOST_TERMS:
            terms[node] = _collected(
                [(a + b, p * q) for a, p in left.items() for b, q in right.items()]
            )

    columns: dict[tuple[Node, ...], int] = {}
    coefficients = {
        (row, columns.setdefault(factors, len(columns))): coefficient
        for row, derivative in enumerate(derivatives)
        for factors, coefficient in terms[derivative].items()
    }
    return [_product(factors, one) for factors in columns], coefficients


def _product(factors: Sequence[Node], one: Node) -> Node:
    return functools.reduce(operator.mul, factors, one)


def _collected(items: Sequence[tuple[tuple[Node, ...], Node]]) -> _Terms:
    terms: _Terms = {}
    for factors, coefficient in items:
        key = tuple(sorted(factors, key=lambda node: -node.index))
        terms[key] = terms[key] + coefficient if key in terms else coefficient
    return terms
