"""Errors of a model whose values are noisy, as from a simulation, a solver or a coarse table.

Noise in the slopes looks like information. Along a valley of correlated parameters there is little
other, and errors come out many times too small. Over steps of one standard error along the axes of
the covariance, the model changes by as much in every direction, and so by far more than its noise.
"""

import numpy as np

from poissonfit.common import Array, every
from poissonfit.inference.covariance import Estimate, verify
from poissonfit.objective.objective import Objective
from poissonfit.solvers.linear_algebra import diagonal, pseudo_inverse
from poissonfit.solvers.minimum import Minimum, Status

_NEGLIGIBLE = 0.05  # the share of the information on a parameter that may come from noise
_TOO_SMALL = 1.1  # the factor by which a variance must grow for the first one to be given up
_MOST_ROUNDS = 8


def widen_errors(objective: Objective, result: Estimate, rows: Array, chosen: Array) -> None:
    """Correct those of the `chosen` fits whose errors do not hold over their own size."""
    inflation = diagonal(result.covariance) * diagonal(result.hessian) / 2
    noise = max(term.prediction.slope_noise for term, _ in objective.count_parts())
    is_due = chosen & (inflation * noise > _NEGLIGIBLE).any(axis=0)
    for one in np.flatnonzero(is_due & (result.status == Status.CONVERGED))[:, None]:
        found = result.take(one)
        first = hessian = narrow = found.hessian[:, :, 0]
        if not found.kinked[0]:  # its second derivatives are sound, so judge the slopes alone
            narrow = objective.expand(found.values, rows[one], one < 0).hessian[:, :, 0]
        for _ in range(_MOST_ROUNDS):
            wider = _over_its_errors(objective, found.values, rows[one], hessian)
            if wider is None or not (_has_grown(wider, hessian) and _has_grown(wider, narrow)):
                break
            hessian = wider
        if hessian is not first:
            found.hessian, found.doubtful[:], found.kinked[:] = hessian[:, :, None], False, True
            minimum = {name: getattr(found, name) for name in Minimum.__dataclass_fields__}
            result.put(one, verify(objective, Minimum(**minimum), rows[one], probe=False))


def _has_grown(new: Array, old: Array) -> bool:
    return not every(_variances(new) < _TOO_SMALL * _variances(old))


def _variances(hessian: Array) -> Array:
    return pseudo_inverse(hessian[:, :, None])[:, :, 0].diagonal()


def _over_its_errors(
    objective: Objective, values: Array, row: Array, hessian: Array
) -> Array | None:
    """Return the expected Hessian, from steps of one standard error along the axes of this one."""
    try:
        factor = np.linalg.cholesky(hessian / 2).T
    except np.linalg.LinAlgError:
        return None
    axes = np.linalg.inv(factor)
    ends = (np.clip(values + side * axes, objective.lower, objective.upper) for side in (1, -1))
    above, below = ends
    spans, total = (above - below) / 2, np.zeros(hessian.shape)
    for term, place in objective.parts():
        if (counts := term.as_counts()) is None or not counts.is_plain:
            own = term.expand(values[place], row, row < 0).hessian[:, :, 0]
            total += spans[place].T @ own @ spans[place]
            continue
        expected = counts.predicted(row).expected
        try:
            slopes = (expected(above[place]) - expected(below[place])) / 2
        except Exception:  # these are our values, not the user's
            return None
        weights = counts.per_bin(counts.statistic.step_curvature, expected(values[place]), row)
        total += (slopes * weights) @ slopes.T
    if not every(np.isfinite(total)) or np.linalg.cond(factor @ spans) > 1e6:
        return None
    back = np.linalg.inv(spans)
    return np.asarray(back.T @ total @ back)
