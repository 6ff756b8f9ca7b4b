"""Make a histogram's arguments: from events, or by selecting or merging another's bins."""

import itertools
import numbers
import operator
from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.sparse

from poissonfit.common import Array, InputError, real_array, warn
from poissonfit.data.attached import aligned, in_unit, labels_of, pure_number, unit_of, whole_array
from poissonfit.data.checks import holds_whole_numbers, shown_edges
from poissonfit.data.response import Convolution

# An OnOff adds the last two to the arguments of its on spectrum.
_PER_BIN = ("counts", "variances", "mask", "exposure", "off", "ratio")
_UNEVEN_RATIO = 1.5  # among merged bins, up to which their mean gives errors that are right to 2 %


def _edges_along(arguments: dict[str, Any], axis: Any) -> tuple[int, Array | None]:
    """Return the axis as a non-negative number, and the edges of the measured bins along it."""
    shape, axes, measured = (
        arguments["counts"].shape,
        arguments["edges"],
        arguments["measured_edges"],
    )
    axes = axes if measured is None else (measured,)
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
    response = arguments["response"]
    has_rows = arguments["measured_edges"] is not None and not isinstance(response, Convolution)
    if edges is None or arguments["systematics"] is not None or not (response is None or has_rows):
        # These tie the bins to each other or to x=, so all of them stay.
        mask = np.broadcast_to(inside.reshape(-1, *[1] * (len(shape) - axis - 1)), shape)
        return arguments | {"mask": mask if arguments["mask"] is None else mask & arguments["mask"]}
    kept = np.flatnonzero(inside)
    cut = {
        name: arguments[name].take(kept, axis)
        for name in _PER_BIN
        if arguments.get(name) is not None
    }
    edges = edges[kept[0] : kept[-1] + 2]
    if has_rows:
        return arguments | cut | {"response": response[kept], "measured_edges": edges}
    return arguments | cut | {"edges": _with_edges(arguments, axis, edges)}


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
            f"to {bins - 1}. To select by x or by energy, pass mask=, or measured_edges= with "
            "a response."
        )


def rebinned(arguments: dict[str, Any], bins: Any, axis: Any) -> dict[str, Any]:
    """Merge neighbouring bins, by a factor or to some of the old edges."""
    axis, edges = _edges_along(arguments, axis)
    return _merged(arguments, _cuts(bins, edges, arguments["counts"].shape[axis]), axis, "bins")


def grouped(arguments: dict[str, Any], least: Mapping[str, Any]) -> dict[str, Any]:
    """Merge neighbours until each bin holds the `least` of each argument."""
    least = {name: number for name, number in least.items() if number is not None}
    if not least:
        raise InputError("counts: pass the least number that each bin must hold.")
    name = next(iter(least))
    for own, number in least.items():
        if not (isinstance(number, numbers.Real) and 0 < float(number) < np.inf):
            raise InputError(f"{own}: got {number!r}. Pass a positive number.")
    if arguments["counts"].ndim != 1:
        raise InputError(f"{name}: only one row of bins can be grouped. Use rebin.")
    length, mask = len(arguments["counts"]), arguments["mask"]
    mask = np.ones(length, dtype=bool) if mask is None else mask
    rows, cuts = np.array([arguments[own] for own in least]).T.tolist(), [0]
    for first, end in itertools.pairwise([0, *np.flatnonzero(np.diff(mask)) + 1, length]):
        held = [0.0] * len(least)
        for number in range(first, end) if mask[first] else ():
            held = list(map(operator.add, held, rows[number]))
            if all(map(operator.ge, held, least.values())):
                cuts.append(number + 1)
                held = [0.0] * len(least)
        cuts[len(cuts) - (cuts[-1] > first) :] = [end]  # the rest joins the last group
    return _merged(arguments, np.array(cuts), 0, name)


def _merged(arguments: dict[str, Any], cuts: Array, axis: int, argument: str) -> dict[str, Any]:
    """Keep the edges with the numbers `cuts`. What cannot be added up goes into a response."""
    response, exposure = arguments["response"], arguments["exposure"]
    if isinstance(response, Convolution) or arguments["systematics"] is not None:
        raise InputError(
            f"{argument}: a convolution or systematics cannot be rebinned. Rebin first, and then "
            "add them."
        )

    def merged(ufunc: np.ufunc, array: Array) -> Array:
        return np.asarray(ufunc.reduceat(array.take(range(cuts[-1]), axis), cuts[:-1], axis))

    summed = [name for name in ("counts", "variances", "off") if arguments.get(name) is not None]
    new: dict[str, Any] = {name: merged(np.add, arguments[name]) for name in summed}
    if arguments["mask"] is not None:
        new["mask"] = merged(np.logical_and, arguments["mask"])
    used, is_even = new.get("mask", True), True
    if (ratio := arguments.get("ratio")) is not None:
        if (used & (merged(np.maximum, ratio) > _UNEVEN_RATIO * merged(np.minimum, ratio))).any():
            raise InputError(
                f"{argument}: the ratio differs over {_UNEVEN_RATIO}-fold among bins that would be "
                "merged. Merge fewer."
            )
        shares = arguments["off"] + 1e-9  # so that the net counts stay what they were
        new["ratio"] = merged(np.add, ratio * shares) / merged(np.add, shares)
    if exposure is not None:
        new["exposure"] = merged(np.maximum, exposure)
        is_even = not (used & (new["exposure"] != merged(np.minimum, exposure))).any()
    _, edges = _edges_along(arguments, axis)
    discrete = arguments["discrete"]
    adds_up = edges is not None and (not discrete or holds_whole_numbers(discrete, [edges]))
    if edges is not None and adds_up and is_even and response is None:
        return arguments | new | {"edges": _with_edges(arguments, axis, edges[cuts])}
    if (
        axis != arguments["counts"].ndim - 1
        or (axis and not is_even)
        or len(arguments["edges"] or ()) > 1
    ):
        raise InputError(
            f"{argument}: in several dimensions, only bins with edges and with one exposure can be "
            "merged. Keep the fine bins: the likelihood needs no least count in a bin."
        )
    old = np.arange(cuts[0], cuts[-1])
    factors = np.ones(len(old)) if is_even else np.nan_to_num(exposure[old]).clip(0)
    adder = scipy.sparse.csr_array(
        (factors, old, cuts - cuts[0]), shape=(len(cuts) - 1, arguments["counts"].shape[axis])
    )
    new["response"] = adder if response is None else adder @ response
    new["measured_edges"] = None if edges is None else edges[cuts]
    return arguments | new | ({} if is_even else {"exposure": None})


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
    shown, order = shown_edges(old), np.argsort(old)
    cuts = np.rint(np.interp(np.nan_to_num(new.ravel()), shown[order], order)).astype(int)
    if len(cuts) and cuts[0] > cuts[-1]:
        cuts, new = cuts[::-1], new[::-1]
    matches = np.isclose(old[cuts], new.ravel(), 0, 1e-6 * np.abs(np.diff(shown)).min())
    if new.ndim != 1 or len(cuts) < 2 or not (matches.all() and (np.diff(cuts) > 0).all()):
        raise InputError(
            "bins: counts cannot be split. Pass two or more of the old edges, in order."
        )
    return np.asarray(cuts)


def in_measured_unit(value: Any, units: Mapping[str, Any], argument: str) -> Any:
    """Return a quantity as numbers on the axis of the measured bins."""
    return in_unit(value, units.get("measured_edges") or units["edges"], argument)


def counted_events(
    values: Any, bins: Any, range: Any, weights: Any
) -> tuple[Array, Any, Array | None]:
    """Return the counts of events in bins, the edges, and any sums of squared weights."""
    if np.ndim(values) == 1 and np.ndim(bins) == 1 and len(bins) > 1 and bins[0] > bins[-1]:
        counts, (edges,), squares = counted_events(values, bins[::-1], range, weights)
        return counts[::-1], [edges[::-1]], None if squares is None else squares[::-1]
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
