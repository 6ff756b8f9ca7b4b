"""The numbers of a finished fit, whether it comes from one data set or from a sum of costs."""

from __future__ import annotations

import functools
import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from lmfit import Parameters
from uncertainties import ufloat

from poissonfit.adapters import file_format, lmfit_confidence, posterior, report
from poissonfit.adapters.methods import method_name
from poissonfit.adapters.parameter_reader import read_parameters
from poissonfit.adapters.parameter_writer import make_parameters
from poissonfit.adapters.solving import solve
from poissonfit.common import Array, InputError, warn
from poissonfit.data.events import Events
from poissonfit.inference import messages
from poissonfit.inference.covariance import Estimate
from poissonfit.inference.derived import derived_with_errors
from poissonfit.inference.estimate import estimate
from poissonfit.inference.goodness import GoodnessOfFit
from poissonfit.inference.interval import Interval
from poissonfit.inference.likelihood import minus_two_log_likelihood
from poissonfit.objective.objective import Objective
from poissonfit.objective.term import FIRST_ROW
from poissonfit.pickling import PickledByValue
from poissonfit.prediction.parameters import ParameterTable
from poissonfit.solvers.levenberg_marquardt import Options
from poissonfit.solvers.minimum import Status


class Outcome(PickledByValue):
    """A fit in lmfit's attributes, with its report and its file."""

    method: str
    max_nfev: int | None
    iter_cb: Callable[..., Any] | None
    userargs: Sequence[Any]
    userkws: dict[str, Any]
    kws: dict[str, Any]
    ci_out: Any
    _addends: Sequence[Any]  # Problems, and iminuit's costs
    _objective: Objective
    _estimate: Estimate
    _goodness: GoodnessOfFit | None = None
    passes: int | None = None
    q: float | None = None
    user_options: Any = None

    chisqr = lmfit_confidence.Chisqr()
    redchi = lmfit_confidence.Redchi()
    nfree = lmfit_confidence.Nfree()

    def _host_cost(self) -> Any:
        """Return the fitted cost as an iminuit cost."""
        raise NotImplementedError

    def _solve(self, objective: Objective) -> None:
        """Run the fit that the attributes describe. Nothing is stored unless it finishes."""
        self.method = method_name(self.method)
        watch = None if self.iter_cb is None else self._watcher(objective, self.iter_cb)
        with np.errstate(all="ignore"):
            fitted, self.passes, self.q = solve(
                objective, self.method, self.kws, self.max_nfev, watch
            )
            self._publish(fitted.objective, fitted.estimate)
        if fitted.inaccurate[0]:
            warn(messages.INACCURATE)
        if not (self.success or self.status in (Status.ABORTED, Status.STOPPED)):
            warn(self.message)
        if self.method == "emcee":
            self._adopt_posterior(posterior.sample(*self._minimum(), self.params, self.kws))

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
        self.errorbars = (self.success or self.status == Status.STOPPED) and len(
            self.at_limit
        ) < len(names)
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
        return dict(zip(names, values[:, 0].tolist(), strict=True)), dict(
            zip(names, errors[:, 0].tolist(), strict=True)
        )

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
        if Status.DEGENERATE < self.status != Status.STOPPED:
            raise InputError(f"result: there is no minimum to start from. {self.message}")
        self._adopt_new_parameters()
        # A trace at fixed points has its own copy of all that the model reads.
        if any(
            t.prediction.trace is None or t.data._axes for t, _ in self._objective.count_parts()
        ):
            self._require_same_model()
        if self.status == Status.STOPPED:  # inference starts from the likelihood's own minimum
            with np.errstate(all="ignore"):
                found, objective, _ = estimate(
                    self._objective, self._estimate.values, FIRST_ROW, Options()
                )
            return objective, found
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
        return self.aic + (math.log(max(self.ndata, 1)) - 2) * self.nvarys

    @functools.cached_property
    def uvars(self) -> dict[str, Any] | None:
        """The parameters as correlated ``uncertainties`` numbers; NaN stands for no error."""
        if self.covar is None:
            return None
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")  # about errors of zero, which fixed parameters have
            uvars: dict[str, Any] = self._finite_copy().create_uvars(covar=self.covar)
        without = {n: ufloat(p.value, math.nan) for n, p in self.params.items() if p.stderr is None}
        return uvars | without

    def _finite_copy(self) -> Parameters:
        """Copy the parameters, without the expressions that lmfit cannot evaluate here."""
        table = read_parameters(None, self.params, {})
        settings = {
            n: s if math.isfinite(s.value) else s._replace(expr=None, vary=False)
            for n, s in table.settings.items()
        }
        return make_parameters(ParameterTable(settings, table.symbols), {})

    def _cost_name(self) -> str:
        names = dict.fromkeys(term.statistic.name for term, _ in self._objective.count_parts())
        return " + ".join(names) or "iminuit"

    def _statistics(self) -> Mapping[str, Any]:
        """Return the rows of a report's first table."""
        terms = [term for term, _ in self._objective.count_parts()]
        titles = {
            "Q with systematics" if t.data.systematics is not None else t.statistic._title
            for t in terms
        }
        is_uniform = len(titles) == 1 and len(terms) == len(self._objective.terms)
        test = self._goodness
        rows = {
            "cost": self._cost_name(),
            "fitting method": self.method,
            "function evals": self.nfev,
            "data points": self.ndata,
            "variables": self.nvarys,
            titles.pop() if is_uniform else "total cost": self.chisqr,
            "Q (last weights)": self.q,
            "degrees of freedom": None
            if any(isinstance(t.data, Events) for t in terms)
            else self.nfree,
            "p-value": test and f"{test.pvalue:.3g} ({test.name}, by {test.method})",
            "Akaike info crit": self.aic,
            "Bayesian info crit": self.bic,
        }
        return {label: value for label, value in rows.items() if value is not None}

    def summary(self) -> dict[str, Any]:
        """Return the statistics, parameters and intervals so far as plain data, keyed as in lmfit.

        Examples
        --------
        >>> pf.fit(lambda x, c: c, [1, 2], x=[0, 1], c=1).summary()["cost"]
        'poisson'
        """
        names = "method ndata nvarys nfree chisqr redchi aic bic nfev success errorbars message "
        names += "var_names at_limit"
        return {name: getattr(self, name) for name in names.split()} | {
            "cost": self._cost_name(),
            "params": [parameter.__getstate__() for parameter in self.params.values()],
            "intervals": [
                {"name": name, **vars(found)} for (name, *_), found in self._intervals.items()
            ],
        }

    def dumps(self, **options: Any) -> str:
        """Return the result as JSON, for `load_modelresult`. `options` go to ``json.dumps``.

        Examples
        --------
        >>> '"format_version"' in pf.fit(lambda x, c: c, [1, 2], x=[0, 1], c=1).dumps()
        True
        """
        self._adopt_new_parameters()
        return file_format.dumps(self, **options)

    def dump(self, file: Any, **options: Any) -> int:
        """Write `dumps` to an open file, as ``lmfit.model.save_modelresult`` asks."""
        return int(file.write(self.dumps(**options)))

    def _sections(self) -> report.Sections:
        note = None if self.message == messages.SUCCEEDED else self.message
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
