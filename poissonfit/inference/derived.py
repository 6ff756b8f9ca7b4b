"""Values, slopes and standard errors of ``expr`` parameters."""

from collections.abc import Sequence

import numpy as np

from poissonfit.common import Array, some
from poissonfit.inference.covariance import Estimate
from poissonfit.objective.objective import Objective
from poissonfit.prediction.differences import parabolas

_STEP = 1e-4  # standard errors
_LEAST_STEP = 1e-11  # of the value, to stay clear of its rounding
_ROUGH_ERROR = 1e-3  # of the value, for a parameter that has none
TINY = 1e-30  # a scale for a parameter whose value is zero too


def gradients(
    objective: Objective, wanted: Sequence[str], values: Array, scale: Array
) -> tuple[Array, Array]:
    """Return quantities (wanted, fits) and their gradients (wanted, parameters, fits).

    Expressions are cheap and may call anything, so these are central differences over a small
    part of `scale`, the parameters' rough errors.
    """
    found = parabolas(
        lambda points: objective.table.compute(wanted, objective.names, points).T,
        values,
        slice(None),
        np.maximum(_STEP * scale, _LEAST_STEP * np.abs(values)),
        (objective.lower, objective.upper),
    )
    return found.centre.T, found.first.transpose(2, 0, 1)


def derived_with_errors(objective: Objective, estimate: Estimate) -> tuple[Array, Array]:
    """Return every derived parameter and its error, which is NaN if it rests only on limits."""
    errors = estimate.errors
    missing = np.isnan(errors)
    scale = (
        np.where(missing, _ROUGH_ERROR * np.abs(estimate.values) + TINY, errors)
        if some(missing)
        else errors
    )
    table = objective.table
    values, slopes = gradients(objective, table.derived, estimate.values, scale)
    variances = np.einsum("djf,jkf,dkf->df", slopes, estimate.covariance, slopes)
    if some(missing):
        for row, name in enumerate(table.derived):
            uses = np.isin(objective.names, table.needed_for([name]))
            is_held = missing[uses].any(axis=0) & (variances[row] == 0)
            variances[row, is_held | estimate.undetermined[uses].any(axis=0)] = np.nan
    return values, np.sqrt(np.maximum(variances, 0.0))
