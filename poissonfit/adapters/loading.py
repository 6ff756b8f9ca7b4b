"""Open a saved result."""

import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from lmfit.minimizer import MinimizerResult

from poissonfit.adapters.file_format import ATTRIBUTES, FORMAT_VERSION, MARKER
from poissonfit.adapters.model_files import Decoder
from poissonfit.adapters.outcome import same_counts
from poissonfit.adapters.parameter_reader import standard_symbols, table_of
from poissonfit.adapters.problem import Problem
from poissonfit.adapters.result import FitResult
from poissonfit.common import InputError
from poissonfit.inference.covariance import Estimate
from poissonfit.inference.goodness import GoodnessOfFit
from poissonfit.inference.interval import Interval
from poissonfit.objective.objective import Objective
from poissonfit.objective.term import FIRST_ROW
from poissonfit.prediction.parameters import ParameterTable, Setting
from poissonfit.solvers.iwls import with_frozen_systematics
from poissonfit.statistics.names import statistic_for


def load_modelresult(
    path: str | os.PathLike[str],
    funcdefs: Mapping[str, Any] | None = None,
    *,
    trusted: bool = False,
) -> Any:
    """Open a result that ``lmfit.model.save_modelresult`` wrote.

    Data, cost, errors and intervals are restored, so a refit uses the same cost.

    Parameters
    ----------
    path : str or path
    funcdefs : dict, optional
        Your own model functions, Models or Statistic, by name. Built-in models
        need no entry. A component can also be given under its prefix.
    trusted : bool, optional
        Run the code stored in the file for whatever `funcdefs` does not supply.
        A file from someone else can then do anything on your computer.

    Returns
    -------
    FitResult or JointResult

    Raises
    ------
    InputError
        If the file is damaged, is from a newer release, or needs a function that
        is missing or gives other values than the one that was fitted.

    Examples
    --------
    >>> from lmfit.model import save_modelresult
    >>> def flat(x, c):
    ...     return c
    >>> save_modelresult(pf.fit(flat, [1, 2], x=[0, 1], c=1), "flat.json")
    >>> pf.load_modelresult("flat.json", {"flat": flat}).cost
    'poisson'
    """
    return loads(Path(path).read_bytes(), funcdefs, trusted=trusted)


def loads(text: str | bytes, funcdefs: Mapping[str, Any] | None, *, trusted: bool) -> Any:
    try:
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
        with np.errstate(all="ignore"):
            return _restore(content, Decoder(funcdefs, trusted))
    except InputError:
        raise
    except (
        ValueError,
        LookupError,
        TypeError,
        AttributeError,
        SyntaxError,
        RecursionError,
    ) as error:
        raise InputError(
            f"path: the file is damaged, or a function in funcdefs does not fit it ({error!r}). "
            "Check funcdefs, or save the fit again."
        ) from error


def _table(entry: Mapping[str, Any], decoder: Decoder) -> ParameterTable:
    symbols = {name: decoder.value(item) for name, item in entry["symbols"].items()}
    settings = {
        item["name"]: Setting(*(decoder.value(item[key]) for key in Setting._fields))
        for item in entry["settings"]
    }
    for setting in settings.values():
        if setting.expr is not None:
            decoder.check_expression(setting.expr, symbols)
    return table_of(settings, {**standard_symbols(), **symbols})


def _part(entry: Mapping[str, Any], table: ParameterTable, decoder: Decoder) -> Any:
    if "constraint" in entry:
        from iminuit.cost import NormalConstraint  # loaded on demand; see the package's __init__

        return NormalConstraint(*decoder.value(entry["constraint"]))
    if "external" in entry:
        return decoder.value(entry["external"])
    data = decoder.value(entry["data"])
    return Problem(
        decoder.model(entry["model"]),
        data,
        statistic_for(data, decoder.value(entry["cost"])),
        table,
        decoder.value(entry["variables"]),
        list(entry["axis_names"]),
        entry["aliases"],
    )


def _estimate(saved: dict[str, Any]) -> Estimate:
    edges = np.empty(1, dtype=object)
    edges[0] = saved.pop("edges")
    return Estimate(edges=edges, **{name: np.asarray(a)[..., None] for name, a in saved.items()})


def _restore(content: Mapping[str, Any], decoder: Decoder) -> Any:
    table = _table(content["parameters"], decoder)
    parts = [_part(entry, table, decoder) for entry in content["parts"]]
    estimate = _estimate(decoder.value(content["minimum"]))
    result: Any
    if content["joint"]:
        from poissonfit.adapters.joint import JointResult

        result = JointResult(parts, table)
        objective = result._objective_at(dict(zip(table.free, estimate.values[:, 0], strict=True)))
    else:
        result = FitResult(*parts)
        objective = Objective([parts[0].term(table.free, estimate.values)], table)
    result._publish(with_frozen_systematics(objective, estimate.values), estimate)
    result._goodness = content["goodness"] and GoodnessOfFit(**content["goodness"])
    _check_model(result, [decoder.value(entry) for entry in content["expected"]])

    for name, value in decoder.value(content["attributes"]).items():
        if name in ATTRIBUTES:
            setattr(result, name, value)
    for name, entry in content["reported"].items():
        parameter = result.params[name]
        parameter.value, parameter.stderr, parameter.correl = decoder.value(entry)
    if hasattr(result, "chain"):
        result._adopt_posterior(
            MinimizerResult(
                **{n: getattr(result, n) for n in ("chain", "nvarys", "var_names", "params")}
            )
        )
    for entry in content["intervals"]:
        found = Interval(**{key: value for key, value in entry.items() if key != "name"})
        result._intervals[entry["name"], found.method, found.cl] = found
    return result


def _check_model(result: FitResult, saved: list[Any]) -> None:
    """Refuse a restored model or data set that is not the one that was fitted."""
    for now, then in zip(result._at_minimum, saved, strict=True):
        if not same_counts(now, then):
            raise InputError(
                "funcdefs: the restored model does not give the saved expected counts. Pass the "
                "functions that were fitted; if they are, the file is damaged."
            )
    if result.success:
        cost = result._objective.cost(result._estimate.values, FIRST_ROW)[0]
        # Integration may differ by 1e-6 of each expectation, and the cost with it.
        margin = 0.01 + sum(
            2e-6 * np.sqrt(np.abs(then)).sum() + 1e-11 * np.abs(then).sum() for then in saved
        )
        if not abs(cost - result.chisqr) <= margin + 1e-4 * abs(cost):
            raise ValueError("its data do not give its cost")
