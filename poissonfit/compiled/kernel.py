"""One loop over fits and bins that returns each fit's cost, gradient and curvature matrix."""

from __future__ import annotations

import contextlib
import functools
import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import numba
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic

from poissonfit.compiled.functions import on_lanes
from poissonfit.compiled.lanes import DOUBLES, INTEGER, INTEGERS, WIDTH, Lanes, spread
from poissonfit.compiled.voigt import voigt_series
from poissonfit.objective.fused import StatisticTrace
from poissonfit.tracing.basis import factorise
from poissonfit.tracing.graph import Graph, Node, ancestors
from poissonfit.tracing.operations import PRIMITIVES
from poissonfit.tracing.program import Program, differentiate

_GROUPS = 32  # of bins in a tile


def _floats(dimensions: int, readonly: bool = True) -> Any:
    return types.Array(types.float64, dimensions, "C", readonly=readonly)


def unsupported_operation(program: Program, statistic: StatisticTrace, channels: int) -> str | None:
    """Return the name of an operation that the kernel lacks, if the fit needs one."""
    graph = Graph()
    value = program.build(graph)
    own = statistic.build(graph, [graph.leaf("array", k) for k in range(channels + 1)])
    for node in ancestors([value, *differentiate(graph, value, program.size, 2)[0], *own]):
        if node.op == "tail_series" or (node.op in PRIMITIVES and not PRIMITIVES[node.op].kernel):
            return node.op
    return None


def compile_kernel(
    program: Program,
    statistic: StatisticTrace,
    channels: int,
    weighted: bool,
    limits: tuple[float, float],
) -> Callable[..., None]:
    """Compile ``kernel(values, exact, scalars, arrays, weights, observed, rows, bins, out)``.

    `arrays` has shape (arrays, nodes, bins) and `weights` (nodes, bins); without `weighted` there
    is one node of weight 1. `observed` and `rows` are tuples with an entry for each channel. Bin
    axes are at least `WIDTH` long. `out` takes cost, gradient and matrix, with the fits last.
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
    )

    def write(context: Any, builder: Any, signature: Any, args: Sequence[Any]) -> Any:
        def unpack(kind: Any, value: Any) -> Any:
            if isinstance(kind, types.UniTuple):
                return [unpack(kind.dtype, item) for item in cgutils.unpack_tuple(builder, value)]
            is_array = isinstance(kind, types.Array)
            return (
                _Memory(builder, context.make_array(kind)(context, builder, value))
                if is_array
                else value
            )

        inputs = map(unpack, signature.args[0], cgutils.unpack_tuple(builder, args[0]))
        _Writer(builder, program, statistic, weighted, limits, *inputs).write()
        return context.get_dummy_value()

    body = intrinsic(lambda context, packed: (types.void(packed), write))
    options = {"nogil": True, "no_cfunc_wrapper": True, "_nrt": False}
    kernel: Callable[..., None] = numba.njit(types.void(*arguments), **options)(
        lambda a, b, c, d, e, f, g, h, i: body((a, b, c, d, e, f, g, h, i))
    )
    return kernel


class _Memory:
    """A C-ordered array inside the kernel."""

    def __init__(self, builder: Any, array: Any) -> None:
        self._builder, self._data = builder, array.data
        self.shape = cgutils.unpack_tuple(builder, array.shape)

    def address(self, *index: Any) -> Any:
        offset = INTEGER(0)
        for position, length in zip(index, self.shape, strict=True):
            position = INTEGER(position) if isinstance(position, int) else position
            offset = self._builder.add(self._builder.mul(offset, length), position)
        return self._builder.gep(self._data, [offset])

    def number(self, *index: Any) -> Any:
        return self._builder.load(self.address(*index))

    def lanes(self, *index: Any) -> Lanes:
        pointer = self._builder.bitcast(self.address(*index), DOUBLES.as_pointer())
        return Lanes(self._builder, self._builder.load(pointer, align=8))


class _Buffer:
    """One vector for each group of bins in a tile."""

    def __init__(self, builder: Any) -> None:
        self._builder, self._slots = builder, cgutils.alloca_once(builder, DOUBLES, _GROUPS)

    def read(self, group: Any) -> Lanes:
        return Lanes(self._builder, self._builder.load(self._builder.gep(self._slots, [group])))

    def write(self, group: Any, lanes: Lanes) -> None:
        self._builder.store(lanes.value, self._builder.gep(self._slots, [group]))


class _Sum:
    """A running sum in each lane, from zero."""

    def __init__(self, builder: Any) -> None:
        self._builder, self._slot = builder, cgutils.alloca_once(builder, DOUBLES)
        builder.store(Lanes(builder, 0.0).value, self._slot)

    def read(self) -> Lanes:
        return Lanes(self._builder, self._builder.load(self._slot))

    def add(self, a: Lanes, factor: Lanes | float = 1.0) -> None:
        self._builder.store(a.times_plus(factor, self.read()).value, self._slot)


def _cheapest_terms(
    graph: Graph, value: Node, derivatives: list[Node], size: int
) -> list[list[tuple[Node, Node]]]:
    """Write each derivative as a sum of (factor common to all bins) × array.

    The factors are applied once, after the sums over bins. Shared arrays save work for separate
    peaks, but multiply the products when many components share a parameter.
    """
    basis, coefficients = factorise(graph, value, derivatives)
    shared: list[list[tuple[Node, Node]]] = [[] for _ in derivatives]
    for (row, column), factor in coefficients.items():
        shared[row].append((factor, basis[column]))

    def work(terms: list[list[tuple[Node, Node]]]) -> float:
        parts = {part for row in terms for _, part in row}
        first_order = {part for row in terms[:size] for _, part in row}
        return (
            sum(node.per_bin for node in ancestors(parts)) + 2 * len(parts) + len(first_order) ** 2
        )

    return min(shared, [[graph.split(derivative)] for derivative in derivatives], key=work)


def _compute(
    builder: Any, nodes: Iterable[Node], known: dict[Node, Any], leaf: Callable[[Node], Lanes]
) -> None:
    for node in nodes:
        if node in known:
            continue
        args = [known[arg] for arg in node.args]
        if node.op == "literal":
            known[node] = Lanes(builder, node.detail)
        elif node.op == "voigt_part":
            order, imaginary, _ = node.detail
            known[node] = args[0][order][imaginary]
        elif node.op == "voigt_series":
            known[node] = voigt_series(*args)
        else:
            known[node] = on_lanes(node.op, *args) if args else leaf(node)


class _Writer:
    def __init__(
        self,
        builder: Any,
        program: Program,
        statistic: StatisticTrace,
        weighted: bool,
        limits: tuple[float, float],
        *inputs: Any,
    ) -> None:
        self._builder, self._program, self._statistic = builder, program, statistic
        self._weighted, self._limits = weighted, limits
        self._values, self._exact, self._scalars, self._arrays, self._weights = inputs[:5]
        self._observed, self._rows, self._bins, self._out = inputs[5:]

    def write(self) -> None:
        build = self._builder
        with cgutils.for_range(build, self._values.shape[1]) as fit:
            is_exact = cgutils.as_bool_bit(build, self._exact.number(fit.index))
            with build.if_else(is_exact) as branches:
                for branch, exact in zip(branches, (True, False), strict=True):
                    with branch:
                        self._one_fit(fit.index, exact)

    def _one_fit(self, fit: Any, exact: bool) -> None:
        build, size, graph = self._builder, self._program.size, Graph()
        value = self._program.build(graph)
        derivatives, pairs = differentiate(graph, value, size, 1 + exact)
        terms = _cheapest_terms(graph, value, derivatives, size)
        factors, parts = zip(*(pair for row in terms for pair in row), strict=True)
        known: dict[Node, Any] = {}

        def input_of(node: Node) -> Lanes:
            is_parameter = node.op == "parameter"
            number = (
                self._values.number(node.detail, fit)
                if is_parameter
                else self._scalars.number(node.detail)
            )
            return Lanes(build, spread(build, number))

        _compute(
            build,
            (n for n in ancestors([value, *factors, *parts]) if not n.per_bin),
            known,
            input_of,
        )
        cost = _Sum(build)
        slopes = {part: _Sum(build) for part in dict.fromkeys(parts)}
        first_order = dict.fromkeys(part for row in terms[:size] for _, part in row)
        products = {
            key: _Sum(build) for key in itertools.combinations_with_replacement(first_order, 2)
        }
        buffers = {
            node: _Buffer(build)
            for node in dict.fromkeys([value, *slopes])
            if node.per_bin or self._weighted
        }
        # Three short loops over a tile run faster than one long one, whose chain of dependent
        # instructions would be more than the processor can overlap.
        with cgutils.for_range_slice(build, INTEGER(0), self._bins, INTEGER(_GROUPS * WIDTH)) as (
            tile,
            _,
        ):
            with self._groups(tile) as (group, start, _):
                model = self._model(list(buffers), known, start)
                for node, buffer in buffers.items():
                    buffer.write(group, model[node])
            slope, curvature = _Buffer(build), _Buffer(build)
            with self._groups(tile) as (group, start, counted):
                expected = buffers[value].read(group) if value in buffers else known[value]
                own = [counted.choose(t, 0.0) for t in self._terms(expected, fit, start, exact)]
                cost.add(own[0])
                slope.write(group, own[1])
                curvature.write(group, own[2])
            with self._groups(tile) as (group, _, _):
                model = known | {node: buffer.read(group) for node, buffer in buffers.items()}
                for part, total in slopes.items():
                    total.add(model[part], slope.read(group))
                weight = curvature.read(group)
                for (a, b), total in products.items():
                    total.add(model[a] * weight, model[b])

        def combined(row: list[tuple[Node, Node]], sums: Callable[[Node], Lanes]) -> Lanes:
            first, *rest = (sums(part) * known[factor] for factor, part in row)
            total: Lanes = sum(rest, first)
            return total

        def product(a: Node, b: Node) -> Lanes:
            return products[(a, b) if (a, b) in products else (b, a)].read()

        chained = [combined(row, lambda part: slopes[part].read()) for row in terms]
        second_order = dict(zip(pairs.pairs, chained[size:], strict=True))
        for row, lanes in enumerate([cost.read(), *chained[:size]]):
            build.store(lanes.total(), self._out.address(row, fit))
        for j, k in itertools.combinations_with_replacement(range(size), 2):
            halves = {a: combined(terms[k], functools.partial(product, a)) for _, a in terms[j]}
            entry = combined(terms[j], halves.__getitem__)
            number = (entry + second_order[j, k] if (j, k) in second_order else entry).total()
            for place in {j * size + k, k * size + j}:
                build.store(number, self._out.address(1 + size + place, fit))

    @contextlib.contextmanager
    def _groups(self, tile: Any) -> Iterator[tuple[Any, Any, Lanes]]:
        """Loop over a tile. Yield each group's number, its first bin, and which lanes count."""
        build = self._builder

        def smaller(a: Any, b: Any) -> Any:
            return build.select(build.icmp_signed("<", a, b), a, b)

        stop = smaller(build.add(tile, INTEGER(_GROUPS * WIDTH)), self._bins)
        with cgutils.for_range_slice(build, tile, stop, INTEGER(WIDTH)) as (first, group):
            # The last group overlaps the one before, and its repeats are left out.
            start = smaller(first, build.sub(self._weights.shape[1], INTEGER(WIDTH)))
            numbers = build.add(spread(build, start), ir.Constant(INTEGERS, list(range(WIDTH))))
            is_new = build.icmp_signed(">=", numbers, spread(build, first))
            is_real = build.icmp_signed("<", numbers, spread(build, self._bins))
            yield group, start, Lanes(build, build.and_(is_new, is_real))

    def _model(self, outputs: list[Node], known: dict[Node, Any], start: Any) -> dict[Node, Any]:
        """Return the outputs for one group of bins, summed over the nodes of the integration."""
        build = self._builder

        def at(point: Any) -> dict[Node, Any]:
            found = dict(known)
            _compute(
                build,
                ancestors(outputs),
                found,
                lambda n: self._arrays.lanes(n.detail, point, start),
            )
            return found

        if not self._weighted:
            return at(0)
        sums = {output: _Sum(build) for output in dict.fromkeys(outputs)}
        with cgutils.for_range(build, self._weights.shape[0]) as point:
            found, weight = at(point.index), self._weights.lanes(point.index, start)
            for output, total in sums.items():
                total.add(found[output], weight)
        return {output: total.read() for output, total in sums.items()}

    def _terms(self, expected: Lanes, fit: Any, start: Any, exact: bool) -> list[Lanes]:
        """Return the statistic's value, slope and curvature."""
        graph = Graph()
        inputs = [
            expected,
            *(
                a.lanes(rows.number(fit), start)
                for a, rows in zip(self._observed, self._rows, strict=True)
            ),
        ]
        outputs = self._statistic.build(graph, [graph.leaf("array", k) for k in range(len(inputs))])
        wanted = [*outputs[:2], outputs[2 + exact]]
        known: dict[Node, Any] = {}
        _compute(self._builder, ancestors(wanted), known, lambda node: inputs[node.detail])
        value, slope, curvature = (known[node] for node in wanted)
        invalid = expected.compare("<", self._limits[0]) | expected.compare(">", self._limits[1])
        return [invalid.choose(float("inf"), value), slope, curvature]
