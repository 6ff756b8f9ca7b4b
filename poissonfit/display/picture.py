"""What a plot of a fit shows, as arrays."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from poissonfit.common import Array
from poissonfit.data.checks import shown_edges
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
        lowest = -np.inf if data.is_signed else 0.0
        valid = [np.where(np.isfinite(c) & (c >= lowest), c, 0.0) for c in data.channels()]
        self.label, *ends = data.drawing(valid)
        self.axis_labels = [literal(name) for name in self.coordinates.names]
        self.unit = np.ones(data.counts.shape)
        if (edges := self.coordinates.edges) is not None:
            volumes = np.abs(np.prod(np.meshgrid(*map(np.diff, edges), indexing="ij"), axis=0))
            if np.ptp(volumes) > 1e-6 * volumes.max():  # counts in uneven bins would show the bins
                self.label, self.unit = (
                    f"{self.label} per unit {' '.join(self.axis_labels)}",
                    volumes,
                )
        is_number = np.isfinite(data.counts) & (data.counts >= lowest)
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

    def smooth(
        self, problem: Problem, values: Mapping[str, float], points: Any
    ) -> tuple[dict[str, Array], float]:
        """Return the variable at so many `points`, and the factor from the model to the plot.

        There is none where the model's own values are not what is measured.
        """
        data, ((name,), edges, (x,)) = problem.data, self.coordinates
        is_direct = data.exposure is None and data.response is None and not data.discrete
        own = {*problem.variables, *problem.axis_names}
        if (
            not np.any(points)
            or not is_direct
            or name not in own
            or problem.function().is_cumulative
        ):
            return {}, 1.0
        ends = x if edges is None else edges[0]
        if np.ndim(points) == 0:
            if edges is None and points <= x.size:
                return {}, 1.0
            points = np.linspace(ends.min(), ends.max(), int(points))
        width = 1.0 if edges is None else abs(ends[1] - ends[0]) / self.unit[0]
        return {name: np.asarray(points, dtype=float)}, width * problem.scale(values)

    def scaled(self, expected: Array) -> Array:
        scaled: Array = expected / self.unit
        return scaled


def _coordinates(problem: Problem) -> Coordinates:
    data = problem.data
    shape = data.counts.shape
    if data.measured_edges is not None:
        edges = shown_edges(data.measured_edges)
        name = next(iter([*problem.axis_names, *problem.variables]), "x")
        return Coordinates([name], (edges,), [(edges[:-1] + edges[1:]) / 2])
    if data.response is not None and data.model_bins != shape[-1]:
        return Coordinates(["channel"], None, [np.arange(float(shape[-1]))])
    if data.axes is not None:
        named = len(problem.axis_names) == len(shape)
        names = (
            problem.axis_names
            if named
            else [f"{problem.axis_names[0]}[{i}]" for i in range(len(shape))]
        )
        axes = tuple(map(shown_edges, data.axes))
        centres = [(axis[:-1] + axis[1:]) / 2 for axis in axes]
        return Coordinates(names, axes, list(np.meshgrid(*centres, indexing="ij")))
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
