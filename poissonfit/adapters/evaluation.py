"""Evaluate a fitted model, its components and its uncertainty."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from lmfit import Model

from poissonfit.adapters.problem import Problem, copied, unknown_keywords
from poissonfit.common import Array, unknown_name


def evaluate(problem: Problem, values: Mapping[str, Any], keywords: Mapping[str, Any]) -> Array:
    """Return the expected counts in each bin, or the bare model at new independent variables."""
    table = problem.table
    changed = {name: float(value) for name, value in keywords.items() if name in table.settings}
    variables = {name: copied(value) for name, value in keywords.items() if name not in changed}
    if changed:  # what is derived from them must follow
        values = {n: v for n, v in values.items() if n not in table.derived} | changed
    if not variables:
        return problem.expected(values)
    moved = problem.replace(variables=problem.variables | variables, axis_names=[])
    with np.errstate(all="ignore"):
        vector = np.array(list(values.values()), dtype=float)
        model = np.asarray(moved.curve(list(values))(vector, moved.variables), dtype=float)
    if model.ndim == 0:
        model = np.broadcast_arrays(model, *variables.values())[0].copy()
    return model[()]


def check_keywords(problem: Problem, keywords: Mapping[str, Any]) -> None:
    known = [*problem.variables, *problem.axis_names, *problem.table.settings]
    if unknown := [name for name in unknown_keywords(problem.model, keywords) if name not in known]:
        raise unknown_name("keyword", unknown[0], known)


def component_name(component: Model) -> str:
    return str(component.prefix or component._name)


def evaluate_components(
    problem: Problem, values: Mapping[str, Any], keywords: Mapping[str, Any]
) -> dict[str, Array]:
    """Return `evaluate` for each component, keyed as lmfit does."""
    return {
        component_name(leaf): evaluate_component(problem, leaf, values, keywords)
        for leaf in problem.model.components
    }


def evaluate_component(
    problem: Problem, leaf: Model, values: Mapping[str, Any], keywords: Mapping[str, Any]
) -> Array:
    """Evaluate one component, without the background that a convolution adds to their sum."""
    if background := getattr(problem._data().response, "background", None):
        derived = problem.table.resolve(values, problem.table.needed_for(problem.inputs()))
        values = derived | {background: 0.0}
    return evaluate(problem.replace(model=leaf), values, keywords)


def propagated_variance(
    function: Callable[[Mapping[str, float]], Array],
    problem: Problem,
    values: Mapping[str, float],
    names: Sequence[str],
    covariance: Array,
    step: float,
) -> Array:
    """Return the variance of `function(values)`, by differences over `step` standard errors."""
    centre = function(values)
    jacobian = np.zeros((len(names), *np.shape(centre)))
    for j, name in enumerate(names):
        setting, reach = problem.table.settings[name], step * np.sqrt(covariance[j, j])
        low, high = max(values[name] - reach, setting.min), min(values[name] + reach, setting.max)
        if high > low:
            jacobian[j] = (function({**values, name: high}) - function({**values, name: low})) / (
                high - low
            )
    return np.asarray(
        np.maximum(np.einsum("j...,jk,k...->...", jacobian, covariance, jacobian), 0.0)
    )
