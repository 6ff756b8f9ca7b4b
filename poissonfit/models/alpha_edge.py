"""The high-energy edge of an alpha line."""

from typing import Unpack

import numpy as np
from lmfit import Model, Parameters
from lmfit.models import update_param_vals
from numpy.typing import ArrayLike

from poissonfit.common import Array
from poissonfit.data.kinds import DataLike
from poissonfit.models.guessing import best_shape, points_of
from poissonfit.models.options import ModelOptions


def alpha_edge(x: Array, amplitude: float = 1.0, endpoint: float = 0.0) -> Array:
    """Return amplitude (endpoint - x)^1.5 below the end point, and zero above it."""
    return np.multiply(amplitude, np.maximum(endpoint - x, 0.0) ** 1.5)


class AlphaEdgeModel(Model):  # type: ignore[misc]
    """``amplitude * (endpoint - x)**1.5`` below the end point: Gorman and Müller (1972), Eq. 7.

    Add a ``ConstantModel`` for the background. The likelihood's curvature jumps as the
    end point passes each ``x``, so quote its interval rather than its standard error.

    Parameters
    ----------
    prefix : str, optional
    **options
        As for ``lmfit.Model``.

    Examples
    --------
    >>> model = pf.models.AlphaEdgeModel()
    >>> model.eval(x=np.array([0.0, 3.0, 5.0]), amplitude=2, endpoint=4)
    array([16.,  2.,  0.])
    """

    def __init__(self, prefix: str = "", **options: Unpack[ModelOptions]) -> None:
        super().__init__(alpha_edge, prefix=prefix, **options)
        self.set_param_hint(f"{prefix}amplitude", min=0)

    def guess(self, data: DataLike, x: ArrayLike | None = None, **values: float) -> Parameters:
        """Estimate start values from counts at `x`, or from a histogram with edges.

        Examples
        --------
        >>> params = pf.models.AlphaEdgeModel().guess([80, 52, 28, 10, 0, 0, 0], x=range(7))
        >>> round(params["endpoint"].value)
        4
        """
        x, heights = points_of(data, x)
        ends = np.linspace(x[1], x[-1], 200)
        best, amplitude = best_shape(np.array([alpha_edge(x, 1.0, end) for end in ends]), heights)
        return update_param_vals(
            self.make_params(amplitude=amplitude, endpoint=ends[best]), self.prefix, **values
        )
