"""Arithmetic on SIMD vectors of float64, which writes LLVM instructions as it goes.

The vectors are explicit because LLVM's own vectoriser needs fast-math flags, which would undo the
careful rounding of the deviance and turn NaN into anything.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import ir
from numba.core import cgutils

from poissonfit.compiled.layout import WIDTH

DOUBLE, INTEGER, INDEX = ir.DoubleType(), ir.IntType(64), ir.IntType(32)
DOUBLES, INTEGERS = ir.VectorType(DOUBLE, WIDTH), ir.VectorType(INTEGER, WIDTH)


def integers(number: int) -> Any:
    return ir.Constant(INTEGERS, [number] * WIDTH)


def spread(builder: Any, number: Any) -> Any:
    """Return a vector with one LLVM number in every lane."""
    empty = ir.Constant(ir.VectorType(number.type, WIDTH), ir.Undefined)
    first = builder.insert_element(empty, number, INDEX(0))
    return builder.shuffle_vector(first, empty, ir.Constant(ir.VectorType(INDEX, WIDTH), None))


class Lanes:
    """`WIDTH` numbers, or as many truth values."""

    def __init__(self, builder: Any, value: Any) -> None:
        self.builder = builder
        is_number = isinstance(value, int | float)
        self.value = ir.Constant(DOUBLES, [float(value)] * WIDTH) if is_number else value

    def like(self, value: Any) -> Lanes:
        return value if isinstance(value, Lanes) else Lanes(self.builder, value)

    def _emit(self, instruction: str, other: Lanes | float) -> Lanes:
        return self.like(getattr(self.builder, instruction)(self.value, self.like(other).value))

    def __add__(self, other: Lanes | float) -> Lanes:
        return self._emit("fadd", other)

    def __sub__(self, other: Lanes | float) -> Lanes:
        return self._emit("fsub", other)

    def __mul__(self, other: Lanes | float) -> Lanes:
        return self._emit("fmul", other)

    def __truediv__(self, other: Lanes | float) -> Lanes:
        return self._emit("fdiv", other)

    def __rtruediv__(self, other: float) -> Lanes:
        return self.like(other) / self

    def __rmul__(self, other: float) -> Lanes:
        return self * other

    def __radd__(self, other: float) -> Lanes:
        return self + other

    def __abs__(self) -> Lanes:
        return self.intrinsic("fabs")

    def __lt__(self, other: Lanes | float) -> Lanes:
        return self.compare("<", other)

    def __le__(self, other: Lanes | float) -> Lanes:
        return self.compare("<=", other)

    def __gt__(self, other: Lanes | float) -> Lanes:
        return self.compare(">", other)

    def __ge__(self, other: Lanes | float) -> Lanes:
        return self.compare(">=", other)

    def __neg__(self) -> Lanes:
        return self * -1.0

    def __and__(self, other: Lanes) -> Lanes:
        return self._emit("and_", other)

    def __or__(self, other: Lanes) -> Lanes:
        return self._emit("or_", other)

    def __invert__(self) -> Lanes:
        return self.like(self.builder.not_(self.value))

    def compare(self, relation: str, other: Lanes | float) -> Lanes:
        """Compare as NumPy does: with NaN, only != is true."""
        emit = self.builder.fcmp_unordered if relation == "!=" else self.builder.fcmp_ordered
        return self.like(emit(relation, self.value, self.like(other).value))

    def choose(self, yes: Lanes | float, no: Lanes | float) -> Lanes:
        return self.like(self.builder.select(self.value, self.like(yes).value, self.like(no).value))

    def intrinsic(self, name: str, *others: Lanes | float) -> Lanes:
        args = [self.value, *(self.like(other).value for other in others)]
        return self.like(self._call(f"llvm.{name}.v{WIDTH}f64", args))

    def times_plus(self, factor: Lanes | float, addend: Lanes | float) -> Lanes:
        return self.intrinsic("fmuladd", factor, addend)

    def by_lane(self, name: str, *others: Lanes) -> Lanes:
        """Call a function of the C library on each lane."""
        result = self.value
        for lane in map(INDEX, range(WIDTH)):
            args = [self.builder.extract_element(v.value, lane) for v in (self, *others)]
            result = self.builder.insert_element(result, self._call(name, args), lane)
        return self.like(result)

    def total(self) -> Any:
        """Return the sum of the lanes, as an LLVM number."""
        vector, width = self.value, WIDTH
        while width > 1:
            width //= 2
            kind = ir.VectorType(INDEX, width)
            halves = (ir.Constant(kind, list(range(k, k + width))) for k in (0, width))
            vector = self.builder.fadd(
                *(self.builder.shuffle_vector(vector, vector, h) for h in halves)
            )
        return self.builder.extract_element(vector, INDEX(0))

    def any(self) -> Any:
        """Return whether any of these truth values is true, as one LLVM truth value."""
        flags = self.builder.bitcast(self.value, ir.IntType(WIDTH))
        return self.builder.icmp_unsigned("!=", flags, flags.type(0))

    def unless_any(self, rare: Lanes, other: Callable[[], Lanes]) -> Lanes:
        """Return these, or what `other` writes where any lane is `rare`. That seldom runs."""
        build, usual = self.builder, self.builder.block
        with build.if_then(rare.any(), likely=False):
            value, block = other().value, build.block
        merged = build.phi(DOUBLES)
        merged.add_incoming(self.value, usual)
        merged.add_incoming(value, block)
        return self.like(merged)

    def bits(self) -> Any:
        return self.builder.bitcast(self.value, INTEGERS)

    def with_bits(self, bits: Any) -> Lanes:
        return self.like(self.builder.bitcast(bits, DOUBLES))

    def _call(self, name: str, args: list[Any]) -> Any:
        kind = ir.FunctionType(args[0].type, [arg.type for arg in args])
        return self.builder.call(
            cgutils.get_or_insert_function(self.builder.module, kind, name), args
        )


def totals(vectors: Sequence[Lanes]) -> Lanes:
    """Return the sum of each of `WIDTH` vectors in a lane, in half the steps of `Lanes.total`."""
    size, build = 1, vectors[0].builder
    while len(vectors) > 1:
        # Lanes go in runs of `size`, from each of a pair in turn.
        even = [k // size % 2 * (WIDTH - size) + k for k in range(WIDTH)]
        picks = [ir.Constant(ir.VectorType(INDEX, WIDTH), [k + s for k in even]) for s in (0, size)]
        vectors = [
            a.like(build.fadd(*(build.shuffle_vector(a.value, b.value, pick) for pick in picks)))
            for a, b in zip(vectors[::2], vectors[1::2], strict=True)
        ]
        size *= 2
    return vectors[0]
