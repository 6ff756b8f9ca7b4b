"""lmfit's emcee interface, on the likelihood's posterior."""

from collections.abc import Mapping
from typing import Any

import lmfit
import numpy as np

from poissonfit.common import Array, InputError, import_extra
from poissonfit.inference.covariance import Estimate
from poissonfit.inference.intervals import first_scale, require_likelihood
from poissonfit.inference.likelihood import minus_two_log_likelihood
from poissonfit.objective.objective import Objective
from poissonfit.objective.term import FIRST_ROW
from poissonfit.pickling import PickledByValue


class _LogPosterior(PickledByValue):
    def __init__(self, objective: Objective) -> None:
        self._objective = objective

    def __call__(self, params: lmfit.Parameters) -> float:
        values = np.array([[params[name].value] for name in self._objective.names])
        with np.errstate(all="ignore"):
            return -0.5 * float(self._objective.cost(values, FIRST_ROW)[0])


def sample(
    objective: Objective, estimate: Estimate, params: lmfit.Parameters, options: Mapping[str, Any]
) -> Any:
    """Run emcee through lmfit, and return its result with our statistics."""
    import_extra("emcee", "emcee")
    require_likelihood(objective)
    options = dict(options)
    options.pop("float_behavior", None)
    if not options.pop("is_weighted", True) or "__lnsigma" in params:
        raise InputError(
            "is_weighted: counts have no unknown noise level to sample. Remove is_weighted=False "
            "and the parameter __lnsigma."
        )
    if options.pop("reuse_sampler", False):
        raise InputError("reuse_sampler: to continue a run, pass pos=earlier.chain instead.")
    varied = [name for name, p in params.items() if p.vary]
    if strangers := set(varied) - set(objective.names):
        raise InputError(
            f"params: {sorted(strangers)} did not vary in the fit. Fit again with them free."
        )
    if options.get("pos") is None:
        with np.errstate(all="ignore"):
            options["pos"] = _walkers(objective, estimate, params, varied, options)
    minimizer = lmfit.Minimizer(_LogPosterior(objective), params, nan_policy="propagate")
    with np.errstate(all="ignore"):  # lmfit takes the logarithm of our negative scalar
        result = minimizer.emcee(**options)
        medians = np.array([[result.params[name].value] for name in objective.names])
        result.residual = objective.residual(medians[:, 0])
        result.chisqr = float(objective.cost(medians, FIRST_ROW)[0])
    result.ndata, result.nfree = objective.ndata, objective.ndata - len(varied)
    result.redchi = result.chisqr / max(1, result.nfree)
    likelihood = minus_two_log_likelihood(objective, medians)
    result.aic, result.bic = (
        likelihood + weight * len(varied) for weight in (2, np.log(result.ndata))
    )
    chain = result.chain.reshape(-1, len(varied)).T
    result.covar = np.atleast_2d(np.cov(chain))
    derived = [name for name in objective.table.derived if name in result.params]
    if varied == objective.names:
        for name, samples in zip(
            derived, objective.table.compute(derived, varied, chain), strict=True
        ):
            result.params[name].stderr = float(
                np.diff(np.percentile(samples, [15.87, 84.13]))[0] / 2
            )
    return result


def _walkers(
    objective: Objective,
    estimate: Estimate,
    params: lmfit.Parameters,
    varied: list[str],
    options: Mapping[str, Any],
) -> Array:
    """Scatter the walkers by the errors; lmfit uses the values, which may be zero or huge."""
    seed, count = options.get("seed"), options.get("nwalkers", 100)
    random = seed if isinstance(seed, np.random.RandomState) else np.random.RandomState(seed)
    centre, lower, upper = np.array(
        [[getattr(params[n], a) for n in varied] for a in ("value", "min", "max")]
    )
    scale = first_scale(estimate)[[objective.names.index(name) for name in varied], 0]
    walkers = centre + 0.1 * np.minimum(scale, upper - lower) * random.standard_normal(
        (count, len(varied))
    )
    walkers = np.where(walkers < lower, 2 * lower - walkers, walkers)
    return np.asarray(np.where(walkers > upper, 2 * upper - walkers, walkers))
