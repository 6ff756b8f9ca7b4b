"""The result of fitting one data set: an lmfit ModelResult that is right for counts."""

from __future__ import annotations

import functools
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from lmfit import Parameters
from lmfit.model import ModelResult

from poissonfit.adapters import evaluation, plots, report
from poissonfit.adapters.inference import Inference
from poissonfit.adapters.parameter_writer import make_parameters
from poissonfit.adapters.problem import AsGiven, Problem, read_problem
from poissonfit.common import Array, FitWarning, InputError, warn
from poissonfit.data.convert import as_data_like
from poissonfit.data.events import Events
from poissonfit.inference.interval import level
from poissonfit.objective.objective import Objective
from poissonfit.statistics.names import likelihood_of


def _refit_with(method: str) -> Callable[..., Any]:
    def refit(self: FitResult, params: Parameters | None = None, **options: Any) -> Any:
        return self.minimize(options.pop("method", method), params, **options)

    refit.__doc__ = f"Return ``minimize({method!r}, params)``."
    return refit


def _sampling_variance(problem: Problem, expected: Array, keywords: Mapping[str, Any]) -> Any:
    """Return the variance of a new measurement, or NaN where that needs facts that we lack."""
    data = problem.data
    if len(data._channels()) == 1 and not isinstance(data, Events):
        return np.abs(expected)
    if isinstance(data, Events) or keywords.keys() - problem.table.settings.keys():
        return np.nan
    counts, *extra = data._channels()
    with np.errstate(all="ignore"):
        return 2 / likelihood_of(data)._step_curvature(counts, expected, *extra)


class FitResult(Inference, ModelResult):  # type: ignore[misc]
    """The result of `fit`: an lmfit ``ModelResult`` whose numbers are right for counts.

    Attributes
    ----------
    params : lmfit.Parameters
        Best values. ``stderr`` comes from the cost's Hessian and is never scaled.
        It is None for a parameter that is at a limit or undetermined.
    covar : ndarray or None
        The covariance of `var_names`. Parameters at a limit are held there.
    chisqr : float
        The cost at the minimum; for a likelihood, the deviance.
    cost : str
        The name of the cost.
    success : bool
        True only at a verified minimum. Otherwise `message` gives the cause.
    status : Status
    at_limit : list of str
        Parameters that ended on a bound, or where the model reaches zero.
    data, best_fit, init_fit : ndarray
        The counts and the expected counts, for every bin. For other data: efficiencies;
        background-subtracted counts; or the events and the density at each.
    q, passes : float, int or None
        After IWLS, the sum of squares at the last weights, and the number of solves.

    Examples
    --------
    >>> result = pf.fit(lambda x, c: c, [0, 1, 0, 3, 2, 0, 1, 5], x=range(8), c=1)
    >>> print(f"{result.params['c'].stderr:.4f} {result.chisqr:.4f} {result.nfree}")
    0.4330 15.7275 7
    """

    # lmfit's own functions read these.
    weights = jacfcn = reduce_fcn = None
    scale_covar = col_deriv = _abort = False
    calc_covar = True
    ier = 0
    _prepared: Parameters | None = None
    _parent_cost: float

    def __init__(
        self,
        problem: Problem,
        method: str = "lm",
        iter_cb: Callable[..., Any] | None = None,
        max_nfev: int | None = None,
        fit_kws: Mapping[str, Any] | None = None,
        nan_policy: str | None = None,
    ) -> None:
        self._problem, self.model = problem, problem.model
        self.components = problem.model.components
        self.cost = problem.statistic.name
        self.data = problem.data._reported()
        self._addends = [problem]
        self.method, self.iter_cb, self.max_nfev = method, iter_cb, max_nfev
        self.kws = self.call_kws = dict(fit_kws or {})
        self.nan_policy = nan_policy or problem.model.nan_policy
        self.userargs, self.userkws = (self.data, None), dict(problem.variables)

    def _run(self) -> FitResult:
        table = self._problem.table
        self._solve(Objective([self._problem.term(table.free)], table))
        self.model.post_fit(self)
        self._adopt_new_parameters()
        return self

    def _host_cost(self) -> Any:
        from poissonfit.adapters.cost import Cost  # loaded on demand; see the package's __init__

        return Cost(self._problem)

    def _sections(self) -> report.Sections:
        return super()._sections()._replace(model=self.model._reprstring(long=True))

    def _shown(self, expected: Array) -> Array:
        data = self._problem.data
        return data._visible(expected.reshape(data.counts.shape)).copy()

    def _in_all_bins(self, values: Mapping[str, float]) -> Array:
        """Use the fit's own prediction where it covers every bin: it outlives a changed global."""
        ((term, _),) = self._objective.count_parts()
        if self._problem.data._used is not None:
            return self._problem.expected(values)
        column = np.array([values[name] for name in term.names])[:, None]
        with np.errstate(all="ignore"):
            return self._shown(term.prediction.expected(column)[0])

    @functools.cached_property
    def best_fit(self) -> Array:
        """The expected counts in each bin at the best values."""
        if self._problem.data._used is None and self.method != "emcee":
            return self._shown(self._at_minimum[0])
        return self._in_all_bins(self._best)

    @functools.cached_property
    def init_fit(self) -> Array:
        """The expected counts in each bin at the start values."""
        return self._in_all_bins(dict(zip(self.var_names, self.init_vals, strict=True)))

    @functools.cached_property
    def init_params(self) -> Parameters:
        """The parameters at their start values."""
        return make_parameters(self._problem.table, {})

    @functools.cached_property
    def init_values(self) -> dict[str, Any]:
        """The model's arguments at the start."""
        return dict(self.model._make_all_args(self.init_params))

    @functools.cached_property
    def best_values(self) -> dict[str, Any]:
        """The model's arguments at the best values."""
        return dict(self.model._make_all_args(make_parameters(self._problem.table, self._best)))

    @functools.cached_property
    def rsquared(self) -> float:
        """lmfit's unweighted R², which says little about a fit to counts."""
        data = self._problem.data
        if isinstance(data, Events):
            return np.nan
        counts, expected = data._in_use(self.data), data._in_use(self.best_fit)
        return float(1 - ((counts - expected) ** 2).sum() / max(1e-15, counts.var() * counts.size))

    @property
    def result(self) -> FitResult:
        """This result, under the name that lmfit gives to the minimiser's."""
        return self

    @property
    def lmdif_message(self) -> str:
        """The same as `message`."""
        return self.message

    def userfcn(self, params: Parameters, *data: Any, **variables: Any) -> Array:
        """Return the residuals of the fitted data at `params`."""
        with np.errstate(all="ignore"):
            return self._objective.residual(np.array([params[n].value for n in self.var_names]))

    def fit(
        self,
        data: Any = None,
        params: Any = None,
        weights: None = None,
        method: str | None = None,
        nan_policy: str | None = None,
        **keywords: Any,
    ) -> None:
        """Fit again in place, with the same cost, from the best values so far.

        Whatever is given replaces what the last fit used; that includes ``cost=``.
        Bare counts keep the last histogram's edges, mask and exposure.

        Examples
        --------
        >>> result = pf.fit(lambda x, c: c, [1, 2], x=[0, 1], c=1)
        >>> result.fit(data=[8, 10])
        >>> print(f"{result.params['c'].value:.3f}")
        9.000
        """
        refit = self._new(data, params, method, nan_policy, keywords | {"weights": weights})._run()
        refit.user_options = self.user_options
        self.__dict__ = refit.__dict__

    def _new(
        self,
        data: Any,
        params: Any,
        method: str | None,
        nan_policy: str | None,
        keywords: dict[str, Any],
    ) -> FitResult:
        old, nan_policy = self._problem, nan_policy or self.nan_policy
        data = (
            old.data
            if data is None
            else as_data_like(data, old.data, omit_nan=nan_policy == "omit")
        )
        if isinstance(params, Mapping) and not isinstance(params, Parameters):
            keywords, params = {**params, **keywords}, None
        iter_cb, max_nfev = (
            keywords.pop("iter_cb", self.iter_cb),
            keywords.pop("max_nfev", self.max_nfev),
        )
        fit_kws = keywords.pop("fit_kws", self.kws if method in (None, self.method) else None)
        cost = keywords.pop("cost", old.statistic)
        kept = self.userkws if (data._axes is None) == (old.data._axes is None) else {}
        if (
            cost is old.statistic
            and cost is likelihood_of(old.data)
            and data._likelihood != old.data._likelihood
        ):
            cost = None
        kept = {name: AsGiven(value) for name, value in kept.items()}
        start = self.params if params is None else params
        problem = read_problem(self.model, data, start, cost, kept | keywords, nan_policy)
        return FitResult(problem, method or self.method, iter_cb, max_nfev, fit_kws, nan_policy)

    def prepare_fit(self, params: Parameters | None = None) -> FitResult:
        """Set the parameters for the next `minimize`, as lmfit's confidence functions do."""
        self._prepared = params
        return self

    def minimize(self, method: str = "lm", params: Parameters | None = None, **options: Any) -> Any:
        """Return a new fit of the same data and cost, and leave this one as it is.

        Examples
        --------
        >>> result = pf.fit(lambda x, c: c, [1, 2], x=[0, 1], c=1)
        >>> result.minimize("nelder").method
        'nelder'
        """
        limits = {"max_nfev": options.pop("max_nfev", self.max_nfev), "fit_kws": options}
        prepared, self._prepared = self._prepared, None
        if prepared is None or params is not None:
            return self._new(None, params, method, None, limits)._run()
        with warnings.catch_warnings():  # one point of a scan, which may well be infeasible
            warnings.simplefilter("ignore", FitWarning)
            point = self._new(
                None, prepared, "lm", None, {"iter_cb": None, "max_nfev": None}
            )._run()
        point._parent_cost = self.chisqr
        return point

    leastsq, least_squares = _refit_with("leastsq"), _refit_with("least_squares")
    scalar_minimize, brute = _refit_with("nelder"), _refit_with("brute")
    basinhopping, ampgo = _refit_with("basinhopping"), _refit_with("ampgo")
    shgo, dual_annealing = _refit_with("shgo"), _refit_with("dual_annealing")

    def _values(self, params: Parameters | None, keywords: Mapping[str, Any]) -> dict[str, float]:
        evaluation.check_keywords(self._problem, keywords)
        params = self.params if params is None else params
        return {name: params[name].value for name in self._problem.table.settings if name in params}

    def eval(self, params: Parameters | None = None, **keywords: Any) -> Array:
        """Return the expected counts in each bin, or the model at new independent variables.

        With ``x=`` given, this is the model itself: for a histogram with edges a
        density, and without the exposure. Other keywords override parameters.

        Examples
        --------
        >>> result = pf.fit(lambda x, c: c, pf.Histogram([5, 10], [0, 1, 3]), c=1)
        >>> print(result.eval().round(3), result.eval(x=[2.0]).round(3))
        [ 5. 10.] [5.]
        """
        return evaluation.evaluate(self._problem, self._values(params, keywords), keywords)

    def eval_components(
        self, params: Parameters | None = None, **keywords: Any
    ) -> dict[str, Array]:
        """Return `eval` for each component of the model, by prefix or name.

        Examples
        --------
        >>> from lmfit.models import ConstantModel
        >>> list(pf.fit(ConstantModel(), [1, 2], x=[0, 1], c=1).eval_components())
        ['constant']
        """
        return evaluation.evaluate_components(
            self._problem, self._values(params, keywords), keywords
        )

    def eval_uncertainty(
        self,
        params: Parameters | None = None,
        sigma: float = 1,
        dscale: float = 0.01,
        **keywords: Any,
    ) -> Array:
        """Return the uncertainty of `eval`, propagated from the covariance.

        As in lmfit, a `sigma` below 1 is a probability, and the result is kept in
        ``dely``, with ``dely_comps`` for the components. ``dely_predicted`` adds
        the variance of a new measurement.

        Examples
        --------
        >>> pf.fit(lambda x, c: c, [7, 9], x=[0, 1], c=1).eval_uncertainty().round(3)
        array([2., 2.])
        """
        scale = (level(None, sigma) if 0 < sigma < 1 else level(sigma, None))[0]
        problem = self._problem
        values = {
            n: v
            for n, v in self._values(params, keywords).items()
            if n not in problem.table.derived
        }
        if self.covar is None:
            warn(f"The model's uncertainty is NaN, because there is no covariance. {self.message}")

        def variance(part: Problem) -> Array:
            function = functools.partial(evaluation.evaluate, part, keywords=keywords)
            if self.covar is None:
                return np.nan * function(values)
            return evaluation.propagated_variance(
                function, part, values, self.var_names, self.covar, dscale
            )

        total = variance(problem)
        self.dely: Array = scale * np.sqrt(total)
        noise = _sampling_variance(
            problem, evaluation.evaluate(problem, values, keywords), keywords
        )
        self.dely_predicted = scale * np.sqrt(total + noise)
        self.dely_comps = {
            evaluation.component_name(leaf): scale * np.sqrt(variance(problem.replace(model=leaf)))
            for leaf in self.components
        }
        return self.dely

    def summary(self) -> dict[str, Any]:
        """Return lmfit's summary, with ``cost``, ``at_limit`` and the ``intervals`` so far.

        Examples
        --------
        >>> pf.fit(lambda x, c: c, [1, 2], x=[0, 1], c=1).summary()["model"]
        'Model(<lambda>)'
        """
        return dict(ModelResult.summary(self)) | super().summary()

    def plot_fit(self, ax: Any = None, *args: Any, **options: Any) -> Any:
        """Draw the counts with 68 % Garwood error bars, and the model.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
        *args, **options
            Those of lmfit's ``plot_fit``; ``log=True`` for a logarithmic axis; and
            ``components=False`` to hide the components of a sum.

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> ax = pf.fit(lambda x, c: c, [0, 2, 5], x=[0, 1, 2], c=1).plot_fit(log=True)
        """
        return plots.plot_fit(self._problem, self._values(None, {}), ax, *args, **options)

    def plot_residuals(self, ax: Any = None, *args: Any, **options: Any) -> Any:
        """Draw each bin's signed residual. The arguments are those of lmfit's method.

        Examples
        --------
        >>> ax = pf.fit(lambda x, c: c, [0, 2, 5], x=[0, 1, 2], c=1).plot_residuals()
        """
        return plots.plot_residuals(self._problem, self._values(None, {}), ax, *args, **options)

    def plot(self, *args: Any, **options: Any) -> Any:
        """Draw `plot_fit` and `plot_residuals`; in two dimensions, three maps. Return the figure.

        The arguments are those of lmfit's ``plot``, with ``log`` and ``components``.

        Examples
        --------
        >>> figure = pf.fit(lambda x, c: c, [0, 2, 5], x=[0, 1, 2], c=1).plot()
        """
        return plots.plot(self._problem, self._values(None, {}), *args, **options)

    def loads(self, text: str, funcdefs: Any = None, **options: Any) -> Any:
        """Refuse: lmfit's loader would run code from the file."""
        raise InputError("loads: open a saved result with pf.load_modelresult(path).")
