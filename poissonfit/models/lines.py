"""X-ray line complexes: tables of Lorentzians under a Gaussian resolution."""

import math
from typing import Any, Unpack

import numpy as np
from lmfit import Model, Parameters
from lmfit.models import update_param_vals
from numpy.typing import ArrayLike
from scipy.special import voigt_profile

from poissonfit.common import Array, InputError, real_array
from poissonfit.data.kinds import DataLike
from poissonfit.models.guessing import best_shape, points_of
from poissonfit.models.options import ModelOptions
from poissonfit.models.tail import tailed_voigt

_FWHM = math.sqrt(8 * math.log(2))

# Energy (eV), FWHM (eV) and peak height: Hölzer et al., Phys. Rev. A 56, 4554 (1997), in the
# corrected eight-line form that NIST's MASS uses.
_MN_K_ALPHA = np.array(
    [
        [5898.853, 1.715, 790],
        [5897.867, 2.043, 264],
        [5894.829, 4.499, 68],
        [5896.532, 2.663, 96],
        [5899.417, 0.969, 71],
        [5902.712, 1.553, 10],
        [5887.743, 2.361, 372],
        [5886.495, 4.216, 100],
    ]
)


def _sigma_of(resolution: float) -> Any:
    """The floor is added, so that a fit that ends at zero still sees the curvature there."""
    return np.maximum(resolution / _FWHM, 0.0) + 1e-100


class LineComplexModel(Model):  # type: ignore[misc]
    """A fixed table of Lorentzian lines, seen with a Gaussian resolution.

    Its parameters are ``amplitude`` (the total area), ``shift`` (added to every
    energy) and ``resolution`` (the Gaussian's FWHM).

    Parameters
    ----------
    energies, widths : array_like
        Each line's centre and natural FWHM.
    areas : array_like
        Their relative areas. For a table of peak heights, pass height × width.
    tail : bool, optional
        Move the share ``tail_fraction`` of the counts into an exponential tail toward
        low energies, with the scale ``tail_length``.
    prefix : str, optional
    **options
        As for ``lmfit.Model``.

    Examples
    --------
    >>> doublet = pf.models.LineComplexModel([10, 12], widths=[0.5, 0.5], areas=[2, 1])
    >>> doublet.param_names
    ['amplitude', 'shift', 'resolution']
    """

    def __init__(
        self,
        energies: ArrayLike,
        widths: ArrayLike,
        areas: ArrayLike,
        *,
        tail: bool = False,
        prefix: str = "",
        **options: Unpack[ModelOptions],
    ) -> None:
        table = real_array(
            [np.atleast_1d(column) for column in (energies, widths, areas)],
            "energies, widths, areas",
        )
        if (
            table.ndim != 2
            or not table.size
            or not (np.isfinite(table).all() and (table[1:] > 0).all())
        ):
            raise InputError(
                "energies, widths, areas: pass finite numbers for each line, with positive "
                "widths and areas."
            )
        self.energies, self.widths, self.areas = table
        lines = list(
            zip(
                table[0].tolist(),
                (table[1] / 2).tolist(),
                (table[2] / table[2].sum()).tolist(),
                strict=True,
            )
        )
        width = float(table[1].mean())

        def line_complex(
            x: Array, amplitude: float = 1.0, shift: float = 0.0, resolution: float = width
        ) -> Any:
            sigma = _sigma_of(resolution)
            return amplitude * sum(
                share * voigt_profile(x - at - shift, sigma, gamma) for at, gamma, share in lines
            )

        def tailed_line_complex(
            x: Array,
            amplitude: float = 1.0,
            shift: float = 0.0,
            resolution: float = width,
            tail_fraction: float = 0.1,
            tail_length: float = 5 * width,
        ) -> Any:
            sigma = _sigma_of(resolution)
            moved = sum(
                share * tailed_voigt(x - at - shift, gamma, sigma, tail_length)
                for at, gamma, share in lines
            )
            return amplitude * (
                (1 - tail_fraction) * line_complex(x, 1.0, shift, resolution)
                + tail_fraction * moved
            )

        self._without_tail = line_complex
        super().__init__(tailed_line_complex if tail else line_complex, prefix=prefix, **options)
        self.set_param_hint(f"{prefix}resolution", min=0)
        if tail:
            self.set_param_hint(f"{prefix}tail_fraction", min=0, max=1)
            self.set_param_hint(f"{prefix}tail_length", min=0)

    def guess(self, data: DataLike, x: ArrayLike | None = None, **values: float) -> Parameters:
        """Estimate start values from counts at `x`, or from a histogram with edges.

        Examples
        --------
        >>> model, x = pf.models.MnKalphaModel(), np.arange(5860, 5930, 0.5)
        >>> counts = model.eval(x=x, amplitude=5000, shift=3, resolution=4).round()
        >>> round(model.guess(counts, x=x)["shift"].value)
        3
        """
        x, heights = points_of(data, x)
        spacing, main = np.ptp(x) / len(x), self.energies[np.argmax(self.areas / self.widths)]
        smoothed = np.convolve(heights, np.ones(3), "same")
        shift, reach = x[np.argmax(smoothed)] - main, np.ptp(self.energies) + 2 * spacing
        resolutions = np.geomspace(
            max(spacing, 0.3 * self.widths.min()), max(np.ptp(x) / 2, 2 * spacing), 13
        )
        for _ in range(3):  # each round narrows the search around the best so far
            trials = [(s, r) for s in shift + np.linspace(-reach, reach, 15) for r in resolutions]
            best, amplitude = best_shape(
                np.array([self._without_tail(x, 1.0, *t) for t in trials]), heights
            )
            (shift, resolution), reach = trials[best], reach / 5
            resolutions = resolution * np.geomspace(0.7, 1.4, 5)
        params = self.make_params(amplitude=amplitude, shift=shift, resolution=resolution)
        return update_param_vals(params, self.prefix, **values)


class MnKalphaModel(LineComplexModel):
    """The Mn Kα complex near 5899 eV, from Hölzer et al. (1997), with energies in eV.

    Its parameters are ``amplitude`` (the total area), ``shift`` and ``resolution``
    (the Gaussian's FWHM).

    Parameters
    ----------
    tail, prefix, **options : optional
        As for `LineComplexModel`.

    Examples
    --------
    >>> x = np.arange(5890, 5905, 0.001)
    >>> print(f"{x[pf.models.MnKalphaModel().eval(x=x, resolution=0).argmax()]:.3f}")
    5898.802
    """

    def __init__(
        self, *, tail: bool = False, prefix: str = "", **options: Unpack[ModelOptions]
    ) -> None:
        energies, widths, heights = _MN_K_ALPHA.T
        super().__init__(
            energies,
            widths,
            heights * widths,
            tail=tail,
            prefix=prefix,
            **{"name": "mn_k_alpha"} | options,
        )
