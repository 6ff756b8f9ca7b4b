"""Values, slopes and standard errors of ``expr`` parameters."""

import functools
from collections.abc import Sequence

import numpy as np

from poissonfit.common import Array, some
from poissonfit.inference.covariance import Estimate
from poissonfit.objective.objective import Objective
from poissonfit.solvers.linear_algebra import diagonal, identity


@functools.cache
def _stencil(size: int) -> Array:
    return np.concatenate([np.zeros((size, 1, 1)), identity(size), -identity(size)], axis=1)


def gradients(
    objective: Objective, wanted: Sequence[str], values: Array, scale: Array
) -> tuple[Array, Array]:
    """Return quantities (wanted, fits) and their gradients (wanted, parameters, fits).

    Expressions are cheap and may call anything, so these are central differences over a small
    part of `scale`, the parameters' rough errors.
    """
    size, fits = values.shape
    step = np.maximum(1e-4 * scale, 1e-11 * np.abs(values))
    points = values[:, None] + _stencil(size) * step[:, None]
    points = np.minimum(np.maximum(points, objective.lower[:, None]), objective.upper[:, None])
    widths = diagonal(points[:, 1 : 1 + size] - points[:, 1 + size :])
    computed = objective.table.compute(
        wanted, objective.names, points.reshape(size, (1 + 2 * size) * fits)
    )
    computed = computed.reshape(len(wanted), 1 + 2 * size, fits)
    return computed[:, 0], (computed[:, 1 : 1 + size] - computed[:, 1 + size :]) / widths


def derived_with_errors(objective: Objective, estimate: Estimate) -> tuple[Array, Array]:
    """Return every derived parameter and its error, which is NaN if it rests only on limits."""
    errors = estimate.errors
    missing = np.isnan(errors)
    scale = (
        np.where(missing, 1e-3 * np.abs(estimate.values) + 1e-30, errors)
        if some(missing)
        else errors
    )
    table = objective.table
    values, slopes = gradients(objective, table.derived, estimate.values, scale)
    variances = np.add.reduce(np.add.reduce(slopes[:, None] * estimate.covariance, 2) * slopes, 1)
    if some(missing):
        for row, name in enumerate(table.derived):
            uses = np.isin(objective.names, table.needed_for([name]))
            is_held = missing[uses].any(axis=0) & (variances[row] == 0)
            variances[row, is_held | estimate.undetermined[uses].any(axis=0)] = np.nan
    return values, np.sqrt(np.maximum(variances, 0.0))
