"""Teach ``lmfit.Model.fit`` the argument ``cost=``."""

import functools
import inspect
from typing import Any

from lmfit import Model
from lmfit.model import ModelResult

from poissonfit.adapters.model_facts import unknown_keywords
from poissonfit.api import load
from poissonfit.api.fit import fit
from poissonfit.common import warn
from poissonfit.files.layout import is_ours
from poissonfit.problem.reading import AsGiven
from poissonfit.statistics.base import Statistic

_ORIGINAL = "_poissonfit_original"
# Covariance is always computed and never scaled.
_NOT_PASSED_ON = ("scale_covar", "calc_covar", "verbose", "coerce_farray")


def patch_lmfit() -> None:
    """Let ``model.fit(..., cost="poisson")`` run `fit`, for every lmfit Model.

    Without ``cost=``, lmfit behaves exactly as before. ``lmfit.model.load_modelresult``
    also learns to open our saved results. Patching twice does no harm.

    Examples
    --------
    >>> from lmfit.models import ConstantModel
    >>> pf.patch_lmfit()
    >>> result = ConstantModel().fit([0, 1, 5], x=[0, 1, 2], c=1, cost="poisson")
    >>> print(f"{result.params['c'].value:.3f}")
    2.000
    >>> pf.unpatch_lmfit()
    """
    for owner, name, wrap in _PATCHES:
        original = getattr(owner, name)
        if not hasattr(original, _ORIGINAL):
            wrapper = functools.wraps(original)(wrap(original))
            setattr(wrapper, _ORIGINAL, original)
            setattr(owner, name, wrapper)


def unpatch_lmfit() -> None:
    """Undo `patch_lmfit`. It does nothing if lmfit is not patched.

    Examples
    --------
    >>> pf.patch_lmfit()
    >>> pf.unpatch_lmfit()
    """
    for owner, name, _ in _PATCHES:
        current = getattr(owner, name)
        setattr(owner, name, getattr(current, _ORIGINAL, current))


def _fit_with_cost(original: Any) -> Any:
    signature = inspect.signature(original)

    def model_fit(self: Model, *args: Any, **keywords: Any) -> Any:
        cost = keywords.get("cost")
        is_own = "cost" in (*self.param_names, *self.independent_vars)
        if "cost" not in keywords or (is_own and not isinstance(cost, str | Statistic)):
            return original(self, *args, **keywords)
        del keywords["cost"]
        if cost is None:
            return original(self, *args, **keywords)
        given = signature.bind(self, *args, **keywords).arguments
        variables = given.pop("kwargs", {})
        known = {*self.param_names, *(given.get("params") or ())}
        for name in set(unknown_keywords(self, variables)) - known:
            warn(f"The keyword {name} matches no argument of the model, and is ignored.")
            del variables[name]
        if not given.get("coerce_farray", True):
            variables = {name: v if name in known else AsGiven(v) for name, v in variables.items()}
        options = {k: v for k, v in given.items() if k not in ("self", *_NOT_PASSED_ON)}
        return fit(self, cost=cost, **options, **variables)

    return model_fit


def _loads_ours_too(original: Any) -> Any:
    def loads(self: ModelResult, s: str, funcdefs: Any = None, **options: Any) -> Any:
        if is_ours(s):
            return load.loads(s, funcdefs, trusted=False)
        return original(self, s, funcdefs, **options)

    return loads


_PATCHES = [(Model, "fit", _fit_with_cost), (ModelResult, "loads", _loads_ours_too)]
