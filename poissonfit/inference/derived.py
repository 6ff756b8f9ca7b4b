"""Values, slopes and standard errors of ``expr`` parameters."""

from collections.abc import Sequence

import numpy as np

from poissonfit.common import Array, some
from poissonfit.inference.covariance import Estimate
from poissonfit.objective.objective import Objective
from poissonfit.solvers.linear_algebra import identity


def gradients(
    objective: Objective, wanted: Sequence[str], values: Array, scale: Array
) -> tuple[Array, Array]:
    """Return quantities (wanted, fits) and their gradients (wanted, parameters, fits).

    Expressions are cheap and may call anything, so these are central differences over a small
    part of `scale`, the parameters' rough errors.
    """
    size, fits = values.shape
    step = np.maximum(1e-4 * scale, 1e-11 * np.abs(values))
    above, below = (
        np.minimum(values + step, objective.upper),
        np.maximum(values - step, objective.lower),
    )
    moved, centre = identity(size) > 0, values[:, None]
    points = np.concatenate(
        [centre, np.where(moved, above[:, None], centre), np.where(moved, below[:, None], centre)],
        axis=1,
    )
    computed = objective.table.compute(
        wanted, objective.names, points.reshape(size, (1 + 2 * size) * fits)
    )
    computed = computed.reshape(len(wanted), 1 + 2 * size, fits)
    return computed[:, 0], (computed[:, 1 : 1 + size] - computed[:, 1 + size :]) / (above - below)


def derived_with_errors(objective: Objective, estimate: Estimate) -> tuple[Array, Array]:
    """Return every derived parameter and its error, which is NaN if it rests on one without."""
    errors = estimate.errors
    missing = np.isnan(errors)
    scale = np.where(missing, 1e-3 * np.abs(estimate.values) + 1e-30, errors) if some(missing) else errors
    table = objective.table
    values, slopes = gradients(objective, table.derived, estimate.values, scale)
    variances = np.einsum("qjf,jkf,qkf->qf", slopes, estimate.covariance, slopes)
    if some(missing):
        for row, name in enumerate(table.derived):
            uses = np.isin(objective.names, table.needed_for([name]))
            variances[row, missing[uses].any(axis=0)] = np.nan
    return values, np.sqrt(np.maximum(variances, 0.0))
