"""What a plot of a fit shows, as arrays."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy.special import betaincinv, ndtr

from poissonfit.adapters.problem import Problem
from poissonfit.common import Array
from poissonfit.data.base import Data
from poissonfit.data.efficiency import Efficiency
from poissonfit.data.events import Events
from poissonfit.data.on_off import OnOff
from poissonfit.inference.count_interval import count_interval
from poissonfit.objective.counts import WALL
from poissonfit.statistics.poisson import POISSON


class Coordinates(NamedTuple):
    """Where the bins are. For each axis there is a name, and either edges or points."""

    names: list[str]
    edges: tuple[Array, ...] | None
    points: list[Array]


def drawable(problem: Problem) -> Problem:
    """Return the problem itself, or for events the same one with the events in bins."""
    if not isinstance(problem.data, Events):
        return problem
    dimensions = len(np.atleast_2d(problem.data.range))
    bins = int(np.clip(problem.data._ndata ** (1 / (1 + dimensions)), 8, 100))
    return problem.replace(data=problem.data.histogram(bins), statistic=POISSON)


def _interval(data: Data) -> tuple[Array, Array]:
    """Return a central 68 % interval for what was measured in each bin."""
    counts, *extra = (np.where(np.isfinite(c) & (c >= 0), c, 0.0) for c in data._channels())
    if isinstance(data, Efficiency):  # Clopper-Pearson
        failed, tail = np.maximum(extra[0] - counts, 0.0), ndtr(-1.0)
        lower, upper = (
            betaincinv(counts, failed + 1, tail),
            betaincinv(counts + 1, failed, 1 - tail),
        )
        return np.where(counts > 0, lower, 0.0), np.where(failed > 0, upper, 1.0)
    if isinstance(data, OnOff):
        (off, ratio), net = extra, counts - extra[1] * extra[0]
        (on_low, on_high), (off_low, off_high) = (
            count_interval(c, method="garwood") for c in (counts, off)
        )
        return net - np.hypot(counts - on_low, ratio * (off_high - off)), net + np.hypot(
            on_high - counts, ratio * (off - off_low)
        )
    scale = np.where(extra[0] > 0, extra[0], 1.0) if extra else 1.0
    lower, upper = count_interval(counts * scale, method="garwood")
    return lower / scale, upper / scale


class Picture:
    """Counts, error bars and residuals, in the units of the plot."""

    def __init__(self, problem: Problem, values: Mapping[str, float]) -> None:
        data = problem.data
        self.coordinates, self.used = _coordinates(problem), data._fitted()
        self.label = {Efficiency: "efficiency", OnOff: "net counts"}.get(type(data), "counts")
        self.unit = np.ones(data.counts.shape)
        if (edges := self.coordinates.edges) is not None:
            volumes = np.prod(np.meshgrid(*map(np.diff, edges), indexing="ij"), axis=0)
            if np.ptp(volumes) > 1e-6 * volumes.max():  # counts in uneven bins would show the bins
                self.label, self.unit = (
                    f"{self.label} per unit {' '.join(self.coordinates.names)}",
                    volumes,
                )
        is_number = np.isfinite(data.counts) & (data.counts >= 0)
        self.observed = self.scaled(np.where(is_number, data._reported(), np.nan))
        lower, upper = map(self.scaled, _interval(data))
        self.bars = np.maximum([self.observed - lower, upper - self.observed], 0.0)
        self.model = self.scaled(problem.expected(values))
        self.residuals = np.full(data.counts.shape, np.nan)
        vector = np.array(list(values.values()), dtype=float)
        with np.errstate(all="ignore"):
            residuals = problem.term(list(values), vector.reshape(-1, 1)).residual(vector)
        self.residuals[self.used] = np.where(residuals**2 < 0.99 * WALL, residuals, np.nan)
        is_deviance = problem.statistic._title == "deviance"
        self.residual_label = f"{'deviance' if is_deviance else problem.statistic.name} residual"

    def scaled(self, expected: Array) -> Array:
        scaled: Array = expected / self.unit
        return scaled


def _coordinates(problem: Problem) -> Coordinates:
    data = problem.data
    shape = data.counts.shape
    if data.response is not None and data._model_bins != shape[-1]:
        return Coordinates(["channel"], None, [np.arange(float(shape[-1]))])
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
