"""The kernel of a sum of many components: its code has each kind of them once, in a loop.

Components are inputs like any other, so the time to compile does not grow with their number.
"""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from numba.core import cgutils

from poissonfit.common import Array
from poissonfit.compiled.lanes import INTEGER, Lanes, spread
from poissonfit.compiled.layout import WIDTH
from poissonfit.compiled.writer import Buffer, Sum, Writer, compute
from poissonfit.tracing.addends import Kind
from poissonfit.tracing.graph import Graph, Node, ancestors
from poissonfit.tracing.program import Program, differentiate

GROUPS = 16  # of bins in a tile
_INPUTS = ("parameter", "scalar", "array")


class Formula(NamedTuple):
    """What the code needs to know of a kind: its program, and its number of each of `_INPUTS`."""

    program: Program
    widths: tuple[int, ...]


def described(kinds: Sequence[Kind]) -> tuple[tuple[Formula, ...], Array]:
    """Return the formulas, and a table with a row for each component: its kind, then its inputs."""
    formulas = tuple(Formula(k.program, tuple(a.shape[1] for a in k[1:4])) for k in kinds)
    table = np.zeros(
        (sum(len(k.arrays) for k in kinds), 1 + max(sum(f.widths) for f in formulas)), np.int64
    )
    rows = (np.r_[n, row] for n, kind in enumerate(kinds) for row in np.hstack(kind[1:4]))
    for place, row in zip(table, rows, strict=True):
        place[: len(row)] = row
    return formulas, table


def scratch(size: int) -> Array:
    """Return room for a tile's Jacobian, and for the sums of the gradient and of the Hessian."""
    return np.empty((size, GROUPS + 1 + size, WIDTH))


class LoopWriter(Writer):
    """Each tile of bins takes a pass over the components, and a second for second derivatives."""

    groups = GROUPS
    model: tuple[Formula, ...]

    def fits(self, chosen: Lanes, exact: bool) -> None:
        with self.each_of(chosen) as fit:
            self._one_fit(fit, exact)

    def _one_fit(self, fit: Any, exact: bool) -> None:
        build, size, room = self.builder, self.values.shape[0], self.given.scratch
        cost, (expected, slope, curvature) = Sum(build), (Buffer(build, GROUPS) for _ in range(3))
        with self._range(size) as j, self._range(build.add(size, INTEGER(1))) as k:
            room.store(Lanes(build, 0.0), j, build.add(k, INTEGER(GROUPS)), 0)
        with self.tiles() as tile:
            with self._range(INTEGER(GROUPS)) as group:
                for buffer in (expected, slope, curvature):
                    buffer.write(group, Lanes(build, 0.0))
                with self._range(size) as j:
                    room.store(Lanes(build, 0.0), j, group, 0)
            for formula, inputs in self._components():
                self._first_pass(formula, inputs, fit, tile, expected)
            with self.groups_of(tile) as (group, start, counted):
                own = [
                    counted.choose(t, 0.0)
                    for t in self.terms(expected.read(group), fit, start, exact)
                ]
                cost.add(own[0])
                slope.write(group, own[1])
                curvature.write(group, own[2])
            self._products(slope, curvature)
            for formula, inputs in self._components() if exact else ():
                self._second_pass(formula, inputs, fit, tile, slope)
        build.store(cost.read().total(), self.out.address(0, fit))
        with self._range(size) as j:
            row = build.add(j, INTEGER(1))
            build.store(room.lanes(j, GROUPS, 0).total(), self.out.address(row, fit))
            with self._range(row) as k:
                entry = room.lanes(j, self._column(k), 0).total()
                for a, b in ((j, k), (k, j)):
                    place = build.add(
                        build.mul(build.add(a, INTEGER(1)), size), build.add(b, INTEGER(1))
                    )
                    build.store(entry, self.out.address(place, fit))

    @contextlib.contextmanager
    def _range(self, count: Any) -> Iterator[Any]:
        with cgutils.for_range(self.builder, count) as loop:
            yield loop.index

    def _column(self, k: Any) -> Any:
        return self.builder.add(k, INTEGER(GROUPS + 1))

    def _add_to(self, lanes: Lanes, j: Any, column: Any) -> None:
        self.given.scratch.store(self.given.scratch.lanes(j, column, 0) + lanes, j, column, 0)

    def _components(self) -> Iterator[tuple[Formula, dict[str, list[Any]]]]:
        """Write a loop over the components. Yield each formula, within its own branch of that."""
        build = self.builder
        with self._range(self.given.table.shape[0]) as row:
            for number, formula in enumerate(self.model):
                with build.if_then(
                    build.icmp_signed("==", self.given.table.number(row, 0), INTEGER(number))
                ):
                    columns = iter(range(1, 1 + sum(formula.widths)))
                    yield (
                        formula,
                        {
                            kind: [
                                self.given.table.number(row, next(columns)) for _ in range(width)
                            ]
                            for kind, width in zip(_INPUTS, formula.widths, strict=True)
                        },
                    )

    def _shared(
        self, outputs: Sequence[Node], inputs: dict[str, list[Any]], fit: Any
    ) -> dict[Node, Any]:
        """Compute what is the same in all bins."""

        def leaf(node: Node) -> Lanes:
            k = inputs[node.op][node.detail]
            number = (
                self.values.number(k, fit) if node.op == "parameter" else self.scalars.number(k)
            )
            return Lanes(self.builder, spread(self.builder, number))

        known: dict[Node, Any] = {}
        compute(self.builder, (n for n in ancestors(outputs) if not n.per_bin), known, leaf)
        return known

    def _first_pass(
        self, formula: Formula, inputs: dict[str, list[Any]], fit: Any, tile: Any, expected: Buffer
    ) -> None:
        value = formula.program.build(graph := Graph())
        outputs = [value, *differentiate(graph, value, formula.program.size, 1)[0]]
        known = self._shared(outputs, inputs, fit)
        with self.groups_of(tile) as (group, start, _):
            found = self.in_bins(outputs, known, start, fit, inputs["array"])
            expected.write(group, expected.read(group) + found[value])
            for j, derivative in zip(inputs["parameter"], outputs[1:], strict=True):
                self._add_to(found[derivative], j, group)

    def _products(self, slope: Buffer, curvature: Buffer) -> None:
        """Add the tile to the gradient, and to the lower half of the Hessian."""
        build, room, weighted = self.builder, self.given.scratch, Buffer(self.builder, GROUPS)
        groups = [INTEGER(group) for group in range(GROUPS)]

        def dot(buffer: Buffer, j: Any) -> Lanes:
            halves = [Lanes(build, 0.0)] * 2  # whose chains of additions overlap
            for n, group in enumerate(groups):
                halves[n % 2] = buffer.read(group).times_plus(
                    room.lanes(j, group, 0), halves[n % 2]
                )
            return halves[0] + halves[1]

        with self._range(self.values.shape[0]) as j:
            size = Lanes(build, 0.0)
            for group in groups:
                weighted.write(group, curvature.read(group) * room.lanes(j, group, 0))
                size += room.lanes(j, group, 0).intrinsic("fabs")
            # Most peaks have underflowed in most tiles.
            with build.if_then(build.fcmp_unordered("!=", size.total(), size.total().type(0.0))):
                self._add_to(dot(slope, j), j, GROUPS)
                with self._range(build.add(j, INTEGER(1))) as k:
                    self._add_to(dot(weighted, k), j, self._column(k))

    def _second_pass(
        self, formula: Formula, inputs: dict[str, list[Any]], fit: Any, tile: Any, slope: Buffer
    ) -> None:
        build, size = self.builder, formula.program.size
        derivatives, pairs = differentiate(graph := Graph(), formula.program.build(graph), size, 2)
        if not (outputs := derivatives[size:]):
            return
        known, sums = self._shared(outputs, inputs, fit), [Sum(build) for _ in outputs]
        with self.groups_of(tile) as (group, start, _):
            found = self.in_bins(outputs, known, start, fit, inputs["array"])
            for total, output in zip(sums, outputs, strict=True):
                total.add(found[output], slope.read(group))
        for total, pair in zip(sums, pairs.pairs, strict=True):
            j, k = (inputs["parameter"][n] for n in pair)
            is_lower = build.icmp_signed(">=", j, k)
            self._add_to(
                total.read(),
                build.select(is_lower, j, k),
                self._column(build.select(is_lower, k, j)),
            )
