"""How much a file that is not trusted may ask for. Each is checked before anything is allocated."""

import math
import re
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

from poissonfit.common import InputError

MOST_BYTES = 2**30
MOST_NESTING = 700  # a sum of models takes one level for each component
MOST_DECLARED = 10_000_000  # elements that a shape may imply without the file holding them

_ALL_BUT_BRACKETS = re.compile(rb'"(?:[^"\\]++|\\.)*+"?|[^][{}"]++', re.DOTALL)


def beyond_limit(what: str, limit: int) -> InputError:
    return InputError(
        f"path: the file {what}; the limit is {limit:,}. Pass trusted=True if it is your own."
    )


def limited_bytes(path: Path) -> bytes:
    """Read a file, or a device that has no size."""
    with path.open("rb") as file:
        pieces: list[bytes] = []
        size = path.stat().st_size
        while size <= MOST_BYTES and (piece := file.read(2**24)):
            pieces.append(piece)
            size = max(size, sum(map(len, pieces)))
    if size > MOST_BYTES:
        raise beyond_limit("has too many bytes", MOST_BYTES)
    return b"".join(pieces)


def check_nesting(text: bytes) -> None:
    brackets = np.frombuffer(_ALL_BUT_BRACKETS.sub(b"", text), dtype=np.uint8)
    depth = 0
    for first in range(0, len(brackets), 2**20):
        depths = depth + np.cumsum(
            np.where(np.isin(brackets[first : first + 2**20], list(b"[{")), 1, -1)
        )
        if depths.max() > MOST_NESTING:
            raise beyond_limit("is nested too many levels deep", MOST_NESTING)
        depth = depths[-1]


def check_declared(sizes: Iterable[float], held: int = 0) -> None:
    """Refuse a shape that implies many more elements than the `held` ones."""
    if not math.prod(max(abs(size), 1) for size in sizes) <= max(held, MOST_DECLARED):
        raise beyond_limit("declares an array with too many elements", MOST_DECLARED)


def check_broadcast(shapes: Sequence[tuple[int, ...]], bins: int) -> None:
    """A row and a column make a table as large as their product."""
    if any(len(shape) > 1 and 1 in shape for shape in shapes):
        most = max(map(len, shapes))
        padded = [(1,) * (most - len(shape)) + shape for shape in shapes]
        check_declared(map(max, zip(*padded, strict=True)), max(bins, *map(math.prod, shapes)))
