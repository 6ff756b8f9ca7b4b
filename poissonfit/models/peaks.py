"""Peaks with a tail toward low energies, as detectors of gamma rays and X-rays give them."""

import math
from typing import Any, Unpack

import numpy as np
from lmfit import Model, Parameters
from lmfit.models import update_param_vals
from numpy.typing import ArrayLike
from scipy.special import erfc, erfcx, ndtr

from poissonfit.common import Array
from poissonfit.data.kinds import DataLike
from poissonfit.models.guessing import best_shape, points_of
from poissonfit.models.options import ModelOptions

_ROOT_2, _ROOT_2_PI = math.sqrt(2), math.sqrt(2 * math.pi)
_FLOOR = 1e-100  # added to widths, so that a fit that ends at zero still has a value


def crystal_ball(
    x: Array,
    amplitude: float = 1.0,
    center: float = 0.0,
    sigma: float = 1.0,
    beta: float = 1.5,
    m: float = 3.0,
) -> Any:
    """The tail is written from where it joins the core, so that a large m does not overflow."""
    z = (x - center) / (sigma + _FLOOR)
    beyond = np.maximum(-z - beta, 0.0)
    logarithm = np.where(
        z > -beta, -0.5 * z * z, -0.5 * beta * beta - m * np.log1p(beyond * (beta / m))
    )
    area = m / (beta * (m - 1)) * np.exp(-0.5 * beta * beta) + _ROOT_2_PI * ndtr(beta)
    return amplitude / ((sigma + _FLOOR) * area) * np.exp(logarithm)


def detector_peak(
    x: Array,
    amplitude: float = 1.0,
    center: float = 0.0,
    sigma: float = 1.0,
    tail_fraction: float = 0.1,
    tail_length: float = 2.0,
    step: float = 0.0,
) -> Any:
    """The tail takes two forms, each on the side where it neither overflows nor underflows."""
    sigma, tail_length = sigma + _FLOOR, tail_length + _FLOOR
    z, ratio = (x - center) / sigma, sigma / tail_length
    bell, u = np.exp(-0.5 * z * z), (z + ratio) / _ROOT_2
    is_below = u < 0
    scaled = bell * erfcx(np.where(is_below, -u, u))
    tail = np.where(is_below, 2 * np.exp(np.minimum(ratio * (z + ratio / 2), 0.0)) - scaled, scaled)
    height = amplitude / (sigma * _ROOT_2_PI)
    return (
        height * (1 - tail_fraction) * bell
        + amplitude * tail_fraction / (2 * tail_length) * tail
        + height * step / 2 * erfc(z / _ROOT_2)
    )


class _Peak(Model):  # type: ignore[misc]
    def __init__(self, function: Any, limits: dict[str, Any], prefix: str, options: Any) -> None:
        super().__init__(function, prefix=prefix, **options)
        for name, (lowest, highest) in ({"sigma": (0, np.inf)} | limits).items():
            self.set_param_hint(prefix + name, min=lowest, max=highest)

    def guess(self, data: DataLike, x: ArrayLike | None = None, **values: float) -> Parameters:
        """Estimate start values from counts at `x`, or from a histogram with edges.

        Examples
        --------
        >>> model, x = pf.models.CrystalBallModel(), np.arange(100.0)
        >>> counts = model.eval(x=x, amplitude=5000, center=60, sigma=4).round()
        >>> round(model.guess(counts, x=x)["center"].value)
        60
        """
        x, heights = points_of(data, x)
        center = x[np.argmax(np.convolve(heights, np.ones(3), "same"))]
        widths = np.geomspace(np.ptp(x) / len(x) / 2, np.ptp(x) / 2, 25)
        best, height = best_shape(np.exp(-0.5 * ((x - center) / widths[:, None]) ** 2), heights)
        sigma = widths[best]
        start = {"amplitude": height * sigma * _ROOT_2_PI, "center": center, "sigma": sigma}
        if f"{self.prefix}tail_length" in self.param_names:
            start["tail_length"] = 2 * sigma
        return update_param_vals(self.make_params(**start), self.prefix, **values)


class CrystalBallModel(_Peak):
    """A Gaussian core that goes over into a power law toward low x.

    Its parameters are ``amplitude`` (the area, tail included), ``center``, ``sigma``,
    ``beta`` (the tail begins that many sigma below the centre) and ``m`` (its power,
    above 1), as in ``scipy.stats.crystalball``. See Gaiser, SLAC-R-255 (1982), appendix F.

    Parameters
    ----------
    prefix : str, optional
    **options
        As for ``lmfit.Model``.

    Examples
    --------
    >>> x = np.arange(-2000, 10, 0.01)
    >>> print(f"{pf.models.CrystalBallModel().eval(x=x, amplitude=50).sum() * 0.01:.2f}")
    50.00
    """

    def __init__(self, *, prefix: str = "", **options: Unpack[ModelOptions]) -> None:
        super().__init__(crystal_ball, {"beta": (0, np.inf), "m": (1, np.inf)}, prefix, options)


class DetectorPeakModel(_Peak):
    """A Gaussian with an exponential tail and a step, both toward low x and both blurred by it.

    Its parameters are ``amplitude`` (the area of the Gaussian and the tail), ``center``,
    ``sigma``, ``tail_fraction`` (the tail's share of that area), ``tail_length`` (in the
    units of x) and ``step``. The step has no finite area, and is no part of the amplitude:
    far below the peak it is ``step * amplitude / (sigma * sqrt(2 pi))`` high. The shape is
    that of Phillips and Marlow, Nucl. Instrum. Methods 137, 525 (1976).

    Parameters
    ----------
    prefix : str, optional
    **options
        As for ``lmfit.Model``.

    Examples
    --------
    >>> x = np.arange(-60, 10, 0.01)
    >>> print(f"{pf.models.DetectorPeakModel().eval(x=x, amplitude=50).sum() * 0.01:.2f}")
    50.00
    """

    def __init__(self, *, prefix: str = "", **options: Unpack[ModelOptions]) -> None:
        limits = {"tail_fraction": (0, 1), "tail_length": (0, np.inf), "step": (0, np.inf)}
        super().__init__(detector_peak, limits, prefix, options)
