"""Eliminate each row's own parameters from the cost of rows that share others.

The Hessian of their sum is shaped like an arrow. Each row adds its Schur complement to a small
matrix of the shared parameters, so time and memory are linear in the number of rows.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from poissonfit.batch.rows import Block, Loaded, loaded
from poissonfit.common import Array, some
from poissonfit.inference.covariance import Estimate, Valley
from poissonfit.inference.profile import lowest_cost
from poissonfit.objective.objective import Objective
from poissonfit.objective.other_rows import OtherRows
from poissonfit.solvers.levenberg_marquardt import Options
from poissonfit.solvers.linear_algebra import (
    diagonal,
    identity,
    solve_within,
    units,
)
from poissonfit.solvers.minimise import minimise
from poissonfit.solvers.minimum import Minimum, Status, have_minima, present

_STIFF = 1e6  # times the curvature, which holds a row on the edge of the valid region
_ABSORBED = 1e-9  # the share of its curvature below which the rows' own take up a shared parameter
_FOLLOWS = 1e-4  # of its error, by which a parameter must follow an undetermined one to be so too


class Reduced(NamedTuple):
    """The cost as a function of the shared parameters alone: of each row, or summed over them."""

    cost: Array
    gradient: Array
    hessian: Array
    first_order: Array
    direct: Array  # the diagonal of that, were the rows' own parameters held
    scatter: Array  # the variance of the gradient

    def summed(self) -> Reduced:
        return Reduced(*(array.sum(axis=-1, keepdims=True) for array in self))

    def plus(self, other: Reduced) -> Reduced:
        return Reduced(*(a + b for a, b in zip(self, other, strict=True)))

    def cleared(self) -> Reduced:
        """Return it without the rounding that is left of a parameter which has no effect."""
        has_effect = diagonal(self.first_order) > _ABSORBED * self.direct
        both = has_effect & has_effect[:, None]
        return self._replace(
            gradient=self.gradient * has_effect,
            hessian=self.hessian * both,
            first_order=self.first_order * both,
        )

    @classmethod
    def zero(cls, size: int) -> Reduced:
        vector, matrix = np.zeros((size, 1)), np.zeros((size, size, 1))
        return cls(np.zeros(1), vector, matrix, matrix, vector, matrix)


class Eliminated(NamedTuple):
    """`follow` has the derivatives of all of a row's best values by the shared ones."""

    reduced: Reduced
    follow: Array
    shared_noise: Array | None  # a row's own move, times its gradient, where weights link them


def eliminated(
    pinned: Objective, found: Minimum, rows: Array, shared: Array, has_first: bool = False
) -> Eliminated:
    """Reduce rows at their minimum. Without `has_first`, the Hessian stands for its first order."""
    free = (found.values > pinned.lower) & (found.values < pinned.upper)
    first_order = (
        pinned.expand(found.values, rows, rows < 0).hessian if has_first else found.hessian
    )
    hessian, stiffened = found.hessian.copy(), first_order.copy()
    for column in present(found.edges):
        unit = units(np.abs(first_order[:, :, column].diagonal()))
        normals = found.edges[column] * unit
        normals = np.nan_to_num(normals / np.linalg.norm(normals, axis=1, keepdims=True)) / unit
        for matrix in (hessian, stiffened):
            matrix[:, :, column] += _STIFF * normals.T @ normals
    follow, rough = (_following(matrix, free, shared) for matrix in (hessian, stiffened))
    curvature, noise = _between(follow, hessian), None
    scatter = 2 * curvature
    if pinned.needs_sandwich:
        meat = pinned.gradient_variance(found.values, rows)
        scatter = _between(follow, meat)
        noise = solve_within(hessian, free, np.einsum("ijf,jkf->ikf", meat, follow))
    reduced = Reduced(
        lowest_cost(found)[0],
        (follow * found.gradient[:, None]).sum(axis=0),
        curvature,
        _between(rough, stiffened),
        diagonal(first_order)[shared],
        scatter,
    )
    return Eliminated(reduced, follow, noise)


def _between(follow: Array, matrices: Array) -> Array:
    pulled = np.einsum("ijf,jbf->ibf", matrices, follow)
    return np.asarray(np.einsum("iaf,ibf->abf", follow, pulled))


def _following(matrices: Array, free: Array, shared: Array) -> Array:
    return np.asarray(
        identity(len(free))[:, shared] - solve_within(matrices, free, matrices[:, shared])
    )


class Pooled(NamedTuple):
    """The joint fit of the parameters with the numbers `shared`, and the sum that it minimised."""

    shared: Array
    estimate: Estimate
    total: Reduced

    def spread_to(self, found: Estimate, rows: Eliminated) -> None:
        """Give rows the uncertainty and the status of the shared parameters."""
        joint, follow = self.estimate, rows.follow
        if not have_minima(joint.status)[0]:
            found.status[:], found.covariance[:] = joint.status[0], np.nan
            return
        valley = joint.valleys[0]
        covariance = joint.covariance[:, :, 0] if valley is None else valley.covariance
        added = np.einsum("iaf,jaf->ijf", np.einsum("iaf,ab->ibf", follow, covariance), follow)
        if rows.shared_noise is not None:
            held = joint.at_limit | joint.undetermined
            inverse = solve_within(self.total.hessian, ~held, identity(len(held)))[:, :, 0]
            half = np.einsum("iaf,ab,jbf->ijf", rows.shared_noise, inverse, follow)
            added += half + half.transpose(1, 0, 2)
        for column in present(found.valleys):
            own = found.valleys[column]
            found.valleys[column] = Valley(own.along, own.covariance + added[:, :, column])
        found.covariance += added
        found.at_limit[self.shared] = joint.at_limit
        if some(joint.undetermined):
            self._open_valleys(found, follow)
        found.status[found.status == Status.CONVERGED] = joint.status[0]

    def _open_valleys(self, found: Estimate, follow: Array) -> None:
        """Whatever follows an undetermined shared parameter is undetermined too."""
        joint, valley = self.estimate, self.estimate.valleys[0]
        is_open, values = joint.undetermined[:, 0], joint.values[:, 0]
        along = np.eye(len(values))[:, is_open] if valley is None else valley.along
        along = along / np.abs(along / (np.abs(values) + (values == 0))[:, None]).max(axis=0)
        moves = np.einsum("iaf,an->inf", follow, along)
        found.undetermined |= np.abs(moves).max(axis=1) > _FOLLOWS * np.nan_to_num(found.errors)
        found.undetermined[self.shared], found.status[:] = joint.undetermined, Status.DEGENERATE
        for column, own in enumerate(found.valleys):
            own = own or Valley(moves[:, :0, column], found.covariance[:, :, column].copy())
            found.valleys[column] = own._replace(along=np.hstack([own.along, moves[..., column]]))

    def loaded(self, objective: Objective, values: Array, block: Block) -> Loaded:
        """Load fitted rows, each with a term for what all the others say."""
        objective, sound, fractional = loaded(objective, values, block)
        total, centre = self.total, self.estimate.values
        others = [a.repeat(len(sound), -1) for a in (total.gradient, total.hessian, total.scatter)]
        if len(rows := sound.nonzero()[0]):
            pinned = objective.refined(values[:, rows], rows)[0].pinned(self.shared, centre[:, 0])
            found = minimise(pinned, values[:, rows], rows, Options(near=True))
            own = eliminated(pinned, found, rows, self.shared).reduced
            for rest, part in zip(others, (own.gradient, own.hessian, own.scatter), strict=True):
                rest[..., rows] -= part
        term = OtherRows([objective.names[j] for j in self.shared], centre, *others)
        return Loaded(objective.with_terms([*objective.terms, term]), sound, fractional)
