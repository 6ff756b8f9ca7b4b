"""An instrument's response: a matrix, or a convolution."""

import math
import numbers
from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from poissonfit.common import InputError, real_array
from poissonfit.data import checks
from poissonfit.data.attached import pure_number, whole_array, without_unit


class Convolution:
    """Convolution with a measured instrument response, for ``Histogram(response=...)``.

    The model is evaluated in the histogram's bins, and is taken as zero outside
    them. For a decay, let ``x`` or the edges start at 0.

    Parameters
    ----------
    kernel : array_like
        The response in bins of the same width. It is normalised to a sum of 1.
    origin : int, optional
        The element of `kernel` that means no delay. For a resolution function, its centre.
    shift : str, optional
        The name of a parameter that delays the kernel by that many bins. It starts at 0.
        Between bins, the kernel is the square of a cubic spline through its root.
    background : str, optional
        The name of a parameter for flat counts in each bin, added after the
        convolution, such as dark counts. It starts at 1, and is non-negative. With
        ``exposure=`` it is a rate, as the model is.
    periodic : bool, optional
        Whether what leaves the last bin comes back in the first, as on an axis of angles.
    period : float, optional
        The distance between pulses, in bins. The model is continued beyond the last bin, and
        what all earlier pulses left is added. It must decay to zero.

    Examples
    --------
    >>> blur = pf.Convolution([1, 2, 1], origin=1)
    >>> data = pf.Histogram([0, 5, 10, 5, 0], response=blur)
    >>> pf.fit(lambda x, a: a * (x == 2), data, x=range(5), a=1).best_fit.round(3)
    array([ 0.,  5., 10.,  5.,  0.])
    """

    origin: int
    shift: str | None
    background: str | None
    periodic: bool
    period: float | None = None

    def __init__(
        self,
        kernel: ArrayLike,
        *,
        origin: int = 0,
        shift: str | None = None,
        background: str | None = None,
        periodic: bool = False,
        period: float | None = None,
    ) -> None:
        self.kernel = checks.frozen(whole_array(without_unit(kernel, "kernel"), "kernel"))
        if self.kernel.ndim != 1 or not self.kernel.any():
            raise InputError("kernel: pass a one-dimensional array that is not all zero.")
        bad = ~((self.kernel >= 0) & (self.kernel < np.inf))
        remedy = "After subtracting a floor, set negative values to zero."
        checks.refuse_bins(bad, self.kernel, "kernel", "negative or not finite", remedy)
        if not isinstance(origin, numbers.Integral):
            raise InputError(
                f"origin: got {origin!r}. Pass a whole number, and use shift= for the rest."
            )
        for argument, name in (("shift", shift), ("background", background)):
            if name is not None and not (isinstance(name, str) and name.isidentifier()):
                raise InputError(
                    f"{argument}: got {name!r}. Pass a parameter's name, and give its value with "
                    "the other parameters."
                )
        if period is not None:
            bins = real_array(pure_number(period, "period"), "period")
            if bins.ndim or not 1 < bins < math.inf:
                raise InputError(
                    f"period: got {period!r}. Pass the time between pulses over the bin width."
                )
            if periodic:
                raise InputError("periodic: period= already brings back earlier pulses. Remove it.")
            self.period = float(bins)
        self.origin, self.shift, self.background, self.periodic = (
            int(origin),
            shift,
            background,
            bool(periodic),
        )


def convolution_arguments(convolution: Convolution) -> dict[str, Any]:
    """Return the keywords that make it again. They are saved."""
    names = ("kernel", "origin", "shift", "background", "periodic", "period")
    return {name: getattr(convolution, name) for name in names}


def convolution_parameters(convolution: Convolution) -> dict[str, dict[str, float]]:
    """Return the default settings of the parameters that it adds to the model's."""
    shift, background = {"value": 0.0}, {"value": 1.0, "min": 0.0}
    pairs = ((convolution.shift, shift), (convolution.background, background))
    return {name: setting for name, setting in pairs if name is not None}


def renamed_convolution(convolution: Convolution, aliases: Mapping[str, str]) -> Convolution:
    arguments = convolution_arguments(convolution)
    names: dict[str, Any] = {key: aliases.get(arguments[key]) for key in ("shift", "background")}
    return Convolution(**arguments | names)


ResponseLike: TypeAlias = ArrayLike | scipy.sparse.sparray | scipy.sparse.spmatrix | Convolution


def checked_response(response: Any, bins: int) -> Any:
    """Return a Convolution as it is, and a copy of a dense or sparse matrix."""
    if isinstance(response, Convolution):
        return response
    if scipy.sparse.issparse(response):
        matrix = scipy.sparse.csr_array(response, dtype=float, copy=True)
        entries = matrix.data
    else:
        entries = matrix = checks.frozen(
            whole_array(without_unit(response, "response"), "response")
        )
    if matrix.ndim != 2 or matrix.shape[0] != bins or not matrix.shape[1]:
        raise InputError(
            f"response: its shape is {matrix.shape}. It needs a row for each of the {bins} "
            "measured bins and a column for each bin of the model; perhaps transpose it. "
            "For a kernel, use pf.Convolution."
        )
    if not ((entries >= 0) & (entries < np.inf)).all():
        raise InputError("response: it has negative or non-finite entries. Correct them.")
    return matrix
