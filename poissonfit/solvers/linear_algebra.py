"""Many small symmetric systems at once. Matrices have shape (size, size, fits)."""

import functools
from typing import Any

import numpy as np
from scipy.linalg import lapack
from scipy.sparse import csc_array
from scipy.sparse.linalg import splu

from poissonfit.common import Array, every

# An eigenvalue below this, in a matrix scaled to a unit diagonal, is lost in rounding.
SINGULAR = 1e-13
_OPEN = 1e-10  # and below this, a solution leaves that direction alone
_NO_SLOPE = 1e-7  # cost for each standard error, which is lost in rounding too
_LARGEST_ACROSS_FITS = 16  # rows of a matrix; for more, LAPACK wins however many there are
_LARGE, _SPARSE = 300, 0.05  # rows, and the share of entries, for a sparse factorisation
_OVERFLOW, _UNDERFLOW = 1e100, 1e-250  # beyond which products of entries are not finite


@functools.cache
def identity(size: int) -> Array:
    return np.eye(size)[:, :, None]


def diagonal(matrices: Array) -> Array:
    return matrices.diagonal().T


def restricted(matrices: Array, free: Array) -> Array:
    """Replace the rows and columns that are not `free` with those of the identity."""
    return np.where(free & free[:, None], matrices, identity(len(matrices)))


def _solve_sparse(matrix: Array, right: Array) -> tuple[Array, bool]:
    """In a joint fit most parameters meet only a few others. No row is exchanged for its pivot."""
    options = {"SymmetricMode": True, "Equil": False}
    try:
        factor = splu(csc_array(matrix), "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options=options)
    except RuntimeError:  # a pivot is zero
        return right.copy(), False
    pivots = factor.U.diagonal()[factor.perm_c]
    is_definite = every(factor.perm_r == factor.perm_c) and every(
        pivots > SINGULAR * np.abs(matrix.diagonal())
    )
    return factor.solve(right), is_definite


def solve_one(matrix: Array, right: Array) -> tuple[Array, bool]:
    if len(matrix) > _LARGE and np.count_nonzero(matrix) < _SPARSE * matrix.size:
        return _solve_sparse(matrix, right)
    factor, solution, info = lapack.dposv(matrix, right)
    entries = matrix.diagonal().tolist()
    for j, pivot in enumerate(factor.diagonal().tolist()):
        if info or not pivot * pivot > SINGULAR * entries[j]:
            return solution, False
    return solution, True


def cholesky_solve(matrices: Array, right: Array) -> tuple[Array, Array]:
    """Solve for `right`, of shape (size, sides, fits), and say which are positive definite."""
    size, _, fits = matrices.shape
    if fits <= size * size or size > _LARGEST_ACROSS_FITS:
        solution, definite = np.empty(right.shape), np.empty(fits, dtype=bool)
        for i in range(fits):
            solution[:, :, i], definite[i] = solve_one(matrices[:, :, i], right[:, :, i])
        return solution, definite
    # LAPACK's overhead exceeds the work on a tiny matrix, so eliminate across the fits instead.
    solution, pivots = eliminate(matrices, right)
    return solution, np.logical_and.reduce(is_pivot(pivots, diagonal(matrices)))


def inverses(matrices: Array) -> tuple[Array, Array]:
    """Return them, and which are positive definite."""
    size, _, fits = matrices.shape
    if fits != 1:
        return cholesky_solve(matrices, identity(size).repeat(fits, 2))
    inverse, is_definite = solve_one(matrices[:, :, 0], identity(size)[:, :, 0])
    return inverse[:, :, None], np.array([is_definite])


def eliminate(matrices: Array, right: Array) -> tuple[Array, Array]:
    """Return the solution and the pivots. The kernel runs this too, on its own numbers."""
    size, upper, solution = len(matrices), matrices.copy(), right.copy()
    inverses = []
    for j in range(size):
        inverses.append(1.0 / upper[j, j])
        for k in range(j + 1, size):
            ratio = upper[j, k] * inverses[j]
            upper[k, k:] -= ratio * upper[j, k:]
            solution[k] -= ratio * solution[j]
    for j in range(size - 1, -1, -1):
        solution[j] *= inverses[j]
        solution[:j] -= upper[:j, j, None] * solution[j]
    return solution, diagonal(upper)


def is_pivot(pivot: Any, entry: Any) -> Any:
    """Return whether a pivot is positive, beyond the rounding of its entry on the diagonal."""
    return pivot > SINGULAR * abs(entry)


def eigensystem(matrix: Array) -> tuple[Array, Array]:
    """Return ``eigh`` of matrices that may have overflowed, on which LAPACK would raise."""
    return np.linalg.eigh(np.clip(np.nan_to_num(matrix), -_OVERFLOW, _OVERFLOW))


def units(scale: Array) -> Array:
    """Return the factors that bring a diagonal to 1, where it is more than an underflow."""
    return np.where(scale > _UNDERFLOW, scale, 1.0) ** -0.5


def pseudo_inverse(matrices: Array, cutoff: float = 1e-15) -> Array:
    """Invert symmetric matrices in the directions that have a curvature, whatever the units."""
    unit = units(np.abs(diagonal(matrices)))
    scales = unit * unit[:, None]
    scaled = np.nan_to_num(matrices * scales, posinf=0, neginf=0)
    return np.asarray(np.linalg.pinv(scaled.T, cutoff, hermitian=True).T * scales)


def solve_within(matrices: Array, free: Array, right: Array) -> Array:
    """Solve within the free parameters, and within the directions that have a curvature."""
    matrices, right = restricted(matrices, free), right * free[:, None]
    solution, definite = cholesky_solve(matrices, right)
    if not every(definite):
        unit = units(np.abs(diagonal(matrices)[:, ~definite]))
        sizes, vectors = eigensystem((matrices[:, :, ~definite] * unit * unit[:, None]).T)
        vectors *= unit.T[:, :, None]
        inverse = np.where(np.abs(sizes) > _OPEN, 1 / np.abs(sizes), 0.0)
        along = np.einsum("fjn,jaf->fna", vectors, right[:, :, ~definite]) * inverse[:, :, None]
        solution[:, :, ~definite] = np.einsum("fjn,fna->jaf", vectors, along)
    return solution


def descent_step(matrices: Array, gradient: Array, scale: Array) -> Array:
    """Return the Newton step, turned downhill where the matrix is not positive definite."""
    if gradient.shape[1] == 1:
        step, is_definite = solve_one(matrices[:, :, 0], -gradient)
        if is_definite:
            return step
    solution, definite = cholesky_solve(matrices, gradient[:, None])
    step = -solution[:, 0]
    if not every(definite):
        rest = ~definite
        own = np.abs(diagonal(matrices)[:, rest])
        unit = units(np.where(own > 0, own, np.abs(scale[:, rest])))
        eigenvalues, vectors = eigensystem((matrices[:, :, rest] * unit * unit[:, None]).T)
        vectors *= unit.T[:, :, None]
        along = np.einsum("fjk,jf->fk", vectors, gradient[:, rest])
        # A direction with neither curvature nor slope is a degeneracy; stay put along it.
        along[(np.abs(eigenvalues) < SINGULAR) & (np.abs(along) < _NO_SLOPE)] = 0.0
        along /= np.maximum(np.abs(eigenvalues), SINGULAR)
        step[:, rest] = -np.einsum("fjk,fk->jf", vectors, along)
    return step
