"""Write a result as JSON. docs/files.md describes the format."""

import json
from typing import Any

from poissonfit.adapters.model_files import encode, encode_model, encode_symbols
from poissonfit.adapters.problem import Problem
from poissonfit.prediction.parameters import ParameterTable
from poissonfit.statistics.names import is_built_in

FORMAT_VERSION = 1
# Unpatched lmfit refuses this class name, and so cannot reopen our fit as a least-squares one.
MARKER = "poissonfit result: open with poissonfit"

ATTRIBUTES = (
    "method",
    "max_nfev",
    "nan_policy",
    "message",
    "kws",
    "ci_out",
    "user_options",
    "covar",
    "q",
    "passes",
    "chain",
    "lnprob",
    "acceptance_fraction",
    "acor",
)


def is_ours(text: str) -> bool:
    return MARKER in text


def _table(table: ParameterTable) -> dict[str, Any]:
    settings = [
        {
            "name": name,
            **{key: encode(value, f"{name}.{key}") for key, value in s._asdict().items()},
        }
        for name, s in table.settings.items()
    ]
    return {"settings": settings, "symbols": encode_symbols(table.symbols)}


def _part(addend: Any) -> dict[str, Any]:
    if not isinstance(addend, Problem):
        if (
            type(addend).__name__ == "NormalConstraint"
            and type(addend).__module__ == "iminuit.cost"
        ):
            covariance = addend.covariance
            error = covariance if covariance.ndim == 2 else covariance**0.5
            return {
                "constraint": encode([list(addend._parameters), addend.value, error], "constraint")
            }
        return {"external": encode(addend, type(addend).__name__)}
    statistic = addend.statistic
    return {
        "model": encode_model(addend.model),
        "data": encode(addend.data, "data"),
        "cost": statistic.name if is_built_in(statistic) else encode(statistic, statistic.name),
        "variables": encode(addend.variables, "variables"),
        "axis_names": addend.axis_names,
        "aliases": addend.aliases,
    }


def dumps(result: Any, **options: Any) -> str:
    """Return the JSON text of a result."""
    estimate, table = result._estimate, result._objective.table
    minimum = {name: array[..., 0] for name, array in vars(estimate).items() if name != "edges"}
    content = {
        "__class__": MARKER,
        "format_version": FORMAT_VERSION,
        "parts": [_part(addend) for addend in result._addends],
        "joint": not hasattr(result, "model"),
        "goodness": result._goodness and vars(result._goodness),
        "parameters": _table(table),
        "minimum": encode(minimum | {"edges": estimate.edges[0]}, "minimum"),
        "expected": [encode(e, "expected") for e in result._at_minimum],
        "reported": {
            name: encode([p.value, p.stderr, p.correl], name) for name, p in result.params.items()
        },
        "intervals": [
            {"name": name, **vars(found)} for (name, *_), found in result._intervals.items()
        ],
        "attributes": encode(
            {name: getattr(result, name) for name in ATTRIBUTES if hasattr(result, name)}, "result"
        ),
    }
    return json.dumps(content, **options)
