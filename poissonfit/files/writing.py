"""Write a result as JSON."""

import json
from typing import Any, Unpack

from poissonfit.adapters.foreign_cost import ForeignCost
from poissonfit.common import InputError
from poissonfit.files.attachments import unit_names
from poissonfit.files.layout import (
    FORMAT_VERSION,
    GOODNESS,
    INTERVAL,
    MARKER,
    MINIMUM,
    SETTING,
    Saved,
    fields,
)
from poissonfit.files.models import encode_model
from poissonfit.files.values import encode, encode_symbols
from poissonfit.prediction.parameters import ParameterTable
from poissonfit.problem.sums import Part, Sum
from poissonfit.typing import JsonOptions


def written(saved: Saved, **options: Unpack[JsonOptions]) -> str:
    minimum = {key: array[..., 0] for key, array in fields(saved.estimate, MINIMUM).items()}
    content = {
        "__class__": MARKER,
        "format_version": FORMAT_VERSION,
        "parts": [_part(part) for part in saved.job.parts],
        "joint": isinstance(saved.job, Sum),
        "goodness": saved.goodness and fields(saved.goodness, GOODNESS),
        "parameters": _table(saved.job.table),
        "minimum": encode(minimum | {"edges": saved.estimate.edges[0]}, "minimum"),
        "expected": [encode(expected, "expected") for expected in saved.expected],
        "reported": {name: encode(numbers, name) for name, numbers in saved.reported.items()},
        "intervals": [{"name": name, **fields(found, INTERVAL)} for name, found in saved.intervals],
        "attributes": encode(saved.attributes, "result"),
    }
    return json.dumps(content, **options)


def _table(table: ParameterTable) -> dict[str, Any]:
    settings = [
        {
            "name": name,
            **{key: encode(value, f"{name}.{key}") for key, value in fields(s, SETTING).items()},
        }
        for name, s in table.settings.items()
    ]
    return {"settings": settings, "symbols": encode_symbols(table.symbols)}


def _part(part: Part) -> dict[str, Any]:
    if isinstance(part, ForeignCost):
        if part.is_gaussian:
            return {"constraint": encode(list(part.gaussian_arguments()), "constraint")}
        return {"external": encode(part.cost, type(part.cost).__name__)}
    return {
        "model": encode_model(part.model),
        "data": encode(part.data, "data"),
        "cost": encode(part.statistic.as_given(), part.statistic.name),
        "variables": encode(part.variables, "variables"),
        "axis_names": part.axis_names,
        "aliases": part.aliases,
        **({"units": unit_names(part.units)} if part.units else {}),
    }


def require_storable(saved: Saved) -> None:
    """Refuse notes of the user's that a file would lack."""
    notes = {"user_options": saved.attributes.get("user_options")}
    notes |= {f"{name}.user_data": s.user_data for name, s in saved.job.table.settings.items()}
    for name, note in notes.items():
        if note is not None and '"dill": null' in json.dumps(encode(note, name)):
            raise InputError(
                f"{name}: it holds something that cannot be stored, such as a generator or a "
                "connection. Remove that, and save again."
            )
