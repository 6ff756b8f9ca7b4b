"""Statistics of weighted counts."""

from poissonfit.common import Floats
from poissonfit.statistics.criterion import Criterion, Likelihood, Traits
from poissonfit.statistics.poisson import POISSON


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
