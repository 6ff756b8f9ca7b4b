"""All that is known of a finished fit, as one record."""

from __future__ import annotations

import functools
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from lmfit import Parameters

from poissonfit.adapters.parameter_reader import read_parameters
from poissonfit.adapters.parameter_writer import make_parameters
from poissonfit.common import Array, InputError, warn
from poissonfit.display.picture import Subject
from poissonfit.inference import messages
from poissonfit.inference.covariance import Estimate
from poissonfit.inference.estimate import estimate
from poissonfit.inference.goodness import GoodnessOfFit
from poissonfit.inference.interval import Interval
from poissonfit.inference.likelihood import minus_two_log_likelihood
from poissonfit.inference.plateaus import at_edge_of_plateau
from poissonfit.objective.objective import Objective
from poissonfit.objective.term import FIRST_ROW
from poissonfit.prediction.expressions import parse
from poissonfit.prediction.parameters import ParameterTable
from poissonfit.problem.problem import Problem
from poissonfit.problem.sums import Job
from poissonfit.results.parameters import (
    correlated_values,
    derived_parameters,
    is_edited,
    same_symbols,
    store_errors,
)
from poissonfit.solvers.levenberg_marquardt import Options
from poissonfit.solvers.minimum import Status
from poissonfit.typing import IterationCallback

_CHANGED = (
    "model: it no longer gives the values that were fitted; a variable that it reads has changed. "
    "Restore that variable, or fit again."
)


class Request(NamedTuple):
    """What to fit, and how."""

    job: Job
    method: str = "lm"
    iter_cb: IterationCallback | None = None
    max_nfev: int | None = None
    fit_kws: Mapping[str, Any] | None = None
    nan_policy: str | None = None


class Solution:
    """A result shows this record's attributes under lmfit's names, and a refit replaces it whole.

    What takes time is computed when it is first asked for.
    """

    passes: int | None = None
    q: float | None = None
    goodness: GoodnessOfFit | None = None
    user_options: Any = None
    ci_out: Any = None

    def __init__(self, request: Request, objective: Objective, estimate: Estimate) -> None:
        self.job, self.objective, self.estimate = request.job, objective, estimate
        self.method, self.iter_cb, self.max_nfev = request.method, request.iter_cb, request.max_nfev
        self.kws = dict(request.fit_kws or {})
        self.intervals: dict[tuple[str, str, float], Interval] = {}
        names = objective.names
        self.var_names, self.nvarys = list(names), len(names)
        self.init_vals = [objective.table.settings[name].value for name in names]
        self.ndata = objective.ndata
        self.nfree = self.ndata - self.nvarys
        self.chisqr = estimate.cost.item(0)
        self.redchi = self.chisqr / max(1, self.nfree)
        self.nfev = estimate.evaluations.item(0)
        self.status = Status(estimate.status.item(0))
        self.success = self.status.is_success
        self.aborted = self.status == Status.ABORTED
        self.message = messages.describe(objective, estimate)
        self.at_limit = messages.named(objective, estimate.at_limit)
        self.errorbars = (self.success or self.status == Status.STOPPED) and len(
            self.at_limit
        ) < len(names)
        self.covar = estimate.covariance[:, :, 0].copy() if self.errorbars else None
        self.best = dict(zip(names, estimate.values[:, 0].tolist(), strict=True))
        if any(
            (trace := t.prediction.trace) is None or trace.calls_model
            for t, _ in objective.count_parts()
        ):
            _ = self.at_minimum  # now, while the model is sure to be the one that was fitted

    @staticmethod
    def callback_arguments(job: Job) -> tuple[tuple[Any, ...], dict[str, Any]]:
        """Return what ``iter_cb`` gets after the residuals."""
        return (), {}

    @property
    def route(self) -> str:
        return self.objective.route.name

    @property
    def route_reason(self) -> str:
        return self.objective.route.reason

    @functools.cached_property
    def userargs(self) -> tuple[Any, ...]:
        return self.callback_arguments(self.job)[0]

    @functools.cached_property
    def userkws(self) -> dict[str, Any]:
        return dict(self.job.variables) if isinstance(self.job, Problem) else {}

    @functools.cached_property
    def params(self) -> Parameters:
        with np.errstate(all="ignore"):
            derived, errors = derived_parameters(self.objective, self.estimate)
            params = make_parameters(self.objective.table, self.best | derived)
            store_errors(params, self.objective, self.estimate, errors, self.errorbars)
        return params

    def adopt_edits(self) -> list[str]:
        """Take in what the user did to `params` beside the fit, such as an ``expr`` or a constant.

        Return the edited parameters that the cost depends on, which only a refit takes in.
        """
        if "params" not in vars(self):
            return []
        old, new = self.objective.table, read_parameters(None, self.params, {})
        edited = [name for name, s in new.settings.items() if is_edited(old.settings.get(name), s)]
        edited += [name for name in old.settings if name not in new.settings]
        if not edited and same_symbols(old.symbols, new.symbols):
            return []
        inputs = [name for part in self.job.parts for name in part.inputs()]
        fitted = {*self.objective.names, *old.needed_for(inputs)}
        settings = {
            name: s for name, s in old.settings.items() if name in fitted or name in new.settings
        }
        free = [name for name in edited if name not in fitted]
        settings |= {n: new.settings[n]._replace(vary=False) for n in free if n in new.settings}
        used = {
            symbol for n in fitted if (expr := old.settings[n].expr) for symbol in parse(expr)[1]
        }
        kept = {name: symbol for name, symbol in old.symbols.items() if name in used}
        table = ParameterTable(settings, new.symbols | kept)
        if free or not same_symbols(old.symbols, table.symbols):
            self._follow(table)
        return [name for name in edited if name in fitted]

    def _follow(self, table: ParameterTable) -> None:
        earlier, self.objective = (
            self.objective,
            Objective(self.objective.terms, table, self.objective.names),
        )
        with np.errstate(all="ignore"):
            (old_values, old_errors), (values, errors) = (
                derived_parameters(objective, self.estimate)
                for objective in (earlier, self.objective)
            )
        for name, parameter in self.params.items():
            # An error that the user set, as in post_fit, stays.
            is_ours = parameter.stderr is None or parameter.stderr == old_errors.get(name, 0.0)
            if is_ours and name not in self.best:
                error = errors.get(name, 0.0 if self.errorbars else math.nan)
                parameter.stderr = error if math.isfinite(error) else None
        moved = {
            n
            for n in old_values
            if old_values[n] != values.get(n)
            or is_edited(earlier.table.settings[n], table.settings[n])
        }
        self.intervals = {
            key: found for key, found in self.intervals.items() if key[0] not in moved
        }
        vars(self).pop("uvars", None)

    def adopt_posterior(self, sampled: Any) -> None:
        for name in ("covar", "chain", "lnprob", "acceptance_fraction", "flatchain", "acor"):
            if hasattr(sampled, name):
                setattr(self, name, getattr(sampled, name))
        for name, theirs in sampled.params.items():
            own = self.params[name]
            own.value, own.stderr, own.correl = theirs.value, theirs.stderr, theirs.correl
        self.best = {name: self.params[name].value for name in self.var_names}

    @property
    def rests_on_other_rows(self) -> bool:
        """Whether it is a row of a shared fit, with a term for all the others."""
        return len(self.objective.terms) > len(self.job.parts)

    def minimum(self) -> tuple[Objective, Estimate]:
        """Return the objective and its minimum, for inference that starts from there."""
        if not (self.status.has_minimum or self.status == Status.STOPPED):
            raise InputError(f"result: there is no minimum to start from. {self.message}")
        if edited := self.adopt_edits():
            warn(
                f"params: {', '.join(edited)} changed after the fit, and this answer is for the "
                "fit as it was made. Call result.fit() first."
            )
        self.require_same_model()
        if self.status == Status.STOPPED:  # inference starts from the likelihood's own minimum
            with np.errstate(all="ignore"):
                found, objective, _ = estimate(
                    self.objective, self.estimate.values, FIRST_ROW, Options()
                )
            return objective, found
        with np.errstate(all="ignore"):
            return self.objective, at_edge_of_plateau(self.objective, self.estimate, FIRST_ROW)

    def subject(self, problem: Problem, values: Mapping[str, float]) -> Subject:
        """Return what a plot needs of one data set."""
        name = (
            "best fit" if self.status.has_minimum or self.status == Status.STOPPED else "failed fit"
        )
        if any(values.get(own, fitted) != fitted for own, fitted in self._fitted_values().items()):
            name = "edited values"
        if not self.is_same_model(always=True):
            warn(f"{_CHANGED} The plot shows it as it is now.")
            name = "changed model"
        return Subject(problem, values, self._known_covariance, self.at_limit, name)

    def _fitted_values(self) -> dict[str, float]:
        settings = self.objective.table.settings.items()
        return {name: s.value for name, s in settings if s.expr is None} | self.best

    def note_on_edits(self) -> str | None:
        """Return what a report or a table must say if it mixes edited `params` with the fit's."""
        edited, params = self.adopt_edits(), self.params
        edited += [n for n, v in self.best.items() if n not in edited and params[n].value != v]
        if not edited:
            return None
        return (
            f"params: {', '.join(edited)} changed after the fit, and the errors, intervals and "
            "statistics are those of the fit as it was made. Call result.fit() first."
        )

    def _known_covariance(self) -> tuple[list[str], Array]:
        if self.covar is None:
            why = "Every parameter is fixed or on a limit." if self.success else self.message
            raise InputError(f"band: this fit has no covariance, so leave it out. {why}")
        return self.var_names, self.covar

    def is_same_model(self, *, always: bool = False) -> bool:
        """Return whether the user's function still gives the fitted values, where that matters.

        A trace at fixed points has its own copy of all that the model reads.
        """
        for (term, place), then in zip(self.objective.count_parts(), self.at_minimum, strict=True):
            may_be_called = (
                term.prediction.trace is None
                or term.prediction.trace.calls_model
                or term.data.axes
                or getattr(term.data.convolution, "period", None)
            )
            if always or (may_be_called and term.prediction.curve.needs_checks):
                with np.errstate(all="ignore"):
                    now = term.prediction.call(self.estimate.values[place, 0])
                    if not same_counts(now, then) or term.prediction.has_changed():
                        return False
        return True

    def require_same_model(self, *, always: bool = False) -> None:
        if not self.is_same_model(always=always):
            raise InputError(_CHANGED)

    @functools.cached_property
    def at_minimum(self) -> list[Array]:
        """The expected counts in the fitted bins of each data set."""
        values = self.estimate.values
        with np.errstate(all="ignore"):
            return [
                t.prediction.expected(values[place])[0] for t, place in self.objective.count_parts()
            ]

    @functools.cached_property
    def residual(self) -> Array:
        """The signed root of each fitted bin's cost; positive where the counts exceed the model."""
        with np.errstate(all="ignore"):
            return self.objective.residual(np.array(list(self.best.values())))

    @functools.cached_property
    def aic(self) -> float:
        """-2 ln L + 2 nvarys, with L the data's own likelihood at the fitted values."""
        return minus_two_log_likelihood(self.objective, self.estimate.values) + 2 * self.nvarys

    @functools.cached_property
    def bic(self) -> float:
        """-2 ln L + nvarys ln ndata."""
        return self.aic + (math.log(max(self.ndata, 1)) - 2) * self.nvarys

    @functools.cached_property
    def uvars(self) -> dict[str, Any] | None:
        return None if self.covar is None else correlated_values(self.params, self.covar)

    @property
    def cost_name(self) -> str:
        names = dict.fromkeys(term.statistic.name for term, _ in self.objective.count_parts())
        return " + ".join(names) or "iminuit"


def same_counts(now: Array, then: Array) -> bool:
    """Return whether two predictions differ by no more than their integration may."""
    blocks = [slice(first, first + 2**18) for first in range(0, len(then), 2**18)]
    size = max(
        (np.abs(then[b]).max(where=np.isfinite(then[b]), initial=0.0) for b in blocks), default=0
    )
    return now.shape == then.shape and all(
        np.allclose(now[b], then[b], rtol=1e-5, atol=1e-9 * size, equal_nan=True) for b in blocks
    )
