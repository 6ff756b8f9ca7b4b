"""The kernel of a model of few parameters, with every derivative and product written out."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable
from typing import Any

from poissonfit.compiled.folding import Folding
from poissonfit.compiled.lanes import Lanes, spread
from poissonfit.compiled.layout import Fold
from poissonfit.compiled.writer import Buffer, Sum, Writer, compute
from poissonfit.tracing.basis import factorise
from poissonfit.tracing.graph import Graph, Node, ancestors
from poissonfit.tracing.program import Program, differentiate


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


class UnrolledWriter(Writer):
    groups = 32
    model: Program

    def _in_bins(
        self, outputs: list[Node], known: dict[Node, Any], fit: Any
    ) -> Callable[[Any], dict[Node, Any]]:
        """Apply any response, and return what gives the outputs for a group of measured bins."""
        if self.spec.fold is Fold.NONE:
            return lambda start: self.in_bins(outputs, known, start, fit)
        behind = {node for node in ancestors(outputs) if node.op == "folded"}
        folded = sorted(behind, key=lambda node: node.index)
        (folding := Folding(self, folded, fit)).write(known)

        def in_bins(start: Any) -> dict[Node, Any]:
            found = known | {node: folding.read(node, start) for node in folded}
            compute(self.builder, ancestors(outputs, skip=behind), found, known.__getitem__)
            return found

        return in_bins

    def one_fit(self, fit: Any, exact: bool) -> None:
        build, size, graph = self.builder, self.model.size, Graph()
        value = self.model.build(graph)
        derivatives, pairs = differentiate(graph, value, size, 1 + exact)
        terms = _cheapest_terms(graph, value, derivatives, size)
        factors, parts = zip(*(pair for row in terms for pair in row), strict=True)
        known: dict[Node, Any] = {}

        def input_of(node: Node) -> Lanes:
            is_parameter = node.op == "parameter"
            number = (
                self.values.number(node.detail, fit)
                if is_parameter
                else self.scalars.number(node.detail)
            )
            return Lanes(build, spread(build, number))

        compute(
            build,
            (n for n in ancestors([value, *factors, *parts]) if not n.per_bin),
            known,
            input_of,
        )
        cost = Sum(build)
        slopes = {part: Sum(build) for part in dict.fromkeys(parts)}
        first_order = dict.fromkeys(part for row in terms[:size] for _, part in row)
        products = {
            key: Sum(build) for key in itertools.combinations_with_replacement(first_order, 2)
        }
        buffers = {
            node: Buffer(build, self.groups)
            for node in dict.fromkeys([value, *slopes])
            if node.per_bin or (self.spec.is_weighted and self.spec.fold is Fold.NONE)
        }
        in_bins = self._in_bins(list(buffers), known, fit)
        # Three short loops over a tile run faster than one long one, whose chain of dependent
        # instructions would be more than the processor can overlap.
        with self.tiles() as tile:
            with self.groups_of(tile) as (group, start, _):
                model = in_bins(start)
                for node, buffer in buffers.items():
                    buffer.write(group, model[node])
            slope, curvature = Buffer(build, self.groups), Buffer(build, self.groups)
            with self.groups_of(tile) as (group, start, counted):
                expected = buffers[value].read(group) if value in buffers else known[value]
                own = [counted.choose(t, 0.0) for t in self.terms(expected, fit, start, exact)]
                cost.add(own[0])
                slope.write(group, own[1])
                curvature.write(group, own[2])
            with self.groups_of(tile) as (group, _, _):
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
            build.store(lanes.total(), self.out.address(row, fit))
        for j, k in itertools.combinations_with_replacement(range(size), 2):
            halves = {a: combined(terms[k], functools.partial(product, a)) for _, a in terms[j]}
            entry = combined(terms[j], halves.__getitem__)
            number = (entry + second_order[j, k] if (j, k) in second_order else entry).total()
            for place in {j * size + k, k * size + j}:
                build.store(number, self.out.address(1 + size + place, fit))
