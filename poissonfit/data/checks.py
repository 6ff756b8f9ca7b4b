"""Validation of the arrays that make up a measurement."""

import contextlib
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from poissonfit.common import Array, InputError, MisfitWarning, every, real_array, some, warn
from poissonfit.data.attached import Labels, aligned, gaps, pure_number, whole_array, without_unit
from poissonfit.data.per_row import PerRow, unmarked

_FIRST_LOOK = 64  # bins, which nearly always show that there is no common factor
_NO_CHANCE = 1e-8


def frozen(array: Array) -> Array:
    """Make one of our own copies read-only, so that it stays as it was validated."""
    array.flags.writeable = False
    return array


def bin_label(flat_index: int, shape: tuple[int, ...]) -> str:
    """Name a bin as the user would index it: 'bin 3' or 'bin (1, 2)'."""
    index = tuple(int(i) for i in np.unravel_index(flat_index, shape))
    return f"bin {index[0] if len(index) == 1 else index}"


def refuse_bins(bad: Array, values: Array, argument: str, fault: str, remedy: str) -> None:
    """Raise an InputError that names the first bad bin, if there is one."""
    if bad.any():
        first = int(np.argmax(bad))
        label = bin_label(first, bad.shape)
        raise InputError(f"{argument}: {label} is {fault} ({values.flat[first]:g}). {remedy}")


def check_counts(counts: Array, mask: Array | None, argument: str = "counts") -> None:
    """Refuse counts that are not finite and non-negative in the bins in use."""
    in_use = counts if mask is None else np.where(mask, counts, 0.0)
    if in_use.item(in_use.argmin()) >= 0 and in_use.item(in_use.argmax()) < math.inf:
        return
    refuse_bins(
        ~np.isfinite(in_use),
        counts,
        argument,
        "not finite",
        "Leave it out with pf.Histogram(counts, mask=np.isfinite(counts))."
        if argument == "counts"
        else f"Leave it out by passing np.ma.masked_invalid({argument}).",
    )
    refuse_bins(
        in_use < 0,
        counts,
        argument,
        "negative",
        "If a background was subtracted, fit the raw counts instead: add the background to the "
        "model, or give a measured one with pf.OnOff. For sums of weights, pass variances= too.",
    )


def warn_if_fractional(counts: Array, argument: str = "counts") -> None:
    """Warn about scaled counts, whose Poisson errors would be wrong."""
    if some(counts != (whole := np.rint(counts))) and some(
        fractional := abs(counts - whole) > 1e-6
    ):
        first = int(np.argmax(fractional))
        warn(
            f"{argument}: {bin_label(first, counts.shape)} is non-integer "
            f"({counts.flat[first]:g}). Errors are right only for raw counts. For rates, pass the "
            "counts with exposure=; for weighted or scaled counts, pass variances=."
        )


def per_bin(value: Any, shape: tuple[int, ...], argument: str, labels: Labels | None) -> Array:
    """Return one number for each bin, from a scalar or an array of the counts' shape."""
    array = real_array(aligned(unmarked(value), labels, argument), argument)
    if is_per_row := isinstance(value, PerRow):
        array = array.reshape(array.shape + (1,) * (len(shape) - array.ndim))
    if is_per_row or (labels is not None and labels.names and array.ndim == len(shape)):
        with contextlib.suppress(ValueError):
            array = np.broadcast_to(array, shape)
    if not _fills(array, shape):
        raise InputError(
            f"{argument}: its shape is {array.shape}, but the counts have shape {shape}. "
            "Pass one number, or one for each bin."
        )
    return np.broadcast_to(array, shape)  # which is read-only


def _fills(array: Array, shape: tuple[int, ...]) -> bool:
    """Return whether an array has the last dimensions of `shape`, so that rows can share it."""
    return array.ndim <= len(shape) and array.shape == shape[len(shape) - array.ndim :]


def checked_mask(mask: Any, shape: tuple[int, ...]) -> Array:
    """Return a copy of a boolean mask of the counts' shape."""
    mask = unmarked(mask)
    array = np.array(np.ma.filled(mask, False) if np.ma.isMA(mask) else mask)
    if array.dtype != bool or not (array.ndim and _fills(array, shape)):
        raise InputError(
            f"mask: pass booleans of the counts' shape {shape}, True for each bin to use; "
            f"got {array.dtype} of shape {array.shape}."
        )
    return np.broadcast_to(array, shape)


def edge_arrays(edges: Any) -> list[Any]:
    """Return the edges of one axis, or of several, as a list with an item for each axis."""
    nested = isinstance(edges, list | tuple) and len(edges) > 0 and np.ndim(edges[0]) > 0
    return list(edges) if nested or np.ndim(edges) == 2 else [edges]


def checked_axes(edges: Any, shape: tuple[int, ...], name: str = "edges") -> tuple[Array, ...]:
    """Return one array of edges for each axis. It may descend, and its ends may be infinite."""
    given = edge_arrays(edges)
    if len(given) > len(shape):
        raise InputError(
            f"{name}: the counts have {len(shape)} dimension(s), but {len(given)} array(s) of "
            "edges were given. Pass one array for each axis."
        )
    axes, shape = [], shape[len(shape) - len(given) :]
    for number, (item, bins) in enumerate(zip(given, shape, strict=True)):
        argument = name if len(shape) == 1 else f"{name}[{number}]"
        axis = whole_array(without_unit(item, argument), argument)
        if axis.shape != (bins + 1,):
            raise InputError(
                f"{argument}: {bins} bins need {bins + 1} edges, got shape {axis.shape}. "
                "If these are bin centres, pass them as x= instead."
            )
        if not (math.isfinite(axis[0]) and math.isfinite(axis[-1])):
            _check_infinite(axis, argument)
        widths = (axis[1:] - axis[:-1]) * (-1 if axis[0] > axis[-1] else 1)
        refuse_bins(
            ~(widths > 0),
            widths,
            argument,
            "not positive in width",
            "Edges must all increase, or all decrease; sort them, and the counts with them.",
        )
        axes.append(frozen(axis))
    return tuple(axes)


def _check_infinite(axis: Array, argument: str) -> None:
    if len(axis) < 3 or not np.isfinite(axis[1:-1]).all():
        raise InputError(
            f"{argument}: only the first and the last of three or more edges may be infinite. "
            "Give the others finite values."
        )


def shown_edges(axis: Array) -> Array:
    """Return edges in which an infinite bin is as wide as its neighbour."""
    inner = axis[1:-1]
    steps = np.diff(inner)[[0, -1]] if len(inner) > 1 else np.sign(axis[-1] - axis[0]) * np.ones(2)
    ends = axis[[0, -1]]
    if np.isfinite(ends).all():
        return axis
    first, last = np.where(np.isinf(ends), inner[[0, -1]] + steps * [-1, 1], ends)
    return np.concatenate([[first], inner, [last]])


def count_array(counts: Any, argument: str) -> Array:
    """Return a read-only float64 copy with at least one bin."""
    array = real_array(pure_number(counts, argument), argument)
    array = array if array.ndim else array[None].copy()
    if array.size == 0:
        raise InputError(f"{argument}: there are no bins. Pass at least one.")
    return frozen(array)


def masked_arguments(shape: tuple[int, ...], **arrays: Any) -> dict[str, Array]:
    """Return True for each masked bin, for those of `arrays` that have any."""
    return {
        name: np.broadcast_to(own, shape)
        for name, array in arrays.items()
        if array is not None and (own := gaps(array)) is not None
    }


def same_axes(first: tuple[Array, ...], second: tuple[Array, ...]) -> bool:
    return [len(axis) for axis in first] == [len(axis) for axis in second] and all(
        np.allclose(a, b, rtol=0, atol=1e-9 * np.abs(np.diff(shown_edges(a))).min())
        for a, b in zip(first, second, strict=True)
    )


def holds_whole_numbers(discrete: object, axes: Sequence[Array]) -> bool:
    """Return whether discrete bins are sums over whole numbers, as opposed to values at centres."""
    return discrete is True and all(
        every(np.abs(axis - offset - np.rint(axis - offset)) < 1e-9)
        for axis in (own[np.abs(own) < 2**53] for own in axes)
        for offset in [0.5 * (abs(axis[0] - round(axis[0])) > 0.25)]
    )


def warn_if_multiples(raw: Mapping[str, Array]) -> None:
    """Warn about counts with a common factor that chance does not explain."""
    for argument, counts in raw.items():
        if len(counts) < 2 or some(counts[:_FIRST_LOOK] == 1) or not counts.max() < 2**53:
            continue
        whole = (filled := counts[counts > 0]).astype(np.int64)
        factor = int(np.gcd.reduce(whole[:_FIRST_LOOK]))
        if factor < 2 or (factor := int(np.gcd.reduce(whole))) < 2 or some(whole != filled):
            continue
        # A count is a multiple this often, or as often as it takes its likeliest value.
        chance = np.log(np.maximum(1 / factor, 0.4 / np.sqrt(filled))).sum()
        if chance < math.log(_NO_CHANCE) and counts.min() < counts.max():
            warn(
                f"{argument}: they are all multiples of {factor}, so they are likely not raw "
                f"counts, and the errors are {math.sqrt(factor):.2g} times too small. Divide by "
                f"{factor}, or pass variances={factor} * counts.",
                MisfitWarning,
            )
