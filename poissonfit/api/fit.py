"""Fit one model to one data set."""

from collections.abc import Mapping
from typing import Any

from poissonfit.data.kinds import DataLike
from poissonfit.problem.reading import read_problem
from poissonfit.results.single import FitResult, fitted_single
from poissonfit.results.solution import Request
from poissonfit.statistics.names import CostLike
from poissonfit.typing import IterationCallback, Keyword, ModelLike, NanPolicy, ParamsLike


def fit(
    model: ModelLike,
    data: DataLike,
    params: ParamsLike | None = None,
    *,
    cost: CostLike | None = None,
    method: str = "lm",
    iter_cb: IterationCallback | None = None,
    max_nfev: int | None = None,
    nan_policy: NanPolicy | None = None,
    fit_kws: Mapping[str, Any] | None = None,
    **keywords: Keyword,
) -> FitResult:
    """Fit a model to counts.

    Parameters
    ----------
    model : lmfit.Model or callable
        Any lmfit Model, or a function: ``f(x, a, b)``, ``f(params, x)`` as for
        ``lmfit.minimize`` but returning the expected counts, or ``f(x, par)`` and
        ``f(x, *par)`` as for Minuit.
    data : array_like, NumPy histogram tuple, UHI histogram or data object
        With bare counts, pass ``x=``; the model gives the expected counts there.
        With bin edges, the model is a density and is integrated over each bin.
        See also `Histogram`, `Efficiency`, `OnOff` and `Events`.
    params : lmfit.Parameters, dict or sequence, optional
        Start values, bounds, ``vary`` and ``expr``. A dict is read as by
        ``make_params``: ``{"c": {"value": 1, "min": 0}, "sigma": 2}``. A sequence
        has the start values in the order of the model's parameters. Those that you
        leave out are found by `guess`.
    cost : str or Statistic, optional
        ``"poisson"`` (or ``"cash"``, ``"cstat"``), ``"neyman"``, ``"pearson"``,
        ``"mighell"``, ``"gauss_ml"`` or ``"unweighted"``. By default, the data's
        own likelihood.
    method : str, optional
        ``"lm"``, ``"migrad"``, ``"iwls"``, ``"linear_iwls"`` (which needs no start
        values) or any lmfit method.
    iter_cb, max_nfev, fit_kws : optional
        As in lmfit. For IWLS, `fit_kws` may hold ``passes``, a fixed number of them,
        and ``first_weights``, which is ``"neyman"`` or ``"unit"``.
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
    MisfitWarning
        If the model cannot describe the data, or the counts have a common factor.

    Examples
    --------
    >>> from lmfit.models import GaussianModel
    >>> data = np.histogram(np.random.default_rng(1).normal(size=500), bins=12, range=(-6, 6))
    >>> result = pf.fit(GaussianModel(), data, amplitude=300, center=0.5, sigma=2)
    >>> print(f"{result.params['amplitude'].value:.1f} ± {result.params['amplitude'].stderr:.1f}")
    500.0 ± 22.4
    """
    problem = read_problem(model, data, params, cost, keywords, nan_policy)
    return fitted_single(Request(problem, method, iter_cb, max_nfev, fit_kws, nan_policy))
