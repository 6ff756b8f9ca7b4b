"""The entry points that run one fit."""

from collections.abc import Callable, Mapping
from typing import Any

from lmfit import Parameters

from poissonfit.adapters.cost import CostSum
from poissonfit.adapters.joint import JointResult
from poissonfit.adapters.parameter_reader import (
    check_start,
    read_parameters,
    table_of,
    with_settings,
)
from poissonfit.adapters.problem import read_problem
from poissonfit.adapters.result import FitResult
from poissonfit.common import InputError, unknown_name


def fit(
    model: Any,
    data: Any,
    params: Any = None,
    *,
    cost: Any = None,
    method: str = "lm",
    iter_cb: Callable[..., Any] | None = None,
    max_nfev: int | None = None,
    nan_policy: str | None = None,
    fit_kws: Mapping[str, Any] | None = None,
    **keywords: Any,
) -> FitResult:
    """Fit a model to counts.

    Parameters
    ----------
    model : lmfit.Model or callable
        Any lmfit Model, or a function ``f(x, a, b)``.
    data : array_like, Histogram, NumPy histogram tuple or UHI histogram
        With bare counts, pass ``x=``; the model gives the expected counts there.
        With bin edges, the model is a density and is integrated over each bin.
    params : lmfit.Parameters or dict, optional
        Start values, bounds, ``vary`` and ``expr``. A dict is read as by
        ``make_params``: ``{"c": {"value": 1, "min": 0}, "sigma": 2}``.
    cost : str or Statistic, optional
        ``"poisson"`` (or ``"cash"``, ``"cstat"``), ``"neyman"``, ``"pearson"``,
        ``"mighell"``, ``"gauss_ml"`` or ``"unweighted"``. By default, the data's
        own likelihood.
    method : str, optional
        ``"lm"``, ``"migrad"`` or any lmfit method.
    iter_cb, max_nfev, fit_kws : optional
        As in lmfit.
    nan_policy : {"raise", "omit"}, optional
        ``"omit"`` leaves out bins whose count is NaN. A NaN in the model never
        drops a bin.
    **keywords
        Independent variables, and start values by name.

    Returns
    -------
    FitResult

    Raises
    ------
    InputError
        For arguments that cannot be used.

    Warns
    -----
    FitWarning
        If the fit did not succeed; the warning repeats ``result.message``.

    Examples
    --------
    >>> from lmfit.models import GaussianModel
    >>> data = np.histogram(np.random.default_rng(1).normal(size=500), bins=12, range=(-6, 6))
    >>> result = pf.fit(GaussianModel(), data, amplitude=300, center=0.5, sigma=2)
    >>> print(f"{result.params['amplitude'].value:.1f} ± {result.params['amplitude'].stderr:.1f}")
    500.0 ± 22.4
    """
    problem = read_problem(model, data, params, cost, keywords, nan_policy)
    return FitResult(problem, method, iter_cb, max_nfev, fit_kws, nan_policy)._run()


def minimize(
    cost: Any,
    params: Any = None,
    *,
    method: str = "lm",
    iter_cb: Callable[..., Any] | None = None,
    max_nfev: int | None = None,
    fit_kws: Mapping[str, Any] | None = None,
    **starts: Any,
) -> FitResult | JointResult:
    """Minimise a cost, or a sum of costs that share parameters by name.

    Parameters
    ----------
    cost : Cost or sum of costs
        From `make_cost`; a sum may include iminuit's own costs.
    params : lmfit.Parameters or dict, optional
        Settings that replace the costs' own, and new parameters for expressions.
    method, iter_cb, max_nfev, fit_kws : optional
        As for `fit`.
    **starts
        Start values by name.

    Returns
    -------
    FitResult or JointResult
        The first for one cost from `make_cost`, and the second for a sum.

    Examples
    --------
    >>> from iminuit.cost import NormalConstraint
    >>> cost = pf.make_cost(lambda x, s, b: s + b, [10], x=[0], s=1, b=1)
    >>> result = pf.minimize(cost + NormalConstraint("b", 4, 0.5))
    >>> print(f"{result.params['s'].value:.2f} ± {result.params['s'].stderr:.2f}")
    6.00 ± 3.20
    """
    total = CostSum(cost)
    if not total._addends:
        raise InputError("cost: the sum is empty. Pass a cost from pf.make_cost.")
    table = total._table
    if isinstance(params, Parameters):
        given = read_parameters(None, params, {})
        table = table_of(table.settings | given.settings, table.symbols | given.symbols)
    elif params is not None and not isinstance(params, Mapping):
        raise InputError(f"params: got {type(params).__name__}. Pass lmfit Parameters or a dict.")
    changes = starts if isinstance(params, Parameters) else {**(params or {}), **starts}
    table = with_settings(table, changes)
    used = {*total._table.settings, *table.needed_for(table.derived)}
    for name in set(changes) - used:
        raise unknown_name("params", name, total._table.settings)
    check_start(table, table.settings)
    if total._addends == [cost] and hasattr(cost, "_problem"):
        return FitResult(
            cost._problem.replace(table=table), method, iter_cb, max_nfev, fit_kws
        )._run()
    return JointResult(total, table, method, iter_cb, max_nfev, fit_kws)._run()
