"""Read the arguments of a batch: many data sets that share their bins, and per-row starts."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from lmfit import Model, Parameters

from poissonfit.adapters.parameter_reader import with_any_start
from poissonfit.common import Array, InputError, no_fit_warnings, real_array
from poissonfit.data.attached import Labels, aligned, gaps, is_in_order, labels_of, pure_number
from poissonfit.data.checks import edge_arrays
from poissonfit.data.counts import Counts
from poissonfit.data.foreign import is_numpy_histogram
from poissonfit.data.kinds import as_data
from poissonfit.data.measurement import Measurement, data_of
from poissonfit.problem.functions import takes_parameters
from poissonfit.problem.problem import Problem, refuse_systematics
from poissonfit.problem.reading import read_problem
from poissonfit.problem.variables import first_argument, is_array


@dataclass
class Stack:
    """Per-bin arrays whose first axes, of shape `leading`, number the data sets."""

    channels: list[Array]
    leading: tuple[int, ...]

    @property
    def size(self) -> int:
        return math.prod(self.leading)

    def rows(self, block: range) -> list[Array]:
        return [self.part(array, block).reshape(len(block), -1) for array in self.channels]

    def part(self, array: Array, block: range) -> Array:
        """Return consecutive rows, reading no others: reshaping a strided array copies it all."""
        if len(self.leading) <= 1 or array.flags.c_contiguous:
            return array.reshape(self.size, *array.shape[len(self.leading) :])[
                block.start : block.stop
            ]
        return np.asarray(array[np.unravel_index(np.arange(block.start, block.stop), self.leading)])


def read_template(
    model: Any, params: Any, cost: Any, keywords: Mapping[str, Any], edges: Any, like: Any
) -> Problem:
    """Return the problem of one data set, whose bins come from `like`, `edges` or the model."""
    if like is not None:
        if edges is not None:
            raise InputError("edges: like= already gives the bins. Pass only one of the two.")
        return read_problem(model, as_data(like), params, cost, keywords)
    if edges is not None:
        axes = edge_arrays(edges)
        empty = Counts(np.zeros([max(np.size(axis) - 1, 0) for axis in axes]), axes)
        return read_problem(model, empty, params, cost, keywords)
    plain = {n: np.asarray(v) if gaps(v) is not None else v for n, v in keywords.items()}
    with no_fit_warnings():
        problem = read_problem(model, [0, 0], params, cost, plain)
    with np.errstate(all="ignore"):
        anywhere = problem.with_table(with_any_start(problem.table, ()))
        shape = np.shape(anywhere.curve([])([], problem.variables))
    shape = shape or np.broadcast_shapes(*(np.shape(v) for v in problem.variables.values()))
    return read_problem(model, np.zeros(shape), params, cost, keywords)


def read_stack(
    model: Any,
    counts: Any,
    params: Any,
    cost: Any,
    keywords: Mapping[str, Any],
    edges: Any,
    like: Any,
) -> tuple[Problem, Stack, dict[str, Array]]:
    """Return one data set's problem, all the data, and the per-row start values."""
    if is_numpy_histogram(counts) and edges is None and np.shape(counts[0]) != np.shape(counts[1]):
        counts, edges = counts[0], counts[1] if len(counts) == 2 else counts[1:]
    like = None if like is None else as_data(like).for_batch()
    whole = data_of(counts).for_batch() if isinstance(counts, Measurement) else None
    hidden = None
    if whole is not None:
        labels = whole.labels
        if edges is not None or like is not None:
            raise InputError(
                "counts: this data object already gives the bins. Remove edges= and like=."
            )
        shape = whole.counts.shape
        if whole.axes is not None or whole.response is not None:
            like = whole.first_row(len(shape) - len(whole.axes or [0]))
    else:
        hidden, labels = gaps(counts), labels_of(counts) or _labels_of_rows(counts)
        counts = _bare(counts)
        shape = counts.shape
    params, keywords, starts = _split_starts(model, params, keywords, shape)
    problem = read_template(model, params, None, keywords, edges, like)
    bins = problem.data.counts.shape
    if labels is not None and len(shape) > len(bins):
        rows, columns = labels.split(len(shape) - len(bins))
        if like is not None and not is_in_order(columns, like.labels):
            raise InputError(
                "like: its bins are in another order than those of the rows. Reindex it."
            )
        starts = {name: aligned(value, rows, name) for name, value in starts.items()}
        keywords = {
            name: _by_column(value, columns, rows, name) for name, value in keywords.items()
        }
        problem = read_template(model, params, None, keywords, edges, like)
    if shape[max(len(shape) - len(bins), 0) :] != bins or len(shape) == len(bins) > 1:
        raise InputError(
            f"counts: its shape is {shape}, but the model gives bins of shape {bins}. Put the "
            "bins on the last axis, and give one x, or one set of edges, for all rows."
        )
    leading, data = shape[: len(shape) - len(bins)], problem.data
    if whole is not None:
        stack = Stack(list(whole.channels(len(leading))), leading)
        if like is None:
            data = whole.first_row(len(leading)).with_missing(data.missing)
    else:
        stack = Stack([counts], leading)
        data = (
            data
            if hidden is None
            else data.with_missing({**data.missing, "rows": _shared_gaps(hidden, bins)})
        )
    problem = problem.replace(data=data, statistic=data.statistic(cost))
    refuse_systematics(problem, "a batch")
    for name, array in starts.items():
        if name not in problem.table.free:
            raise InputError(f"params: {name!r} is not free, so it takes one value for all rows.")
        try:
            starts[name] = np.broadcast_to(_start_array(array, name), stack.leading)
        except InputError:
            raise
        except ValueError as error:
            raise InputError(
                f"params: the start values of {name!r} have shape {np.shape(array)}, but the "
                f"rows have shape {stack.leading}. Pass one value, or one for each row."
            ) from error
    return problem, stack, starts


def _bare(counts: Any) -> Array:
    """Return the counts as an array, without copying one that may be larger than memory."""
    if isinstance(counts, list | tuple) and counts and isinstance(counts[0], Measurement):
        raise InputError(
            "counts: pass one array with a row for each data set, and like= one of them for "
            "the bins."
        )
    counts = pure_number(counts, "counts")
    is_ready = isinstance(counts, np.ndarray) and counts.dtype.kind in "biuf"
    return np.asarray(counts) if is_ready else real_array(counts, "counts")


def _shared_gaps(hidden: Array, bins: tuple[int, ...]) -> Array:
    rows = hidden.reshape(-1, *bins)
    if (rows != rows[0]).any():
        raise InputError(
            "counts: a batch cannot mask different bins in each row. Pass the plain counts, with "
            "like=pf.Histogram(counts[0], mask=...) for a mask that all rows share."
        )
    return np.asarray(rows[0])


def _labels_of_rows(counts: Any) -> Labels | None:
    """Return the labels of a list of Series or histograms, which must all have the same."""
    if not (isinstance(counts, list | tuple) and counts and (first := labels_of(counts[0]))):
        return None
    if not all(is_in_order(labels_of(row), first) for row in counts):
        raise InputError("counts: the rows have their bins in different orders. Put them in one.")
    return Labels(first.names and (None, *first.names), (None, *first.indexes))


def _by_column(value: Any, columns: Labels, rows: Labels, name: str) -> Any:
    if crossed := set(getattr(value, "dims", ())).intersection(rows.names or ()):
        raise InputError(
            f"counts: {name} runs along {min(crossed)!r}, so that is an axis of bins. Transpose "
            "the counts to put it last."
        )
    return aligned(value, columns, name)


def _split_starts(
    model: Any, params: Any, keywords: Mapping[str, Any], shape: tuple[int, ...]
) -> tuple[Any, dict[str, Any], dict[str, Any]]:
    """Take out the start values that are arrays, and leave a typical value in place of each."""
    starts: dict[str, Any] = {}

    def typical(name: str, given: Any) -> Any:
        value = given.get("value") if isinstance(given, Mapping) else given
        if not is_array(value):
            return given
        starts[name] = value
        array = _start_array(value, name)
        finite = array[np.isfinite(array)]
        middle = float(np.median(finite)) if finite.size else math.nan
        return {**given, "value": middle} if isinstance(given, Mapping) else middle

    if isinstance(params, Mapping) and not isinstance(params, Parameters):
        params = {name: typical(name, given) for name, given in params.items()}
    elif is_array(params) and any(map(is_array, params)):
        raise InputError("params: a sequence has one value for all rows. Pass arrays by name.")
    if takes_parameters(model, params, keywords):  # whose keywords go to it as they are
        return params, dict(keywords), starts
    keywords = {
        name: typical(name, given) if _is_parameter(model, params, name, given, shape) else given
        for name, given in keywords.items()
    }
    return params, keywords, starts


def _start_array(value: Any, name: str) -> Array:
    """A masked start value is none, which gives its row the status BAD_INPUT."""
    array = real_array(pure_number(value, f"params[{name!r}]"), f"params[{name!r}]")
    return array if (hidden := gaps(value)) is None else np.where(hidden, np.nan, array)


def _is_parameter(model: Any, params: Any, name: str, given: Any, shape: tuple[int, ...]) -> bool:
    if isinstance(given, Mapping) or (isinstance(params, Mapping) and name in params):
        return True
    if isinstance(model, Model):
        return name in model.param_names
    if not (callable(model) and is_array(given)) or name in ("x", first_argument(model)):
        return False
    own = np.shape(given)
    per_row, per_bin = own == shape[: len(own)], own == shape[-len(own) :]
    if per_row and per_bin:
        raise InputError(
            f"{name}: it could be a start value for each row or a variable for each bin. Put start "
            "values in params, or use lmfit.Model(function, independent_vars=[...])."
        )
    return bool(per_row)
