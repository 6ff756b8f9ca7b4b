"""What a degenerate fit still determines, such as the mean of two lifetimes that have merged."""

import numpy as np

from poissonfit.common import Array
from poissonfit.inference.covariance import Estimate
from poissonfit.inference.derived import TINY, computed, gradients
from poissonfit.objective.objective import Objective
from poissonfit.solvers.linear_algebra import diagonal, eigensystem, identity, solve_within

_OPEN = 0.01  # in cost: the curvature of a valley, over the parameters' own sizes
_UNMOVED = 0.1  # of its standard error, by which a quantity may change along a valley
_FAR = 100.0  # times the size of a parameter
_ROUNDING = 1e-9  # of a value
_INVOLVED = 1e-2  # of the largest relative move, from which a parameter takes part in one
_ALIKE = 1.7  # the factor within which the Hessian's errors must be the expected ones


def determined(
    objective: Objective, found: Estimate, rows: Array, shared: Array
) -> tuple[Array, Array, Array]:
    """Return values and errors of the free and then the derived parameters, and the covariance.

    What changes along a valley is NaN. A valley is followed until each parameter has moved by its
    own size, and then much further, or until one meets a bound. `shared` numbers the parameters
    that other rows determine too.
    """
    names, values = [*objective.names, *objective.table.derived], found.values
    information, held = objective.expand(values, rows, rows < 0).hessian, objective.held(rows)
    rough = np.where(diagonal(information) > 0, diagonal(information), np.inf) ** -0.5
    size = np.where(found.undetermined & (values != 0), np.abs(values), np.abs(values) + rough)
    size = np.minimum(size + TINY, objective.upper - objective.lower)
    # The solver's Hessian may be from before its last move along the valley, onto a bound.
    excess = objective.expand(values, rows, rows >= 0).hessian - information
    directions, covariances = _valleys(information, excess, found, size, shared)
    if objective.needs_sandwich and not len(shared):
        meat = objective.gradient_variance(values, rows) / 4
        covariances = np.einsum(
            "cijf,jkf,cklf->cilf", covariances, meat, covariances, optimize=True
        )
    centre, slopes = gradients(objective, names, values, 1e-2 * size, held)
    errors = np.sqrt([_variances(slopes, covariance) for covariance in covariances])
    error = np.nan_to_num(errors[0], nan=0.0)
    little, is_moved = _UNMOVED * error + _ROUNDING * np.abs(centre), ~np.isfinite(centre + error)
    for direction in (sign * own for own in directions if own.any() for sign in (1, -1)):
        near, far = (_step(objective, found, direction, s) for s in (size, _FAR * (size + 1)))
        is_moved |= np.abs(np.einsum("qjf,jf->qf", slopes, near)) > little
        for step in (near, far):
            there = np.clip(values + step, objective.lower, objective.upper)
            rise, own = np.zeros(len(rows)), np.flatnonzero(step.any(axis=0))
            if len(own):
                rise[own] = objective.cost(there[:, own], rows[own]) - found.cost[own]
            # A valley may end, or curve away. Then a quantity may move as the cost rises.
            change = np.abs(computed(objective, names, there, held) - centre)
            is_moved |= ~(change <= little + 2 * error * np.sqrt(rise.clip(0))) & (rise < 1)
    is_open = is_moved[: len(values)]
    is_open[:] = found.undetermined & (is_open | (error[: len(values)] > size))
    # Where two components meet, the Hessian has terms that belong to neither model.
    misses = np.nan_to_num(np.abs(np.log(errors / error)), nan=np.inf)
    misses = np.where(is_moved | (error == 0), 0.0, misses).max(axis=1)
    misses[0] = np.log(_ALIKE)
    chosen, fits = misses.argmin(axis=0), np.arange(len(rows))
    error, covariance = errors[chosen, :, fits].T, covariances[chosen, :, :, fits].T
    is_free = np.array([objective.uses(name).any() for name in names])[:, None]
    return (
        np.where(is_moved, np.nan, centre),
        np.where(is_moved | (is_free & (error == 0)), np.nan, error),
        np.where(is_open | is_open[:, None], np.nan, covariance),
    )


def _variances(slopes: Array, covariance: Array) -> Array:
    return np.asarray((np.einsum("qjf,jkf->qkf", slopes, covariance) * slopes).sum(axis=1))


def _valleys(
    information: Array, excess: Array, found: Estimate, size: Array, shared: Array
) -> tuple[Array, Array]:
    """Return the open directions, and three covariances across them.

    The first is the expected one. The others are the Hessian's, with those directions held or free.
    """
    count, is_own = len(size), ~np.isin(np.arange(len(size)), shared)[:, None]
    sure, unsure = (
        own & is_own & ~found.at_limit for own in (~found.undetermined, found.undetermined)
    )
    inverse = solve_within(information, sure, identity(count).repeat(size.shape[1], 2))
    # Each unsure parameter moves by its size, and the sure ones follow.
    moves = (identity(count) - np.einsum("ijf,jkf->ikf", inverse, information)) * (size * unsure)
    sizes, axes = eigensystem(
        np.einsum("ijf,ikf,klf->fjl", moves, information, moves, optimize=True)
    )
    axes, is_open = np.einsum("ijf,fjn->nif", moves, axes), (sizes < _OPEN).T[:, None]
    across = np.where(is_open, 0.0, axes / np.sqrt(np.abs(sizes.T[:, None])))
    inverse += np.einsum("nif,njf->ijf", across, across)
    leaving = identity(count) - np.einsum("ijf,jkf->kif", inverse, information)
    directions = [axes * is_open, leaving * (found.undetermined & found.at_limit & is_own)[:, None]]
    scale = size * size[:, None]
    change = np.einsum("ijf,jkf->fik", inverse / scale, excess * scale) + np.eye(count)
    within = (np.linalg.pinv(np.nan_to_num(change)) @ (inverse / scale).T).T * scale
    observed, others = found.covariance.copy(), 0 * leaving
    for column, valley in enumerate(found.valleys):
        if valley is not None:
            observed[:, :, column] = valley.covariance
            linked = valley.along[:, valley.along[shared].any(axis=0)]
            others[: linked.shape[1], :, column] = linked.T
    follow = solve_within(observed, ~is_own & (diagonal(observed) > 0), observed)
    added = np.einsum("jif,jkf->ikf", observed, follow)
    covariances = np.array([2 * inverse + added, 2 * within + added, observed])
    return np.concatenate([*directions, others]), covariances


def _step(objective: Objective, found: Estimate, direction: Array, size: Array) -> Array:
    shares = np.abs(direction) / size
    takes_part = (shares > _INVOLVED * shares.max(axis=0)) & found.undetermined
    length = np.where(takes_part, 1 / shares, 0.0).max(axis=0)
    room = (np.where(direction > 0, objective.upper, objective.lower) - found.values) / direction
    return np.asarray(
        direction * np.minimum(length, np.where(takes_part, room, np.inf).min(axis=0))
    )
