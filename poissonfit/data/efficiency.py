"""Successes out of a known number of trials."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.stats import binom

from poissonfit.common import Array, InputError
from poissonfit.data import checks
from poissonfit.data.base import Data, Draw, likely_counts


class Efficiency(Data):
    """Binomial data. The model gives a probability at each ``x``.

    Parameters
    ----------
    passed : array_like
        The number of successes in each bin.
    trials : int or array_like
        The number of attempts. A bin without any is left out.
    mask : array_like of bool, optional
        True for each bin to use.

    Examples
    --------
    >>> data = pf.Efficiency([9, 10, 8, 0], [10, 10, 10, 0])
    >>> print(f"{pf.fit(lambda x, p: p, data, x=range(4), p=0.5).intervals()['p']:.4f}")
    0.9000 -0.0635 +0.0459
    """

    _likelihood = "binomial"
    _is_enumerable = True
    _per_bin = ("passed", "trials", "mask")

    def __init__(
        self, passed: ArrayLike, trials: ArrayLike, *, mask: ArrayLike | None = None
    ) -> None:
        self.passed = self.counts = checks.count_array(passed, "passed")
        self.trials = checks.frozen(checks.per_bin(trials, self.counts.shape, "trials"))
        self._use(checks.without_masked(mask, self.counts.shape, passed, trials))
        for name, array in (("passed", self.passed), ("trials", self.trials)):
            checks.warn_if_fractional(self._zero_if_masked(array), name)

    def _arguments(self) -> dict[str, Any]:
        return {"passed": self.passed, "trials": self.trials, "mask": self.mask}

    def _channels(self) -> tuple[Array, ...]:
        return self.passed, self.trials

    def _check(self) -> Array | None:
        checks.check_counts(self.passed, self.mask, "passed")
        checks.check_counts(self.trials, self.mask, "trials")
        checks.refuse_bins(
            self._zero_if_masked(self.passed - self.trials) > 0,
            self.passed,
            "passed",
            "more than its trials",
            "Pass the successes first, and all attempts, successes included, second.",
        )
        in_use = self._zero_if_masked(self.trials) > 0
        if not in_use.any():
            raise InputError("trials: there are none in any bin. Pass at least one.")
        return in_use

    def _acceptable_rows(self, observed: Sequence[Array]) -> Array:
        return np.asarray(((observed[0] >= 0) & (observed[0] <= observed[1])).all(axis=1))

    def _measured(self, observed: Sequence[Array]) -> Array:
        passed, trials = observed
        return np.asarray(passed / np.where(trials > 0, trials, np.nan))

    def _smoothed(self, observed: Sequence[Array]) -> Array:
        passed, trials = observed
        return np.asarray((passed + 0.5) / (trials + 1))

    def _effective_total(self) -> float:
        passed, trials = self._observed()
        return float(np.minimum(passed, trials - passed).sum())

    def _whole_trials(self) -> Array:
        return np.rint(self._in_use(self.trials)).astype(np.int64)

    def _simulator(self, expected: Array, fixed_total: bool) -> Draw:
        if fixed_total:
            raise InputError(
                "fixed_total: the trials of an Efficiency are already fixed. Remove it."
            )
        trials = self._whole_trials()
        return lambda generator, toys: [generator.binomial(trials, expected, (toys, len(trials)))]

    def _asimov(self, expected: Array) -> list[Array]:
        return [expected * self._in_use(self.trials)]

    def _outcomes(self, expected: Array, coarse: bool) -> tuple[Array, Array]:
        trials = self._whole_trials()
        rarer = likely_counts(trials * np.minimum(expected, 1 - expected), coarse)
        passed = np.where(expected > 0.5, trials - rarer, rarer)
        return np.clip(passed, 0, trials), binom.pmf(passed, trials, expected)
