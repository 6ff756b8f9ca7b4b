"""A component whose shape is a histogram."""

import contextlib
from typing import Unpack

import numpy as np
from lmfit import Model, Parameters
from lmfit.models import update_param_vals
from numpy.typing import ArrayLike

from poissonfit.common import Array, InputError, no_fit_warnings
from poissonfit.data.foreign import CountsLike
from poissonfit.data.histogram import Histogram, histogram_of
from poissonfit.data.kinds import DataLike, as_counts, as_data
from poissonfit.models.options import ModelOptions


class TemplateModel(Model):  # type: ignore[misc]
    """A histogram's shape, scaled to the yield ``amplitude``, which is non-negative.

    Add it to other templates and to parametric models, each with its own prefix.

    Parameters
    ----------
    template : array_like, Histogram, NumPy histogram tuple or UHI histogram
        With edges, the model is a density that is constant in each bin; use it on
        data with edges. Without them it gives counts, for data with ``x=``.
    finite_statistics : bool, optional
        Allow for the template's own statistical errors, by the method of Dembinski
        and Abdelmotteleb, Eur. Phys. J. C 82, 1043 (2022), as ``iminuit.cost.Template``
        does. It needs raw counts or variances, in the bins of the data.
    prefix : str, optional
    **options
        As for ``lmfit.Model``.

    Examples
    --------
    >>> from poissonfit.models import TemplateModel
    >>> model = TemplateModel([9, 1], prefix="a_") + TemplateModel([1, 9], prefix="b_")
    >>> result = pf.fit(model, [95, 55], x=range(2), a_amplitude=70, b_amplitude=70)
    >>> print(f"{result.params['a_amplitude'].value:.1f}")
    100.0
    """

    def __init__(
        self,
        template: CountsLike | Histogram,
        *,
        finite_statistics: bool = False,
        prefix: str = "",
        **options: Unpack[ModelOptions],
    ) -> None:
        # A shape that is taken as exact need not be whole counts.
        with contextlib.nullcontext() if finite_statistics else no_fit_warnings():
            shape = as_counts(template)
        if (
            shape is None
            or any(
                f is not None
                for f in (shape.mask, shape.exposure, shape.response, shape.systematics)
            )
            or not shape.counts.any()
        ):
            raise InputError(
                "template: pass counts that are not all zero, with no more than edges and "
                "variances."
            )
        axes = shape.axes
        if axes is not None and not len(axes) == shape.counts.ndim <= 3:
            raise InputError("template: give edges for each axis, in at most three dimensions.")
        if not all(np.isfinite(axis).all() for axis in axes or ()):
            raise InputError(
                "template: a bin with an infinite edge has no density. Pass the counts of the "
                "template and of the data without edges, and x=range(bins)."
            )
        self.template, self.finite_statistics = histogram_of(shape), bool(finite_statistics)
        shares = shape.counts / shape.counts.sum()

        # Axes that are named x, y and z keep their names, in any order.
        names = list("xyz"[: len(axes) if axes else 1])
        if sorted(shape.axis_labels) == names:
            names = list(shape.axis_labels)
        order = ["xyz".index(name) for name in options.get("independent_vars", names)]

        def at(*coordinates: Array) -> Array:
            return (
                shares if axes is None else _density(shares, axes, [coordinates[k] for k in order])
            )

        functions = [
            lambda x, amplitude=1.0: amplitude * at(x),
            lambda x, y, amplitude=1.0: amplitude * at(x, y),
            lambda x, y, z, amplitude=1.0: amplitude * at(x, y, z),
        ]
        defaults = {"name": "template", "independent_vars": names}
        super().__init__(functions[len(names) - 1], prefix=prefix, **defaults | options)
        self.set_param_hint(f"{prefix}amplitude", value=float(shape.counts.sum()), min=0)

    def guess(self, data: DataLike, x: ArrayLike | None = None, **values: float) -> Parameters:
        """Start with a yield of all the counts in `data`.

        Examples
        --------
        >>> pf.models.TemplateModel([1, 3]).guess([10, 20])["amplitude"].value
        30.0
        """
        total = float(as_data(data).observed()[0].sum())
        return update_param_vals(self.make_params(amplitude=total), self.prefix, **values)


def _density(shares: Array, axes: tuple[Array, ...], coordinates: list[Array]) -> Array:
    index, factor = [], np.float64(1.0)
    for edges, x in zip(axes, coordinates, strict=True):
        if edges[0] > edges[-1]:
            edges, x = -edges, -x
        index.append(np.clip(np.searchsorted(edges, x, "right") - 1, 0, len(edges) - 2))
        factor = factor * ((x >= edges[0]) & (x <= edges[-1])) / np.diff(edges)[index[-1]]
    return np.asarray(shares[tuple(index)] * factor)
