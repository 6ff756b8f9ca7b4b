"""Record what a NumPy function does to its parameters.

Only the parameters are stand-ins. Whatever the function computes from x alone, by any means,
reaches the tape as a constant. Constants are kept apart from the steps, so that one compiled
program serves every x and every value of a closure or a global.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from poissonfit.common import Array, every, some
from poissonfit.tracing.graph import Graph, Node
from poissonfit.tracing.operations import OPERATIONS

Steps: TypeAlias = tuple[tuple[Any, ...], ...]

_LONGEST_TAPE = 5000
_LITERALS = (0.0, 1.0, -1.0, 2.0, 0.5)
_AUGMENTED = ("add", "subtract", "multiply", "divide")
_LEAVES = ("literal", "parameter", "scalar", "array")


class UntraceableError(TypeError):
    """The function does something to a parameter that a graph cannot express."""


class Tape:
    """The steps of one call, and the constants that they use."""

    def __init__(self, shape: tuple[int, ...] = ()) -> None:
        self.shape = shape
        self.steps: list[tuple[Any, ...]] = []
        self.scalars: list[np.float64] = []
        self.arrays: list[Array] = []
        self.refusal: UntraceableError | None = None

    def refuse(self, reason: str) -> UntraceableError:
        """Remember the error, for the function may catch it."""
        self.refusal = UntraceableError(reason)
        return self.refusal

    def record(self, *step: Any) -> Tracer:
        if len(self.steps) > _LONGEST_TAPE:
            raise self.refuse(f"it takes more than {_LONGEST_TAPE} steps")
        self.steps.append(step)
        return Tracer(self, len(self.steps) - 1)

    def apply(self, op: str, *operands: Any) -> Tracer:
        if op not in OPERATIONS:
            raise self.refuse(f"it calls {op}")
        if op == "power" and isinstance(operands[1], int | float) and operands[1] % 0.5 == 0:
            operands = (operands[0], self.record("literal", float(operands[1])))
        step: list[Any] = [op]
        for operand in operands:  # most are tracers, for which a call would double the time
            is_own = type(operand) is Tracer and operand.tape is self
            step.append(operand.position if is_own else self.position(operand))
        return self.record(*step)

    def position(self, operand: Any) -> int:
        """Return the step that yields `operand`, recording it first if it is a constant."""
        if isinstance(operand, Tracer):
            if operand.tape is not self:
                raise self.refuse("it keeps values from an earlier call")
            return operand.position
        if not isinstance(operand, (float, int)):
            array = np.asarray(operand)
            if array.dtype == object and array.ndim == 0 and isinstance(array.item(), Tracer):
                return self.position(array.item())
            if array.dtype.kind not in "biuf" or isinstance(operand, np.ma.MaskedArray):
                raise self.refuse(f"it uses an array of type {array.dtype}")
            if array.shape != self.shape:
                if array.ndim and array.size == 1:
                    raise self.refuse("it uses an array of one element")
                array = np.broadcast_to(array, self.shape)
            operand = array.flat[0]
            if array.flat[-1] != operand or some(array != operand):
                return self._array(np.array(array, dtype=np.float64).ravel())
        if float(operand) in _LITERALS:
            self.steps.append(("literal", float(operand)))
        else:
            self.steps.append(("scalar", len(self.scalars)))
            self.scalars.append(np.float64(operand))
        return len(self.steps) - 1

    def _array(self, array: Array) -> int:
        for number, known in enumerate(self.arrays):
            if known[-1] == array[-1] and every(known == array):
                return self.record("array", number).position
        self.arrays.append(array)
        return self.record("array", len(self.arrays) - 1).position


def replay(steps: Steps, graph: Graph, leaf: Callable[[str, Any], Node]) -> list[Node]:
    """Build the node of every step. `leaf` supplies the inputs."""
    nodes: list[Node] = []
    for op, *args in steps:
        nodes.append(
            leaf(op, args[0]) if op in _LEAVES else graph.apply(op, *(nodes[a] for a in args))
        )
    return nodes


def _operator(op: str) -> Callable[..., Any]:
    return lambda self, *other: self.tape.apply(op, self, *other)


def _reflected(op: str) -> Callable[..., Any]:
    return lambda self, other: self.tape.apply(op, other, self)


class Tracer:
    """Stands in for a number that depends on the parameters."""

    __slots__ = ("position", "tape")

    def __init__(self, tape: Tape, position: int) -> None:
        self.tape, self.position = tape, position

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Tracer:
        (out,), name = options.pop("out", (None,)), ufunc.__name__
        # `total += ...` on an array arrives with out=, and Python rebinds the name to our answer.
        is_rebound = out is inputs[0] and name in _AUGMENTED
        if (
            method != "__call__"
            or options
            or not (out is None or is_rebound or type(out) is Tracer)
        ):
            raise self.tape.refuse(f"it calls {name}.{method} with {[*options] or 'out='}")
        if name == "voigt_profile":  # which is a Lorentzian at a sigma of zero
            name, inputs = "voigt", (inputs[0], inputs[2], inputs[1] + 1e-100)
        result = self.tape.apply(name, *inputs)
        if type(out) is not Tracer:
            return result
        out.position = result.position
        return out

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        if function.__name__ in OPERATIONS and not (
            options or (function is np.where and len(args) == 1)
        ):
            return self.tape.apply(function.__name__, *args)
        if function is np.clip and len(args) == 3 and not options:
            value, low, high = args
            value = value if low is None else np.maximum(value, low)
            return value if high is None else np.minimum(value, high)
        if function is np.full_like and len(args) == 2:
            return args[1]
        raise self.tape.refuse(f"it calls {function.__name__}")

    def __float__(self) -> float:
        raise self.tape.refuse("it converts a parameter to a number")

    def __bool__(self) -> bool:
        raise self.tape.refuse("it branches on a parameter")

    __add__, __radd__ = _operator("add"), _reflected("add")
    __sub__, __rsub__ = _operator("subtract"), _reflected("subtract")
    __mul__, __rmul__ = _operator("multiply"), _reflected("multiply")
    __truediv__, __rtruediv__ = _operator("divide"), _reflected("divide")
    __pow__, __rpow__ = _operator("power"), _reflected("power")
    __and__, __rand__ = _operator("logical_and"), _reflected("logical_and")
    __or__, __ror__ = _operator("logical_or"), _reflected("logical_or")
    __neg__, __pos__ = _operator("negative"), _operator("positive")
    __abs__, __invert__ = _operator("absolute"), _operator("logical_not")
    __lt__, __le__ = _operator("less"), _operator("less_equal")
    __gt__, __ge__ = _operator("greater"), _operator("greater_equal")
    __eq__, __ne__ = _operator("equal"), _operator("not_equal")
