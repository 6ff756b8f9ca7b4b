"""What a plot of a fit shows, as arrays."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from poissonfit.common import Array
from poissonfit.objective.counts import WALL
from poissonfit.problem.problem import Problem


class Coordinates(NamedTuple):
    """Where the bins are. For each axis there is a name, and either edges or points."""

    names: list[str]
    edges: tuple[Array, ...] | None
    points: list[Array]


def literal(text: str) -> str:
    """Return a name so that Matplotlib draws it as it is.

    It would read dollar signs as mathematics, and leave a leading underscore out of a legend.
    """
    return "\N{ZERO WIDTH SPACE}" * text.startswith("_") + text.replace("$", r"\$")


def drawable(problem: Problem) -> Problem:
    """Return the problem with its data as they are drawn: events, for one, in bins."""
    drawn = problem.data.drawn()
    return (
        problem
        if drawn is problem.data
        else problem.replace(data=drawn, statistic=drawn.likelihood)
    )


class Picture:
    """Counts, error bars and residuals, in the units of the plot."""

    def __init__(self, problem: Problem, values: Mapping[str, float]) -> None:
        data = problem.data.drawn()
        self.coordinates, self.used = _coordinates(problem), data.fitted()
        valid = [np.where(np.isfinite(c) & (c >= 0), c, 0.0) for c in data.channels()]
        self.label, *ends = data.drawing(valid)
        self.axis_labels = [literal(name) for name in self.coordinates.names]
        self.unit = np.ones(data.counts.shape)
        if (edges := self.coordinates.edges) is not None:
            volumes = np.prod(np.meshgrid(*map(np.diff, edges), indexing="ij"), axis=0)
            if np.ptp(volumes) > 1e-6 * volumes.max():  # counts in uneven bins would show the bins
                self.label, self.unit = (
                    f"{self.label} per unit {' '.join(self.axis_labels)}",
                    volumes,
                )
        is_number = np.isfinite(data.counts) & (data.counts >= 0)
        self.observed = self.scaled(np.where(is_number, data.reported(), np.nan))
        lower, upper = map(self.scaled, ends)
        self.bars = np.maximum([self.observed - lower, upper - self.observed], 0.0)
        self.model = self.scaled(problem.expected(values))
        self.residuals = np.full(data.counts.shape, np.nan)
        vector = np.array(list(values.values()), dtype=float)
        with np.errstate(all="ignore"):
            residuals = problem.term(list(values), vector.reshape(-1, 1)).residual(vector)
        self.residuals[self.used] = np.where(residuals**2 < 0.99 * WALL, residuals, np.nan)
        is_deviance = problem.statistic.traits.title == "deviance"
        name = "deviance" if is_deviance else literal(problem.statistic.name)
        self.residual_label = f"{name} residual"

    def scaled(self, expected: Array) -> Array:
        scaled: Array = expected / self.unit
        return scaled


def _coordinates(problem: Problem) -> Coordinates:
    data = problem.data
    shape = data.counts.shape
    if data.response is not None and data.model_bins != shape[-1]:
        return Coordinates(["channel"], None, [np.arange(float(shape[-1]))])
    if data.axes is not None:
        named = len(problem.axis_names) == len(shape)
        names = (
            problem.axis_names
            if named
            else [f"{problem.axis_names[0]}[{i}]" for i in range(len(shape))]
        )
        centres = [(axis[:-1] + axis[1:]) / 2 for axis in data.axes]
        return Coordinates(names, data.axes, list(np.meshgrid(*centres, indexing="ij")))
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
