"""CLs against the signal: as observed, and as it is expected without one."""

import functools
import math

import numpy as np
from scipy.special import log_ndtr, ndtr

from poissonfit.common import Array, warn
from poissonfit.hypotheses.limits import (
    Computed,
    by_formula,
    computed,
    expected_root,
    warn_if_few_counts,
    warn_if_hidden,
    warn_if_in_doubt,
)
from poissonfit.hypotheses.ratios import TIE, RatioTest, deficit
from poissonfit.hypotheses.roots import Hypothesis, held_at
from poissonfit.hypotheses.solving import rising_root
from poissonfit.objective.term import FIRST_ROW

_DISCOVERY = 5.0  # standard deviations
BANDS = np.arange(-2, 3)  # standard deviations; the lowest gives the tightest limit


class Sensitivity:
    """The other parameters are those of the fit without a signal, as for the observed limit."""

    def __init__(self, test: RatioTest, by_toys: bool) -> None:
        self._test, self.by_toys, self._null = test, by_toys, test.at_null
        self._asimov = test.simulable.asimov(self._null.values), self._null.values
        self.at, self._root = functools.cache(self._at), functools.cache(self._expected_root)

    def _expected_root(self, signal: float) -> float:
        return expected_root(self._test, *self._asimov, Hypothesis(signal, self._null.values, 0.0))

    def _expected(self, signal: float) -> Array:
        """The formula needs no fit of this signal to the data, which may lie very far from it."""
        if self.by_toys or signal <= self._null.target:
            return self.at(signal)[1]
        return np.asarray(np.exp(log_ndtr(BANDS - self._root(signal)) - log_ndtr(BANDS)))

    def _at(self, signal: float) -> tuple[float, Array]:
        """Return the observed CLs, and the expected one in each band."""
        test = self._test
        if signal <= self._null.target:
            return 1.0, np.ones(len(BANDS))
        tested = test.hypothesis(signal)
        if self.by_toys:
            return self._from_toys(tested)
        root = self._root(signal)
        observed = by_formula(test, tested, root, is_bounded=test.is_null_lowest, cls=True)
        return observed, self._expected(signal)

    def _from_toys(self, tested: Hypothesis) -> tuple[float, Array]:
        (signal, chances), (empty, weights) = (
            self._distribution(tested, truth) for truth in (tested, self._null)
        )
        order = np.argsort(-empty)
        places = np.searchsorted(np.cumsum(weights[order]), ndtr(BANDS)).clip(0, len(order) - 1)
        cuts = np.r_[deficit(np.array(tested.root)), empty[order][places]][:, None] - TIE
        ratios = (signal >= cuts) @ chances / np.maximum((empty >= cuts) @ weights, 1e-12)
        return float(min(ratios[0], 1.0)), np.minimum(ratios[1:], 1.0)

    def _distribution(self, tested: Hypothesis, truth: Hypothesis) -> tuple[Array, Array]:
        roots, weights = map(np.concatenate, zip(*self._test.roots(tested, truth), strict=True))
        return deficit(roots), weights

    def limits(self, cl: float) -> tuple[Computed, ...]:
        test, null = self._test, self._null.target
        guesses = Sensitivity(test, False)._limits(cl, None) if self.by_toys else None
        found = self._limits(cl, guesses)
        warn_if_in_doubt(test)
        if (root := self._null.root / test.error_factor) > _DISCOVERY:
            warn(
                f"The data hold a signal of {root:.0f} σ, which the fit without one takes for "
                "background, so these limits are distorted. Take them from pf.forecast."
            )
        if not all(map(math.isfinite, found)):
            warn(
                f"Some expected limits of {test.name!r} are infinite: within its bounds, other "
                "parameters can make up for any signal. Constrain those, or raise the bound."
            )
        if not self.by_toys:
            warn_if_hidden(test)
            if math.isfinite(found[2]):
                expected, start = self._asimov
                at = held_at(expected, start, FIRST_ROW, test.name, found[2], start, test.pin)
                warn_if_few_counts(test, at.values, 5, is_observed=False)
        # A tail of p is counted to 1 / sqrt(p toys), and falls e-fold over a third of a limit.
        noise = (test.toys * (1 - cl) * ndtr(BANDS)) ** -0.5 / 3 if test.used_toys else 0 * BANDS
        method = test.method(self.by_toys)
        pairs = zip(found, noise, strict=True)
        return tuple(
            computed(own, method, float(share and share * (own - null)), 1 - cl)
            for own, share in pairs
        )

    def signals(self, cl: float, points: int) -> Array:
        """Return values from the null to beyond the observed limit and all expected ones."""
        test, null, rough = self._test, self._null.target, Sensitivity(self._test, False)
        observed = rising_root(
            lambda signal: 1 - cl - rough.at(signal)[0], null, test.reach, test.highest
        )
        ends = [end for end in (*rough._limits(cl, None), observed) if math.isfinite(end)]
        last = min(null + 1.25 * (max(ends, default=null + 5 * test.reach) - null), test.highest)
        if not self.by_toys:
            warn_if_hidden(test)
            warn_if_few_counts(
                test, test.hypothesis((null + last) / 2).values, 5, is_observed=False
            )
        return np.linspace(null, last, points)

    def _limits(self, cl: float, guesses: list[float] | None) -> list[float]:
        test, null, found = self._test, self._null.target, []
        for band in range(len(BANDS)):
            step = test.reach if guesses is None else guesses[band] - null
            excess = functools.partial(self._excess, band, 1 - cl)
            found.append(rising_root(excess, null, step, test.highest, lambda: test.used_toys))
        return found

    def _excess(self, band: int, alpha: float, signal: float) -> float:
        return math.log(alpha / max(float(self._expected(signal)[band]), 1e-9))
