"""What lmfit's own functions expect of a result.

``lmfit.conf_interval`` runs an F-test and ``lmfit.conf_interval2d`` divides by the reduced
chi-square. Both estimate a noise level that counts do not have. Neither offers a hook, and both
read the very attributes that a report shows, so only the calling frame tells them from other
readers. To them alone, a result shows a reduced chi-square of 1 and very many degrees of freedom,
which turns their formulas into the likelihood-ratio test. A user's own test is checked instead.
"""

import contextlib
import math
import types
from collections.abc import Callable
from typing import Any

import numpy as np
from lmfit import confidence
from lmfit.model import ModelResult
from scipy.special import chdtr, ndtr

from poissonfit.common import InputError

_MANY = 1e8
_MOST_COST = 100  # for each data point, by which an unbinned cost can be negative
_SAME_PROBABILITY = 1e-5


class LmfitResult(ModelResult):  # type: ignore[misc]
    """A ModelResult that never ran lmfit's minimiser, with the attributes that lmfit reads."""

    weights = jacfcn = reduce_fcn = None
    scale_covar = col_deriv = _abort = False
    calc_covar = True
    ier = 0


def _with_unit_noise(cost: float, best_cost: float, ndata: float, nvarys: int) -> dict[str, float]:
    offset = _MANY + _MOST_COST * (ndata if math.isfinite(ndata) else _MANY / _MOST_COST)
    points = offset + best_cost
    return {"chisqr": offset + cost, "ndata": points, "nfree": points - nvarys, "redchi": 1.0}


def shown_to(
    caller: types.FrameType, cost: float, ndata: float, nvarys: int
) -> dict[str, float] | None:
    """Return what `caller` must see in place of the true statistics, if anything."""
    if caller.f_code is confidence.f_compare.__code__:
        return _with_unit_noise(cost, cost, ndata, nvarys)
    return {"redchi": 1.0} if caller.f_code is confidence.conf_interval2d.__code__ else None


def check_prob_func(caller: types.FrameType) -> bool:
    """Return whether `caller` is a scan of ``lmfit.conf_interval``, whose test is then checked."""
    scan = caller.f_locals.get("self") if caller.f_globals is vars(confidence) else None
    if scan is not None and not isinstance(scan.prob_func, _LikelihoodRatio):
        scan.prob_func = _LikelihoodRatio(scan.prob_func)
    return scan is not None


class _LikelihoodRatio:
    """Passes on a test of the rise in cost, mends an F-test, and refuses anything else."""

    def __init__(self, test: Callable[[Any, Any], float]) -> None:
        self._test = test

    def __call__(self, best: Any, new: Any) -> float:
        rise = max(new.chisqr - best.chisqr, 0.0)
        # A joint region of several parameters, or one side of one.
        allowed = np.append(chdtr(np.arange(1, best.nvarys + 1), rise), ndtr(math.sqrt(rise)))
        if rise == 0 or not math.isfinite(rise):
            return float(allowed[0])
        if (np.abs(allowed - (asked := self._try(best, new))) < _SAME_PROBABILITY).any():
            return asked
        shown = (
            _Shown(fit, _with_unit_noise(fit.chisqr, best.chisqr, fit.ndata, fit.nvarys))
            for fit in (best, new)
        )
        if abs(self._try(*shown) - allowed[0]) < _SAME_PROBABILITY:
            return float(allowed[0])
        raise InputError(
            "prob_func: it is not the likelihood-ratio test, and counts have no unknown noise "
            "level to estimate. Leave it out, or return chi2.cdf(new.chisqr - best.chisqr, 1)."
        )

    def _try(self, best: Any, new: Any) -> float:
        with np.errstate(all="ignore"), contextlib.suppress(ZeroDivisionError):
            return float(self._test(best, new))
        return math.nan


class _Shown:
    """A result with some statistics replaced."""

    def __init__(self, result: Any, statistics: dict[str, float]) -> None:
        self._result = result
        vars(self).update(statistics)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._result, name)
