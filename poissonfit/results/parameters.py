"""A fit's errors, as lmfit's Parameters hold them."""

import math
import operator
from collections.abc import Mapping
from typing import Any

import numpy as np
import uncertainties
from lmfit import Parameters
from uncertainties.core import Variable

from poissonfit.adapters.parameter_reader import read_parameters
from poissonfit.common import Array
from poissonfit.inference.covariance import Estimate
from poissonfit.inference.derived import TINY, derived_with_errors, gradients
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
    names, errors = objective.names, estimate.errors[:, 0]
    rows = (estimate.covariance[:, :, 0] / errors / errors[:, None]).tolist()
    is_whole = not math.isnan(sum(map(sum, rows)))
    for name, row in zip(names, rows, strict=True):
        correl = dict(zip(names, row, strict=True))
        del correl[name]
        params[name].correl = correl if is_whole else {n: c for n, c in correl.items() if c == c}
    found = dict(zip(names, errors.tolist(), strict=True))
    found.update(derived_errors)
    for name in objective.table.settings:
        error = found.get(name, 0.0 if has_errors else math.nan)
        params[name].stderr = error if math.isfinite(error) else None


def correlated_values(params: Parameters, covariance: Array) -> dict[str, Any]:
    """Return the parameters as ``uncertainties`` numbers; NaN stands for no error.

    lmfit's ``create_uvars`` would change the warning filters.
    """
    table = read_parameters(None, params, {})
    uvars = {name: Variable(p.value, 0.0) for name, p in params.items()}
    with np.errstate(all="ignore"):
        if len(table.free) == len(covariance):
            best = [params[name].value for name in table.free]
            uvars.update(
                zip(table.free, uncertainties.correlated_values(best, covariance), strict=True)
            )
        for name in table.derived:
            uses = [other for other in table.needed_for([name]) if other in table.free]
            if uses and math.isfinite(params[name].value):
                uvars[name] = _propagated(table, name, {other: uvars[other] for other in uses})
    return uvars | {n: Variable(p.value, math.nan) for n, p in params.items() if p.stderr is None}


def _propagated(table: ParameterTable, name: str, uses: Mapping[str, Any]) -> Any:
    best, errors = np.array([[u.nominal_value, u.std_dev] for u in uses.values()]).T[:, :, None]
    value, slopes = gradients(Objective([], table, list(uses)), [name], best, errors + TINY)
    moves = (u - u.nominal_value for u in uses.values())
    return value.item() + sum(map(operator.mul, slopes.ravel().tolist(), moves))


def is_edited(fitted: Setting | None, now: Setting) -> bool:
    """Return whether a parameter's rules have changed. A free one's value is just a new start."""
    if fitted is None or (fitted.expr, fitted.min, fitted.max) != (now.expr, now.min, now.max):
        return True
    return now.expr is None and (
        fitted.vary != now.vary or not (now.vary or fitted.value == now.value)
    )


def same_symbols(old: Mapping[str, Any], new: Mapping[str, Any]) -> bool:
    return old.keys() == new.keys() and all(old[name] is new[name] for name in old)
