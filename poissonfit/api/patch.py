"""Teach ``lmfit.Model.fit`` the argument ``cost=``."""

import functools
import inspect
from collections.abc import Mapping
from typing import Any

from lmfit import Minimizer, Model
from lmfit.model import ModelResult, save_modelresult

from poissonfit.adapters.model_facts import unknown_keywords
from poissonfit.api import load
from poissonfit.api.fit import fit
from poissonfit.common import InputError, warn
from poissonfit.files.atomic import write_atomically
from poissonfit.files.layout import is_ours
from poissonfit.problem.reading import NOT_NEEDED
from poissonfit.problem.variables import AsGiven
from poissonfit.results.base import Result
from poissonfit.statistics.base import Statistic

_ORIGINAL = "_poissonfit_original"
_LMFITS_SAVING = save_modelresult.__code__, save_modelresult.__kwdefaults__


def patch_lmfit() -> None:
    """Let ``model.fit(..., cost="poisson")`` run `fit`, for every lmfit Model.

    Without ``cost=``, lmfit behaves exactly as before. ``lmfit.model.load_modelresult``
    also learns to open our saved results, ``save_modelresult`` writes them atomically, and
    ``lmfit.minimize`` refuses ``cost=`` where it
    would have dropped it. Patching twice does no harm.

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
    # Scripts import this function before they patch, so only a new body reaches them.
    save_modelresult.__code__ = _save_modelresult.__code__
    save_modelresult.__kwdefaults__ = _save_modelresult.__kwdefaults__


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
    save_modelresult.__code__, save_modelresult.__kwdefaults__ = _LMFITS_SAVING


def _save_if_ours(result: object, path: str) -> bool:
    if isinstance(result, Result):
        write_atomically(path, result.dumps())
    return isinstance(result, Result)


def _save_modelresult(modelresult: Any, fname: str, *, ours: Any = _save_if_ours) -> None:
    """It runs among lmfit's globals, and so can use none of ours."""
    if not ours(modelresult, fname):
        with open(fname, "w") as file:
            modelresult.dump(file)


def _fit_with_cost(original: Any) -> Any:
    signature = inspect.signature(original)

    def model_fit(self: Model, *args: Any, **keywords: Any) -> Any:
        if _is_models_own(self, keywords) or (cost := keywords.pop("cost", None)) is None:
            return original(self, *args, **keywords)
        given = signature.bind(self, *args, **keywords).arguments
        variables = given.pop("kwargs", {})
        known = {*self.param_names, *(given.get("params") or ())}
        for name in set(unknown_keywords(self, variables)) - known:
            warn(f"The keyword {name} matches no argument of the model, and is ignored.")
            del variables[name]
        if not given.get("coerce_farray", True):
            variables = {name: v if name in known else AsGiven(v) for name, v in variables.items()}
        options = {k: v for k, v in given.items() if k not in ("self", *NOT_NEEDED)}
        return fit(self, cost=cost, **options, **variables)

    return model_fit


def _loads_ours_too(original: Any) -> Any:
    def loads(self: ModelResult, s: str, funcdefs: Any = None, **options: Any) -> Any:
        if is_ours(s):
            return load.loads(s, funcdefs, trusted=False)
        return original(self, s, funcdefs, **options)

    return loads


def _refit_refuses_cost(original: Any) -> Any:
    def fit(self: ModelResult, *args: Any, **keywords: Any) -> Any:
        if not _is_models_own(self.model, keywords) and keywords.pop("cost", None) is not None:
            raise InputError(
                "cost: a least-squares result cannot change its cost. Use "
                "result.model.fit(result.data, result.params, x=x, cost=...)."
            )
        return original(self, *args, **keywords)

    return fit


def _refuses_cost(original: Any) -> Any:
    """lmfit passes unknown keywords to its minimisers, most of which drop them."""

    def method(self: Minimizer, *args: Any, **keywords: Any) -> Any:
        if keywords.pop("cost", None) is not None:
            raise InputError(
                "cost: lmfit.minimize sees only residuals, and cannot apply it. Use "
                "model.fit(counts, cost=...), or pf.minimize(pf.make_cost(model, counts, ...))."
            )
        return original(self, *args, **keywords)

    return method


def _is_models_own(model: Model, keywords: Mapping[str, Any]) -> bool:
    is_named = "cost" in (*model.param_names, *model.independent_vars)
    return is_named and not isinstance(keywords.get("cost"), str | Statistic)


_MINIMISERS = (
    *("__init__", "minimize", "scalar_minimize", "leastsq", "least_squares"),
    *("brute", "basinhopping", "ampgo", "shgo", "dual_annealing"),
)
_PATCHES = [
    (Model, "fit", _fit_with_cost),
    (ModelResult, "fit", _refit_refuses_cost),
    (ModelResult, "loads", _loads_ours_too),
    *((Minimizer, name, _refuses_cost) for name in _MINIMISERS),
]
