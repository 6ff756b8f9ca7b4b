"""The constants of a trace that are curves through nodes, with their derivatives."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from poissonfit.common import Array, every
from poissonfit.tracing.maps import spread

_FINE = 0.15  # of the slopes, by which they change from one node of a table to the next
_EVEN, _MANY_PLACES = 1e-9, 1000  # spacing, for which arithmetic then beats a search
_STEADY = 0.3  # the correlation of neighbouring changes, above which they are no noise


class Table:
    """A function of one variable that knows its derivatives, such as a spline."""

    is_noisy = False

    def __init__(self, function: Callable[[Any, int], Any]) -> None:
        self._function = function

    def __call__(self, at: Any, order: Any) -> Any:
        return self._function(at, int(order))


class Polygon(Table):
    """Straight lines between nodes, and level beyond the ends.

    The second derivative is that of the curve which the nodes follow, since errors are about
    distances over which the kinks average out.
    """

    is_grainy = True

    def __init__(self, nodes: Array, values: Array) -> None:
        self._nodes, self._values = np.array(nodes, dtype=float), np.array(values, dtype=float)
        self._widths = widths = self._nodes[1:] - self._nodes[:-1]
        self._slopes, self._bends = self._by_piece(1, values), self._by_piece(2, values)
        turns = (slopes := self._slopes[1:-1])[1:] - slopes[:-1]
        size = turns.dot(turns)
        # The variance of a piece's slope about the curve's, over the square of that.
        self.slope_noise = float(size / (12 * slopes.dot(slopes))) if size else 0.0
        is_fine = size <= _FINE**2 * slopes.dot(slopes)
        self.is_noisy = not (is_fine or turns[1:].dot(turns[:-1]) > _STEADY * size)
        self._spacing = widths[0] if every(np.abs(widths - widths[0]) < _EVEN * widths[0]) else None

    def __call__(self, at: Any, order: Any) -> Any:
        if order == 0:
            return np.interp(at, self._nodes, self._values)
        return (self._slopes if order == 1 else self._bends).take(self._piece(at), mode="clip")

    def _by_piece(self, order: int, values: Array) -> Array:
        """Return a derivative in each piece, and in the two outside."""
        widths, found = self._widths, np.zeros((*values.shape[:-1], len(self._nodes) + 1))
        slopes = (values[..., 1:] - values[..., :-1]) / widths
        if order == 1:
            found[..., 1:-1] = slopes
        else:
            halves = (slopes[..., 1:] - slopes[..., :-1]) / (widths[1:] + widths[:-1])
            found[..., 1:-2] = halves
            found[..., 2:-1] += halves
        return found

    def _piece(self, at: Any) -> Any:
        if self._spacing is None or np.size(at) < _MANY_PLACES:
            return self._nodes.searchsorted(at, "right")
        place = (at - self._nodes[0]) / self._spacing + 1
        return np.clip(place, 0, len(self._nodes)).astype(int)


class ChangingPolygon(Polygon):
    """One whose values are fitted too. Those that it is made with only show how noisy it is."""

    def __init__(self, nodes: Array, values: Array, points: int) -> None:
        super().__init__(nodes, values)
        self._points = points

    def __call__(self, order: Any, at: Any, values: Any) -> Any:  # type: ignore[override]
        nodes, at, values = (
            self._nodes,
            spread(at, self._points),
            spread(values, len(self._nodes)),
        )
        if not order and at.ndim == values.ndim == 1:
            return np.interp(at, nodes, values)
        if order:
            return _each_row(self._by_piece(int(order), values), self._piece(at))
        below = np.clip(self._piece(at) - 1, 0, len(nodes) - 2)
        share = np.clip((at - nodes[below]) / self._widths[below], 0, 1)
        return _each_row(values, below) * (1 - share) + _each_row(values, below + 1) * share


def _each_row(values: Array, index: Array) -> Any:
    if values.ndim == 1 or index.ndim == 1:
        return values.take(index, -1, mode="clip")
    firsts: Array = values.shape[1] * np.arange(len(values))[:, None]
    return values.take(index + firsts, mode="clip")
