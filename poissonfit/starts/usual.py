"""The cost that a model which describes its data rarely exceeds."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from poissonfit.common import Array
from poissonfit.objective.counts import CountTerm

# The mean deviance of a Poisson count, by the logarithm of its expectation.
_LOG_MEANS = np.log([1e-6, 0.01, 0.03, 0.1, 0.3, 0.6, 1.3, 3, 10, 100])
_DEVIANCES = [0.0, 0.092, 0.212, 0.474, 0.837, 1.06, 1.16, 1.09, 1.02, 1.0]
_SIGMAS = 3.0


def usual_cost(terms: Sequence[CountTerm], expected: Sequence[Array], free: float) -> Array:
    """Return it for each row of expected counts, if so many parameters were fitted."""
    return beyond(mean_cost(terms, expected) - free)


def mean_cost(terms: Sequence[CountTerm], expected: Sequence[Array]) -> Array:
    total: Any = 0.0
    for term, own in zip(terms, expected, strict=True):
        means = own * term.data.counts_per_unit()
        if (
            term.data.is_signed or term.data.side_measurement() is not None
        ):  # with a noise of their own
            means = np.full(means.shape, np.inf)
        total = total + np.interp(np.log(means.clip(1e-6)), _LOG_MEANS, _DEVIANCES).sum(axis=1)
    return np.asarray(total)


def beyond(mean: Any) -> Array:
    """Return the value that a chi-square of this mean exceeds about once in 300 times."""
    mean = np.maximum(mean, 1.0)
    return np.asarray(mean + _SIGMAS * (1 + np.sqrt(2 * mean)))
