"""A traced model with its first and second derivatives, as NumPy code."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from poissonfit.common import Array
from poissonfit.prediction.graph import Graph, Node, ancestors
from poissonfit.prediction.source import numpy_function
from poissonfit.prediction.tracing import Steps, replay


class Pairs:
    """Which second derivatives a stack holds, and where they go in a Hessian."""

    def __init__(self, pairs: Sequence[tuple[int, int]]) -> None:
        self.pairs = list(pairs)
        entries = [(j, k, n) for n, (j, k) in enumerate(pairs)]
        entries += [(k, j, n) for j, k, n in entries if j != k]
        self._row, self._column, self._source = np.array(entries, dtype=int).reshape(-1, 3).T

    def add_to(self, hessian: Array, second_derivatives: Array) -> None:
        if self.pairs:
            hessian[self._row, self._column] += second_derivatives[self._source]


NO_PAIRS = Pairs([])


def differentiate(graph: Graph, value: Node, size: int, order: int) -> tuple[list[Node], Pairs]:
    """Return the stack [value, first derivatives, second derivatives that are not zero]."""
    stack = [value]
    pairs = []
    if order > 0:
        first, zero = graph.gradient(value), graph.leaf("literal", 0.0)
        stack += [first.get(j, zero) for j in range(size)]
    if order > 1:
        for j, derivative in first.items():
            for k, second in graph.gradient(derivative).items():
                if k >= j:
                    pairs.append((j, k))
                    stack.append(second)
    return stack, Pairs(pairs)


class Program:
    """The code for one sequence of steps. It holds no data, so fits can share it."""

    def __init__(self, steps: Steps, output: int, size: int) -> None:
        self.steps, self.output, self.size = steps, output, size
        self._compiled: dict[tuple[int, bool], tuple[Callable[..., Any], int, Pairs]] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return program_for, (self.steps, self.output, self.size)

    @functools.cached_property
    def is_linear(self) -> bool:
        graph = Graph()
        value = self.build(graph)
        return not any(n.op == "parameter" for n in ancestors(graph.gradient(value).values()))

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
    ) -> tuple[Array, Pairs]:
        """Return the stack up to derivatives of `order`, with shape (entries, fits, points)."""
        fits = values.shape[1]
        key = (order, fits == 1)
        if key not in self._compiled:
            graph = Graph()
            outputs, pairs = differentiate(graph, self.build(graph), self.size, order)
            self._compiled[key] = numpy_function(outputs, one_fit=fits == 1), len(outputs), pairs
        function, entries, pairs = self._compiled[key]
        stack = np.empty((entries, fits, points))
        if fits == 1:
            function(values[:, 0], scalars, arrays, stack[:, 0])
        else:
            function(values[:, :, None], scalars, arrays, stack)
        return stack, pairs


@functools.lru_cache(maxsize=256)
def program_for(steps: Steps, output: int, size: int) -> Program:
    """Return the program for these steps, which is written only once."""
    return Program(steps, output, size)
