"""Write a result as JSON. docs/files.md describes the format."""

import json
from typing import Any

from poissonfit.adapters.model_files import encode, encode_model, encode_symbols
from poissonfit.adapters.problem import Problem
from poissonfit.prediction.parameters import ParameterTable
from poissonfit.statistics.names import BUILT_IN

FORMAT_VERSION = 1
# Unpatched lmfit refuses this class name, and so cannot reopen our fit as a least-squares one.
MARKER = "poissonfit result: open with poissonfit"

# What a sampled posterior adds to a result.
POSTERIOR = ("chain", "lnprob", "acceptance_fraction", "acor")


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


def _problem(problem: Problem) -> dict[str, Any]:
    data, statistic = problem.data, problem.statistic
    is_built_in = BUILT_IN.get(statistic.name) is statistic
    return {
        "model": encode_model(problem.model),
        "data": {"kind": type(data).__name__, "arguments": encode(data._arguments(), "data")},
        "cost": statistic.name if is_built_in else encode(statistic, statistic.name),
        "variables": encode(problem.variables, "variables"),
        "axis_names": problem.axis_names,
    }


def dumps(result: Any, **options: Any) -> str:
    """Return the JSON text of a FitResult."""
    estimate, table = result._estimate, result._objective.table
    minimum = {name: array[..., 0] for name, array in vars(estimate).items() if name != "edges"}
    kept = (
        "method",
        "max_nfev",
        "nan_policy",
        "message",
        "kws",
        "ci_out",
        "user_options",
        "covar",
        *POSTERIOR,
    )
    content = {
        "__class__": MARKER,
        "format_version": FORMAT_VERSION,
        "parts": [_problem(result._problem)],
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
            {name: getattr(result, name) for name in kept if hasattr(result, name)}, "result"
        ),
    }
    return json.dumps(content, **options)
