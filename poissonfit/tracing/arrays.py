"""NumPy's and SciPy's functions of whole arrays, on tracers."""

from __future__ import annotations

import copy
import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from poissonfit.common import Array, some
from poissonfit.tracing.maps import Blur, Linear, Product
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
    position_in,
    rearranged,
    tape_in,
    traces,
    whole,
)

_SHORT = 4  # elements along an axis, or as many as there are parameters, which are written out
_REDUCTIONS: dict[str, Any] = {
    "add": np.sum,
    "multiply": np.prod,
    "maximum": np.max,
    "minimum": np.min,
}


def tape_of(*values: Any) -> Tape:
    tape = tape_in(*values)
    assert tape is not None
    return tape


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


@traces("numpy", "diff")
def _differences(function: Any, value: Any, n: int = 1, axis: int = -1, **ends: Any) -> Any:
    if ends:
        return linear(function, value, n, axis, **ends)
    for _ in range(n):
        numbers = np.arange(np.shape(value)[axis])
        value = np.take(value, numbers[1:], axis) - np.take(value, numbers[:-1], axis)
    return value


class _Call:
    """A function with its own copy of all arguments but those at `places`."""

    def __init__(self, function: Any, places: list[int], args: list[Any], options: Any) -> None:
        self._function, self._places = function, places
        self._options = copy.deepcopy(options) if options else {}
        self._args = [
            None if k in places else np.array(a) if isinstance(a, np.ndarray) else copy.copy(a)
            for k, a in enumerate(args)
        ]

    def __call__(self, *arrays: Array) -> Any:
        args = list(self._args)
        for place, array in zip(self._places, arrays, strict=True):
            args[place] = array
        return self._function(*args, **self._options)


def linear(function: Any, *args: Any, among: tuple[int, ...] = (0,), **options: Any) -> Any:
    """Apply a function that is linear in each of the arguments `among` which tracers may be."""
    tape, places = tape_of(args, options), [k for k, a in enumerate(args) if tape_in(a) is not None]
    name = getattr(function, "__name__", "a transform")
    refusal = f"gives {name} a parameter where it is not linear in it"
    if tape_in(options) is not None or not set(places) <= set(among):
        raise tape.refuse(refusal)
    operands = [whole(as_operand(tape, args[k])) for k in places]
    if any(operand.dtype.kind == "c" for operand in operands):
        return FUNCTIONS["complex map"](
            functools.partial(linear, among=among, **options),
            function,
            args,
            places[[o.dtype.kind for o in operands].index("c")],
        )
    call = function if type(function) is Product else _Call(function, places, list(args), options)
    mapping = Linear(call, [o.shape for o in operands])
    if mapping.of_zeros.dtype.kind == "c":
        real, imaginary = (
            linear(functools.partial(_part, call, part), *operands, among=among)
            for part in (np.real, np.imag)
        )
        return real + 1j * imaginary
    if some(mapping.of_zeros != 0):
        raise tape.refuse(refusal)
    positions = [position_in(tape, operand, operand.shape) for operand in operands]
    return Tracer(
        tape, tape.mapped(mapping, positions, mapping.of_zeros.size), mapping.of_zeros.shape
    )


def _part(function: Any, part: Any, *arrays: Array) -> Any:
    return part(function(*arrays))


traces("numpy", "cumsum gradient pad ediff1d fft ifft rfft irfft fft2 ifft2 rfft2 irfft2")(linear)
traces("scipy", "fft ifft rfft irfft fft2 ifft2 rfft2 irfft2 simpson cumulative_trapezoid")(linear)
traces("scipy", "uniform_filter uniform_filter1d savgol_filter")(linear)
traces("numpy", "convolve correlate")(functools.partial(linear, among=(0, 1)))
traces("scipy", "convolve correlate fftconvolve oaconvolve convolve1d correlate1d convolve2d")(
    functools.partial(linear, among=(0, 1))
)
traces("scipy", "lfilter")(functools.partial(linear, among=(0, 2)))


@traces("scipy", "gaussian_filter1d gaussian_filter")
def _blurred(function: Any, value: Any, sigma: Any, *args: Any, **options: Any) -> Any:
    if not isinstance(sigma, Traced) or args or options.keys() - {"mode", "truncate", "axis"}:
        return linear(function, value, sigma, *args, **options)
    tape, operand = sigma.tape, whole(as_operand(sigma.tape, value))
    if sigma.shape or not isinstance(mode := options.get("mode", "reflect"), str):
        raise tape.refuse("gives a filter a fitted sigma, and options for each axis")
    position, truncate = position_in(tape, operand, operand.shape), options.get("truncate", 4.0)
    is_1d = function.__name__.endswith("1d")
    for axis in [options.get("axis", -1)] if is_1d else range(operand.ndim):
        position = tape.steered(Blur(operand.shape, axis, mode, truncate), sigma.position, position)
    return Tracer(tape, position, operand.shape)


@traces("numpy", "bincount")
def _counted(function: Any, x: Any, weights: Any = None, minlength: int = 0) -> Any:
    return linear(function, x, weights, minlength, among=(1,))


@traces("numpy", "histogram")
def _histogram(function: Any, a: Any, bins: Any = 10, range: Any = None, **options: Any) -> Any:
    if tape_in(a, bins, range) is not None or options.keys() != {"weights"}:
        raise tape_of(a, bins, range, options).refuse("makes a histogram of more than weights")
    edges, a = np.histogram_bin_edges(a, bins, range), np.ravel(a)
    is_inside = (edges[0] <= a) & (a <= edges[-1])
    numbers = edges[1:-1].searchsorted(a, "right")
    return np.bincount(numbers, np.ravel(options["weights"]) * is_inside, len(edges) - 1), edges


def _slices(operand: Any, axis: Any) -> list[Any] | None:
    """Return the slices along a short axis, such as one that runs over the peaks."""
    if axis is None:
        operand, axis = operand.ravel(), 0
    if isinstance(axis, tuple) or operand.shape[axis] > max(_SHORT, len(operand.tape.point)):
        return None
    return [np.take(operand, k, axis) for k in range(operand.shape[axis])]


def _reduction(pairwise: Any) -> Callable[[Any], Callable[..., Any]]:
    """Write a reduction out along a short axis, and leave a long one to the decorated function."""

    def decorate(across: Any) -> Callable[..., Any]:
        def reduced(function: Any, value: Any, axis: Any = None, *, keepdims: bool = False) -> Any:
            operand = as_operand(tape_of(value), value)
            if type(operand.shape) is Selection and pairwise is operator.add:
                mask = Tracer(operand.tape, operand.shape.mask, tuple(operand.shape))
                operand = np.where(mask, Tracer(mask.tape, operand.position, mask.shape), 0.0)
            slices = _slices(whole(operand), axis)
            result = (
                across(function, operand, axis)
                if slices is None
                else functools.reduce(pairwise, slices)
            )
            return (
                result.reshape(np.zeros(operand.shape).sum(axis, keepdims=True).shape)
                if keepdims
                else result
            )

        return reduced

    return decorate


@traces("numpy", "sum")
def _sum(function: Any, value: Any, *args: Any, **options: Any) -> Any:
    """A list is added up as it is, since its items may be whole spectra."""
    if isinstance(value, list | tuple) and (args or options) in ((0,), {"axis": 0}):
        return functools.reduce(operator.add, value)
    operand = as_operand(tape_of(value), value)
    return _summed(function, operand * 1.0 if operand.is_boolean else operand, *args, **options)


@_reduction(operator.add)
def _summed(function: Any, operand: Traced, axis: Any) -> Any:
    return linear(np.add.reduce, operand, axis)


@traces("numpy", "nansum")
def _sum_of_numbers(function: Any, value: Any, *args: Any, **options: Any) -> Any:
    return np.sum(np.where(np.isnan(value), 0.0, value), *args, **options)


@traces("numpy", "prod")
@_reduction(operator.mul)
def _long_product(function: Any, operand: Traced, axis: Any) -> Any:
    raise operand.tape.refuse("multiplies the elements of a long array")


def _extreme(function: Any, operand: Traced, axis: Any) -> Any:
    """The extreme moves with the elements that hold it."""
    if axis is not None and operand.ndim > 1:
        raise operand.tape.refuse(f"calls {function.__name__} along a long axis")
    tape, sign = operand.tape, 1.0 if "max" in function.__name__ else -1.0
    signed = sign * operand
    holds = (signed == Tracer(tape, tape.record(("largest", signed.position), False))) * 1.0
    return np.sum(holds * operand) / np.sum(holds)


traces("numpy", "max amax")(_reduction(np.maximum)(_extreme))
traces("numpy", "min amin")(_reduction(np.minimum)(_extreme))


@traces("numpy", "any all")
def _any(function: Any, value: Any, *args: Any, **options: Any) -> Any:
    truths = as_operand(tape_of(value), value) != 0
    if function is np.any:
        return np.sum(truths, *args, **options) > 0
    return np.sum(~truths, *args, **options) == 0


@traces("numpy", "mean average")
def _mean(function: Any, value: Any, axis: Any = None, weights: Any = None, **options: Any) -> Any:
    value = as_operand(tape_of(value, weights), value)
    weights = np.ones(whole(value).shape) if weights is None else weights
    return np.sum(value * weights, axis, **options) / np.sum(weights, axis, **options)


@traces("numpy", "var std")
def _spread(function: Any, value: Any) -> Any:
    variance = np.mean((value - np.mean(value)) ** 2)
    return variance if function is np.var else np.sqrt(variance)


@traces("numpy", "trapezoid trapz")
@traces("scipy", "trapezoid")
def _trapezoid(function: Any, y: Any, x: Any = None, dx: Any = 1.0, axis: int = -1) -> Any:
    if tape_in(x) is None:
        return linear(function, y, x, 1.0, axis) * (dx if x is None else 1.0)
    y, x = (np.moveaxis(a, axis, -1) if np.ndim(a) > 1 else a for a in (y, x))
    return np.sum((y[..., 1:] + y[..., :-1]) * np.diff(x), -1) / 2


@traces("numpy", "dot inner")
@traces("ufunc", "matmul")
def _product(function: Any, left: Any, right: Any) -> Any:
    tape = tape_of(left, right)
    left, right = as_operand(tape, left), as_operand(tape, right)
    if not (left.ndim and right.ndim):
        return left * right
    is_plain = right.ndim == 1 or (left.ndim == 1 and right.ndim == 2 and function is not np.inner)
    if is_plain and left.shape[-1] == len(right) <= max(_SHORT, len(tape.point)):
        return functools.reduce(operator.add, (left[..., k] * right[k] for k in range(len(right))))
    if is_plain and left.ndim + right.ndim == 3:
        matrix, vector = (left, right) if right.ndim == 1 else (right.T, left)
        if not isinstance(matrix, Traced):
            return linear(Product(matrix), vector)
    return linear(function, left, right, among=(0, 1))


traces("numpy", "tensordot")(functools.partial(linear, among=(0, 1)))
traces("numpy", "einsum")(functools.partial(linear, among=(1, 2, 3)))


@traces("numpy", "outer")
def _outer(function: Any, left: Any, right: Any) -> Any:
    tape = tape_of(left, right)
    return as_operand(tape, left).reshape(-1, 1) * as_operand(tape, right).reshape(-1)


@traces("numpy", "norm")
def _length(function: Any, value: Any, *, axis: Any = None) -> Any:
    return np.sqrt(np.sum(as_operand(tape_of(value), value) ** 2, axis))
