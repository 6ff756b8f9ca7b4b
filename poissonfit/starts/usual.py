"""The cost that a model which describes its data rarely exceeds."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from poissonfit.common import Array
from poissonfit.data.binned import likely_counts
from poissonfit.objective.counts import CountTerm
from poissonfit.statistics.poisson import POISSON

_SIGMAS = 3.0
_LEAST_MEAN = 1e-6


@functools.cache
def _mean_deviances() -> tuple[Array, Array]:
    """Return logarithms of an expected count, and the mean deviance at each.

    A sum over a million bins is sharp to 0.1 %, so the table must be finer than that.
    """
    means = np.geomspace(_LEAST_MEAN, 300, 400)
    counts = likely_counts(means, coarse=True)
    deviances = POISSON.value(counts, means)
    chances = np.exp(-0.5 * (deviances + POISSON.saturated(counts)))
    return np.log(means), np.average(deviances, axis=0, weights=chances)


def usual_cost(terms: Sequence[CountTerm], expected: Sequence[Array], free: float) -> Array:
    """Return it for each row of expected counts, if so many parameters were fitted."""
    means = mean_cost(terms, expected)
    return np.asarray([beyond(means.item() - free)] if len(means) == 1 else beyond(means - free))


def mean_cost(terms: Sequence[CountTerm], expected: Sequence[Array]) -> Array:
    total: Any = 0.0
    for term, own in zip(terms, expected, strict=True):
        means = own * term.data.counts_per_unit()
        if (
            term.data.is_signed or term.data.side_measurement() is not None
        ):  # with a noise of their own
            means = np.full(means.shape, np.inf)
        logarithms = np.log(np.maximum(means, _LEAST_MEAN))
        total = total + np.add.reduce(np.interp(logarithms, *_mean_deviances()), 1)
    return np.asarray(total)


def beyond(mean: Any) -> Any:
    """Return the value that a chi-square of this mean exceeds about once in 300 times."""
    mean = np.maximum(mean, 1.0) if isinstance(mean, np.ndarray) else max(mean, 1.0)
    return mean + _SIGMAS * (1 + (2 * mean) ** 0.5)
