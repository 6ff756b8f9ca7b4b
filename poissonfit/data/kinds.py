"""Recognise the data that a user brings."""

from typing import Any, TypeAlias

import numpy as np

from poissonfit.common import warn
from poissonfit.data.base import Data
from poissonfit.data.checks import count_array
from poissonfit.data.counts import Counts
from poissonfit.data.foreign import CountsLike, unpack
from poissonfit.data.measurement import KINDS, Measurement, data_of, from_format_1
from poissonfit.data.response import Convolution, convolution_arguments

DataLike: TypeAlias = CountsLike | Measurement
_OMITTED_IF_NONE = "measured_edges", "weights"
OMITTED = "NaN"  # among the causes of missing bins, under nan_policy="omit"


def as_data(data: DataLike | Data, *, omit_nan: bool = False) -> Data:
    """Return `data` as one of our kinds. `omit_nan` masks counts that are NaN."""
    if isinstance(data, Measurement):
        return data_of(data)
    if isinstance(data, Data):
        return data
    if not omit_nan:
        return Counts(data)
    gaps = np.isnan(count_array(unpack(data).counts, "counts"))
    counts = Counts(data, mask=~gaps)
    counts.chosen = None  # so that a later mask adds to these
    return counts.with_missing({**counts.missing, OMITTED: gaps})


def as_data_like(data: DataLike, earlier: Data, *, omit_nan: bool = False) -> Data:
    """Return new data for a refit. What cannot say otherwise inherits the earlier facts."""
    if isinstance(data, Measurement):
        return data_of(data)
    if earlier.events is not None and unpack(data)[1] is None:  # they may be events, not counts
        raise earlier.needs_more_than_counts()
    new = as_data(data, omit_nan=omit_nan)
    if new.axes is None or as_counts(earlier) is not None:
        return earlier.with_counts(new)
    if earlier.events is None:
        warn(
            f"data: these are plain counts, so all else that the earlier pf.{earlier.kind} held is "
            f"dropped. Pass a new pf.{earlier.kind}, or a pf.Histogram if that is what you mean."
        )
    return new


def as_counts(data: DataLike | Data) -> Counts | None:
    """Return `data` if they are a histogram, for the few uses that need just that."""
    read = as_data(data)
    return read if isinstance(read, Counts) else None


def described_object(value: object) -> tuple[str, dict[str, Any]] | None:
    """Return the class's name and the arguments of data or a Convolution, for a saved file."""
    if isinstance(value, Data | Measurement):
        data = as_data(value)
        given = data.arguments().items()
        return data.kind, {n: v for n, v in given if v is not None or n not in _OMITTED_IF_NONE}
    return ("Convolution", convolution_arguments(value)) if isinstance(value, Convolution) else None


def made_object(name: str, arguments: dict[str, Any], version: int) -> object:
    """Undo `described_object`, for a file of that format."""
    arguments = from_format_1(name, arguments) if version == 1 else arguments
    return (Convolution if name == "Convolution" else KINDS[name])(**arguments)
