"""Minima of costs that are not smooth: tabulated shapes, ramps, on/off data at zero signal.

Newton steps stall on a kink, and second derivatives across one are spikes that would shrink the
errors. So a simplex search finishes the fit, and the curvature comes from first derivatives alone.
"""

import numpy as np
from scipy.optimize import minimize

from poissonfit.common import Array, every
from poissonfit.objective.objective import Objective
from poissonfit.solvers.linear_algebra import (
    cholesky_solve,
    diagonal,
    identity,
    inverses,
    restricted,
)
from poissonfit.solvers.minimum import Minimum, Status, present

_PROBE = 0.3  # standard errors
_OF_PARABOLA = 0.9  # the share of the predicted rise that a smooth minimum reaches at the probe
_OF_GRAINY = 0.5  # and one among the many small kinks of a table
# A simplex can collapse early, so it starts again with each of these widths in standard errors.
_WIDTHS = (0.2, -0.05, 0.05, -0.05)
_SIMPLEX_SIZE, _SIMPLEX_SPREAD = 1e-3, 1e-5  # in standard errors and in cost, at which it stops
_SIMPLEX_CALLS = 200  # for each parameter
_MOST_IN_SIMPLEX = 40  # parameters; with more it gets nowhere
_MANY, _PROBED = 16, 3  # parameters, of which then only some are probed
_NO_GAIN = 1e-4  # in cost, from a new start of the simplex
_FARTHEST = 3  # standard errors; a search that goes further was not at a minimum
_LEAST_RISE = 1e-3  # in cost, at every probe around a minimum
_PULL = 0.1  # a slope, over the root of the curvature, that draws a parameter off its bound


def spiky(objective: Objective, minimum: Minimum, rows: Array) -> Array:
    """Return the converged fits whose cost rises more slowly than their Hessian says."""
    size = len(minimum.values)
    free = (minimum.values > objective.lower) & (minimum.values < objective.upper)
    inverse, definite = inverses(
        minimum.hessian if every(free) else restricted(minimum.hessian, free)
    )
    smooth = minimum.converged & ~minimum.kinked
    smooth[present(minimum.edges)] = False
    j, column = (free & smooth & definite).nonzero()
    moves = inverse[:, j, column] * (_PROBE * np.sqrt(2 / diagonal(inverse)[j, column]))
    if size > _MANY and objective.is_traced:  # whose Hessian has no spikes, so a sample will do
        sample = slice(None, None, size // _PROBED + 1)
        j, column, moves = j[sample], column[sample], moves[:, sample]
    probes = minimum.values[:, column] + np.array([moves, -moves])
    if not every(inside := (probes >= objective.lower) & (probes <= objective.upper)):
        probes, column = probes[:, :, (own := inside.all(axis=(0, 1)))], column[own]
    suspects = smooth & ~definite
    if len(column):
        costs = objective.cost(np.concatenate(probes, 1), rows[np.concatenate([column, column])])
        rise = (costs[: len(column)] + costs[len(column) :]) / 2 - minimum.cost[column]
        least = _OF_GRAINY if objective.is_grainy else _OF_PARABOLA
        suspects[column[rise < least * _PROBE**2]] = True
    return suspects.nonzero()[0]


def settle_on_kink(
    objective: Objective, minimum: Minimum, column: int, rows: Array, lower: Array, upper: Array
) -> None:
    """Finish one fit, if the cost then rises all around it. The bounds are that fit's columns."""
    row, values, far = rows[[column]], minimum.values[:, [column]], np.zeros(1, dtype=bool)
    free = (values > lower) & (values < upper)
    matrix = restricted(objective.expand(values, row, far).hessian, free)
    inverse, definite = cholesky_solve(matrix, identity(len(values)))
    if not (definite[0] and 0 < free.sum() <= _MOST_IN_SIMPLEX):
        return
    try:  # steps of 1 along these axes are one standard error
        axes = np.linalg.cholesky(inverse[:, :, 0] + inverse[:, :, 0].T)[:, free[:, 0]]
    except np.linalg.LinAlgError:
        return
    size = axes.shape[1]

    def at(steps: Array) -> Array:
        return np.asarray(np.clip(values + axes @ steps.reshape(size, -1), lower, upper))

    def cost(steps: Array) -> float:
        return float(objective.cost(at(steps), row)[0] - minimum.cost[column])

    best, lowest, simplex = np.zeros(size), 0.0, np.vstack([np.zeros(size), np.eye(size)])
    for width in _WIDTHS:
        options = {
            "initial_simplex": best + width * simplex,
            "xatol": _SIMPLEX_SIZE,
            "fatol": _SIMPLEX_SPREAD,
            "maxfev": _SIMPLEX_CALLS * size,
        }
        found = minimize(cost, best, method="Nelder-Mead", options=options)
        minimum.evaluations[column] += found.nfev
        gain, best, lowest = lowest - found.fun, found.x, found.fun
        if found.success and gain < _NO_GAIN:
            break
    else:
        return
    around = at(best[:, None] + _PROBE * np.hstack([np.eye(size), -np.eye(size)]))
    rises = objective.cost(around, row.repeat(2 * size)) - (minimum.cost[column] + lowest)
    on_bound = ((around <= lower) | (around >= upper))[free[:, 0]].any(axis=0)
    if (
        np.abs(best).max() > _FARTHEST
        or not (on_bound | ((rises > _LEAST_RISE) & (rises < np.inf))).all()
    ):
        return
    own, gradient, hessian = objective.expand(at(best), row, far)
    # A parameter that was left on its bound must not want to leave it.
    leaving = (
        ~free
        & (lower < upper)
        & (gradient * np.where(values <= lower, -1, 1) > _PULL * np.sqrt(diagonal(hessian)))
    )
    if own[0] < np.inf and not leaving.any():
        minimum.values[:, [column]], minimum.cost[column] = at(best), own[0]
        minimum.gradient[:, [column]], minimum.hessian[:, :, [column]] = gradient, hessian
        minimum.status[column], minimum.remaining[column], minimum.edges[column] = (
            Status.CONVERGED,
            0.0,
            None,
        )
        minimum.kinked[column] = minimum.doubtful[column] = True
