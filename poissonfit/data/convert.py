"""Recognise the kinds of data that a fit accepts."""

from typing import Any

import numpy as np

from poissonfit.data.base import Data
from poissonfit.data.checks import real_array
from poissonfit.data.foreign import unpack
from poissonfit.data.histogram import Histogram


def as_data(data: Any, *, omit_nan: bool = False) -> Data:
    """Return `data` as one of our data objects. `omit_nan` masks counts that are NaN."""
    if isinstance(data, Data):
        return data
    mask = ~np.isnan(np.atleast_1d(real_array(unpack(data).counts, "counts"))) if omit_nan else None
    return Histogram(data, mask=mask)


def as_data_like(data: Any, earlier: Data, *, omit_nan: bool = False) -> Data:
    """Return new data for a refit. Bare counts inherit the earlier facts of the measurement."""
    new = as_data(data, omit_nan=omit_nan)
    return new if new is data or new._axes is not None else earlier._with_counts(new)
