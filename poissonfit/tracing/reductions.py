"""Sums, extremes and products over an axis, on tracers."""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from poissonfit.tracing.linear import linear
from poissonfit.tracing.maps import Product
from poissonfit.tracing.tracer import (
    Selection,
    Traced,
    Tracer,
    as_operand,
    tape_in,
    tape_of,
    traces,
    whole,
)

_SHORT = 4  # elements along an axis, or as many as there are parameters, which are written out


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


@traces("numpy", "norm")
def _length(function: Any, value: Any, *, axis: Any = None) -> Any:
    return np.sqrt(np.sum(as_operand(tape_of(value), value) ** 2, axis))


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
