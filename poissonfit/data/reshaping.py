"""Make a histogram's arguments: from events, or by selecting or merging another's bins."""

import numbers
from typing import Any

import numpy as np
import scipy.sparse

from poissonfit.common import Array, InputError, real_array, warn
from poissonfit.data.attached import aligned, in_unit, labels_of, pure_number, unit_of, whole_array
from poissonfit.data.checks import holds_whole_numbers
from poissonfit.data.response import Convolution

_PER_BIN = ("counts", "variances", "mask", "exposure")


def _edges_along(arguments: dict[str, Any], axis: Any) -> tuple[int, Array | None]:
    """Return the axis as a non-negative number, and the edges of the measured bins along it."""
    shape, axes = arguments["counts"].shape, arguments["edges"]
    if axis is None:
        axis = -len(axes) if axes else -1
    if not (isinstance(axis, numbers.Integral) and -len(shape) <= int(axis) < len(shape)):
        raise InputError(f"axis: got {axis!r}. Pass a number from 0 to {len(shape) - 1}.")
    from_end = int(axis) % len(shape) - len(shape)
    has_edges = (
        axes is not None and -from_end <= len(axes) and len(axes[from_end]) == shape[from_end] + 1
    )
    return from_end + len(shape), axes[from_end] if has_edges else None


def _with_edges(arguments: dict[str, Any], axis: int, edges: Array) -> tuple[Array, ...]:
    axes = list(arguments["edges"])
    axes[axis - arguments["counts"].ndim] = edges
    return tuple(axes)


def selected(arguments: dict[str, Any], low: Any, high: Any, axis: Any) -> dict[str, Any]:
    """Keep the bins whose centres are in the range."""
    shape = arguments["counts"].shape
    axis, edges = _edges_along(arguments, axis)
    centres = np.arange(shape[axis]) if edges is None else (edges[:-1] + edges[1:]) / 2
    low, high = real_array(
        [-np.inf if low is None else low, np.inf if high is None else high], "low, high"
    )
    inside = (centres >= low) & (centres <= high)
    if edges is None and inside.any():
        _warn_unless_bin_numbers(arguments, np.array([low, high]), shape[axis])
    if not inside.any():
        raise InputError(
            f"low, high: no bin has its centre there. Choose within {centres[0]:g} to "
            f"{centres[-1]:g}."
        )
    if edges is None or arguments["response"] is not None or arguments["systematics"] is not None:
        # These tie the bins to each other or to x=, so all of them stay.
        mask = np.broadcast_to(inside.reshape(-1, *[1] * (len(shape) - axis - 1)), shape)
        return arguments | {"mask": mask if arguments["mask"] is None else mask & arguments["mask"]}
    kept = np.flatnonzero(inside)
    cut = {
        name: arguments[name].take(kept, axis) for name in _PER_BIN if arguments[name] is not None
    }
    return arguments | cut | {"edges": _with_edges(arguments, axis, edges[kept[0] : kept[-1] + 2])}


def _warn_unless_bin_numbers(arguments: dict[str, Any], limits: Array, bins: int) -> None:
    limits, step = limits[np.isfinite(limits)], 0.5 if arguments["response"] is None else 1
    # Through a response, limits that suit the model's edges were likely meant for those.
    model = arguments["edges"] and arguments["edges"][-1]
    suits_model = (
        model is not None
        and model[-1] < bins / 2
        and (limits <= model[-1]).all()
        and (limits >= model[0]).all()
    )
    if len(limits) and (suits_model or (limits % step).any()):
        warn(
            "low, high: the measured bins have no edges, so these are taken as bin numbers, from 0 "
            f"to {bins - 1}. To select by x or by energy, pass mask= instead."
        )


def rebinned(arguments: dict[str, Any], bins: Any, axis: Any) -> dict[str, Any]:
    """Merge neighbouring bins, by a factor or to some of the old edges."""
    axis, edges = _edges_along(arguments, axis)
    response, length = arguments["response"], arguments["counts"].shape[axis]
    if isinstance(response, Convolution) or arguments["systematics"] is not None:
        raise InputError(
            "bins: a convolution or systematics cannot be rebinned. Rebin first, and then add them."
        )
    at_points = edges is None or (
        arguments["discrete"] and not holds_whole_numbers(arguments["discrete"], [edges])
    )
    if at_points and response is None:
        raise InputError(
            "bins: without edges, or read at their centres, a model gives counts at points, which "
            "cannot be merged. Give the edges."
        )
    cuts = _cuts(bins, edges, length)

    def merged(ufunc: np.ufunc, array: Array) -> Array:
        return np.asarray(ufunc.reduceat(array.take(range(cuts[-1]), axis), cuts[:-1], axis))

    new = {
        n: merged(np.add, arguments[n]) for n in ("counts", "variances") if arguments[n] is not None
    }
    if arguments["mask"] is not None:
        new["mask"] = merged(np.logical_and, arguments["mask"])
    if arguments["exposure"] is not None:
        new["exposure"] = merged(np.maximum, arguments["exposure"])
        if (
            new.get("mask", True) & (new["exposure"] != merged(np.minimum, arguments["exposure"]))
        ).any():
            raise InputError(
                "bins: the exposure differs among bins that would be merged. Choose other edges, "
                "or keep the fine bins: the likelihood needs no least count in a bin."
            )
    if response is None:
        assert edges is not None
        return arguments | new | {"edges": _with_edges(arguments, axis, edges[cuts])}
    old = np.arange(cuts[0], cuts[-1])
    adder = scipy.sparse.csr_array(
        (np.ones(len(old)), old, cuts - cuts[0]), shape=(len(cuts) - 1, length)
    )
    return arguments | new | {"response": adder @ response}


def _cuts(bins: Any, edges: Array | None, length: int) -> Array:
    """Return the numbers of the old edges that remain."""
    if np.ndim(bins) == 0:
        if not (isinstance(bins, numbers.Integral) and int(bins) >= 1 and length % int(bins) == 0):
            raise InputError(
                f"bins: {bins!r} does not divide the {length} bins. Select a range first, or "
                "pass edges."
            )
        return np.arange(0, length + 1, int(bins))
    old, new = np.arange(length + 1.0) if edges is None else edges, real_array(bins, "bins")
    cuts = np.rint(np.interp(np.nan_to_num(new.ravel()), old, np.arange(length + 1))).astype(int)
    matches = np.abs(old[cuts] - new.ravel()) <= 1e-6 * np.diff(old).min()
    if new.ndim != 1 or len(cuts) < 2 or not (matches.all() and (np.diff(cuts) > 0).all()):
        raise InputError(
            "bins: counts cannot be split. Pass two or more of the old edges, in order."
        )
    return np.asarray(cuts)


def counted_events(
    values: Any, bins: Any, range: Any, weights: Any
) -> tuple[Array, Any, Array | None]:
    """Return the counts of events in bins, the edges, and any sums of squared weights."""
    unit = unit_of(values)
    points = whole_array(in_unit(values, unit, "values"), "values")
    if unit is not None:
        bins, range = in_unit(bins, unit, "bins"), in_unit(range, unit, "range")
    weights = aligned(pure_number(weights, "weights"), labels_of(values), "weights")
    each = None if weights is None else whole_array(weights, "weights")
    if not (np.isfinite(points).all() and (each is None or np.isfinite(each).all())):
        raise InputError("values: some values or weights are not finite. Remove those events.")
    try:
        if points.ndim == 1:
            bins, range = [np.histogram_bin_edges(points, bins, range)], None
        sample = tuple(np.atleast_2d(points))
        counts, edges = np.histogramdd(sample, bins, range, weights=each)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"bins: {error}. Pass a row of values for each axis, and bins as NumPy takes them."
        ) from error
    return (
        counts,
        edges,
        None if each is None else np.histogramdd(sample, edges, weights=each**2)[0],
    )
