"""A model tied to its parameters and independent variables."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

from poissonfit import work
from poissonfit.common import Array, InputError
from poissonfit.data.attached import dimensionless
from poissonfit.prediction.parameters import ParameterTable
from poissonfit.tracing.fingerprints import fingerprint

_FLOAT = np.dtype(float)
DISAGREED = (
    "differs from its trace, as when it changes an array through a view, keeps values between "
    "calls or from a loop over the bins, or tests a parameter's type"
)


class ModelFunction(Protocol):
    """A model, without the host's classes."""

    parameter_names: list[str]
    is_cumulative: bool
    is_built_in: bool  # only library code, whose traces our tests have checked

    def __call__(
        self, values: Mapping[str, Any], variables: Mapping[str, Any], tracing: bool
    ) -> Any:
        """Evaluate the model."""


@dataclass
class Curve:
    """The model as a function of the vector of parameters `names`.

    `given` holds the independent variables that the user passed. `axis_names` are those that
    take a histogram's coordinates; a single name takes all of them, stacked. `judge` is
    the same model by the slow route that the user would take, against which `function` and its
    trace are checked. Without one, `function` is that route.
    """

    function: ModelFunction
    table: ParameterTable
    names: list[str]
    given: dict[str, Any]
    axis_names: list[str]
    judge: ModelFunction | None = None
    why_untraced: str | None = None
    may_have_windows: bool = True
    floors: Mapping[str, float] = field(default_factory=dict)  # in place of a lower bound of 0
    is_shape_only: bool = False
    total: ModelFunction | None = None  # the integral, if the model states its own
    sources: tuple[ModelFunction, Any] | None = None  # all that this function's values come from
    remembered: dict[Any, Any] = field(default_factory=dict)  # what later layers have found out
    _needed: list[str] = field(init=False)
    _others: list[str] = field(init=False)
    uses_expressions: bool = field(init=False)

    def __post_init__(self) -> None:
        self._needed = self.table.needed_for(self.function.parameter_names)
        self._others = [name for name in self._needed if name not in self.names]
        self.uses_expressions = not set(self.table.derived).isdisjoint(self._needed)

    @property
    def needs_checks(self) -> bool:
        """Whether any of it is the user's own code. The library's is checked by our tests."""
        return not self.function.is_built_in or self.uses_expressions

    def fingerprint(self, *more: Any) -> Any:
        """Return what changes with `more`, and with all that the model reads if that is known."""
        if self.sources is None or self.sources[0] is not self.function:
            return None
        held = [
            (name, s.value) if (s := self.table.settings[name]).expr is None else (name, *s[2:5])
            for name in self._others
        ]
        symbols = self.table.symbols if self.uses_expressions else None
        return fingerprint((*self.sources[1], *self.names, held or None, symbols, *more))

    def without_windows(self) -> Curve:
        return dataclasses.replace(self, may_have_windows=False)

    def untraced(self, why: str = DISAGREED) -> Curve:
        return dataclasses.replace(self, why_untraced=self.why_untraced or why)

    def as_written(self) -> Curve:
        """Return the curve of the judge itself."""
        why = "gives its values only through its own eval"
        return dataclasses.replace(
            self, function=self.judge or self.function, judge=None, why_untraced=why
        )

    def __call__(
        self, vector: Sequence[Any] | Array, variables: Mapping[str, Any], tracing: bool = False
    ) -> Any:
        return self.function(self.resolve(vector), variables, tracing)

    def resolve(self, vector: Sequence[Any] | Array) -> dict[str, Any]:
        """Return every parameter that the model takes, by name."""
        given = dict(zip(self.names, vector))  # noqa: B905  strict= takes as long as a small model
        return self.table.resolve(given, self._others) if self._others else given

    def variables_at(
        self, coordinates: Sequence[Array], bins: Array | None, shape: tuple[int, ...]
    ) -> dict[str, Any]:
        """Return the independent variables at points inside the flat-numbered `bins`."""
        variables = {
            name: value.ravel()[bins] if bins is not None and np.shape(value) == shape else value
            for name, value in self.given.items()
        }
        if len(self.axis_names) == len(coordinates):
            return variables | dict(zip(self.axis_names, coordinates, strict=True))
        return variables | {self.axis_names[0]: np.stack(coordinates)}

    def flat(self, vector: Array, variables: Mapping[str, Any], shape: tuple[int, ...]) -> Array:
        """Evaluate the model at points of the given shape, and flatten the result."""
        work.spend(1 + math.prod(shape) / work.POINTS_IN_A_CALL)
        return self._flattened(self.function(self.resolve(vector), variables, False), shape)

    def rows(self, vectors: Array, variables: Mapping[str, Any], shape: tuple[int, ...]) -> Array:
        """Return `flat` for each column."""
        work.spend(vectors.shape[1] * (1 + math.prod(shape) / work.POINTS_IN_A_CALL))
        (size, count), numbers = vectors.shape, list(vectors.T.flat)
        function, found = self.function, np.empty((count, *shape))
        for row in range(count):
            own = function(self.resolve(numbers[row * size : (row + 1) * size]), variables, False)
            is_plain = type(own) is np.ndarray and own.shape == shape and own.dtype is _FLOAT
            found[row] = own if is_plain else self._flattened(own, shape).reshape(shape)
        return found.reshape(count, math.prod(shape))

    def _flattened(self, returned: Any, shape: tuple[int, ...]) -> Array:
        if type(returned) is np.ndarray:
            if returned.shape == shape and returned.dtype is _FLOAT:
                return returned.flatten()
        else:  # a ratio of times, say, whose units have not cancelled
            returned = dimensionless(returned)
        result = np.asarray(np.ma.filled(returned, np.nan))
        if result.dtype.kind not in "biuf":
            raise InputError(
                f"model: it returned {type(returned).__name__} of type {result.dtype}. "
                "It must return real numbers: the expected counts, or their density."
            )
        if result.shape != shape:
            fits = result.ndim <= len(shape) and all(
                have in (1, want)
                for have, want in zip(result.shape[::-1], shape[::-1], strict=False)
            )
            if not fits or (result.ndim and result.size == 1):
                raise InputError(self._shape_message(result.shape, shape))
            result = np.broadcast_to(result, shape)
        return np.array(result, dtype=np.float64).ravel()

    def block(self, vectors: Array, variables: Mapping[str, Any], shape: tuple[int, ...]) -> Array:
        """Return `flat` for each column, from one call with arrays as the parameters."""
        count = vectors.shape[1]
        values = {
            name: np.array(value).reshape(count, *[1] * len(shape)) if np.ndim(value) else value
            for name, value in self.resolve(vectors).items()
        }
        returned = self.function(values, variables, False)
        if type(returned) is not np.ndarray or returned.ndim <= len(shape):
            raise TypeError("the model does not broadcast")
        work.spend(count * (1 + math.prod(shape) / work.POINTS_IN_A_CALL))
        return (
            np.broadcast_to(returned, (count, *shape))
            .astype(float, casting="safe")
            .reshape(count, -1)
        )

    def _shape_message(self, got: tuple[int, ...], wanted: tuple[int, ...]) -> str:
        if self.axis_names:
            return (
                f"model: it returned shape {got} for {wanted[0]} points. With bin edges it is "
                "evaluated inside the bins. If it gives counts per bin, pass the counts with x=."
            )
        return (
            f"{', '.join(self.given) or 'model'}: the model returned shape {got}, but the counts "
            f"have shape {wanted}. Give each independent variable one value for each bin."
        )
