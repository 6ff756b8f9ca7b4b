"""One loop over fits and bins that returns each fit's cost, gradient and curvature matrix."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numba
from numba.core import cgutils, types
from numba.extending import intrinsic

from poissonfit.compiled.layout import Spec
from poissonfit.compiled.loops import LoopWriter
from poissonfit.compiled.stepping import write_fits, write_inverses
from poissonfit.compiled.unrolled import UnrolledWriter
from poissonfit.compiled.writer import Given, Memory
from poissonfit.objective.fused import StatisticTrace
from poissonfit.tracing.graph import Graph, ancestors
from poissonfit.tracing.operations import PRIMITIVES
from poissonfit.tracing.program import Program, differentiate


def _floats(dimensions: int, readonly: bool = True) -> Any:
    return types.Array(types.float64, dimensions, "C", readonly=readonly)


def _integers(dimensions: int) -> Any:
    return types.Array(types.int64, dimensions, "C", readonly=True)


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


class Kernel(NamedTuple):
    """`function` takes the arguments of `Given`, with so many rows in its `room`."""

    function: Callable[..., None]
    scratch_rows: int


def compile_kernel(spec: Spec) -> Kernel:
    channels, scratch_rows = spec.channels + spec.has_factors, []
    arguments = Given(
        values=_floats(2, readonly=False),
        progress=_floats(2, readonly=False),
        bounds=_floats(2),
        rule=_floats(1),
        trial=_floats(2, readonly=False),
        flags=_floats(2, readonly=False),
        there=_floats(2, readonly=False),
        scalars=_floats(1),
        arrays=_floats(3),
        tables=_floats(4),
        weights=_floats(2),
        observed=types.UniTuple(_floats(2), channels),
        rows=types.UniTuple(_integers(1), channels),
        bins=types.int64,
        out=_floats(2, readonly=False),
        table=_integers(2),
        scratch=_floats(3, readonly=False),
        entries=_floats(2),
        bands=_integers(2),
        kept=_integers(1),
        offsets=_integers(1),
        mixtures=_floats(3),
        room=_floats(2, readonly=False),
    )

    def write(builder: Any, *inputs: Any) -> None:
        kind = LoopWriter if isinstance(spec.model, tuple) else UnrolledWriter
        write_fits(writer := kind(builder, spec, Given(*inputs)), spec.stepped)
        scratch_rows.append(writer.scratch_rows)

    return Kernel(compiled(write, arguments), scratch_rows[0])


@functools.cache
def inverting_kernel(size: int) -> Callable[..., None]:
    return compiled(
        functools.partial(write_inverses, size), (_floats(2), _floats(2, readonly=False))
    )


def compiled(write: Callable[..., None], arguments: Sequence[Any]) -> Callable[..., None]:
    """Return the function whose body is written by ``write(builder, *inputs)``."""

    def generate(context: Any, builder: Any, signature: Any, args: Sequence[Any]) -> Any:
        def unpack(kind: Any, value: Any) -> Any:
            if isinstance(kind, types.UniTuple):
                return [unpack(kind.dtype, item) for item in cgutils.unpack_tuple(builder, value)]
            is_array = isinstance(kind, types.Array)
            return (
                Memory(builder, context.make_array(kind)(context, builder, value))
                if is_array
                else value
            )

        write(builder, *map(unpack, signature.args[0], cgutils.unpack_tuple(builder, args[0])))
        return context.get_dummy_value()

    body = intrinsic(lambda context, packed: (types.void(packed), generate))
    names = "".join(f"a{k}, " for k in range(len(arguments)))  # Numba dispatches slowly on *args
    call = eval(f"lambda {names}: body(({names}))", {"body": body})
    options = {"nogil": True, "no_cfunc_wrapper": True, "_nrt": False}
    function: Callable[..., None] = numba.njit(types.void(*arguments), **options)(call)
    return function
