"""Record what a NumPy function does to its parameters.

Whatever the function computes from x alone, by any means, reaches the tape as a constant. Constants
are kept apart from the steps, so that one compiled program serves every x and every value of a
closure or a global. Arrays are flat here; a tracer knows its own shape.
"""

from __future__ import annotations

import linecache
import os
import sys
import sysconfig
import traceback
import types
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from poissonfit.common import PACKAGE, Array, every, some
from poissonfit.tracing.maps import RowTable, Take
from poissonfit.tracing.program import Trace, program_of
from poissonfit.tracing.steps import Excerpt, Step, cached_excerpt, excerpt

_LONGEST, _LONGER_FOR_EACH = 5000, 200  # steps, and more for each parameter
_MOST_PIECES = 32  # from which arrays are put together, beyond two for each parameter
_FEW, _MANY = 4, 24  # elements, which may and may not be filled one at a time
_MOST_GUARDS = 200
_SHORT = 200  # steps, of which excerpts are worth keeping
_LITERALS = (0.0, 1.0, -1.0, 2.0, 0.5)
_LIBRARIES = (PACKAGE, *(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")))


class UntraceableError(TypeError):
    """The function does something to a parameter that a graph cannot express."""

    may_broadcast = False  # the call that stopped it takes arrays of parameters
    has_branched = False  # so that other values may not lead to it
    is_at_a_fork = False  # between two ways through the function
    is_in_a_loop = False  # over the bins, which may be traced all at once


def is_users_file(path: str) -> bool:
    return not path.startswith(_LIBRARIES)


def users_line(frames: Iterable[tuple[types.FrameType, int]]) -> str:
    """Return where the innermost of the user's own code is, among frames from the inside out."""
    for frame, number in frames:
        if frame.f_code.co_name == "record_curve":  # beyond it is the caller of the fit
            break
        if is_users_file(path := frame.f_code.co_filename) and not path.endswith(".pyx"):
            text = linecache.getline(path, number).strip()
            return (
                f", at `{text[:80]}`" if text else f", in line {number} of {os.path.basename(path)}"
            )
    return ""


class Tape:
    """The steps of one call at `point`, and the constants that they use.

    `opaque` turns a function of some steps' values into one with derivatives. The call is to give
    so many `points`.
    """

    def __init__(
        self, point: Sequence[float] = (), opaque: Callable[..., Any] | None = None, points: int = 0
    ) -> None:
        self.point, self.opaque, self._points = point, opaque, points
        self.steps: list[Step] = []
        self.is_array: list[bool] = []
        self.scalars: list[np.float64] = []
        self.arrays: list[Array] = []
        self.functions: list[Any] = []
        self.guards: list[int] = []  # conditions under which the function takes these steps
        self.refusal: UntraceableError | None = None
        self.is_finished = self.has_branched = False
        self.collect: Callable[[list[Any]], Any] | None = None  # a loop's list; see loops.py
        self.reasons: list[str] = []  # why each opaque call is one
        self.longest = _LONGEST + _LONGER_FOR_EACH * len(point)
        self._pieces_left = _MOST_PIECES + 2 * len(point)
        self._literals: dict[float, int] = {}
        self._arrays: dict[tuple[Any, ...], list[int]] = {}

    def refuse(self, reason: str, *, may_broadcast: bool = False) -> UntraceableError:
        """Remember the error, for the function may catch it."""
        self.refusal = UntraceableError(reason + users_line(traceback.walk_stack(sys._getframe())))
        self.refusal.may_broadcast = may_broadcast
        return self.refusal

    def record(self, step: Step, is_array: bool) -> int:
        position = len(self.steps)
        if position > self.longest:
            raise self.refuse(f"takes more than {self.longest} steps")
        self.steps.append(step)
        self.is_array.append(is_array)
        return position

    def apply(self, op: str, *args: int) -> int:
        if op == "where" and (condition := self.steps[args[0]])[0] == "literal":
            return args[1] if condition[1] else args[2]
        return self.record((op, *args), any(map(self.is_array.__getitem__, args)))

    def literal(self, number: float) -> int:
        if number not in self._literals:
            self._literals[number] = self.record(("literal", number), False)
        return self._literals[number]

    def number(self, number: Any) -> int:
        if (number := float(number)) in _LITERALS:
            return self.literal(number)
        self.scalars.append(np.float64(number))
        return self.record(("scalar", len(self.scalars) - 1), False)

    def constant(self, array: Array) -> int:
        """Return the step of an array, or of the one number that it holds throughout."""
        first, last = array.item(0), array.item(-1)
        if first == last and not some(array != first):
            return self.number(first)
        flat = np.asarray(array, dtype=np.float64).ravel()
        alike = self._arrays.setdefault(
            (len(flat), first, last, flat[:: len(flat) // 64 + 1].tobytes()), []
        )
        for position in alike:
            if every(self.arrays[self.steps[position][1]] == flat):
                return position
        self.arrays.append(flat.copy())
        alike.append(self.record(("array", len(self.arrays) - 1), True))
        return alike[-1]

    def function(self, function: Any) -> int:
        self.functions.append(function)
        return self.record(("function", len(self.functions) - 1), False)

    def mapped(self, function: Any, args: Sequence[int], size: int) -> int:
        """Return the step of a map that is linear in each argument, and gives `size` numbers."""
        return self.record(
            ("mapped" if size > 1 else "reduced", self.function(function), *args), size > 1
        )

    def steered(self, function: Any, by: int, values: int) -> int:
        """Return the step of a map that is linear in `values`, and knows its derivatives `by`."""
        return self.record(
            ("steered", self.function(function), self.literal(0.0), by, values), True
        )

    def of_row(self, table: RowTable, row: int) -> int:
        """Return the step of an array that the step `row` picks from a table."""
        return self.record(("of_row", self.function(table), row), True)

    def choose(self, owners: Array, pieces: Sequence[int]) -> int:
        """Return the array that takes each element from the piece with the number in `owners`."""
        used, owners = np.unique(owners, return_inverse=True)
        if len(used) == 1:
            return pieces[int(used[0])]
        return self.apply("choose", self.constant(owners), *(pieces[int(k)] for k in used))

    def is_like_the_bins(self, count: int) -> bool:
        """Return whether so many elements are about one for each point, or edge."""
        return abs(count - self._points) <= 2 and count > max(len(self.point), _FEW)

    def is_long(self, count: int) -> bool:
        """Return whether a loop is over the bins, and not a short one as over the peaks."""
        return count > max(_MANY, len(self.point)) or self.is_like_the_bins(count)

    def count_elements(self, count: int) -> None:
        """Refuse at once to put the bins together from a list of them."""
        self.count_pieces(self.longest * self.is_like_the_bins(count))

    def count_pieces(self, count: int) -> None:
        """Each piece costs a pass over all bins, so a loop over the bins is quicker untraced."""
        self._pieces_left -= count
        if self._pieces_left < 0:
            refusal = self.refuse("fills an array one element at a time")
            refusal.is_in_a_loop = True
            raise refusal

    def mark(self) -> tuple[int, ...]:
        """Return the state to which `rewind` goes back, after a try that has failed."""
        return len(self.guards), len(self.reasons), self._pieces_left

    def rewind(self, mark: tuple[int, ...]) -> None:
        guards, reasons, self._pieces_left = mark
        del self.guards[guards:], self.reasons[reasons:]

    def gather(self, position: int, index: Array) -> int:
        """Return the elements `index` of a step, by computing it on those of its constants."""
        new: dict[int, int] = {}
        waiting, index = [position], index.ravel()
        while waiting:
            op, *args = self.steps[here := waiting[-1]]
            if here in new or not self.is_array[here]:
                new.setdefault(waiting.pop(), here)
            elif op == "array":
                new[here] = self.constant(self.arrays[args[0]][index])
            elif op == "of_row" and some(index != index[0]):
                table = self.functions[self.steps[args[0]][1]]
                new[here] = self.of_row(RowTable(table.rows[:, index]), args[1])
            elif op in ("mapped", "steered", "opaque", "of_row"):
                own = index if some(index != index[0]) else index[:1]
                new[here] = self.mapped(Take(own), [here], len(own))
            else:
                owners = self.arrays[self.steps[args[0]][1]][index] if op == "choose" else None
                needed = args if owners is None else [args[1 + int(k)] for k in np.unique(owners)]
                if missing := [a for a in needed if a not in new]:
                    waiting += missing
                elif owners is None:
                    new[here] = self.apply(op, *(new[a] for a in args))
                else:
                    new[here] = self.choose(owners, [new.get(a, -1) for a in args[1:]])
        return new[position]

    def values(self, position: int, size: int, moved: float = 0.0) -> Array:
        """Return the numbers that a step has at the point, or with all parameters `moved`."""
        steps = tuple(self.steps[: position + 1])
        found = (cached_excerpt if position < _SHORT else excerpt)(steps, position, "parameter")
        trace, point = self._trace(found), np.array(self.point, float)
        if moved:
            point += moved * (np.abs(point) + (point == 0)) / np.arange(1, 1 + len(point))
        return np.asarray(trace.run(point[:, None], size, 0).arrays[0, 0])

    def value(self, position: int) -> float:
        op, *args = self.steps[position]
        return float(self.point[args[0]] if op == "parameter" else self.values(position, 1)[0])

    def decide(self, condition: int) -> bool:
        """Return a condition's truth at the point. The trace holds only where that is the same."""
        if len(self.guards) > _MOST_GUARDS:
            raise self.refuse(f"branches on its parameters over {_MOST_GUARDS} times")
        outcome, self.has_branched = bool(self.value(condition)), True
        self.guards.append(condition if outcome else self.apply("logical_not", condition))
        return outcome

    def finished(self, output: int) -> Trace:
        """Return the trace of a step. Its value is NaN where the function takes another branch."""
        guard = None
        if self.guards:
            holds = self.guards[0]
            for other in self.guards[1:]:
                holds = self.apply("logical_and", holds, other)
            guard = self._trace(cached_excerpt(tuple(self.steps), holds, "parameter"))
            output = self.apply("add", output, self.apply("nan_unless", holds))
        return self._trace(cached_excerpt(tuple(self.steps), output, "parameter"), guard)

    def _trace(self, found: Excerpt, guard: Trace | None = None) -> Trace:
        steps, numbers = found
        return Trace(
            program_of(steps, len(self.point)),
            [self.scalars[k] for k in numbers["scalar"]],
            [self.arrays[k] for k in numbers["array"]],
            [self.functions[k] for k in numbers["function"]],
            guard,
        )
