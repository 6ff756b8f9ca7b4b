"""What lmfit's own functions expect of a result.

``lmfit.conf_interval`` runs an F-test and ``lmfit.conf_interval2d`` divides by the reduced
chi-square. Both estimate a noise level that counts do not have. Neither offers a hook, and both
read the very attributes that a report shows, so only the call stack tells them from other
readers. To them, and to any ``prob_func`` that they call, a result shows a fit with a reduced
chi-square of 1 and very many degrees of freedom. Every such formula is then the likelihood-ratio
test, however it is spelt.
"""

import math
import types

from lmfit import confidence
from lmfit.model import ModelResult

from poissonfit.common import PACKAGE

_MANY = 1e8
_MOST_COST = 100  # for each data point, by which an unbinned cost can be negative


class LmfitResult(ModelResult):  # type: ignore[misc]
    """A ModelResult that never ran lmfit's minimiser, with the attributes that lmfit reads."""

    weights = jacfcn = reduce_fcn = None
    scale_covar = col_deriv = _abort = False
    calc_covar = True
    ier = 0


def confidence_function(frame: types.FrameType | None) -> str | None:
    """Return the function of ``lmfit.confidence`` on whose behalf `frame` runs, if there is one."""
    while frame is not None and not frame.f_code.co_filename.startswith(PACKAGE):
        if frame.f_globals is vars(confidence):
            return frame.f_code.co_name
        frame = frame.f_back
    return None


def with_unit_noise(
    function: str, cost: float, best_cost: float, ndata: float, nvarys: int
) -> dict[str, float]:
    """Return the statistics that `function` must see in place of the true ones.

    `best_cost` is that of the fit from which a scan started.
    """
    if function in ("conf_interval2d", "calc_chisqr"):  # they may hand the costs themselves back
        return {"redchi": 1.0}
    offset = _MANY + _MOST_COST * (ndata if math.isfinite(ndata) else _MANY / _MOST_COST)
    points = offset + best_cost
    return {"chisqr": offset + cost, "ndata": points, "nfree": points - nvarys, "redchi": 1.0}
