"""A DataArray's coordinates as the model's variables of the same names."""

import contextlib
import inspect
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from lmfit import Model

from poissonfit.adapters.model_facts import required_variables
from poissonfit.common import Array, InputError, warn
from poissonfit.data.attached import is_data_array
from poissonfit.data.base import Data
from poissonfit.data.checks import edge_arrays
from poissonfit.data.per_row import PerRow, unmarked


class Frame(NamedTuple):
    """A DataArray's dimensions, as given and with the bins last, and its coordinates."""

    given: tuple[Any, ...]
    dimensions: tuple[Any, ...]
    coordinates: dict[Any, Any]
    bins: int  # the dimensions that are known by name to be those of bins


def _variables(model: Any, params: Any, keywords: Mapping[str, Any], known: Any) -> list[str]:
    """Return the model's variables. A function's first argument is one, and others in `known`."""
    if isinstance(model, Model):
        return required_variables(model)
    names: list[str] = []
    with contextlib.suppress(TypeError, ValueError):
        arguments = inspect.signature(model).parameters.values()
        names = [a.name for k, a in enumerate(arguments) if not k or a.default is a.empty]
    if names and names[0] in keywords:  # then the others are as the user passes them
        return [
            name
            for name in names
            if name == names[0]
            or (name in known and name in keywords and np.ndim(unmarked(keywords[name])) > 1)
        ]
    valued = params if isinstance(params, Mapping) else ()
    return [name for name in names if name in known and name not in valued]


def _on_grid(coordinate: Any, dimensions: tuple[Any, ...], sizes: Mapping[Any, int]) -> Array:
    return np.asarray(coordinate.variable.set_dims({name: sizes[name] for name in dimensions}))


def from_coordinates(
    model: Any, given: Any, data: Data, params: Any, keywords: Mapping[str, Any]
) -> dict[str, Array]:
    """Return the variables of one data set that its coordinates supply."""
    if is_data_array(given):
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


def _runs_along(counts: Any, name: str, points: Any) -> bool:
    """Return whether unlabelled points are those of the dimension `name`, and not of the last one.

    An image may well have an x that is not the model's.
    """
    last, length = counts.dims[-1], np.shape(points)[-1]
    if counts.sizes.get(name) != length or name == last:
        return False
    if counts.sizes[last] != length:
        return True
    own = np.asarray(points[(0,) * (np.ndim(points) - 1)] if np.ndim(points) > 1 else points)

    def is_of(dimension: Any) -> bool:
        known = counts.coords[dimension].values if dimension in counts.coords else np.array(None)
        are_numbers = known.dtype.kind in "iuf" and own.dtype.kind in "iuf"
        return are_numbers and bool(
            np.abs(known - own).max() <= 0.51 * np.ptp(own) / max(length - 1, 1)
        )

    if is_of(last) or is_of(name):
        return not is_of(last)
    warn_of_row_axis(name, last)
    return False


def warn_of_row_axis(name: str, last: Any) -> None:
    warn(
        f"counts: the bins are taken to run along {last!r}, though the model's variable has the "
        f"name of the dimension {name!r}. If that is meant, give {last!r} a coordinate with the "
        f"variable's values. If not, put {name!r} last."
    )


def with_bins_last(
    model: Any, counts: Any, params: Any, keywords: Mapping[str, Any], edges: Any, like: Data | None
) -> tuple[Any, Mapping[str, Any], Frame | None]:
    """Move the dimensions of the model's variables to the end, and add those that are missing."""
    if not is_data_array(counts):
        return counts, keywords, None
    names, supplied = _variables(model, params, keywords, {*counts.coords, *counts.dims}), {}
    if edges is None and (like is None or like.axes is None):
        supplied = {n: counts.coords[n] for n in names if n in counts.coords and n not in keywords}
        sources = [*supplied.values(), *(keywords[name] for name in names if name in keywords)]
        along = {name for source in sources for name in getattr(source, "dims", ())}
        is_one = len(set(names).intersection(counts.dims)) == 1  # plain grids go by position
        for name in (name for name in names if name in keywords):
            given = unmarked(keywords[name])
            if isinstance(keywords[name], PerRow) and is_data_array(given):
                along |= {name}.intersection(given.dims)
            elif (
                is_one
                and np.ndim(given)
                and not is_data_array(given)
                and _runs_along(counts, name, given)
            ):
                along.add(name)
    else:
        axes = like.axes if like and like.axes else edge_arrays(edges)
        if len(axes) == 1 and (like is None or like.response is None or like.convolution):
            middles = np.convolve(np.asarray(axes[0]), [0.5, 0.5], "valid")
            along = {name for name in names[:1] if _runs_along(counts, name, middles)}
        else:
            along = set(names) if set(names) <= set(counts.dims) and len(names) > 1 else set()
    bins = tuple(name for name in counts.dims if name in along)
    if supplied and len(bins) == counts.ndim > 1:
        raise InputError(
            f"counts: the model's {', '.join(supplied)} run along all of its dimensions, so there "
            "are no rows. For one data set, use pf.fit. For a coordinate that differs from row to "
            f"row, put the bins last and pass pf.per_row(counts[{next(iter(supplied))!r}])."
        )
    ordered = counts.transpose(..., *bins)
    frame = Frame(
        counts.dims, ordered.dims, {n: c.variable for n, c in counts.coords.items()}, len(bins)
    )
    grids = {
        name: _on_grid(own, bins, counts.sizes) if own.dims else own.item()
        for name, own in supplied.items()
    }
    return ordered, {**keywords, **grids}, frame
