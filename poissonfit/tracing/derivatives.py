"""Expected counts with their first and second derivatives."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from poissonfit.common import Array


class Pairs:
    """Which second derivatives are present, and where they go in a Hessian."""

    def __init__(self, pairs: Sequence[tuple[int, int]]) -> None:
        self.pairs = list(pairs)
        self._gathered: dict[int, tuple[Array, Array]] = {}
        entries = [(j, k, n) for n, (j, k) in enumerate(pairs)]
        entries += [(k, j, n) for j, k, n in entries if j != k]
        self._row, self._column, self._source = np.array(entries, dtype=int).reshape(-1, 3).T.copy()

    def gathered(self, size: int) -> tuple[Array, Array]:
        """Return where each entry of a Hessian is among all derivatives, and if it is there."""
        if size not in self._gathered:
            places = np.zeros((size, size), dtype=int)
            places[self._row, self._column] = size + self._source
            self._gathered[size] = places, (places > 0) * 1.0
        return self._gathered[size]

    def add_to(self, hessian: Array, second_derivatives: Array) -> None:
        if self.pairs:
            hessian[self._row, self._column] += second_derivatives.take(self._source, 0)


NO_PAIRS = Pairs([])


class Derivatives(NamedTuple):
    """`arrays` has shape (entries, fits, bins), and starts with the expected counts.

    The other entries are the first derivatives and then the second ones. If there are
    `coefficients`, of shape (fits, derivatives, entries - 1), the derivatives are those
    combinations of them instead; first derivatives need only `first_order` of the entries.
    """

    arrays: Array
    pairs: Pairs = NO_PAIRS
    coefficients: Array | None = None
    first_order: int = 0

    def on(self, arrays: Array) -> "Derivatives":
        """Return the derivatives after a linear map has been applied to the arrays."""
        return self if arrays is self.arrays else Derivatives(arrays, *self[1:])

    def mapped(self, forward: Callable[[Array], Array], backward: Any = None) -> "Derivatives":
        """Return the derivatives after a linear map of the bins."""
        return self.on(forward(self.arrays))

    def stack(self) -> Array:
        """Return the expected counts and each derivative, with shape (entries, fits, bins)."""
        if self.coefficients is None:
            return self.arrays
        derivatives = self.coefficients @ self.arrays[1:].transpose(1, 0, 2)
        return np.concatenate([self.arrays[:1], derivatives.transpose(1, 0, 2)])

    def of_first_fit(self) -> "Derivatives":
        arrays, pairs, coefficients, first = self
        return Derivatives(
            arrays[:, 0], pairs, coefficients if coefficients is None else coefficients[0], first
        )

    def chain_one(self, size: int, slope: Array, curvature: Array) -> tuple[Array, Array]:
        """Return `chain` for arrays and coefficients that have no axis over fits."""
        arrays, pairs, coefficients, first = self
        basis = arrays[1:]
        if coefficients is None:
            sums, jacobian = basis.dot(slope), basis[:size]
        else:
            sums, jacobian = coefficients.dot(basis.dot(slope)), coefficients[:size]
            jacobian = (
                jacobian[:, :first].dot(basis[:first]) if pairs.pairs else jacobian.dot(basis)
            )
        hessian = (jacobian * curvature).dot(jacobian.T)
        if pairs.pairs:
            places, is_there = pairs.gathered(size)
            hessian += sums[places] * is_there
        return sums[:size], hessian

    def chain(self, size: int, slope: Array, curvature: Array) -> tuple[Array, Array]:
        """Return the gradient and Hessian of a sum over bins with this slope and curvature."""
        arrays, coefficients, first = self.arrays, self.coefficients, self.first_order
        if len(slope) == 1:  # plain dot products have less overhead
            gradient, hessian = self.of_first_fit().chain_one(size, slope[0], curvature)
            return gradient[:, None], hessian[:, :, None]
        basis = arrays[1:].transpose(1, 0, 2)
        sums, jacobian = basis @ slope[:, :, None], basis[:, :size]
        if coefficients is not None:
            sums, jacobian = coefficients @ sums, coefficients[:, :size, :first] @ basis[:, :first]
        hessian = ((jacobian * curvature[:, None]) @ jacobian.transpose(0, 2, 1)).transpose(1, 2, 0)
        sums = sums[:, :, 0].T
        self.pairs.add_to(hessian, sums[size:])
        return sums[:size], hessian


def merged(parts: Sequence[tuple[Array, Derivatives]], size: int) -> Derivatives:
    """Return the first part, in which the others have replaced the fits that they name."""
    pairs = sorted({pair for _, part in parts for pair in part.pairs.pairs})
    arrays = np.empty((1 + size + len(pairs), *parts[0][1].arrays.shape[1:]))
    for fits, part in parts:
        entries = [*range(1 + size), *(1 + size + pairs.index(pair) for pair in part.pairs.pairs)]
        arrays[:, fits] = 0.0
        arrays[np.array(entries)[:, None], fits] = part.stack()
    return Derivatives(arrays, Pairs(pairs))
