"""Correct a profile whose cost does not rise by 1 over a standard error, as with mixed weights.

The rise is divided by the ratio of the sandwich variance to the Hessian's: Rotnitzky and Jewell,
Biometrika 77, 485 (1990).
"""

from collections.abc import Sequence

import numpy as np

from poissonfit.common import Array
from poissonfit.inference.covariance import Estimate
from poissonfit.inference.derived import TINY, gradients
from poissonfit.objective.objective import Objective
from poissonfit.solvers.linear_algebra import diagonal

_LEAST_FACTOR = 1.1  # a smaller one is noise, and without it the intervals are those of MINOS


def error_factors(
    objective: Objective, estimate: Estimate, rows: Array, names: Sequence[str]
) -> Array:
    """Return by how much the true errors exceed the cost's, with shape (names, fits)."""
    if not objective.needs_sandwich:
        return np.ones((len(names), len(rows)))
    values = estimate.values
    hessian = objective.expand(values, rows, rows < 0).hessian
    excess = objective.gradient_variance(values, rows)
    excess -= 2 * objective.expand(values, rows, rows >= 0).hessian
    scale = np.where(diagonal(hessian) > 0, diagonal(hessian), np.inf) ** -0.5
    hessian, excess = (np.nan_to_num(m * scale * scale[:, None]) for m in (hessian, excess))
    slopes = gradients(objective, names, values, scale + TINY)[1] * scale
    inverse = np.linalg.pinv(hessian.transpose(2, 0, 1), hermitian=True)
    moves = np.einsum("fjk,qkf->qjf", inverse, slopes)
    plain, added = (np.einsum("qjf,jkf,qkf->qf", moves, m, moves) for m in (2 * hessian, excess))
    factors = np.sqrt(1 + added / plain)
    size = np.abs(np.log(factors))
    return np.where(np.isfinite(size) & (size > np.log(_LEAST_FACTOR)), factors, 1.0)
