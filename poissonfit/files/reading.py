"""Read a saved result."""

import contextlib
import json
from collections.abc import Iterator, Mapping
from typing import Any, cast

import numpy as np

from poissonfit.adapters.foreign_cost import ForeignCost
from poissonfit.adapters.parameter_reader import standard_symbols, table_of
from poissonfit.common import InputError
from poissonfit.data.measurement import data_of
from poissonfit.files import limits
from poissonfit.files.fields import check_fields, check_setting
from poissonfit.files.layout import (
    ATTRIBUTES,
    FORMAT_VERSION,
    GOODNESS,
    INTERVAL,
    MARKER,
    MINIMUM,
    SETTING,
    Saved,
)
from poissonfit.files.models import check_model, decode_model
from poissonfit.files.values import Decoder
from poissonfit.inference.covariance import Estimate
from poissonfit.inference.goodness import GoodnessOfFit
from poissonfit.inference.interval import Interval
from poissonfit.prediction.parameters import ParameterTable, Setting
from poissonfit.problem.problem import Problem
from poissonfit.problem.sums import Part, Sum

_LONGEST = 600  # characters of an error, which may quote the file


@contextlib.contextmanager
def refusing_damage() -> Iterator[None]:
    """Turn whatever a damaged file provokes into a short InputError."""
    try:
        yield
    except InputError as error:
        if len(text := str(error)) <= _LONGEST:
            raise
        raise InputError(f"{text[: _LONGEST // 2]} ... {text[-_LONGEST // 2 :]}") from None
    except Exception as error:
        cause = " ".join(f"{type(error).__name__}: {error!s:.200}".split())
        raise InputError(
            f"path: the file is damaged, or a function in funcdefs does not fit it ({cause}). "
            "Check funcdefs, or save the fit again."
        ) from (error if len(str(error)) <= _LONGEST else None)


def read_saved(text: str | bytes, decoder: Decoder) -> Saved:
    if isinstance(text, bytes):
        text = text.decode(json.detect_encoding(text))
    if not decoder.is_trusted:
        limits.check_nesting(text.encode())
    content = json.loads(text)
    if content.get("__class__") != MARKER:
        raise InputError(
            "path: this file was not saved from a poissonfit result. Open a plain lmfit result "
            "with lmfit.model.load_modelresult."
        )
    version = content["format_version"]
    if version > FORMAT_VERSION:
        raise InputError(
            f"path: the file has format version {version}, which is newer than this release "
            f"reads (up to {FORMAT_VERSION}). Upgrade poissonfit."
        )
    decoder.version = version
    table = _table(content["parameters"], decoder)
    parts = [_part(entry, table, decoder) for entry in content["parts"]]
    if not (content["joint"] or (len(parts) == 1 and isinstance(parts[0], Problem))):
        raise ValueError("a single fit needs one data set")
    attributes, goodness = decoder.value(content["attributes"]), content["goodness"]
    saved = Saved(
        Sum(parts, table) if content["joint"] else cast(Problem, parts[0]),
        _estimate(decoder.value(content["minimum"])),
        [decoder.value(entry) for entry in content["expected"]],
        {name: decoder.value(entry) for name, entry in content["reported"].items()},
        [(e["name"], Interval(**{key: e[key] for key in INTERVAL})) for e in content["intervals"]],
        goodness and GoodnessOfFit(**{key: goodness[key] for key in GOODNESS}),
        {key: attributes[key] for key in ATTRIBUTES if key in attributes},
    )
    check_fields(saved)
    return saved


def _table(entry: Mapping[str, Any], decoder: Decoder) -> ParameterTable:
    symbols = {name: decoder.value(item) for name, item in entry["symbols"].items()}
    settings = {
        item["name"]: Setting(**{key: decoder.value(item[key]) for key in SETTING})
        for item in entry["settings"]
    }
    for name, setting in settings.items():
        check_setting(name, setting)
    decoder.check({name: s.expr for name, s in settings.items()}, symbols, settings)
    return table_of(settings, {**standard_symbols(), **symbols})


def _part(entry: Mapping[str, Any], table: ParameterTable, decoder: Decoder) -> Part:
    if "constraint" in entry:
        return ForeignCost.gaussian(*decoder.value(entry["constraint"]))
    if "external" in entry:
        return ForeignCost(decoder.value(entry["external"]))
    data = data_of(decoder.value(entry["data"]))
    problem = Problem(
        decode_model(entry["model"], decoder),
        data,
        data.statistic(decoder.value(entry["cost"])),
        table,
        decoder.arguments(entry["variables"]),
        list(entry["axis_names"]),
        entry["aliases"],
        dict(entry.get("units", {})),
    )
    if not decoder.is_trusted:
        check_model(problem, decoder)
        arrays = (value for value in problem.variables.values() if isinstance(value, np.ndarray))
        limits.check_broadcast([array.shape for array in arrays], data.counts.size)
    return problem


def _estimate(saved: dict[str, Any]) -> Estimate:
    edges = np.empty(1, dtype=object)
    edges[0] = saved["edges"]
    return Estimate(
        edges=edges,
        valleys=np.empty(1, dtype=object),
        **{key: np.asarray(saved[key])[..., None] for key in MINIMUM},
    )
