"""The names that ``method=`` accepts, and the hosts' minimisers as solvers.

A host's minimiser does the search. Our Newton steps then finish and verify its answer, so every
method reports the same minimum and the same errors.
"""

import contextlib
from collections.abc import Callable, Mapping
from typing import Any

import lmfit
import numpy as np
from iminuit import Minuit
from lmfit.minimizer import SCALAR_METHODS

from poissonfit import work
from poissonfit.adapters.parameter_writer import make_parameters
from poissonfit.common import Array, InputError, unknown_name
from poissonfit.inference.estimate import Solver
from poissonfit.objective.objective import Objective
from poissonfit.objective.term import FIRST_ROW
from poissonfit.prediction.parameters import ParameterTable
from poissonfit.solvers.levenberg_marquardt import Options
from poissonfit.solvers.minimise import all_bounds, minimise
from poissonfit.solvers.minimum import Minimum, Status
from poissonfit.solvers.recovery import recover

IWLS = ("iwls", "linear_iwls")
_LEAST_SQUARES = ("leastsq", "least_squares")
# They tune lmfit's default method. Ours has its own tolerance and its own derivatives.
_OF_LEAST_SQUARES = {"xtol", "ftol", "gtol", "epsfcn", "factor", "diag", "full_output", "col_deriv"}
_NEED_BOUNDS = ("differential_evolution", "dual_annealing", "shgo")
_NEED_HESSIAN = ("dogleg", "trust-ncg", "trust-exact", "trust-krylov")
_METHODS = [
    "lm",
    *IWLS,
    "migrad",
    "emcee",
    *_LEAST_SQUARES,
    "brute",
    "basinhopping",
    "ampgo",
    "dual_annealing",
    "shgo",
    *SCALAR_METHODS,
]
_ALIASES = {long.lower(): short for short, long in SCALAR_METHODS.items()} | {
    "nelder_mead": "nelder"
}


def method_name(method: object) -> str:
    """Return the canonical name of a method."""
    name = str(method).lower()
    name = name if name in _METHODS else _ALIASES.get(name, name)
    if name and name not in _METHODS:  # lmfit goes by the first letters
        begun = [
            s
            for s, long in SCALAR_METHODS.items()
            if s.startswith(name) or long.lower().startswith(name)
        ]
        begun += [own for own in _LEAST_SQUARES if name.startswith(own[: 6 + ("_" in own)])]
        name = begun[-1] if begun else name
    if name not in _METHODS:
        raise unknown_name("method", method, _METHODS)
    return name


def find_solver(method: str, options: Mapping[str, Any], max_nfev: int | None) -> Solver:
    """Return the solver for a canonical name. `options` are the user's ``fit_kws``."""
    if method == "emcee":
        return minimise
    if method == "lm":
        if ignored := set(options) - _OF_LEAST_SQUARES:
            raise InputError(
                f"fit_kws: method {method!r} does not take {sorted(ignored)}. Remove them, or name "
                "the lmfit method that they are for."
            )
        return minimise
    if misleading := {"Dfun", "jac", "reduce_fcn", "loss", "cost"} & set(options):
        raise InputError(
            f"fit_kws: {sorted(misleading)} would not apply to a count cost. Remove them."
        )
    return _HostSolver(method, options, max_nfev)


class _StopError(Exception):
    """Leaves a host's minimiser."""


class _HostSolver:
    def __init__(self, method: str, options: Mapping[str, Any], max_nfev: int | None) -> None:
        self._method, self._options, self._max_nfev = method, options, max_nfev
        self._has_searched = False

    def __call__(
        self, objective: Objective, start: Array, rows: Array, options: Options
    ) -> Minimum:
        if self._has_searched or not len(start):  # only the integration was refined
            return minimise(objective, start, rows, options)
        self._has_searched = True
        self._check(objective)
        if objective.cost(start, rows)[0] == np.inf:
            start = recover(objective, start, rows, all_bounds(objective, 1))
        best, lowest, calls, stop = start[:, 0], np.inf, 0, None

        def counted(vector: Array, cost: float) -> None:
            nonlocal best, lowest, calls, stop
            calls += 1
            work.spend(0)  # which shows progress
            if cost < lowest:
                best, lowest = np.array(vector, dtype=float), cost
            if options.watch is not None and options.watch(vector):
                stop = Status.ABORTED
            elif self._max_nfev is not None and calls >= self._max_nfev:
                stop = Status.TOO_MANY_STEPS
            if stop is not None:
                raise _StopError

        search = self._migrad if self._method == "migrad" else self._lmfit
        with contextlib.suppress(_StopError), work.Budget():  # the user chose this search
            search(objective, start, counted)
        left = options.max_steps - (calls if self._max_nfev else 0)
        finish = options._replace(near=True, max_steps=0 if stop else left)
        result = minimise(
            objective, np.clip(best[:, None], objective.lower, objective.upper), rows, finish
        )
        result.evaluations += calls - (stop is not None)
        if stop is not None:
            result.status[:] = stop
        return result

    def _check(self, objective: Objective) -> None:
        if self._method in _LEAST_SQUARES and not objective.is_sum_of_squares:
            raise InputError(
                f"method: {self._method!r} needs a sum of squares, which this cost is not. "
                "Use 'lm', 'migrad' or a scalar method such as 'nelder'."
            )
        for name in objective.names:
            s = objective.table.settings[name]
            needs_bounds = self._method in _NEED_BOUNDS or (
                self._method == "brute" and not s.brute_step
            )
            if needs_bounds and not np.isfinite(s.max - s.min):
                raise InputError(
                    f"params: method {self._method!r} needs min and max for {name!r}. Set both."
                )

    def _migrad(
        self, objective: Objective, start: Array, counted: Callable[[Array, float], None]
    ) -> None:
        def cost(vector: Array) -> float:
            value = objective.host_cost(vector)
            counted(vector, value)
            return value

        minuit = Minuit(cost, start[:, 0], grad=objective.host_gradient, name=objective.names)
        minuit.limits = list(zip(objective.lower[:, 0], objective.upper[:, 0], strict=True))
        for j, curvature in enumerate(np.diag(_step_matrix(objective, start[:, 0]))):
            if curvature > 0:
                minuit.errors[j] = np.sqrt(2 / curvature)
        minuit.migrad(**self._options)

    def _lmfit(
        self, objective: Objective, start: Array, counted: Callable[[Array, float], None]
    ) -> None:
        names, method = objective.names, self._method
        free = ParameterTable({name: objective.table.settings[name] for name in names}, {})
        params = make_parameters(free, dict(zip(names, start[:, 0], strict=True)))

        def vector_of(params: lmfit.Parameters) -> Array:
            return np.array([params[name].value for name in names])

        def cost(params: lmfit.Parameters) -> Array | float:
            vector = vector_of(params)
            if method not in _LEAST_SQUARES:
                value = objective.host_cost(vector)
                counted(vector, value)
                return value
            residual = objective.residual(vector)
            counted(vector, float(residual @ residual))
            return np.pad(residual, (0, max(0, len(names) - len(residual))))

        def hessian(internal: Array) -> Array:
            pairs = list(zip(minimizer.result.params.values(), internal, strict=True))
            scale = np.array([p.scale_gradient(value) for p, value in pairs])
            matrix = _step_matrix(
                objective, np.array([p.from_internal(value) for p, value in pairs])
            )
            return np.asarray(matrix * np.outer(scale, scale) + 1e-12 * np.eye(len(names)))

        extra: dict[str, Any] = {"hess": hessian} if method in _NEED_HESSIAN else {}
        if extra or method == "newton":
            extra["jac"] = lambda params: objective.host_gradient(vector_of(params))
        minimizer = lmfit.Minimizer(cost, params, calc_covar=False, nan_policy="propagate")
        # Errors that lmfit derives from residuals would be discarded, and may overflow on the way.
        minimizer._calculate_uncertainties_correlations = lambda: None
        minimizer.minimize(method=method, **extra, **self._options)


def _step_matrix(objective: Objective, vector: Array) -> Array:
    return objective.expand(vector[:, None], FIRST_ROW, np.zeros(1, dtype=bool)).hessian[:, :, 0]
