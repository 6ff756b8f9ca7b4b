"""Statistics of weighted counts."""

from dataclasses import replace

import numpy as np

from poissonfit.common import Floats
from poissonfit.statistics.criterion import Criterion, Likelihood, Traits
from poissonfit.statistics.poisson import POISSON, safe_inverse


class Scaled(Likelihood):
    """A statistic on effective counts: Bohm and Zech, Nucl. Instrum. Methods A 748, 1 (2014)."""

    def __init__(self, inner: Criterion) -> None:
        self._inner, self.name = inner, inner.name

    @property
    def traits(self) -> Traits:
        return self._inner.traits

    def value(self, counts: Floats, expected: Floats, *scale: Floats) -> Floats:
        return self._inner.value(counts * scale[0], expected * scale[0])

    def slope(self, counts: Floats, expected: Floats, *scale: Floats) -> Floats:
        return scale[0] * self._inner.slope(counts * scale[0], expected * scale[0])

    def curvature(self, counts: Floats, expected: Floats, *scale: Floats) -> Floats:
        return scale[0] * scale[0] * self._inner.curvature(counts * scale[0], expected * scale[0])

    def step_curvature(self, counts: Floats, expected: Floats, *scale: Floats) -> Floats:
        return (
            scale[0] * scale[0] * self._inner.step_curvature(counts * scale[0], expected * scale[0])
        )

    def saturated(self, counts: Floats, *scale: Floats) -> Floats:
        return POISSON.saturated(counts * scale[0])


class Shifted(Likelihood):
    """The same for sums of weights of both signs, to which the last channel is added.

    Where even that sum is negative, the formula is continued as in iminuit.
    """

    name, is_sum_of_squares = POISSON.name, False
    traits = replace(
        POISSON.traits, needs_expectation=False, takes_templates=False, suits_iwls=False
    )

    def value(self, counts: Floats, expected: Floats, *extra: Floats) -> Floats:
        counts, expected = _shifted(counts, extra), _shifted(expected, extra)
        continued = 2 * (expected - counts - counts * np.log(expected))
        return np.where(counts < 0, continued, POISSON.value(counts, expected))

    def slope(self, counts: Floats, expected: Floats, *extra: Floats) -> Floats:
        counts = _shifted(counts, extra)
        return 2 * extra[0] * (1 - counts * safe_inverse(abs(counts), _shifted(expected, extra)))

    def curvature(self, counts: Floats, expected: Floats, *extra: Floats) -> Floats:
        counts = _shifted(counts, extra)
        inverse = extra[0] * safe_inverse(abs(counts), _shifted(expected, extra))
        return 2 * counts * inverse * inverse

    def step_curvature(self, counts: Floats, expected: Floats, *extra: Floats) -> Floats:
        counts, expected = abs(_shifted(counts, extra)), _shifted(expected, extra)
        return extra[0] * extra[0] * POISSON.step_curvature(counts, expected)

    def residual(self, counts: Floats, expected: Floats, *extra: Floats) -> Floats:
        shifted = _shifted(counts, extra), _shifted(expected, extra)
        normal = (shifted[0] - shifted[1]) / np.sqrt(np.abs(shifted[0]) + shifted[1])
        return np.where(shifted[0] < 0, normal, POISSON.residual(*shifted))

    def saturated(self, counts: Floats, *extra: Floats) -> Floats:
        return POISSON.saturated(np.maximum(_shifted(counts, extra), 0.0))


def _shifted(sums: Floats, extra: tuple[Floats, ...]) -> Floats:
    return (sums + extra[-1]) * extra[0]
