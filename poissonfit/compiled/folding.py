"""The part of a kernel that passes the model through a response, ahead of the statistic.

A matrix and a convolution are both bands: each block of measured bins takes a range of the model's
cells. The model and the arrays of its derivatives are folded together, so each entry is read once.
"""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Sequence
from typing import Any

from llvmlite import binding
from numba.core import cgutils

from poissonfit.compiled.lanes import INTEGER, Lanes, spread
from poissonfit.compiled.layout import BLOCK, WIDTH, Fold
from poissonfit.compiled.writer import Sum, Writer
from poissonfit.tracing.graph import Node

# Arrays that are folded at a time, so that their sums stay in registers.
_AT_ONCE = 10 if binding.get_host_cpu_features().get("avx512f") else 3
_KERNELS = 3  # the first rows of the scratch: a shifted kernel, and its two derivatives


class Folding:
    """Writes the code that fills a row of the scratch for each of the nodes `folded`.

    `bands` has a row for each block: its first entry, first cell and last cell. For a convolution
    it has one row: its taps, the first measured bin, and the number of them.
    """

    def __init__(self, writer: Writer, folded: Sequence[Node], fit: Any) -> None:
        self._writer, self._build, self._fit = writer, writer.builder, fit
        self._given, self._folded = writer.given, folded
        inner = dict.fromkeys(node.args[2] for node in folded)
        self._rows = {node: _KERNELS + k for k, node in enumerate([*folded, *inner])}
        self._inner, self._is_matrix = list(inner), writer.spec.fold is Fold.MATRIX
        writer.scratch_rows = max(writer.scratch_rows, _KERNELS + len(self._rows))

    def read(self, node: Node, start: Any) -> Lanes:
        return self._given.room.lanes(self._rows[node], start)

    def write(self, known: dict[Node, Any]) -> None:
        given, build = self._given, self._build
        cells = given.weights.shape[1]
        if self._is_matrix:
            self._evaluate(known, INTEGER(0), cells)
            blocks = given.bands.shape[0]
        else:
            self._taps, first, count = (given.bands.number(0, k) for k in range(3))
            self._offset = build.add(given.offsets.number(self._writer.among_all(self._fit)), first)
            self._evaluate(known, *self._reached(INTEGER(0), count))
            blocks = build.sdiv(build.add(count, INTEGER(BLOCK - 1)), INTEGER(BLOCK))
        for order in sorted({node.args[0].detail for node in self._folded}):
            if self._writer.spec.fold is Fold.SHIFTED:
                self._shift(int(order))
            own = [node for node in self._folded if node.args[0].detail == order]
            sweeps = -(-len(own) // _AT_ONCE)
            for sweep in range(sweeps):
                with cgutils.for_range(build, blocks) as block:
                    self._fold(own[sweep::sweeps], int(order), block.index)
        with cgutils.for_range(build, given.kept.shape[0]) as place:  # close up masked bins
            source = given.kept.number(place.index)
            for row in (self._rows[node] for node in self._folded):
                build.store(given.room.number(row, source), given.room.address(row, place.index))

    @contextlib.contextmanager
    def _range(self, first: Any, stop: Any, step: int) -> Iterator[Any]:
        with cgutils.for_range_slice(self._build, first, stop, INTEGER(step)) as (index, _):
            yield index

    def _reached(self, first: Any, count: Any) -> tuple[Any, Any]:
        """Return the cells that a convolution carries into `count` bins from `first` on."""
        build, cells = self._build, self._given.weights.shape[1]
        start = build.add(first, self._offset)
        low, high = build.sub(build.add(start, INTEGER(1)), self._taps), build.add(start, count)
        return (
            build.select(build.icmp_signed(">", low, INTEGER(0)), low, INTEGER(0)),
            build.select(build.icmp_signed("<", high, cells), high, cells),
        )

    def _evaluate(self, known: dict[Node, Any], first: Any, stop: Any) -> None:
        """The cells are padded to whole groups, with weights of zero."""
        first = self._build.and_(first, INTEGER(-WIDTH))
        with self._range(first, stop, WIDTH) as start:
            found = self._writer.in_bins(self._inner, known, start, self._fit)
            for node in self._inner:
                self._given.room.store(found[node], self._rows[node], start)

    def _shift(self, order: int) -> None:
        given, build = self._given, self._build
        shares = [
            Lanes(
                build,
                spread(
                    build, given.mixtures.number(order, power, self._writer.among_all(self._fit))
                ),
            )
            for power in range(7)
        ]
        with self._range(INTEGER(0), given.entries.shape[1], WIDTH) as start:
            taps = Lanes(build, 0.0)
            for power, share in enumerate(shares):
                taps = given.entries.lanes(power, start).times_plus(share, taps)
            given.room.store(
                taps if order else taps.compare("<", 0.0).choose(0.0, taps), order, start
            )

    def _fold(self, nodes: Sequence[Node], order: int, block: Any) -> None:
        given, build = self._given, self._build
        start = build.mul(block, INTEGER(BLOCK))
        if self._is_matrix:
            base, first, stop = (given.bands.number(block, k) for k in range(3))
            entries, row, stride = given.entries, 0, BLOCK
        else:  # the taps have a block of zeros at each end
            left = build.sub(given.bands.number(0, 2), start)
            count = build.select(build.icmp_signed("<", left, INTEGER(BLOCK)), left, INTEGER(BLOCK))
            first, stop = self._reached(start, count)
            base, stride = build.add(build.add(start, self._offset), INTEGER(BLOCK)), -1
            is_shifted = self._writer.spec.fold is Fold.SHIFTED
            entries, row = (given.room, order) if is_shifted else (given.entries, 0)
        groups = [INTEGER(lane) for lane in range(0, BLOCK, WIDTH)]
        sums = {node: [Sum(build) for _ in groups] for node in nodes}
        with self._range(first, stop, 1) as cell:
            place = build.add(base, build.mul(cell, INTEGER(stride)))
            shares = [entries.lanes(row, build.add(place, lane)) for lane in groups]
            for node in nodes:
                number = given.room.number(self._rows[node.args[2]], cell)
                for total, share in zip(sums[node], shares, strict=True):
                    total.add(share, Lanes(build, spread(build, number)))
        for node in nodes:
            for total, lane in zip(sums[node], groups, strict=True):
                given.room.store(total.read(), self._rows[node], build.add(start, lane))
