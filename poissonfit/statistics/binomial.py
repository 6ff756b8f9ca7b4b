"""The likelihood of successes in trials."""

from dataclasses import replace

import numpy as np
from scipy.special import gammaln, xlogy

from poissonfit.common import Floats
from poissonfit.statistics.criterion import Likelihood
from poissonfit.statistics.poisson import POISSON


class Binomial(Likelihood):
    """The binomial deviance: the Poisson one of the successes plus that of the failures."""

    name = "binomial"
    traits = replace(
        POISSON.traits,
        highest=1.0,
        needs_expectation=False,
        takes_weights=False,
        takes_templates=False,
    )

    def value(self, counts: Floats, expected: Floats, *trials: Floats) -> Floats:
        passed, failed = _outcomes(counts, expected, *trials)
        return POISSON.value(*passed) + POISSON.value(*failed)

    def slope(self, counts: Floats, expected: Floats, *trials: Floats) -> Floats:
        passed, failed = _outcomes(counts, expected, *trials)
        return trials[0] * (POISSON.slope(*passed) - POISSON.slope(*failed))

    def curvature(self, counts: Floats, expected: Floats, *trials: Floats) -> Floats:
        passed, failed = _outcomes(counts, expected, *trials)
        return trials[0] * trials[0] * (POISSON.curvature(*passed) + POISSON.curvature(*failed))

    def step_curvature(self, counts: Floats, expected: Floats, *trials: Floats) -> Floats:
        passed, failed = _outcomes(counts, expected, *trials)
        return (
            trials[0]
            * trials[0]
            * (POISSON.step_curvature(*passed) + POISSON.step_curvature(*failed))
        )

    def saturated(self, counts: Floats, *trials: Floats) -> Floats:
        (total,) = trials
        terms = [xlogy(k, k) - gammaln(k + 1) for k in (counts, total - counts, total)]
        return np.asarray(-2 * (terms[0] + terms[1] - terms[2]))


def _outcomes(
    passed: Floats, p: Floats, trials: Floats
) -> tuple[tuple[Floats, Floats], tuple[Floats, Floats]]:
    return (passed, trials * p), (trials - passed, trials * (1.0 - p))
