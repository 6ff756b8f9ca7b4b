"""Functions that are linear across the elements of an array, on tracers."""

from __future__ import annotations

import copy
import functools
from typing import Any

import numpy as np

from poissonfit.common import Array, some
from poissonfit.tracing.maps import Blur, Linear, Product
from poissonfit.tracing.tracer import (
    FUNCTIONS,
    Traced,
    Tracer,
    as_operand,
    position_in,
    tape_in,
    tape_of,
    traces,
    whole,
)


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
    tape = tape_in(sigma)
    if tape is None or args or options.keys() - {"mode", "truncate", "axis"}:
        return linear(function, value, sigma, *args, **options)
    operand, truncate = whole(as_operand(tape, value)), options.get("truncate", 4.0)
    axes = [options.get("axis", -1)] if function.__name__.endswith("1d") else range(operand.ndim)
    sigmas = list(sigma) if np.ndim(as_operand(tape, sigma)) else [sigma] * len(axes)
    modes = np.broadcast_to(options.get("mode", "reflect"), len(axes)).tolist()
    position = position_in(tape, operand, operand.shape)
    for axis, own, mode in zip(axes, sigmas, modes, strict=True):
        if isinstance(own, Traced) or own:
            blur = Blur(operand.shape, axis, mode, truncate)
            position = tape.steered(blur, position_in(tape, as_operand(tape, own), ()), position)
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


@traces("numpy", "diff")
def _differences(function: Any, value: Any, n: int = 1, axis: int = -1, **ends: Any) -> Any:
    if ends:
        return linear(function, value, n, axis, **ends)
    for _ in range(n):
        numbers = np.arange(np.shape(value)[axis])
        value = np.take(value, numbers[1:], axis) - np.take(value, numbers[:-1], axis)
    return value
