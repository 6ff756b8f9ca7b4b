"""Check that what a file says about a fit has the types and shapes that a result relies on."""

import numbers
from collections.abc import Iterable
from typing import Any

import numpy as np

from poissonfit.files.layout import GOODNESS, INTERVAL, MINIMUM, Saved, fields
from poissonfit.prediction.parameters import Setting

# The kinds of each array of the minimum, and how many of its axes run over the parameters.
_ARRAYS = dict.fromkeys(("cost", "remaining"), ("f", 0)) | {
    **dict.fromkeys(("status", "evaluations"), ("i", 0)),
    **dict.fromkeys(("doubtful", "kinked"), ("b", 0)),
    **dict.fromkeys(("values", "gradient"), ("f", 1)),
    **dict.fromkeys(("at_limit", "undetermined"), ("b", 1)),
    **dict.fromkeys(("hessian", "covariance"), ("f", 2)),
}
_NONE = type(None)
_ATTRIBUTES: dict[str, Any] = {
    "method": str,
    "message": str,
    "nan_policy": str | _NONE,
    "max_nfev": numbers.Real | _NONE,
    "q": numbers.Real | _NONE,
    "passes": int | _NONE,
    "kws": dict,
    "ci_out": dict | _NONE,
}


def require(holds: object, what: str) -> None:
    if not holds:
        raise ValueError(f"{what} is not as it was written")


def _are_numbers(values: Iterable[Any]) -> bool:
    """Converting them also refuses a whole number that no float can hold."""
    return all(isinstance(value, numbers.Real) and float(value) is not None for value in values)


def _is_array(value: Any, kind: str, shape: tuple[int, ...]) -> bool:
    return isinstance(value, np.ndarray) and (value.dtype.kind, value.shape) == (kind, shape)


def check_setting(name: Any, s: Setting) -> None:
    require(isinstance(name, str) and isinstance(s.expr, str | _NONE), "a parameter's name or expr")
    limits = [s.value, s.min, s.max, s.brute_step or 0]
    require(_are_numbers(limits) and s.min <= s.max and s.vary in (0, 1), f"parameter {name!r}")


def check_fields(saved: Saved) -> None:
    table, estimate = saved.job.table, saved.estimate
    size = len(table.free)
    for key in MINIMUM:
        kind, axes = _ARRAYS[key]
        require(_is_array(getattr(estimate, key), kind, (size,) * axes + (1,)), f"{key!r}")
    edges = estimate.edges[0]
    require(edges is None or _is_array(edges, "f", (len(edges), size)), "'edges'")
    for value, error, correlations in saved.reported.values():
        known = correlations is None or correlations.keys() <= table.settings.keys()
        numbers = [value, 0 if error is None else error, *(correlations or {}).values()]
        require(known and _are_numbers(numbers), "'reported'")
    for name, interval in saved.intervals:
        own = fields(interval, INTERVAL)
        is_named = isinstance(name, str) and isinstance(own.pop("method"), str)
        require(is_named and _are_numbers(own.values()), "'intervals'")
    if saved.goodness is not None:
        own = fields(saved.goodness, GOODNESS)
        is_named = isinstance(own.pop("name"), str) and isinstance(own.pop("method"), str)
        require(is_named and _are_numbers(own.values()), "'goodness'")
    for key, value in saved.attributes.items():
        require(isinstance(value, _ATTRIBUTES.get(key, object)), f"{key!r}")
        require(not isinstance(value, int) or key == "user_options" or _are_numbers([value]), key)
    covariance = saved.attributes.get("covar")
    require(covariance is None or _is_array(covariance, "f", (size, size)), "'covar'")
