"""A fit's errors, as lmfit's Parameters hold them."""

import math
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
from lmfit import Parameters
from uncertainties import ufloat

from poissonfit.adapters.parameter_reader import read_parameters
from poissonfit.adapters.parameter_writer import make_parameters
from poissonfit.common import Array
from poissonfit.inference.covariance import Estimate
from poissonfit.inference.derived import derived_with_errors
from poissonfit.objective.objective import Objective
from poissonfit.prediction.parameters import ParameterTable, Setting


def derived_parameters(
    objective: Objective, estimate: Estimate
) -> tuple[dict[str, float], dict[str, float]]:
    """Return the values and the errors of the derived parameters."""
    names = objective.table.derived
    if not names:
        return {}, {}
    values, errors = derived_with_errors(objective, estimate)
    return dict(zip(names, values[:, 0].tolist(), strict=True)), dict(
        zip(names, errors[:, 0].tolist(), strict=True)
    )


def store_errors(
    params: Parameters,
    objective: Objective,
    estimate: Estimate,
    derived_errors: Mapping[str, float],
    has_errors: bool,
) -> None:
    errors = estimate.errors[:, 0]
    correlations = (estimate.covariance[:, :, 0] / errors / errors[:, None]).tolist()
    for name, row in zip(objective.names, correlations, strict=True):
        pairs = zip(objective.names, row, strict=True)
        params[name].correl = {other: c for other, c in pairs if other != name and c == c}
    found = dict(zip(objective.names, errors.tolist(), strict=True))
    found.update(derived_errors)
    for name in objective.table.settings:
        error = found.get(name, 0.0 if has_errors else math.nan)
        params[name].stderr = error if math.isfinite(error) else None


def correlated_values(params: Parameters, covariance: Array) -> dict[str, Any]:
    """Return the parameters as ``uncertainties`` numbers; NaN stands for no error."""
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")  # about errors of zero, which fixed parameters have
        uvars: dict[str, Any] = _finite_copy(params).create_uvars(covar=covariance)
    without = {n: ufloat(p.value, math.nan) for n, p in params.items() if p.stderr is None}
    return uvars | without


def _finite_copy(params: Parameters) -> Parameters:
    """Copy the parameters, without the expressions that lmfit cannot evaluate here."""
    table = read_parameters(None, params, {})
    settings = {
        n: s if math.isfinite(s.value) else s._replace(expr=None, vary=False)
        for n, s in table.settings.items()
    }
    return make_parameters(ParameterTable(settings, table.symbols), {})


def is_edited(fitted: Setting | None, now: Setting) -> bool:
    """Return whether a parameter's rules have changed. A free one's value is just a new start."""
    if fitted is None or (fitted.expr, fitted.min, fitted.max) != (now.expr, now.min, now.max):
        return True
    return now.expr is None and (
        fitted.vary != now.vary or not (now.vary or fitted.value == now.value)
    )


def same_symbols(old: Mapping[str, Any], new: Mapping[str, Any]) -> bool:
    return old.keys() == new.keys() and all(old[name] is new[name] for name in old)
