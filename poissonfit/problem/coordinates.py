"""A DataArray's coordinates as the model's variables of the same names."""

import contextlib
import inspect
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from lmfit import Model

from poissonfit.adapters.model_facts import required_variables
from poissonfit.common import Array, InputError
from poissonfit.data.base import Data
from poissonfit.data.checks import edge_arrays


class Frame(NamedTuple):
    """A DataArray's dimensions, as given and with the bins last, and its coordinates."""

    given: tuple[Any, ...]
    dimensions: tuple[Any, ...]
    coordinates: dict[Any, Any]


def _is_data_array(value: Any) -> bool:
    return hasattr(value, "dims") and hasattr(value, "coords")


def _variables(model: Any, params: Any, keywords: Mapping[str, Any], known: Any) -> list[str]:
    """Return the model's variables. A function's first argument is one, and others in `known`."""
    if isinstance(model, Model):
        return required_variables(model)
    names: list[str] = []
    with contextlib.suppress(TypeError, ValueError):
        arguments = inspect.signature(model).parameters.values()
        names = [a.name for k, a in enumerate(arguments) if not k or a.default is a.empty]
    if names and names[0] in keywords:
        return names[:1]
    valued = params if isinstance(params, Mapping) else ()
    return [name for name in names if name in known and name not in valued]


def _on_grid(coordinate: Any, dimensions: tuple[Any, ...], sizes: Mapping[Any, int]) -> Array:
    return np.asarray(coordinate.variable.set_dims({name: sizes[name] for name in dimensions}))


def from_coordinates(
    model: Any, given: Any, data: Data, params: Any, keywords: Mapping[str, Any]
) -> dict[str, Array]:
    """Return the variables of one data set that its coordinates supply."""
    if _is_data_array(given):
        names = _variables(model, params, keywords, given.coords)
        wanted = [name for name in names if name in given.coords and name not in keywords]
        return {name: _on_grid(given.coords[name], given.dims, given.sizes) for name in wanted}
    labels = data.labels  # of a data object, which has kept the indexes alone
    if not (labels and labels.names) or not (data.response is None or data.convolution):
        return {}
    grids = np.indices(data.counts.shape)
    pairs = zip(labels.names, labels.indexes, grids, strict=True)
    known = {name: np.asarray(index)[grid] for name, index, grid in pairs if index is not None}
    names = _variables(model, params, keywords, known)
    return {name: known[name] for name in names if name in known and name not in keywords}


def with_bins_last(
    model: Any, counts: Any, params: Any, keywords: Mapping[str, Any], edges: Any, like: Data | None
) -> tuple[Any, Mapping[str, Any], Frame | None]:
    """Move the dimensions of the model's variables to the end, and add those that are missing."""
    if not _is_data_array(counts):
        return counts, keywords, None
    names, supplied = _variables(model, params, keywords, {*counts.coords, *counts.dims}), {}
    if edges is None and (like is None or like.axes is None):
        supplied = {n: counts.coords[n] for n in names if n in counts.coords and n not in keywords}
        sources = [*supplied.values(), *(keywords[name] for name in names if name in keywords)]
        along = {name for source in sources for name in getattr(source, "dims", ())}
    else:  # the last axes are the bins if they can be, since an image may well have an x
        shape = like.counts.shape if like else tuple(np.size(a) - 1 for a in edge_arrays(edges))
        along = set() if counts.shape[-len(shape) :] == shape else set(names)
    bins = tuple(name for name in counts.dims if name in along)
    if supplied and len(bins) == counts.ndim > 1:
        raise InputError(
            f"counts: the model's {', '.join(supplied)} run along all of its dimensions, so there "
            "are no rows. For one data set, use pf.fit. For a coordinate that differs from row to "
            f"row, put the bins last and pass pf.per_row(counts[{next(iter(supplied))!r}])."
        )
    ordered = counts.transpose(..., *bins)
    frame = Frame(counts.dims, ordered.dims, {n: c.variable for n, c in counts.coords.items()})
    grids = {
        name: _on_grid(own, bins, counts.sizes) if own.dims else own.item()
        for name, own in supplied.items()
    }
    return ordered, {**keywords, **grids}, frame
