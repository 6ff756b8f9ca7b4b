"""A statistic's value, slope and curvature in one pass, with shared parts computed once."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, cast

import numpy as np

from poissonfit.common import Array
from poissonfit.statistics.criterion import Criterion
from poissonfit.tracing.graph import Graph, Node, ancestors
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


def _outputs(statistic: Criterion, channels: int, graph: Graph) -> list[Node] | None:
    trace = trace_statistic(statistic, channels)
    return trace and trace.build(graph, [graph.leaf("array", k) for k in range(channels + 1)])


@functools.lru_cache(maxsize=64)
def _function(statistic: Criterion, channels: int, exact: bool) -> Callable[..., Any] | None:
    if (outputs := _outputs(statistic, channels, graph := Graph())) is None:
        return None
    return numpy_function({}, [*outputs[:2], outputs[2 + exact]], whole=[graph.leaf("array", 0)])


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
    """Return `per_bin_terms` of a traceable statistic for one row of data, with the total value."""
    of_data, factor, *functions = _in_stages(statistic, len(observed))
    known = of_data(None, None, [None, *[array[0] for array in observed]])
    factors = np.empty(observed[0].shape[1])
    factors.fill(factor)

    def terms(expected: Array, exact: bool) -> tuple[float, Array, Array]:
        values, slope, curvature = functions[exact](None, None, (expected, *known))
        return float(factors.dot(values)), slope, curvature

    return terms


@functools.lru_cache(maxsize=64)
def _in_stages(statistic: Criterion, channels: int) -> tuple[Any, ...]:
    """Return the code for what the data alone decide, the value's factor, and the other code."""
    graph = Graph()
    value, slope, *curvatures = cast("list[Node]", _outputs(statistic, channels, graph))
    factor, value = graph.split(value)
    varying = {graph.leaf("array", 0)}
    for node in ancestors([value, slope, *curvatures]):
        if not varying.isdisjoint(node.args):
            varying.add(node)
    used = {*curvatures, *(arg for node in varying for arg in node.args)}
    known = [node for node in graph.nodes if node.per_bin and node in used - varying]
    given = {node: f"array[{k}]" for k, node in enumerate(known, 1)}
    return (
        numpy_function({}, known),
        numpy_function({}, [factor])(None, None, None)[0],
        *(numpy_function({}, [value, slope, own], one_fit=True, given=given) for own in curvatures),
    )
