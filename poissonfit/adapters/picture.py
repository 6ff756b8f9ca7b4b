"""What a plot of a fit shows, as arrays."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from poissonfit.adapters.problem import Problem
from poissonfit.common import Array
from poissonfit.inference.count_interval import count_interval


class Coordinates(NamedTuple):
    """Where the bins are. For each axis there is a name, and either edges or points."""

    names: list[str]
    edges: tuple[Array, ...] | None
    points: list[Array]


class Picture:
    """Counts, error bars and residuals, in the units of the plot."""

    def __init__(self, problem: Problem, values: Mapping[str, float]) -> None:
        data = self._data = problem.data
        self.coordinates = _coordinates(problem)
        self.used = np.zeros(data.counts.shape, dtype=bool)
        self.used.flat[slice(None) if data._used is None else data._used] = True
        self.label, self.unit = "counts", np.ones(data.counts.shape)
        if data._axes is not None:
            volumes = np.prod(np.meshgrid(*map(np.diff, data._axes), indexing="ij"), axis=0)
            if np.ptp(volumes) > 1e-6 * volumes.max():  # counts in uneven bins would show the bins
                self.label, self.unit = (
                    f"counts per unit {' '.join(self.coordinates.names)}",
                    volumes,
                )
        drawable = np.isfinite(data.counts) & (data.counts >= 0)
        self.observed = np.where(drawable, data.counts, np.nan) / self.unit
        lower, upper = count_interval(np.where(drawable, data.counts, 0.0), method="garwood")
        self.bars = np.array([self.observed - lower / self.unit, upper / self.unit - self.observed])
        expected = problem.expected(values)
        self.model = self.scaled(expected)
        self.residuals = np.full(data.counts.shape, np.nan)
        counts, *extra = data._observed()
        with np.errstate(all="ignore"):
            self.residuals[self.used] = problem.statistic.residual(
                counts, data._in_use(expected), *extra
            )
        is_deviance = problem.statistic._title == "deviance"
        self.residual_label = (
            "deviance residual" if is_deviance else f"{problem.statistic.name} residual"
        )

    def scaled(self, expected: Array) -> Array:
        scaled: Array = expected / self.unit
        return scaled


def _coordinates(problem: Problem) -> Coordinates:
    data = problem.data
    shape = data.counts.shape
    if data._axes is not None:
        named = len(problem.axis_names) == len(shape)
        names = (
            problem.axis_names
            if named
            else [f"{problem.axis_names[0]}[{i}]" for i in range(len(shape))]
        )
        centres = [(axis[:-1] + axis[1:]) / 2 for axis in data._axes]
        return Coordinates(names, data._axes, list(np.meshgrid(*centres, indexing="ij")))
    found: dict[str, Array] = {}
    for name, value in problem.variables.items():
        if not isinstance(value, np.ndarray) or value.dtype.kind != "f":
            continue
        if value.shape[1:] == shape:
            found |= {f"{name}[{i}]": row for i, row in enumerate(value)}
        elif value.ndim == len(shape) and all(
            n in (1, m) for n, m in zip(value.shape, shape, strict=True)
        ):
            found[name] = np.broadcast_to(value, shape)
    if len(found) == len(shape) or (len(found), len(shape)) == (2, 1):
        return Coordinates(list(found), None, list(found.values()))
    names = ["bin"] if len(shape) == 1 else [f"index {i}" for i in range(len(shape))]
    return Coordinates(names, None, list(np.indices(shape, dtype=float)))
