"""A traced function as a list of steps, each of which names earlier ones as its arguments."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

from poissonfit.tracing.graph import Graph, Node

Step: TypeAlias = tuple[Any, ...]
Steps: TypeAlias = tuple[Step, ...]

# Numbered inputs. A "function" is a table, a linear map or a call that could not be traced.
INPUTS = ("parameter", "scalar", "array", "function")
LEAVES = frozenset(("literal", *INPUTS))


class Excerpt(NamedTuple):
    """The steps of one value, which is the last. `inputs` has each kind's numbers in the whole."""

    steps: Steps
    inputs: dict[str, list[int]]


def excerpt(steps: Sequence[Step], output: int, keep: str = "") -> Excerpt:
    """Renumber in order of use, so that equal formulas give equal steps. `keep` is spared that."""
    inputs: dict[str, list[int]] = {kind: [] for kind in INPUTS}
    new: dict[int, int] = {}
    taken: list[Step] = []
    waiting = [output]
    while waiting:
        if (position := waiting[-1]) in new:
            waiting.pop()
            continue
        op, *args = steps[position]
        if op not in LEAVES:
            if missing := [a for a in args if a not in new]:
                waiting += reversed(missing)
                continue
            args = [new[a] for a in args]
        elif op not in ("literal", keep):
            inputs[op].append(args[0])
            args = [len(inputs[op]) - 1]
        new[waiting.pop()] = len(taken)
        taken.append((op, *args))
    return Excerpt(tuple(taken), inputs)


cached_excerpt = functools.lru_cache(maxsize=256)(excerpt)


def replay(steps: Steps, graph: Graph, leaf: Callable[[str, Any], Node]) -> list[Node]:
    """Build the node of every step. `leaf` supplies the inputs."""
    nodes: list[Node] = []
    for op, *args in steps:
        nodes.append(
            leaf(op, args[0]) if op in LEAVES else graph.apply(op, *(nodes[a] for a in args))
        )
    return nodes
