"""A statistic's value, slope and curvature in one pass, with shared parts computed once."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from poissonfit.common import Array
from poissonfit.statistics.criterion import Criterion
from poissonfit.tracing.graph import Graph, Node
from poissonfit.tracing.source import numpy_function
from poissonfit.tracing.steps import Steps, replay
from poissonfit.tracing.tape import Tape
from poissonfit.tracing.tracer import Tracer, as_operand, position_in


class StatisticTrace(NamedTuple):
    """A statistic's steps. Its arrays are the expected counts, then the observed ones."""

    steps: Steps
    outputs: tuple[int, ...]  # value, slope, step curvature, curvature
    scalars: tuple[np.float64, ...]

    def build(self, graph: Graph, arrays: Sequence[Node]) -> list[Node]:
        """Add the statistic to a graph, and return its four outputs."""

        def leaf(kind: str, detail: Any) -> Node:
            if kind == "array":
                return arrays[int(detail)]
            return graph.leaf(
                "literal", float(self.scalars[detail]) if kind == "scalar" else detail
            )

        nodes = replay(self.steps, graph, leaf)
        return [nodes[output] for output in self.outputs]


def _methods(statistic: Criterion) -> list[Callable[..., Array]]:
    return [statistic.value, statistic.slope, statistic.step_curvature, statistic.curvature]


@functools.lru_cache(maxsize=64)
def trace_statistic(statistic: Criterion, channels: int) -> StatisticTrace | None:
    """Trace one of our own statistics. A user's may change between fits, so it is not traced."""
    if not statistic.traits.is_traceable:
        return None
    tape = Tape()
    expected, counts, *extra = (
        Tracer(tape, tape.record(("array", k), True)) for k in range(channels + 1)
    )
    found = (as_operand(tape, method(counts, expected, *extra)) for method in _methods(statistic))
    outputs = [position_in(tape, output, ()) for output in found]
    return StatisticTrace(tuple(tape.steps), tuple(outputs), tuple(tape.scalars))


@functools.lru_cache(maxsize=64)
def _function(statistic: Criterion, channels: int, exact: bool) -> Callable[..., Any] | None:
    trace = trace_statistic(statistic, channels)
    if trace is None:
        return None
    graph = Graph()
    outputs = trace.build(graph, [graph.leaf("array", k) for k in range(channels + 1)])
    return numpy_function({}, [*outputs[:2], outputs[2 + exact]])


def per_bin_terms(
    statistic: Criterion, observed: Sequence[Array], expected: Array, exact: bool
) -> Sequence[Array]:
    """Return each bin's value, slope, and either its exact or its step curvature."""
    function = _function(statistic, len(observed), exact)
    if function is not None:
        value, slope, curvature = function(None, None, (expected, *observed))
        return value, slope, curvature if curvature.ndim else curvature.reshape(1, 1)
    methods = _methods(statistic)
    return [
        np.broadcast_to(method(observed[0], expected, *observed[1:]), expected.shape)
        for method in (*methods[:2], methods[2 + exact])
    ]


def for_one_row(statistic: Criterion, observed: Sequence[Array]) -> Callable[[Array, bool], Any]:
    """Return `per_bin_terms` of a traceable statistic for one row of data."""
    row, functions = [array[0] for array in observed], _both(statistic, len(observed))
    return lambda expected, exact: functions[exact](None, None, (expected, *row))


@functools.lru_cache(maxsize=64)
def _both(statistic: Criterion, channels: int) -> list[Any]:
    return [_function(statistic, channels, exact) for exact in (False, True)]
