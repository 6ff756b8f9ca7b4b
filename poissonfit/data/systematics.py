"""The covariance matrix of correlated systematic errors."""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from poissonfit.common import Array, InputError
from poissonfit.data.attached import whole_array
from poissonfit.data.checks import frozen

_MOST_BINS = 5000

SystematicsLike: TypeAlias = ArrayLike | Callable[[Array], ArrayLike]


def checked_systematics(systematics: Any, bins: int) -> Any:
    """Return a function as it is, and a checked copy of a matrix."""
    if bins > _MOST_BINS:
        raise InputError(
            f"systematics: the limit is {_MOST_BINS} bins, and there are {bins}. Rebin or "
            "select a range."
        )
    return systematics if callable(systematics) else checked_covariance(systematics, bins)


def checked_covariance(matrix: Any, bins: int) -> Array:
    covariance = whole_array(matrix, "systematics")
    if covariance.shape != (bins, bins):
        raise InputError(
            f"systematics: its shape is {covariance.shape}. Pass a {bins} × {bins} covariance "
            "matrix; for independent errors, np.diag(errors**2)."
        )
    margin = 1e-8 * np.abs(covariance).max() + 1e-300
    try:
        if np.abs(covariance - covariance.T).max() <= margin < np.inf:
            np.linalg.cholesky(covariance + margin * np.eye(bins))
            return frozen(covariance)
    except np.linalg.LinAlgError:
        pass
    raise InputError(
        "systematics: a covariance must be finite, symmetric and positive semi-definite. "
        "Correct it."
    )
