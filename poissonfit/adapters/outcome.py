"""What every result offers, whether it comes from one data set or from a sum of costs."""

from __future__ import annotations

import functools
import math
import numbers
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from iminuit import Minuit
from lmfit import Parameters, ci_report
from uncertainties import ufloat

from poissonfit.adapters import lmfit_confidence, plots, posterior, report
from poissonfit.adapters.methods import find_solver, method_name
from poissonfit.adapters.parameter_reader import read_parameters
from poissonfit.adapters.parameter_writer import make_parameters
from poissonfit.common import Array, InputError, warn
from poissonfit.inference import messages
from poissonfit.inference.covariance import Estimate
from poissonfit.inference.derived import derived_with_errors
from poissonfit.inference.estimate import estimate
from poissonfit.inference.interval import Interval, level
from poissonfit.inference.intervals import (
    checked_names,
    profile_ends,
    require_likelihood,
    warn_about,
)
from poissonfit.inference.likelihood import minus_two_log_likelihood
from poissonfit.inference.scan import scan
from poissonfit.objective.objective import Objective
from poissonfit.objective.term import FIRST_ROW
from poissonfit.pickling import PickledByValue
from poissonfit.prediction.parameters import ParameterTable
from poissonfit.solvers.levenberg_marquardt import Options
from poissonfit.solvers.minimum import Status

# One fit goes beyond the stopping rule, so that printed digits do not depend on the start.
_AIM = 2e-5


class Outcome(PickledByValue):
    """The numbers of a finished fit in lmfit's attributes, and the inference that follows."""

    method: str
    max_nfev: int | None
    iter_cb: Callable[..., Any] | None
    userargs: Sequence[Any]
    userkws: dict[str, Any]
    kws: dict[str, Any]
    ci_out: Any
    _objective: Objective
    _estimate: Estimate

    chisqr = lmfit_confidence.Chisqr()
    redchi = lmfit_confidence.Redchi()
    nfree = lmfit_confidence.Nfree()

    def _host_cost(self) -> Any:
        """Return the fitted cost as an iminuit cost."""
        raise NotImplementedError

    def _solve(self, objective: Objective) -> None:
        """Run the fit that the attributes describe. Nothing is stored unless it finishes."""
        limit = self.max_nfev
        if limit is not None and not (isinstance(limit, numbers.Real) and limit >= 1):
            raise InputError(f"max_nfev: got {limit!r}. Pass a positive integer, or None.")
        limit = None if limit is None or limit == math.inf else int(limit)
        self.method = method_name(self.method)
        solver = find_solver(self.method, self.kws, limit)
        watch = None if self.iter_cb is None else self._watcher(objective, self.iter_cb)
        options = Options(aim=_AIM, max_steps=limit or Options.max_steps, watch=watch)
        start = objective.table.start(objective.names)
        with np.errstate(all="ignore"):
            fitted = estimate(objective, start, FIRST_ROW, options, solver, restart=limit is None)
            self._publish(fitted.objective, fitted.estimate)
        if fitted.inaccurate[0]:
            warn(messages.INACCURATE)
        if not (self.success or self.aborted):
            warn(self.message)
        if self.method == "emcee":
            self._adopt_posterior(self.emcee(**self.kws))

    def _watcher(
        self, objective: Objective, callback: Callable[..., Any]
    ) -> Callable[[Array], bool]:
        params, calls = make_parameters(objective.table, {}), 0

        def watch(vector: Array) -> bool:
            nonlocal calls
            calls += 1
            for name, value in zip(objective.names, vector, strict=True):
                params[name].value = float(value)
            params.update_constraints()
            residual = _residual(objective, vector)
            return bool(callback(params, calls, residual, *self.userargs, **self.userkws))

        return watch

    def _publish(self, objective: Objective, estimate: Estimate) -> None:
        self._objective, self._estimate = objective, estimate
        self._intervals: dict[tuple[str, str, float], Interval] = {}
        names = objective.names
        self.var_names, self.nvarys = list(names), len(names)
        self.init_vals = [objective.table.settings[name].value for name in names]
        self.ndata = objective.ndata
        self.nfree = self.ndata - self.nvarys
        self.chisqr = float(estimate.cost[0])
        self.redchi = self.chisqr / max(1, self.nfree)
        self.nfev = int(estimate.evaluations[0])
        self.status = Status(estimate.status[0])
        self.success = self.status <= Status.AT_LIMIT
        self.aborted = self.status == Status.ABORTED
        self.message = messages.describe(objective, estimate)
        self.at_limit = messages.named(objective, estimate.at_limit)
        self.errorbars = self.success and len(self.at_limit) < len(names)
        self.covar = estimate.covariance[:, :, 0].copy() if self.errorbars else None
        self.ci_out = None
        self._best = dict(zip(names, estimate.values[:, 0].tolist(), strict=True))
        if any(term.prediction.trace is None for term, _ in objective.count_parts()):
            _ = self._at_minimum  # now, while the model is sure to be the one that was fitted

    @functools.cached_property
    def params(self) -> Parameters:
        """The best values, with their standard errors and correlations."""
        with np.errstate(all="ignore"):
            derived, errors = self._derived()
            params = make_parameters(self._objective.table, self._best | derived)
            self._store_errors(params, errors)
        return params

    def _derived(self) -> tuple[dict[str, float], dict[str, float]]:
        """Return the values and the errors of the derived parameters."""
        names = self._objective.table.derived
        if not names:
            return {}, {}
        values, errors = derived_with_errors(self._objective, self._estimate)
        return dict(zip(names, values[:, 0].tolist(), strict=True)), dict(zip(names, errors[:, 0].tolist(), strict=True))

    def _store_errors(self, params: Parameters, derived_errors: Mapping[str, float]) -> None:
        objective, estimate = self._objective, self._estimate
        errors = estimate.errors[:, 0]
        correlations = (estimate.covariance[:, :, 0] / errors / errors[:, None]).tolist()
        for name, row in zip(objective.names, correlations, strict=True):
            pairs = zip(objective.names, row, strict=True)
            params[name].correl = {other: c for other, c in pairs if other != name and c == c}
        found = dict(zip(objective.names, errors.tolist(), strict=True))
        found.update(derived_errors)
        for name in objective.table.settings:
            error = found.get(name, 0.0 if self.errorbars else math.nan)
            params[name].stderr = error if math.isfinite(error) else None

    def _adopt_new_parameters(self) -> None:
        """Take in ``expr`` parameters and constants that were added to `params` after the fit."""
        old = self._objective.table
        if "params" not in vars(self) or self.params.keys() <= old.settings.keys():
            return
        new = read_parameters(None, self.params, {})
        added = {
            n: s._replace(vary=False) for n, s in new.settings.items() if n not in old.settings
        }
        table = ParameterTable(old.settings | added, new.symbols | old.symbols)
        self._objective = Objective(self._objective.terms, table, self._objective.names)
        with np.errstate(all="ignore"):
            self._store_errors(self.params, self._derived()[1])

    def _adopt_posterior(self, sampled: Any) -> None:
        for name in ("covar", "chain", "lnprob", "acceptance_fraction", "flatchain", "acor"):
            if hasattr(sampled, name):
                setattr(self, name, getattr(sampled, name))
        for name, theirs in sampled.params.items():
            own = self.params[name]
            own.value, own.stderr, own.correl = theirs.value, theirs.stderr, theirs.correl
        self._best = {name: self.params[name].value for name in self.var_names}

    def _minimum(self) -> tuple[Objective, Estimate]:
        """Return the objective and its minimum, for inference that starts from there."""
        if self.status > Status.DEGENERATE:
            raise InputError(f"result: there is no minimum to start from. {self.message}")
        self._adopt_new_parameters()
        # A trace at fixed points has its own copy of all that the model reads.
        if any(
            t.prediction.trace is None or t.data._axes for t, _ in self._objective.count_parts()
        ):
            self._require_same_model()
        return self._objective, self._estimate

    def _require_same_model(self) -> None:
        for (term, place), then in zip(
            self._objective.count_parts(), self._at_minimum, strict=True
        ):
            with np.errstate(all="ignore"):
                now = term.prediction.call(self._estimate.values[place, 0])
            if not same_counts(now, then):
                raise InputError(
                    "model: it no longer gives the values that were fitted; a variable that it "
                    "reads has changed. Restore that variable, or fit again."
                )

    @functools.cached_property
    def _at_minimum(self) -> list[Array]:
        """The expected counts in the fitted bins of each data set."""
        values = self._estimate.values
        with np.errstate(all="ignore"):
            return [
                t.prediction.expected(values[place])[0]
                for t, place in self._objective.count_parts()
            ]

    @functools.cached_property
    def residual(self) -> Array:
        """The signed root of each fitted bin's cost; positive where the counts exceed the model."""
        return _residual(self._objective, np.array(list(self._best.values())))

    @functools.cached_property
    def aic(self) -> float:
        """-2 ln L + 2 nvarys, with L the data's own likelihood at the fitted values."""
        return minus_two_log_likelihood(self._objective, self._estimate.values) + 2 * self.nvarys

    @functools.cached_property
    def bic(self) -> float:
        """-2 ln L + nvarys ln ndata."""
        return self.aic + (math.log(self.ndata) - 2) * self.nvarys

    @functools.cached_property
    def uvars(self) -> dict[str, Any] | None:
        """The parameters as correlated ``uncertainties`` numbers; NaN stands for no error."""
        if self.covar is None:
            return None
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")  # about errors of zero, which fixed parameters have
            uvars: dict[str, Any] = self.params.copy().create_uvars(covar=self.covar)
        without = {n: ufloat(p.value, math.nan) for n, p in self.params.items() if p.stderr is None}
        return uvars | without

    def intervals(
        self,
        names: str | Sequence[str] | None = None,
        *,
        sigma: float | None = None,
        cl: float | None = None,
    ) -> dict[str, Interval]:
        """Return profile-likelihood intervals, as MINOS defines them.

        Parameters
        ----------
        names : str or list of str, optional
            Free or ``expr`` parameters. By default, all free ones.
        sigma : float, optional
            The level in standard deviations: the cost rises by ``sigma**2``. Default 1.
        cl : float, optional
            The level as a probability, in place of `sigma`.

        Returns
        -------
        dict of Interval

        Examples
        --------
        >>> result = pf.fit(lambda x, c: c, [0, 1, 0, 3, 2, 0, 1, 5], x=range(8), c=1)
        >>> interval = result.intervals()["c"]
        >>> print(f"{interval.lower:.4f} {interval.upper:.4f}")
        1.1076 1.9756
        """
        return {name: found[0] for name, found in self._profile(names, [level(sigma, cl)]).items()}

    def _profile(
        self, names: str | Sequence[str] | None, levels: Sequence[tuple[float, float]]
    ) -> dict[str, list[Interval]]:
        objective, estimate = self._minimum()
        chosen = checked_names(objective, names)
        if not chosen:
            return {}
        with np.errstate(all="ignore"):
            ends = profile_ends(
                objective, estimate, FIRST_ROW, chosen, [sigma for sigma, _ in levels]
            )
            values = objective.table.compute(chosen, objective.names, estimate.values)[
                :, 0
            ].tolist()
        warn_about(ends, chosen, estimate.cost)
        found: dict[str, list[Interval]] = {}
        for name, value, end, flags in zip(
            chosen, values, ends.end[..., 0].tolist(), ends.at_limit[..., 0].tolist(), strict=True
        ):
            found[name] = [
                Interval(value, end[i][0], end[i][1], flags[i][0], flags[i][1], cl)
                for i, (_, cl) in enumerate(levels)
            ]
            self._intervals.update({(name, i.method, i.cl): i for i in found[name]})
        return found

    def conf_interval(
        self,
        p_names: Sequence[str] | None = None,
        sigmas: Sequence[float] | None = None,
        trace: bool = False,
        **ignored: Any,
    ) -> Any:
        """Return profile-likelihood intervals in lmfit's format.

        Parameters
        ----------
        p_names : list of str, optional
            As `names` in `intervals`.
        sigmas : list of float, optional
            Levels, by default [1, 2, 3]. As in lmfit, one below 1 is a probability.
        trace : bool, optional
            Also return the parameters along each profile.
        **ignored
            lmfit's ``maxiter``, ``verbose`` and ``min_rel_change``, which are not needed.

        Returns
        -------
        dict
            For each name, ``(probability, value)`` pairs from the lowest end to the highest.

        Examples
        --------
        >>> result = pf.fit(lambda x, c: c, [3], x=[0], c=1)
        >>> [round(value, 3) for _, value in result.conf_interval(sigmas=[1])["c"]]
        [1.584, 3.0, 5.08]
        """
        if refused := {k for k, v in ignored.items() if v is not None} - {
            "maxiter",
            "verbose",
            "min_rel_change",
        }:
            raise InputError(
                f"{min(refused)}: it does not apply to a likelihood profile. Remove it."
            )
        given = [1, 2, 3] if sigmas is None else np.atleast_1d(sigmas).tolist()
        levels = sorted(level(None, s) if 0 < s < 1 else level(s, None) for s in given)
        if not levels:
            raise InputError("sigmas: there are none. Pass at least one level.")
        self.ci_out = {
            name: [
                *((i.cl, i.lower) for i in reversed(found)),
                (0.0, found[0].value),
                *((i.cl, i.upper) for i in found),
            ]
            for name, found in self._profile(p_names, levels).items()
        }
        return (
            (self.ci_out, lmfit_confidence.traces(*self._minimum(), self.ci_out))
            if trace
            else self.ci_out
        )

    def ci_report(self, with_offset: bool = True, ndigits: int = 5, **options: Any) -> str:
        """Return `conf_interval` as lmfit's table; `options` are passed to it.

        Examples
        --------
        >>> print(pf.fit(lambda x, c: c, [3], x=[0], c=1).ci_report(sigmas=[1], ndigits=3))
            68.27%  _BEST_  68.27%
         c:  -1.416   3.000  +2.080
        """
        self.conf_interval(**options)
        return str(ci_report(self.ci_out, with_offset=with_offset, ndigits=ndigits))

    def conf_interval2d(
        self,
        x_name: str,
        y_name: str,
        nx: int = 10,
        ny: int = 10,
        limits: Any = None,
        nsigma: float = 5,
        chi2_out: bool = False,
    ) -> tuple[Array, Array, Array]:
        """Profile the cost on a grid of two free parameters.

        The arguments are those of ``lmfit.conf_interval2d``.

        Returns
        -------
        x, y : ndarray
        grid : ndarray of shape (ny, nx)
            The root of the rise in cost, or with `chi2_out` the cost itself. A
            joint 68 % region ends at 1.515. Outside the bounds it is inf.

        Examples
        --------
        >>> result = pf.fit(lambda x, a, b: a + b * x, [10, 21, 29], x=[0, 1, 2], a=5, b=5)
        >>> x, y, grid = result.conf_interval2d("a", "b", nx=5, ny=3, nsigma=1)
        >>> grid.shape
        (3, 5)
        """
        objective, estimate = self._minimum()
        x, y, cost = lmfit_confidence.grid(
            objective, estimate, (x_name, y_name), (nx, ny), limits, nsigma
        )
        return x, y, cost if chi2_out else np.sqrt(np.maximum(cost - estimate.cost[0], 0.0))

    def plot_profile(self, name: str, *, sigma: float = 3, points: int = 41, ax: Any = None) -> Any:
        """Draw the rise in cost along a parameter, with its interval and the HESSE parabola.

        Parameters
        ----------
        name : str
            A free or ``expr`` parameter.
        sigma : float, optional
            How far to go on each side.
        points : int, optional
            The number of fits along the curve.
        ax : matplotlib.axes.Axes, optional

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> ax = pf.fit(lambda x, c: c, [3], x=[0], c=1).plot_profile("c")
        """
        kept = dict(self._intervals)
        inner, outer = self._profile([name], [level(1, None), level(sigma, None)])[name]
        self._intervals = kept
        widths = [w for w in (inner.minus, inner.plus) if 0 < w < math.inf]
        far = 10 * max(widths, default=abs(inner.value) or 1.0)
        low = outer.lower if math.isfinite(outer.lower) else inner.value - far
        high = outer.upper if math.isfinite(outer.upper) else inner.value + far
        objective, estimate = self._minimum()
        curve = scan(objective, estimate, name, np.linspace(low, high, points))
        rise = curve.cost - estimate.cost[0]
        return plots.plot_profile(name, curve.quantity, rise, inner, self.params[name].stderr, ax)

    def minuit(self) -> Minuit:
        """Return a Minuit at this minimum, ready for ``minos`` and ``mncontour``.

        Examples
        --------
        >>> minuit = pf.fit(lambda x, c: c, [3], x=[0], c=1).minuit().minos()
        >>> print(f"{minuit.merrors['c'].upper:.2f}")
        2.08
        """
        require_likelihood(self._objective)
        self._require_same_model()
        cost = self._host_cost()
        minuit = Minuit(cost, **{n: self._best.get(n, v) for n, v in cost.start.items()})
        for name, error in zip(self.var_names, self._estimate.errors[:, 0], strict=True):
            if error > 0 and name in minuit.parameters:
                minuit.errors[name] = error
        for name in minuit.parameters:
            setting = self._objective.table.settings[name]
            minuit.limits[name] = (setting.min, setting.max)
            minuit.fixed[name] = not setting.vary
        return minuit.migrad().hesse() if minuit.nfit else minuit

    def emcee(self, params: Parameters | None = None, **options: Any) -> Any:
        """Sample the posterior exp(-cost / 2), with flat priors within the bounds.

        Parameters
        ----------
        params : lmfit.Parameters, optional
            Where to start, and with which bounds. By default, this result.
        **options
            As for ``lmfit.Minimizer.emcee``: ``steps``, ``nwalkers``, ``burn``, ``seed``.

        Returns
        -------
        lmfit.minimizer.MinimizerResult

        Examples
        --------
        >>> result = pf.fit(lambda x, c: c, [100], x=[0], c=50)
        >>> sampled = result.emcee(steps=2000, nwalkers=8, seed=1, progress=False)
        >>> round(sampled.params["c"].stderr)
        10
        """
        return posterior.sample(
            *self._minimum(), self.params if params is None else params, options
        )

    def _statistics(self) -> Mapping[str, Any]:
        """Return the rows of a report's first table."""
        terms = [term for term, _ in self._objective.count_parts()]
        titles = {term.statistic._title for term in terms}
        title = (
            titles.pop()
            if len(titles) == 1 and len(terms) == len(self._objective.terms)
            else "total cost"
        )
        return {
            "cost": " + ".join(dict.fromkeys(term.statistic.name for term in terms)) or "iminuit",
            "fitting method": self.method,
            "function evals": self.nfev,
            "data points": self.ndata,
            "variables": self.nvarys,
            title: self.chisqr,
            "degrees of freedom": self.nfree,
            "Akaike info crit": self.aic,
            "Bayesian info crit": self.bic,
        }

    def _sections(self) -> report.Sections:
        note = None if self.status == Status.CONVERGED else self.message
        return report.Sections(
            self._statistics(), note, self.params, self.at_limit, self._intervals
        )

    def fit_report(
        self,
        modelpars: Parameters | None = None,
        show_correl: bool = True,
        min_correl: float = 0.1,
        sort_pars: Any = False,
        correl_mode: str = "list",
    ) -> str:
        """Return lmfit's report, with the cost, the limits reached and the intervals so far.

        The arguments are those of ``lmfit.fit_report``.

        Examples
        --------
        >>> "deviance" in pf.fit(lambda x, c: c, [3, 4], x=[0, 1], c=1).fit_report()
        True
        """
        return report.as_text(
            self._sections(), modelpars, show_correl, min_correl, sort_pars, correl_mode
        )

    def _repr_html_(self, show_correl: bool = True, min_correl: float = 0.1) -> str:
        return report.as_html(self._sections(), show_correl, min_correl)


def same_counts(now: Array, then: Array) -> bool:
    """Return whether two predictions differ by no more than their integration may."""
    size = np.abs(then[np.isfinite(then)]).max(initial=0.0)
    return bool(np.allclose(now, then, rtol=1e-5, atol=1e-9 * size, equal_nan=True))


def _residual(objective: Objective, vector: Array) -> Array:
    with np.errstate(all="ignore"):
        return objective.residual(vector)
