"""Errors, warnings and type names that every layer uses."""

import difflib
import importlib
import os
import sys
import warnings
from collections.abc import Iterable
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Floats: TypeAlias = NDArray[np.float64]

_PACKAGE = os.path.dirname(__file__) + os.sep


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


def warn(message: str) -> None:
    """Issue a FitWarning that points at the user's line, however deep we are."""
    level, frame = 2, sys._getframe(1)
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, FitWarning, stacklevel=level)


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
