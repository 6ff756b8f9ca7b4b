"""One loop over fits and bins that returns each fit's cost, gradient and curvature matrix."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numba
from numba.core import cgutils, types
from numba.extending import intrinsic

from poissonfit.compiled.loops import Formula, LoopWriter
from poissonfit.compiled.unrolled import UnrolledWriter
from poissonfit.compiled.writer import Memory
from poissonfit.objective.fused import StatisticTrace
from poissonfit.tracing.graph import Graph, ancestors
from poissonfit.tracing.operations import PRIMITIVES
from poissonfit.tracing.program import Program, differentiate


def _floats(dimensions: int, readonly: bool = True) -> Any:
    return types.Array(types.float64, dimensions, "C", readonly=readonly)


def unsupported_operation(
    programs: Sequence[Program], statistic: StatisticTrace, channels: int
) -> str | None:
    """Return the name of an operation that the kernel lacks, if the fit needs one."""
    graph = Graph()
    outputs = statistic.build(graph, [graph.leaf("array", k) for k in range(channels + 1)])
    for program in programs:
        value = program.build(graph)
        outputs += [value, *differentiate(graph, value, program.size, 2)[0]]
    for node in ancestors(outputs):
        if node.op == "tail_series" or (node.op in PRIMITIVES and not PRIMITIVES[node.op].kernel):
            return node.op
    return None


def compile_kernel(
    model: Program | tuple[Formula, ...],
    statistic: StatisticTrace,
    channels: int,
    weighted: bool,
    limits: tuple[float, float],
) -> Callable[..., None]:
    """Compile ``kernel(values, exact, scalars, arrays, weights, observed, rows, bins, out, ...)``.

    `arrays` has shape (arrays, nodes, bins) and `weights` (nodes, bins); without `weighted` there
    is one node of weight 1. `observed` and `rows` are tuples with an entry for each channel. Bin
    axes are at least `WIDTH` long. `out` takes cost, gradient and matrix, with the fits last.
    The last two are the table and the scratch of loops.py.
    """
    arguments = (
        _floats(2),
        types.Array(types.boolean, 1, "C", readonly=True),
        _floats(1),
        _floats(3),
        _floats(2),
        types.UniTuple(_floats(2), channels),
        types.UniTuple(types.Array(types.int64, 1, "C", readonly=True), channels),
        types.int64,
        _floats(2, readonly=False),
        types.Array(types.int64, 2, "C", readonly=True),
        _floats(3, readonly=False),
    )

    def write(context: Any, builder: Any, signature: Any, args: Sequence[Any]) -> Any:
        def unpack(kind: Any, value: Any) -> Any:
            if isinstance(kind, types.UniTuple):
                return [unpack(kind.dtype, item) for item in cgutils.unpack_tuple(builder, value)]
            is_array = isinstance(kind, types.Array)
            return (
                Memory(builder, context.make_array(kind)(context, builder, value))
                if is_array
                else value
            )

        inputs = map(unpack, signature.args[0], cgutils.unpack_tuple(builder, args[0]))
        writer = LoopWriter if isinstance(model, tuple) else UnrolledWriter
        writer(builder, model, statistic, weighted, limits, *inputs).write()
        return context.get_dummy_value()

    body = intrinsic(lambda context, packed: (types.void(packed), write))
    options = {"nogil": True, "no_cfunc_wrapper": True, "_nrt": False}
    kernel: Callable[..., None] = numba.njit(types.void(*arguments), **options)(
        lambda a, b, c, d, e, f, g, h, i, j, k: body((a, b, c, d, e, f, g, h, i, j, k))
    )
    return kernel
