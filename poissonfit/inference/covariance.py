"""Verify a minimum, and find the covariance there."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import null_space

from poissonfit.common import Array, every, some
from poissonfit.objective.objective import Objective
from poissonfit.solvers.levenberg_marquardt import USUAL_STEPS
from poissonfit.solvers.linear_algebra import (
    SINGULAR,
    cholesky_solve,
    diagonal,
    eigensystem,
    identity,
    inverses,
    restricted,
    units,
)
from poissonfit.solvers.minimum import Minimum, Status, are_successes, have_minima

# Variance inflation by correlations above which a minimum gets the closer look.
_CORRELATED = 100.0
# A direction is undetermined if the model's first derivatives supply less than this share of its
# curvature. The rest then comes from not quite having arrived, as when a parameter runs away.
_FIRST_ORDER_SHARE = 1e-3
_PROBE = 0.02  # the rise in cost at which such a direction is put to the test
_HELD_SHARE = 1e-2  # a parameter that keeps less of its variance along an edge is at a limit
_LEVEL = 1e-3 * _PROBE  # a rise this small at the probe means that the cost has levelled off
_INVOLVED = 1e-4  # a parameter with this share in an undetermined direction is undetermined
_RESTING = 1e-4  # slope² over curvature, below which the cost does not press on a bound
_MANY, _RUNAWAY = 16, 1.0  # parameters, of which only those with this relative error are probed
_SAME_EDGE = 1e-8  # a relative singular value at which two bins block the same direction

# What is lost in rounding.
_NO_RISE = 1e-9  # in cost
_NO_SLOPE = 1e-12  # slope², relative to the curvature
_NO_CURVATURE = 1e-12  # of one parameter, relative to its first-order part
_FLAT_DIRECTION = 1e-9  # the same for a direction
_SWAMPING = 1e10  # the inverse, for a direction beside which the others are lost
_NULL = 10 * SINGULAR  # an eigenvalue of that part
_MOST_INFLATION = 0.1 / SINGULAR  # of a variance by correlations


class Valley(NamedTuple):
    """Directions, as columns, that the data leave open; and the covariance across them."""

    along: Array
    covariance: Array


@dataclass
class Estimate(Minimum):
    """A minimum with its covariance.

    Parameters that are `at_limit` are held there, as HESSE does, and their rows are zero. So are
    those of `undetermined` parameters. The covariance of a fit that did not converge is NaN.
    """

    covariance: Array
    at_limit: Array
    undetermined: Array
    valleys: Array  # None, or the `Valley` of a degenerate fit

    @property
    def success(self) -> Array:
        return are_successes(self.status)

    @property
    def errors(self) -> Array:
        """Standard errors, NaN for parameters that have none."""
        errors: Array = np.sqrt(diagonal(self.covariance))
        errors[self.at_limit | self.undetermined] = np.nan
        return errors


def verify(objective: Objective, minimum: Minimum, rows: Array, *, probe: bool = True) -> Estimate:
    """Add the covariance to converged fits, and withdraw the status of false minima."""
    values, hessian = minimum.values, minimum.hessian
    size, fits = values.shape
    converged = minimum.converged
    at_limit = (values <= objective.lower) | (values >= objective.upper)
    free = None
    if some(at_limit):
        curvature = diagonal(hessian)
        # On a bound with neither slope nor upward curvature, the bound holds nothing.
        pressed = (curvature > 0) | (minimum.gradient**2 > _NO_SLOPE * np.abs(curvature))
        pinned = objective.lower == objective.upper
        at_limit &= ~pinned
        free = ~(pinned | (at_limit & pressed))
        free |= _redundant(objective, minimum, rows, free, at_limit)
        hessian = restricted(hessian, free)
    covariance, regular = _inverses(objective, hessian) if size else (hessian, converged | True)
    if not every(is_apart := covariance.diagonal() * hessian.diagonal() < _CORRELATED):
        regular &= np.logical_and.reduce(is_apart.T)
    covariance += covariance
    if free is not None:
        covariance *= free & free[:, None]
    result = Estimate(
        **vars(minimum),
        covariance=covariance,
        at_limit=at_limit,
        undetermined=np.zeros((size, fits), dtype=bool),
        valleys=np.empty(fits, dtype=object),
    )
    for term, _ in objective.count_parts():  # too few bins can have a Hessian that looks sound
        if term.inputs is not None or objective.ndata < size:
            regular &= objective.ndata - term.left_out(rows) >= size
    is_doubtful = some(minimum.doubtful) or not every(regular)
    if is_doubtful and len(closer := (converged & (minimum.doubtful | ~regular)).nonzero()[0]):
        _look_closer(
            objective, result, rows, closer, np.ones_like(at_limit) if free is None else free
        )
    if probe and some(slow := minimum.evaluations >= USUAL_STEPS):
        _test_for_runaways(objective, result, rows, slow & (result.status == Status.CONVERGED))
    if free is not None:
        _test_bounds(objective, result, rows, ~(free | pinned) & converged & minimum.doubtful)
    if objective.needs_sandwich and converged.any():
        half = result.covariance[:, :, converged] / 2
        meat = objective.gradient_variance(values[:, converged], rows[converged])
        result.covariance[:, :, converged] = np.einsum("ijf,jkf,klf->ilf", half, meat, half)
    if free is not None:
        result.status[(result.status == Status.CONVERGED) & at_limit.any(axis=0)] = Status.AT_LIMIT
    if not every(found := have_minima(result.status)):
        result.covariance[:, :, ~found] = np.nan
    return result


def _inverses(objective: Objective, matrices: Array) -> tuple[Array, Array]:
    return objective.inverses(matrices) or inverses(matrices)


def _redundant(
    objective: Objective, minimum: Minimum, rows: Array, free: Array, at_limit: Array
) -> Array:
    """Return the parameters that lie on a bound only because others can do all that they do."""
    resting = (
        ~free
        & at_limit
        & (minimum.gradient**2 < _RESTING * diagonal(minimum.hessian))
        & minimum.converged
    )
    if len(columns := np.flatnonzero(resting.any(axis=0))):
        first_order = objective.expand(
            minimum.values[:, columns], rows[columns], columns < 0
        ).hessian
        own = resting[:, columns] & (diagonal(first_order) > 0)
        moving, unit = free[:, columns] | own, identity(len(free)).repeat(len(columns), axis=2)
        for matrix, most in (
            (first_order, _MOST_INFLATION),
            (minimum.hessian[:, :, columns], _CORRELATED),
        ):
            matrix = restricted(matrix, moving)
            inverse, definite = cholesky_solve(matrix, unit)
            own &= ~definite | (diagonal(inverse * matrix) > most)
        resting[:, columns] = own
    return np.asarray(resting)


def _test_for_runaways(
    objective: Objective, result: Estimate, rows: Array, suspects: Array
) -> None:
    """Check that the cost rises on both sides. It may only be levelling off toward infinity."""
    least = (_RUNAWAY * result.values) ** 2 * (len(result.values) > _MANY)
    j, column = (suspects & (diagonal(result.covariance) > least)).nonzero()
    if not len(j):
        return
    moves = result.covariance[:, j, column] * np.sqrt(_PROBE / result.covariance[j, j, column])
    for sign in (1, -1):
        probes = result.values[:, column] + sign * moves
        inside = (
            ((probes >= objective.lower) & (probes <= objective.upper)).all(axis=0).nonzero()[0]
        )
        if len(inside):
            cost = objective.expand(probes[:, inside], rows[column[inside]], inside < 0).cost
            level = inside[cost - result.cost[column[inside]] < _LEVEL]
            result.undetermined[j[level], column[level]] = True
            result.status[column[level]] = Status.DEGENERATE


def _test_bounds(objective: Objective, result: Estimate, rows: Array, held: Array) -> None:
    """Check that the cost rises away from each bound. If not, the parameter has no effect."""
    j, column = held.nonzero()
    if not len(j):
        return
    slope, curvature = np.abs(result.gradient[j, column]), np.abs(result.hessian[j, j, column])
    distance = np.minimum(_PROBE / slope, np.sqrt(2 * _PROBE / curvature))
    probes = result.values[:, column]
    place = j, np.arange(len(j))
    probes[place] += np.where(probes[place] <= objective.lower[j, 0], distance, -distance)
    rise = (
        objective.cost(np.clip(probes, objective.lower, objective.upper), rows[column])
        - result.cost[column]
    )
    idle = ~(rise > _NO_RISE)
    result.undetermined[j[idle], column[idle]] = True
    result.status[column[idle]] = Status.DEGENERATE


def _look_closer(
    objective: Objective, result: Estimate, rows: Array, columns: Array, free: Array
) -> None:
    """Compare the Hessian with its first-order part, which shows degeneracies exactly."""
    inexact = np.zeros(len(columns), dtype=bool)
    first_order = objective.expand(result.values[:, columns], rows[columns], inexact).hessian
    moving = free[:, columns]
    inverse, definite = _inverses(objective, restricted(first_order, moving))
    variances = diagonal(result.covariance)[:, columns]
    sound = (variances > 2 * _FIRST_ORDER_SHARE * diagonal(inverse)) & (
        diagonal(inverse) * diagonal(first_order) < _MOST_INFLATION
    )
    plain = definite & (sound | ~moving).all(axis=0)
    plain &= _inverses(objective, restricted(result.hessian[:, :, columns], moving))[1]
    plain &= np.array([edge is None for edge in result.edges[columns]])
    for i in np.flatnonzero(~plain):
        _analyse(objective, result, rows, columns[i], moving[:, i], first_order[:, :, i])


def _analyse(
    objective: Objective,
    result: Estimate,
    rows: Array,
    column: int,
    free: Array,
    first_order: Array,
) -> None:
    """Find the covariance of one fit within the directions that are open and determined."""
    hessian, normals = result.hessian[:, :, column], result.edges[column]
    own, first = np.abs(np.diag(hessian)), np.abs(np.diag(first_order))
    unit = units(np.where(own > _NO_CURVATURE * first, own, first))
    hessian, first_order = (m * unit * unit[:, None] for m in (hessian, first_order))
    basis = np.eye(len(free))[:, free]
    if normals is not None:
        result.status[column] = Status.AT_LIMIT
        blocked = np.nan_to_num((normals * unit) @ basis)
        lengths = np.abs(blocked).max(axis=1, initial=0.0)
        if lengths.any():
            basis = basis @ null_space(
                blocked[lengths > 0] / lengths[lengths > 0, None], _SAME_EDGE
            )
        result.at_limit[free & ((basis**2).sum(axis=1) < _HELD_SHARE), column] = True

    determined, weak = _split(basis, hessian, first_order)
    if weak.size:
        curvatures = np.einsum("jn,jk,kn->n", weak, hessian, weak)
        moves = unit[:, None] * weak * np.sqrt(2 * _PROBE / curvatures)
        if _rises_as_predicted(objective, result, rows, column, moves):
            determined, weak = basis, weak[:, :0]
    curvatures, directions = eigensystem(determined.T @ hessian @ determined)
    result.undetermined[:, column] = _involvement(weak) > _INVOLVED
    if weak.size:
        result.status[column] = Status.DEGENERATE
    elif (curvatures <= 0).any():
        result.status[column] = Status.STALLED
    axes = unit[:, None] * (determined @ directions)
    axes[result.at_limit[:, column]] = 0.0
    if weak.size:
        result.valleys[column] = Valley(unit[:, None] * weak, 2 * (axes / curvatures) @ axes.T)
    axes[result.undetermined[:, column]] = 0.0
    result.covariance[:, :, column] = 2 * (axes / curvatures) @ axes.T


def _split(basis: Array, hessian: Array, first_order: Array) -> tuple[Array, Array]:
    """Return the directions in which the model changes at first order, and the others."""
    basis = basis * units(np.abs(np.diag(basis.T @ first_order @ basis)))
    # One that has all but no slope would swamp the others in the eigenvalues below.
    is_idle = np.abs(np.diag(basis.T @ hessian @ basis)) > _SWAMPING
    basis, idle = basis[:, ~is_idle], basis[:, is_idle]
    strengths, directions = eigensystem(basis.T @ first_order @ basis)
    null = np.abs(strengths) < _NULL
    rest = basis @ directions[:, ~null] / np.sqrt(np.abs(strengths[~null]))
    ratios, mixtures = eigensystem(rest.T @ hessian @ rest)
    weak = (np.abs(ratios) > 1 / _FIRST_ORDER_SHARE) | (np.abs(ratios) < _FLAT_DIRECTION)
    return rest @ mixtures[:, ~weak], np.hstack(
        [idle, basis @ directions[:, null], rest @ mixtures[:, weak]]
    )


def _rises_as_predicted(
    objective: Objective, result: Estimate, rows: Array, column: int, moves: Array
) -> bool:
    """Return whether the cost is the Hessian's parabola on both sides, along each of `moves`."""
    probes = result.values[:, [column]] + np.hstack([moves, -moves])
    if not ((probes >= objective.lower) & (probes <= objective.upper)).all():
        return False
    rise = objective.cost(probes, rows[column].repeat(probes.shape[1])) - result.cost[column]
    return bool(((rise > _PROBE / 2) & (rise < 2 * _PROBE)).all())


def _involvement(directions: Array) -> Array:
    """Return each parameter's share in a set of directions."""
    shares: Array = ((directions / np.abs(directions).max(axis=0, initial=0.0)) ** 2).sum(axis=1)
    return shares
