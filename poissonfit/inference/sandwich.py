"""Correct a profile whose cost does not rise by 1 over a standard error, as with mixed weights.

The rise is divided by the ratio of the sandwich variance to the Hessian's: Rotnitzky and Jewell,
Biometrika 77, 485 (1990).
"""

from collections.abc import Sequence

import numpy as np

from poissonfit.common import Array, warn
from poissonfit.inference.derived import TINY, gradients
from poissonfit.objective.objective import Objective
from poissonfit.objective.term import FIRST_ROW
from poissonfit.solvers.linear_algebra import diagonal

_LEAST_FACTOR = 1.1  # a smaller one is noise, and without it the intervals are those of MINOS
_WORTH_A_WARNING = 1.25


def error_factors(objective: Objective, values: Array, rows: Array, names: Sequence[str]) -> Array:
    """Return by how much the true errors exceed the cost's, with shape (names, fits)."""
    if not objective.needs_sandwich:
        return np.ones((len(names), len(rows)))
    # The safer matrix takes no account of the signs of events' weights.
    has_events = any(term.data.events is not None for term, _ in objective.count_parts())
    hessian = objective.expand(values, rows, np.full(len(rows), has_events)).hessian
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


def warn_if_uncorrected(objective: Objective, values: Array, what: str) -> None:
    """Warn where the cost itself is used, and its scale is far from that of the errors."""
    with np.errstate(all="ignore"):
        sizes = np.abs(np.log(error_factors(objective, values, FIRST_ROW, objective.names)))
    if (worst := np.exp(sizes.max(initial=0.0))) > _WORTH_A_WARNING:
        warn(
            f"With these weights, {what} can be off by a factor of {worst:.2g}. Quote the stderr "
            "and the intervals of pf.fit or pf.minimize, which allow for that."
        )
