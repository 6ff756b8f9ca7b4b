"""NumPy's ways to call a ufunc, and to make, convert and rearrange arrays, on tracers."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from poissonfit.tracing.linear import linear
from poissonfit.tracing.tape import Tape
from poissonfit.tracing.tracer import (
    FUNCTIONS,
    Known,
    Selection,
    Traced,
    Tracer,
    apply,
    as_operand,
    joined,
    overwrite,
    rearranged,
    tape_in,
    tape_of,
    traces,
    whole,
)

_REDUCTIONS: dict[str, Any] = {
    "add": np.sum,
    "multiply": np.prod,
    "maximum": np.max,
    "minimum": np.min,
}


def _ufunc(tape: Tape, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
    """Apply a ufunc in any but the plainest way."""
    name, (out,), mask = ufunc.__name__, options.pop("out", (None,)), options.pop("where", True)
    if not isinstance(ufunc, np.ufunc):
        raise tape.refuse(f"calls {name}", may_broadcast=True)
    if method == "reduce" and name in _REDUCTIONS:
        return _REDUCTIONS[name](*inputs, **{"axis": 0} | options)
    if name == "add" and method in ("accumulate", "reduceat"):
        return linear(getattr(ufunc, method), *inputs, **options)
    if method == "outer":
        first, second = (as_operand(tape, value) for value in inputs)
        return ufunc(first.reshape(first.shape + (1,) * second.ndim), second)
    if method != "__call__" or np.dtype(options.pop("dtype", None)).char != "d" or options:
        raise tape.refuse(f"calls {name} in a way that is not traced")
    version = FUNCTIONS.get(f"ufunc.{name}")
    result = apply(tape, name, *inputs) if version is None else version(ufunc, *inputs)
    if out is None:
        return result
    if not (isinstance(out, Traced | Known) or out is inputs[0]):
        raise tape.refuse(f"writes the result of {name} to an array from outside it")
    return overwrite(out, result if mask is True else apply(tape, "where", mask, result, out))


FUNCTIONS["ufunc"] = _ufunc


@traces("numpy", "array asarray asanyarray ascontiguousarray asfarray copy")
def _converted(function: Any, value: Any, dtype: Any = None, **options: Any) -> Any:
    operand = as_operand(tape := tape_of(value), value)
    kind = operand.dtype if dtype is None or function is np.copy else np.dtype(dtype)
    if operand.is_boolean and kind.kind in "iuf":
        return operand * 1.0
    if kind.kind == "c":
        return operand + 0j
    if kind != operand.dtype and not (kind.kind == "b" and operand.is_boolean):
        raise tape.refuse(f"converts to {kind}", may_broadcast=True)
    if operand.ndim < options.get("ndmin", 0):
        return operand.reshape((1,) * (options["ndmin"] - operand.ndim) + operand.shape)
    return operand.copy() if function in (np.array, np.copy) else operand


@traces("numpy", "shape ndim size zeros_like ones_like empty_like isrealobj iscomplexobj")
@traces("numpy", "result_type isscalar")
def _about(function: Any, value: Any, *args: Any, **options: Any) -> Any:
    operand = as_operand(tape_of(value), value)
    if type(operand.shape) is Selection and function.__name__.endswith("_like"):
        return function(np.zeros(())) + 0 * operand
    like = np.zeros(whole(operand).shape, operand.dtype)
    return function(like.view(Known) if like.ndim else like[()], *args, **options)


@traces("numpy", "full full_like")
def _full(function: Any, like: Any, fill_value: Any, *args: Any, **options: Any) -> Any:
    shape = like if function is np.full else np.shape(like)
    if tape_in(fill_value) is None:
        return np.full(shape, fill_value, dtype=float).view(Known)
    if np.zeros(0, options.get("dtype", getattr(like, "dtype", float))).dtype.kind != "f":
        raise tape_of(fill_value).refuse("fills an array of whole numbers with a parameter")
    return np.broadcast_to(fill_value, shape)


@traces("numpy", "reshape ravel transpose squeeze expand_dims broadcast_to swapaxes moveaxis")
@traces("numpy", "atleast_1d atleast_2d flip fliplr flipud rot90 roll tile repeat take delete")
@traces("numpy", "split array_split diagonal fftshift ifftshift")
def _moved(function: Any, value: Any, *args: Any, **options: Any) -> Any:
    tape = tape_of(value, args, options)
    if tape_in(args, options) is not None:
        raise tape.refuse(f"gives {function.__name__} a parameter as a position")
    return rearranged(as_operand(tape, value), lambda numbers: function(numbers, *args, **options))


@traces("numpy", "concatenate stack hstack vstack column_stack")
def _joined(function: Any, pieces: Any, *args: Any, **options: Any) -> Any:
    if not (args or options) and all(
        type(getattr(piece, "shape", None)) is Selection for piece in pieces
    ):
        return _side_by_side(pieces)
    return joined(tape_of(pieces), lambda arrays: function(arrays, *args, **options), list(pieces))


def _side_by_side(pieces: Sequence[Any]) -> Any:
    """Join what masks have selected. That holds while they cut the array into runs, in order."""
    tape, shape = tape_of(pieces), tuple(pieces[0].shape)
    masks = [Tracer(tape, piece.shape.mask, tuple(piece.shape)) for piece in pieces]
    owners = sum(k * mask for k, mask in enumerate(masks))
    overlaps = np.sum(abs(sum(1.0 * mask for mask in masks) - 1))
    if len(shape) > 1 or overlaps + np.sum(np.diff(owners) < 0) > 0:
        raise tape.refuse("joins the elements that masks of its parameters select")
    *others, last = (Tracer(tape, piece.position, shape) for piece in pieces)
    return np.select(masks[:-1], others, last)


@traces("numpy", "append")
def _appended(function: Any, first: Any, second: Any, **options: Any) -> Any:
    if type(getattr(first, "shape", None)) is Selection and not options:
        return np.concatenate([first, second])
    return joined(tape_of(first, second), lambda pair: function(*pair, **options), [first, second])


@traces("numpy", "broadcast_arrays")
def _broadcast(function: Any, *values: Any) -> Any:
    shape = np.broadcast_shapes(*map(np.shape, values))
    return tuple(np.broadcast_to(value, shape) for value in values)
