"""Marks that say what a model's values mean."""

import copy
import functools
import inspect
import types
from typing import Any

import numpy as np
from lmfit import Model
from lmfit.model import CompositeModel

from poissonfit.common import InputError
from poissonfit.typing import ModelLike

# Saved code holds these names.
CUMULATIVE, SHAPE_ONLY = "_poissonfit_cumulative", "_poissonfit_shape_only"


def cumulative(model: ModelLike) -> ModelLike:
    """Mark a model as a scaled cumulative distribution, not a density.

    The expected count in a bin is then the difference between its edges. That
    difference rounds to zero far in the upper tail, where a density stays accurate.

    Parameters
    ----------
    model : callable or lmfit.Model
        Returns the expected number of counts below ``x``. It is not changed.

    Returns
    -------
    callable or lmfit.Model
        A marked copy.

    Examples
    --------
    >>> cdf = pf.cumulative(lambda x, total, tau: total * (1 - np.exp(-x / tau)))
    >>> result = pf.fit(cdf, pf.Histogram([40, 20, 10], [0, 1, 2, 3]), total=50, tau=1)
    >>> print(f"{result.params['total'].value:.2f}")
    80.00
    """
    own = marked(model, CUMULATIVE)
    if isinstance(model, CompositeModel):
        own.left, own.right = cumulative(model.left), cumulative(model.right)
    return own


def shape_only(model: ModelLike) -> ModelLike:
    """Mark a model as a shape, whose total is not fitted.

    It is scaled to the counts in the bins that are fitted, or to the number of events, as
    in iminuit's ``BinnedNLL`` and ``UnbinnedNLL``. It need not be normalised. The total is
    no degree of freedom, and toys keep it fixed.

    Parameters
    ----------
    model : callable or lmfit.Model
        A whole model, which may be `cumulative`. It is not changed. If it has one
        component, the copy's ``amplitude`` is fixed.

    Returns
    -------
    callable or lmfit.Model
        A marked copy.

    Examples
    --------
    >>> decay = pf.shape_only(lambda t, tau: np.exp(-t / tau))
    >>> result = pf.fit(decay, pf.Histogram([40, 20, 10], [0, 1, 2, 3]), tau=1)
    >>> print(f"{result.params['tau'].value:.3f}", result.nfree)
    1.443 1
    """
    own = marked(model, SHAPE_ONLY)
    if isinstance(own, Model) and len(own.components) == 1:
        own.param_hints = copy.deepcopy(own.param_hints)
        if f"{own.prefix}amplitude" in own.param_names and "amplitude" in own.def_vals:
            own.set_param_hint("amplitude", vary=False)
    return own


def log_density(function: ModelLike) -> ModelLike:
    """Turn the logarithm of a density into the density, as iminuit's ``log=True`` does.

    Parameters
    ----------
    function : callable
        Returns that logarithm, or ``(integral, logarithm)``. It is not changed.

    Returns
    -------
    callable
        A function with the same arguments. It is the one to pass in ``funcdefs``.

    Examples
    --------
    >>> decay = pf.log_density(lambda t, n, tau: np.log(n / tau) - t / tau)
    >>> result = pf.fit(decay, pf.Events([0.2, 0.5, 1.1, 2.2], (0, np.inf)), n=3, tau=2)
    >>> print(f"{result.params['tau'].value:.3f}")
    1.000
    """
    if not callable(function):
        raise InputError(f"function: got {function!r}. Pass the function itself.")

    @functools.wraps(function)
    def density(*args: Any, **options: Any) -> Any:
        found: Any = function(*args, **options)
        return (found[0], np.exp(found[1])) if type(found) is tuple else np.exp(found)

    return density


def marked(model: Any, mark: str) -> Any:
    if isinstance(model, Model):
        own = copy.copy(model)
    elif callable(model):
        own = functools.wraps(model)(lambda *args, **options: model(*args, **options))
    else:
        raise InputError(f"model: got {model!r}. Pass a function or an lmfit Model.")
    setattr(own, mark, True)
    return own


def has_mark(model: Any, mark: str) -> bool:
    """Look at a function and what it binds, or at a Model and its function."""
    if getattr(model, mark, False):
        return True
    if isinstance(model, Model):
        return not isinstance(model, CompositeModel) and has_mark(model.func, mark)
    if type(model) is types.FunctionType and not vars(model):  # it wraps nothing
        return False
    if isinstance(inner := inspect.unwrap(model, stop=_is_partial), functools.partial):
        return has_mark(inner.func, mark)
    if type(inner).__qualname__.startswith("make_with_signature."):
        return has_mark(inspect.getclosurevars(inner.__call__).nonlocals["callable"], mark)
    return False


def _is_partial(function: Any) -> bool:
    return isinstance(function, functools.partial)


def unmarked(function: Any) -> Any:
    """Return the function inside our own wrappers."""
    while getattr(function, "__code__", None) is _WRAPPER:
        function = function.__wrapped__
    return function


_WRAPPER = marked(abs, CUMULATIVE).__code__
