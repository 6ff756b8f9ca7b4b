"""A traced model with its first and second derivatives, as NumPy code."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from poissonfit.common import Array
from poissonfit.tracing.basis import factorise
from poissonfit.tracing.derivatives import Derivatives, Pairs
from poissonfit.tracing.graph import Graph, Node, ancestors
from poissonfit.tracing.operations import PRIMITIVES
from poissonfit.tracing.source import numpy_function
from poissonfit.tracing.tape import Steps, replay


def differentiate(graph: Graph, value: Node, size: int, order: int) -> tuple[list[Node], Pairs]:
    """Return the first derivatives, followed by those second ones that are not zero."""
    derivatives, pairs = [], []
    if order > 0:
        first, zero = graph.gradient(value), graph.leaf("literal", 0.0)
        derivatives = [first.get(j, zero) for j in range(size)]
    if order > 1:
        for j, derivative in first.items():
            for k, second in graph.gradient(derivative).items():
                if k >= j:
                    pairs.append((j, k))
                    derivatives.append(second)
    return derivatives, Pairs(pairs)


class _Code(NamedTuple):
    function: Callable[..., Any]
    shape: tuple[int, int]  # of one fit's coefficients
    first_order: int
    pairs: Pairs


class Program:
    """The code for one sequence of steps. It holds no data, so fits can share it."""

    def __init__(self, steps: Steps, output: int, size: int) -> None:
        self.steps, self.output, self.size = steps, output, size
        self._compiled: dict[tuple[int, bool], _Code] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return program_for, (self.steps, self.output, self.size)

    @functools.cached_property
    def is_linear(self) -> bool:
        graph = Graph()
        value = self.build(graph)
        return not any(n.op == "parameter" for n in ancestors(graph.gradient(value).values()))

    @functools.cached_property
    def is_smooth(self) -> bool:
        """Floors on single parameters, as in lmfit's line shapes, are too far away to count."""
        graph = Graph()
        nodes = ancestors([self.build(graph)])
        varying = {node for node in nodes if node.op == "parameter"}
        for node in nodes:
            if varying.intersection(node.args):
                varying.add(node)
        return not any(
            n.per_bin and n.op in PRIMITIVES and PRIMITIVES[n.op].is_kinked for n in varying
        )

    def build(self, graph: Graph) -> Node:
        """Add the model to a graph, and return its value."""
        return graph.number(replay(self.steps, graph, graph.leaf)[self.output])

    def run(
        self,
        values: Array,
        scalars: Sequence[Any],
        arrays: Sequence[Array],
        points: int,
        order: int,
    ) -> Derivatives:
        """Return the model at the points, with its derivatives up to `order`."""
        fits = values.shape[1]
        key = (order, fits == 1)
        if key not in self._compiled:
            self._compiled[key] = self._write(*key)
        function, shape, first_order, pairs = self._compiled[key]
        out, weights = np.empty((1 + shape[1], fits, points)), np.zeros((fits, *shape))
        if fits == 1:
            function(values[:, 0], scalars, arrays, out[:, 0], weights[0])
        else:
            function(
                values[:, :, None], scalars, arrays, out, weights.transpose(1, 2, 0)[..., None]
            )
        return Derivatives(out, pairs, weights, first_order)

    def _write(self, order: int, one_fit: bool) -> _Code:
        graph = Graph()
        value = self.build(graph)
        derivatives, pairs = differentiate(graph, value, self.size, order)
        basis, coefficients = factorise(graph, value, derivatives)
        stored = {f"out[{k}]": node for k, node in enumerate([value, *basis])}
        stored |= {
            f"weights[{row}, {column}]": node for (row, column), node in coefficients.items()
        }
        first_order = max(
            (column + 1 for row, column in coefficients if row < self.size), default=0
        )
        function = numpy_function(stored, one_fit=one_fit)
        return _Code(function, (len(derivatives), len(basis)), first_order, pairs)


@functools.lru_cache(maxsize=256)
def program_for(steps: Steps, output: int, size: int) -> Program:
    """Return the program for these steps, which is written only once."""
    return Program(steps, output, size)
