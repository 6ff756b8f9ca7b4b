"""One loop over fits and bins that returns each fit's cost, gradient and curvature matrix."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numba
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic

from poissonfit.compiled.functions import OPERATIONS
from poissonfit.compiled.lanes import DOUBLES, INTEGER, INTEGERS, WIDTH, Lanes, spread
from poissonfit.compiled.voigt import voigt_series
from poissonfit.objective.fused import StatisticTrace
from poissonfit.prediction.graph import Graph, Node, ancestors
from poissonfit.prediction.program import Program, differentiate


def _floats(dimensions: int, readonly: bool = True) -> Any:
    return types.Array(types.float64, dimensions, "C", readonly=readonly)


def unsupported_operation(program: Program) -> str | None:
    """Return the name of an operation that the kernel lacks, if the program needs one."""
    graph = Graph()
    value = program.build(graph)
    for node in ancestors([value, *differentiate(graph, value, program.size, 2)[0]]):
        if node.args and node.op not in OPERATIONS and not node.op.startswith("voigt"):
            return node.op
    return None


def compile_kernel(
    program: Program, statistic: StatisticTrace, channels: int, weighted: bool, limits: tuple[float, float]
) -> Callable[..., None]:
    """Compile ``kernel(values, exact, scalars, arrays, weights, observed, rows, bins, out)``.

    `arrays` has shape (arrays, nodes, bins) and `weights` (nodes, bins); without `weighted` there
    is one node of weight 1. `observed` and `rows` are tuples with an entry for each channel. Bin
    axes are at least `WIDTH` long. `out` takes cost, gradient and matrix, with the fits last.
    """
    arguments = (
        _floats(2), types.Array(types.boolean, 1, "C", readonly=True), _floats(1), _floats(3), _floats(2),
        types.UniTuple(_floats(2), channels), types.UniTuple(types.Array(types.int64, 1, "C", readonly=True), channels),
        types.int64, _floats(2, readonly=False),
    )  # fmt: skip

    def write(context: Any, builder: Any, signature: Any, args: Sequence[Any]) -> Any:
        def unpack(kind: Any, value: Any) -> Any:
            if isinstance(kind, types.UniTuple):
                return [unpack(kind.dtype, item) for item in cgutils.unpack_tuple(builder, value)]
            is_array = isinstance(kind, types.Array)
            return _Memory(builder, context.make_array(kind)(context, builder, value)) if is_array else value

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


class _Sum:
    """A running sum in each lane, from zero."""

    def __init__(self, builder: Any) -> None:
        self._builder, self._slot = builder, cgutils.alloca_once(builder, DOUBLES)
        builder.store(Lanes(builder, 0.0).value, self._slot)

    def read(self) -> Lanes:
        return Lanes(self._builder, self._builder.load(self._slot))

    def add(self, a: Lanes, factor: Lanes | float = 1.0) -> None:
        self._builder.store(a.times_plus(factor, self.read()).value, self._slot)


def _compute(builder: Any, nodes: Iterable[Node], known: dict[Node, Any], leaf: Callable[[Node], Lanes]) -> None:
    for node in nodes:
        if node in known:
            continue
        args = [known[arg] for arg in node.args]
        if node.op == "literal":
            known[node] = Lanes(builder, node.detail)
        elif node.op == "voigt_part":
            order, imaginary = node.detail
            known[node] = args[0][order][imaginary]
        elif node.op == "voigt_series":
            known[node] = voigt_series(*args)
        else:
            known[node] = OPERATIONS[node.op](*args) if args else leaf(node)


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
        # Factors common to all bins are applied once, after the sums.
        factors, parts = zip(*map(graph.split, derivatives), strict=True)
        known: dict[Node, Any] = {}

        def input_of(node: Node) -> Lanes:
            is_parameter = node.op == "parameter"
            number = self._values.number(node.detail, fit) if is_parameter else self._scalars.number(node.detail)
            return Lanes(build, spread(build, number))

        _compute(build, (n for n in ancestors([value, *factors, *parts]) if not n.per_bin), known, input_of)
        cost = _Sum(build)
        slopes = {part: _Sum(build) for part in dict.fromkeys(parts)}
        upper = list(itertools.combinations_with_replacement(range(size), 2))
        products = {key: _Sum(build) for key in dict.fromkeys((parts[j], parts[k]) for j, k in upper)}
        with cgutils.for_range_slice(build, INTEGER(0), self._bins, INTEGER(WIDTH)) as (first, _):
            # The last group of bins overlaps the one before, and its repeats are left out.
            last = build.sub(self._weights.shape[1], INTEGER(WIDTH))
            start = build.select(build.icmp_signed("<", first, last), first, last)
            numbers = build.add(spread(build, start), ir.Constant(INTEGERS, list(range(WIDTH))))
            counted = Lanes(build, build.icmp_signed(">=", numbers, spread(build, first))) & Lanes(
                build, build.icmp_signed("<", numbers, spread(build, self._bins))
            )
            model = self._model([value, *slopes], known, start)
            own, slope, curvature = (counted.choose(t, 0.0) for t in self._terms(model[value], fit, start, exact))
            cost.add(own)
            for part, total in slopes.items():
                total.add(model[part], slope)
            for (a, b), total in products.items():
                total.add(model[a] * curvature, model[b])

        first_order = [slopes[part].read() * known[factor] for factor, part in zip(factors, parts, strict=True)]
        second_order = dict(zip(pairs.pairs, first_order[size:], strict=True))
        for row, lanes in enumerate([cost.read(), *first_order[:size]]):
            build.store(lanes.total(), self._out.address(row, fit))
        for j, k in upper:
            entry = products[parts[j], parts[k]].read() * known[factors[j]] * known[factors[k]]
            number = (entry + second_order[j, k] if (j, k) in second_order else entry).total()
            for a, b in {(j, k), (k, j)}:
                build.store(number, self._out.address(1 + size + a * size + b, fit))

    def _model(self, outputs: list[Node], known: dict[Node, Any], start: Any) -> dict[Node, Any]:
        """Return the outputs for one group of bins, summed over the nodes of the integration."""
        build = self._builder

        def at(point: Any) -> dict[Node, Any]:
            found = dict(known)
            _compute(build, ancestors(outputs), found, lambda n: self._arrays.lanes(n.detail, point, start))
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
        inputs = [expected, *(a.lanes(rows.number(fit), start) for a, rows in zip(self._observed, self._rows, strict=True))]
        outputs = self._statistic.build(graph, [graph.leaf("array", k) for k in range(len(inputs))])
        wanted = [*outputs[:2], outputs[2 + exact]]
        known: dict[Node, Any] = {}
        _compute(self._builder, ancestors(wanted), known, lambda node: inputs[node.detail])
        value, slope, curvature = (known[node] for node in wanted)
        invalid = expected.compare("<", self._limits[0]) | expected.compare(">", self._limits[1])
        return [invalid.choose(float("inf"), value), slope, curvature]
