"""Split a traced sum into its addends, and sort those into kinds that share one program."""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np

from poissonfit.common import Array
from poissonfit.tracing.program import Program, program_of
from poissonfit.tracing.steps import INPUTS, Excerpt, Step, Steps, excerpt

_MANY = 4  # addends, over which a common factor is multiplied out
_MOST = 5000


class Kind(NamedTuple):
    """Addends of one formula. Each array has a row for each, with the numbers of its inputs."""

    program: Program
    parameters: Array
    scalars: Array
    arrays: Array
    functions: Array


def _counts(steps: Steps) -> list[int]:
    """Return the number of addends into which each step is split."""
    counts: list[int] = []
    for op, *args in steps:
        count = 1
        if op in ("add", "subtract"):
            count = min(counts[args[0]] + counts[args[1]], _MOST)
        elif op in ("multiply", "divide", "negative"):
            most = max(counts[a] for a in (args if op == "multiply" else args[:1]))
            count = most if most >= _MANY else 1
        counts.append(count)
    return counts


def count_addends(program: Program) -> int:
    count = _counts(program.steps)[-1]
    return count if count < _MOST else 1


@functools.lru_cache(maxsize=32)
def kinds_of(program: Program) -> list[Kind]:
    steps, counts = list(program.steps), _counts(program.steps)
    found: dict[Steps, list[Excerpt]] = {}
    # Each entry is a step, and what is still to be done to it, innermost first.
    waiting: list[tuple[int, tuple[Step, ...]]] = [(len(steps) - 1, ())]
    while waiting:
        position, later = waiting.pop()
        op, *args = steps[position]
        if counts[position] == 1:
            for then, *others in later:
                steps.append((then, position, *others))
                position = len(steps) - 1
            own = excerpt(steps, position)
            found.setdefault(own.steps, []).append(own)
        elif op in ("add", "subtract"):
            sign = (("negative",),) if op == "subtract" else ()
            waiting += [(args[1], (*sign, *later)), (args[0], later)]
        else:
            if op == "multiply" and counts[args[1]] > counts[args[0]]:
                args.reverse()
            waiting.append((args[0], ((op, *args[1:]), *later)))
    return [
        Kind(
            program_of(own, len(addends[0].inputs["parameter"])),
            *(np.array([a.inputs[kind] for a in addends], dtype=int) for kind in INPUTS),
        )
        for own, addends in found.items()
    ]
