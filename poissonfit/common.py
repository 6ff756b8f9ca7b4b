"""Errors, warnings and type names that every layer uses."""

import contextlib
import contextvars
import difflib
import functools
import importlib
import inspect
import os
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator
from typing import Any, ParamSpec, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Floats: TypeAlias = NDArray[np.float64]
Number: TypeAlias = float | Floats  # one for one fit, or an array for many

_P = ParamSpec("_P")
_R = TypeVar("_R")

PACKAGE = os.path.dirname(__file__) + os.sep
_is_silent = contextvars.ContextVar("is_silent", default=False)


def some(flags: Array) -> bool:
    """Return ``flags.any()``, several times faster on the small arrays of a single fit."""
    return b"\x01" in flags.tobytes()


def every(flags: Array) -> bool:
    """Return ``flags.all()``, likewise."""
    return b"\x00" not in flags.tobytes()


class InputError(ValueError):
    """An argument cannot be used. The message gives the cause and the remedy.

    Examples
    --------
    >>> try:
    ...     pf.Histogram([3, -1, 2])
    ... except pf.InputError as error:
    ...     print(str(error)[:25])
    counts: bin 1 is negative
    """


class FitWarning(UserWarning):
    """A result was returned, but should not be quoted without a closer look.

    Examples
    --------
    To make every such warning an exception:

    >>> import warnings
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", pf.FitWarning)
    """


class MisfitWarning(UserWarning):
    """The fit is sound, but the model cannot describe the data, or these are no raw counts.

    It is no `FitWarning`, so a script that stops on those goes on.

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings(record=True) as said:
    ...     warnings.simplefilter("always")
    ...     result = pf.fit(lambda x, c: c, [3, 90, 2, 1], x=range(4), c=1)
    >>> said[0].category.__name__, result.success
    ('MisfitWarning', True)
    """


def warn(message: str, category: type[Warning] = FitWarning) -> None:
    """Issue a warning that points at the user's line, however deep we are."""
    if _is_silent.get():
        return
    level, frame = 2, sys._getframe(1)
    while frame.f_back is not None and frame.f_code.co_filename.startswith(PACKAGE):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, category, stacklevel=level)


def unknown_name(argument: str, name: object, known: Iterable[str]) -> InputError:
    """Return the error for a name that is not one of `known`."""
    choices = list(known)
    close = difflib.get_close_matches(str(name), choices, n=1)
    hint = f" Did you mean {close[0]!r}?" if close else ""
    return InputError(f"{argument}: {name!r} is unknown.{hint} Use one of: {', '.join(choices)}.")


def import_extra(module: str, extra: str) -> Any:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This feature needs {module.partition('.')[0]}. In your clone of poissonfit, run: "
            f'pip install ".[{extra}]"'
        ) from error


def times_refused(argument: str) -> InputError:
    return InputError(
        f"{argument}: it holds dates or durations, whose unit is not ours to guess. Pass numbers, "
        f"such as (t - t[0]) / np.timedelta64(1, 's')."
    )


def real_array(value: Any, argument: str) -> Array:
    """Return a float64 copy of `value`, or say why it is not an array of real numbers."""
    try:
        array = np.asarray(value)
        if array.dtype.kind in "biufO":
            return np.array(array, dtype=np.float64, order="C")
        if array.dtype.kind in "mM":
            raise times_refused(argument)
        cause = f"its type is {array.dtype}"
    except InputError:
        raise
    except (TypeError, ValueError) as error:
        cause = str(error)
    raise InputError(f"{argument}: pass a rectangular array of real numbers ({cause}).")


def checks_keywords(function: Callable[_P, _R]) -> Callable[_P, _R]:
    """Answer a misspelt keyword with an InputError that suggests the right one."""
    known = [name for name in inspect.signature(function).parameters if name != "self"]

    @functools.wraps(function)
    def checked(*args: _P.args, **keywords: _P.kwargs) -> _R:
        for name in keywords:
            if name not in known:
                raise unknown_name("keyword", name, known)
        return function(*args, **keywords)

    return checked


@contextlib.contextmanager
def no_fit_warnings() -> Iterator[None]:
    """Silence `warn`, for work that repeats what the user was told about before."""
    token = _is_silent.set(True)
    try:
        yield
    finally:
        _is_silent.reset(token)
