"""Minima of costs that are not smooth: tabulated shapes, ramps, on/off data at zero signal.

Newton steps stall on a kink, and second derivatives across one are spikes that would shrink the
errors. So a simplex search finishes the fit, and the curvature comes from first derivatives alone.
"""

import numpy as np
from scipy.optimize import minimize

from poissonfit.common import Array
from poissonfit.objective.objective import Objective
from poissonfit.solvers.linear_algebra import cholesky_solve, diagonal, identity, restricted
from poissonfit.solvers.minimum import Minimum, Status

_PROBE = 0.3  # standard errors


def spiky(objective: Objective, minimum: Minimum, rows: Array) -> Array:
    """Return the converged fits whose cost rises more slowly than their Hessian says."""
    size, fits = minimum.values.shape
    free = (minimum.values > objective.lower) & (minimum.values < objective.upper)
    inverse, definite = cholesky_solve(
        restricted(minimum.hessian, free), identity(size).repeat(fits, axis=2)
    )
    smooth = (
        minimum.converged & ~minimum.kinked & np.array([edge is None for edge in minimum.edges])
    )
    j, column = (free & smooth & definite).nonzero()
    moves = inverse[:, j, column] * (_PROBE * np.sqrt(2 / diagonal(inverse)[j, column]))
    probes = minimum.values[:, column] + np.array([moves, -moves])
    inside = ((probes >= objective.lower) & (probes <= objective.upper)).all(axis=(0, 1))
    suspects = smooth & ~definite
    if len(column := column[inside]):
        rise = (
            sum(objective.cost(side[:, inside], rows[column]) for side in probes) / 2
            - minimum.cost[column]
        )
        suspects[column[rise < 0.9 * _PROBE**2]] = True
    return np.flatnonzero(suspects)


def settle_on_kink(
    objective: Objective, minimum: Minimum, column: int, rows: Array, lower: Array, upper: Array
) -> None:
    """Finish one fit, if the cost then rises all around it. The bounds are that fit's columns."""
    row, values, far = rows[[column]], minimum.values[:, [column]], np.zeros(1, dtype=bool)
    free = (values > lower) & (values < upper)
    matrix = restricted(objective.expand(values, row, far).hessian, free)
    inverse, definite = cholesky_solve(matrix, identity(len(values)))
    if not (definite[0] and free.any()):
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
    for width in (0.2, -0.05, 0.05, -0.05):  # a simplex can collapse early, so start it again
        options = {
            "initial_simplex": best + width * simplex,
            "xatol": 1e-3,
            "fatol": 1e-5,
            "maxfev": 200 * size,
        }
        found = minimize(cost, best, method="Nelder-Mead", options=options)
        minimum.evaluations[column] += found.nfev
        gain, best, lowest = lowest - found.fun, found.x, found.fun
        if found.success and gain < 1e-4:
            break
    else:
        return
    around = at(best[:, None] + _PROBE * np.hstack([np.eye(size), -np.eye(size)]))
    rises = objective.cost(around, row.repeat(2 * size)) - (minimum.cost[column] + lowest)
    on_bound = ((around <= lower) | (around >= upper))[free[:, 0]].any(axis=0)
    if np.abs(best).max() > 3 or not (on_bound | ((rises > 1e-3) & (rises < np.inf))).all():
        return
    own, gradient, hessian = objective.expand(at(best), row, far)
    # A parameter that was left on its bound must not want to leave it.
    leaving = (
        ~free
        & (lower < upper)
        & (gradient * np.where(values <= lower, -1, 1) > 0.1 * np.sqrt(diagonal(hessian)))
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
