"""A traced model with its first and second derivatives, as NumPy code."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, cast

import numpy as np

from poissonfit.common import Array
from poissonfit.tracing.basis import factorise
from poissonfit.tracing.derivatives import Derivatives, Pairs
from poissonfit.tracing.graph import Graph, Node, ancestors
from poissonfit.tracing.operations import PRIMITIVES
from poissonfit.tracing.source import numpy_function
from poissonfit.tracing.steps import Steps, replay

_ACROSS_POINTS = "opaque", "mapped", "steered", "reduced", "largest"


def differentiate(graph: Graph, value: Node, size: int, order: int) -> tuple[list[Node], Pairs]:
    """Return the first derivatives, followed by those second ones that are not zero."""
    derivatives, pairs = [], []
    if order > 0:
        first, zero = graph.gradient(value), graph.leaf("literal", 0.0)
        derivatives = [first.get(j, zero) for j in range(size)]
    if order > 1:
        for j, derivative in first.items():
            for k, second in graph.gradient(derivative).items() if j < size else ():
                if j <= k < size:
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

    def __init__(self, steps: Steps, size: int) -> None:
        self.steps, self.size = steps, size
        self._ops = {step[0] for step in steps}
        self.is_opaque = "opaque" in self._ops
        # Whether each point's value follows from that point's own constants.
        self.is_pointwise = self._ops.isdisjoint(_ACROSS_POINTS)
        self.row_tables = sum(step[0] == "of_row" for step in steps)
        self._compiled: dict[tuple[int, bool], _Code] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return program_of, (self.steps, self.size)

    @functools.cached_property
    def _degrees(self) -> dict[Node, int]:
        """Each node's degree in the parameters: 0, 1, or 2 for anything else."""
        degrees: dict[Node, int] = {}
        for node in ancestors([self.build(Graph())]):
            own = [degrees[arg] for arg in node.args]
            if node.op == "of_row":
                degrees[node] = 0
            elif node.op == "add" or (node.op == "where" and not own[0]):
                degrees[node] = max(own)
            elif node.op in ("multiply", "mapped", "reduced"):
                degrees[node] = min(sum(own), 2)
            else:
                degrees[node] = 2 * any(own) + (node.op == "parameter")
        return degrees

    @functools.cached_property
    def is_linear(self) -> bool:
        return max(self._degrees.values()) < 2

    @functools.cached_property
    def is_smooth(self) -> bool:
        return not (self.is_opaque or self.has_kinks)

    @functools.cached_property
    def has_kinks(self) -> bool:
        """Floors on single parameters, as in lmfit's line shapes, are too far away to count."""
        return any(
            degree and n.per_bin and n.op in PRIMITIVES and PRIMITIVES[n.op].is_kinked
            for n, degree in self._degrees.items()
        )

    def build(self, graph: Graph) -> Node:
        """Add the model to a graph, and return its value."""
        return graph.number(replay(self.steps, graph, graph.leaf)[-1])

    def run(self, trace: Trace, points: int, values: Array, order: int) -> Derivatives:
        """Return the model at the points, with its derivatives up to `order`, for each column."""
        function, shape, first_order, pairs = self._code(order, one_fit=False)
        fits = values.shape[1]
        out, weights = np.empty((1 + shape[1], fits, points)), np.zeros((fits, *shape))
        function(values[:, :, None], *trace[1:4], out, weights.transpose(1, 2, 0)[..., None])
        return Derivatives(out, pairs, weights, first_order)

    def run_one(self, trace: Trace, points: int, vector: Array, order: int) -> Derivatives:
        """Return `run` for one vector, without the axis over fits."""
        code = self._compiled.get((order, True)) or self._code(order, one_fit=True)
        function, shape, first_order, pairs = code
        out, weights = np.empty((1 + shape[1], points)), np.zeros(shape)
        function(vector, trace.scalars, trace.arrays, trace.functions, out, weights)
        return Derivatives(out, pairs, weights, first_order)

    def _code(self, order: int, *, one_fit: bool) -> _Code:
        if (code := self._compiled.get((order, one_fit))) is None:
            code = self._compiled[order, one_fit] = self._write(order, one_fit)
        return code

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
def program_of(steps: Steps, size: int) -> Program:
    """Return the program for these steps, which is written only once."""
    return Program(steps, size)


class Trace(NamedTuple):
    """A program with the constants of one fit. It holds only where its `guard` is true."""

    program: Program
    scalars: Sequence[Any] | Array
    arrays: Sequence[Array]
    functions: Sequence[Any]
    guard: Trace | None = None

    def run(self, values: Array, points: int, order: int) -> Derivatives:
        if values.shape[1] != 1:
            return self.program.run(self, points, values, order)
        arrays, pairs, weights, first = self.program.run_one(self, points, values[:, 0], order)
        return Derivatives(arrays[:, None], pairs, cast("Array", weights)[None], first)

    def holds(self, values: Array) -> Array:
        """Return the fits for which the function takes the branches that were traced."""
        if self.guard is None:
            return np.ones(values.shape[1], dtype=bool)
        return np.asarray(self.guard.run(values, 1, 0).arrays[0, :, 0] != 0)

    @property
    def calls_model(self) -> bool:
        """Whether the user's code may run again, so that a change to its globals would show."""
        return self.guard is not None or self.program.is_opaque
