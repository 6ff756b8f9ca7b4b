"""Goodness of fit: by moments, by toys or by chi-square."""

import math

import numpy as np
from scipy.stats import chi2

from poissonfit.batch.afterwards import RowTask
from poissonfit.batch.backend import block_size, blocks_of, choose_backend
from poissonfit.batch.rows import Loader
from poissonfit.batch.simulation import Simulator, with_toys
from poissonfit.batch.workers import Resources, as_argument, run
from poissonfit.common import Array, InputError, warn
from poissonfit.inference.goodness import (
    Cumulants,
    GoodnessOfFit,
    cumulants,
    has_cumulants,
    statistic_of,
)
from poissonfit.objective.objective import Objective
from poissonfit.objective.term import FIRST_ROW
from poissonfit.solvers.levenberg_marquardt import Options
from poissonfit.solvers.minimise import minimise

_ENOUGH_COUNTS = 15  # for each free parameter and one more; see benchmarks/goodness.py


class _ToyStatistics:
    """Returns each refitted toy's statistic, and that statistic standardised by its own fit."""

    def __init__(self, objective: Objective, best: Array, name: str, simulator: Simulator) -> None:
        self._objective, self._best, self._name, self._simulator = objective, best, name, simulator
        self.objectives = [objective]

    def __call__(self, toys: range) -> tuple[Array, Array]:
        objective, rows = (
            with_toys(self._objective, self._simulator.draw(toys)),
            np.arange(len(toys)),
        )
        found = minimise(
            objective, self._best.repeat(len(rows), axis=1), rows, Options(aim=0.01, max_steps=100)
        )
        statistic = statistic_of(objective, found.values, rows, self._name)
        if not has_cumulants(objective):
            return statistic, statistic
        return statistic, _standardised(
            statistic, cumulants(objective, found.values, rows, self._name)
        )


def _standardised(statistic: Array | float, moments: Cumulants) -> Array:
    return np.where(
        moments.variance > 1e-9, (statistic - moments.mean) / np.sqrt(moments.variance), 0.0
    )


def goodness_of_fit(
    objective: Objective,
    best: Array,
    name: str,
    method: str,
    toys: int,
    seed: int,
    resources: Resources,
) -> GoodnessOfFit:
    """Test one fit."""
    statistic = float(statistic_of(objective, best, FIRST_ROW, name)[0])
    degrees = _degrees(objective, best)
    if degrees <= 0:
        return GoodnessOfFit(
            statistic,
            math.nan,
            math.nan,
            math.nan,
            "moments" if method == "auto" else method,
            name=name,
        )
    moments = cumulants(objective, best, FIRST_ROW, name) if has_cumulants(objective) else None
    if method == "chi2":
        _warn_unless_chi_square(objective, moments, degrees)
        return GoodnessOfFit(
            statistic,
            float(degrees),
            math.sqrt(2 * degrees),
            float(chi2.sf(statistic, degrees)),
            method,
            name=name,
        )
    if moments is not None and method != "toys":
        if (suffice := _moments_suffice(objective, moments)) or method == "moments":
            if not suffice:
                warn("There are too few counts for a p-value from moments. Use method='toys'.")
            return _from_moments(statistic, moments, name)
    elif method == "moments":
        raise InputError(
            "method: on/off data, weights and finite templates have no moments. Use method='toys'."
        )

    simulator = Simulator(objective, best, seed)
    backend = choose_backend(objective, toys, resources.backend).objective
    plain, pivots = np.empty((2, toys))
    blocks = blocks_of(toys, min(block_size(objective, 16), 256))
    for block, found in run(
        _ToyStatistics(backend, best, name, simulator), blocks, as_argument, resources, "toy"
    ):
        plain[block.start : block.stop], pivots[block.start : block.stop] = found
    if moments is None:
        observed, expected, std = statistic, plain.mean(), plain.std()
    else:
        observed, scale = (
            _standardised(statistic, moments)[0],
            math.sqrt(max(moments.variance[0], 0.0)),
        )
        expected, std = moments.mean[0] + scale * pivots.mean(), scale * pivots.std()
    pvalue = (1 + np.count_nonzero(~(pivots < observed - 1e-3))) / (1 + toys)
    error = math.sqrt(max(pvalue * (1 - pvalue), 1 / toys) / toys)
    return GoodnessOfFit(statistic, float(expected), float(std), float(pvalue), "toys", error, name)


def by_moments(objective: Objective, best: Array) -> GoodnessOfFit | None:
    """Return what `goodness_of_fit` gives by default, if it needs no toys."""
    if not has_cumulants(objective) or _degrees(objective, best) <= 0:
        return None
    moments = cumulants(objective, best, FIRST_ROW, "deviance")
    if not _moments_suffice(objective, moments):
        return None
    return _from_moments(float(objective.cost(best, FIRST_ROW)[0]), moments, "deviance")


def _degrees(objective: Objective, best: Array) -> float:
    return objective.ndata - np.count_nonzero((best > objective.lower) & (best < objective.upper))


def _from_moments(statistic: float, moments: Cumulants, name: str) -> GoodnessOfFit:
    mean, std = float(moments.mean[0]), math.sqrt(max(moments.variance[0], 0.0))
    return GoodnessOfFit(
        statistic, mean, std, float(moments.pvalue(statistic)[0]), "moments", name=name
    )


def _moments_suffice(objective: Objective, moments: Cumulants) -> bool:
    counts = sum(term.data.effective_total() for term, _ in objective.count_parts())
    return bool(_are_calibrated(objective, moments, counts)[0])


def _are_calibrated(objective: Objective, moments: Cumulants, counts: Array | float) -> Array:
    # More skew than chi-square has with one degree of freedom means that rare outcomes dominate.
    most = np.minimum(2.9, 0.5 + 4.1 / np.sqrt(np.maximum(moments.variance, 1e-9)))
    is_tame = np.abs(moments.third) <= most * moments.variance**1.5
    has_enough = counts >= _ENOUGH_COUNTS * (len(objective.names) + 1)
    return np.asarray(has_enough & (moments.variance > 1) & is_tame)


class MomentsTask(RowTask):
    """For rows of plain counts: statistic, mean, spread and p-value; and if that is calibrated."""

    fits_per_row = 2

    def __init__(self, objective: Objective, load: Loader, name: str) -> None:
        super().__init__(objective, load)
        self._name = name

    def blank(self, count: int) -> list[Array]:
        return [np.full((4, count), np.nan), np.zeros(count, dtype=bool)]

    def answers(self, objective: Objective, best: Array, rows: Array) -> list[Array]:
        ((term, _),) = objective.count_parts()
        statistic = statistic_of(objective, best, rows, self._name)
        moments = cumulants(objective, best, rows, self._name)
        free = np.count_nonzero((best > objective.lower) & (best < objective.upper), axis=0)
        is_blank = objective.ndata - term.left_out(rows) <= free
        found = moments.mean, np.sqrt(np.maximum(moments.variance, 0.0)), moments.pvalue(statistic)
        counts = term.observed_in(rows)[0].sum(axis=1)
        return [
            np.array([statistic, *np.where(is_blank, np.nan, found)]),
            _are_calibrated(objective, moments, counts) | is_blank,
        ]


def _warn_unless_chi_square(
    objective: Objective, moments: Cumulants | None, degrees: float
) -> None:
    if moments is None:
        is_valid = all(term.observed[0].min() >= 10 for term, _ in objective.count_parts())
    else:
        is_valid = (
            abs(moments.mean[0] - degrees) < 0.15 * math.sqrt(2 * degrees)
            and abs(moments.variance[0] / (2 * degrees) - 1) < 0.15
        )
    if not is_valid:
        warn(
            "At these counts the statistic does not follow chi-square, so this p-value is not "
            "valid. Leave method= out for a calibrated one."
        )
