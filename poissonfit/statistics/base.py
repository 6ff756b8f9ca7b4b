"""What a user's own cost must provide."""

from abc import ABC, abstractmethod

import numpy as np

from poissonfit.common import Floats


class Statistic(ABC):
    """Base class for a cost of your own, to pass as ``cost=``.

    Write `value`, `slope` and `curvature` for one bin, with NumPy functions, on
    the scale of -2 ln L. A negative expectation is rejected for you; return
    ``inf`` for anything else that is impossible.

    Attributes
    ----------
    name : str
        Shown in reports.
    is_sum_of_squares : bool
        Set it to False if `value` can be negative.

    Examples
    --------
    >>> class Anscombe(pf.Statistic):
    ...     name = "anscombe"
    ...     def value(self, counts, expected):
    ...         return 4 * (np.sqrt(counts + 3 / 8) - np.sqrt(expected + 3 / 8)) ** 2
    ...     def slope(self, counts, expected):
    ...         return 4 - 4 * np.sqrt((counts + 3 / 8) / (expected + 3 / 8))
    ...     def curvature(self, counts, expected):
    ...         return 2 * np.sqrt(counts + 3 / 8) / (expected + 3 / 8) ** 1.5
    >>> result = pf.fit(lambda x, c: c, [9, 11], x=[0, 1], c=5, cost=Anscombe())
    >>> print(f"{result.params['c'].value:.3f}")
    9.976
    """

    name: str = "custom"
    is_sum_of_squares: bool = True

    @abstractmethod
    def value(self, counts: Floats, expected: Floats) -> Floats:
        """Return each bin's contribution to the cost."""

    @abstractmethod
    def slope(self, counts: Floats, expected: Floats) -> Floats:
        """Return the derivative of `value` with respect to `expected`."""

    @abstractmethod
    def curvature(self, counts: Floats, expected: Floats) -> Floats:
        """Return the second derivative of `value` with respect to `expected`."""

    def residual(self, counts: Floats, expected: Floats, *extra: Floats) -> Floats:
        """Return the root of `value`, positive where the counts exceed the model."""
        size = np.sqrt(np.maximum(self.value(counts, expected, *extra), 0.0))
        return np.asarray(np.copysign(size, -self.slope(counts, expected, *extra)))
