"""The whole HPGe spectrum of a piece of pottery: its strongest lines on a spline, with edges.

The spectrum is `hpge_cave_pottery.Spe` of the becquerel project, in the folder POISSONFIT_DATA.
"""

import functools
import operator
import os
from pathlib import Path

import numpy as np
from lmfit.models import GaussianModel, SplineModel
from scipy.ndimage import gaussian_filter1d, median_filter
from scipy.signal import find_peaks

import poissonfit as pf

FIRST, LAST = 250, 15000


def pottery(shape=GaussianModel, lines=50, *, tied=True):
    """Return the arguments of `pf.fit`, with start values from a plain search for peaks."""
    folder = Path(__file__).parents[1] / os.environ["POISSONFIT_DATA"]  # if relative, to the clone
    text = (folder / "hpge_cave_pottery.Spe").read_text().splitlines()
    begin = text.index("$DATA:") + 2
    counts = np.array(text[begin + FIRST : begin + LAST], dtype=float)
    x, smooth = np.arange(FIRST, LAST), gaussian_filter1d(counts, 2.5)
    floor = median_filter(gaussian_filter1d(counts, 8), 201) + 0.05
    found, heights = find_peaks((smooth - floor) / np.sqrt(floor), height=0, distance=12)
    places = np.sort(found[np.argsort(-heights["peak_heights"])[:lines]])

    knots = np.geomspace(FIRST + 1500, LAST + 1500, 30) - 1500
    peaks = [shape(prefix=f"p{k}_") for k in range(lines)]
    model = functools.reduce(operator.add, peaks, SplineModel(knots))
    params = model.make_params(**{f"s{k}": np.interp(at, x, floor) for k, at in enumerate(knots)})
    if tied:
        params.add_many(("noise", 5.0, True, 0), ("growth", 1.3e-3, True, 0))
    if shape is pf.models.DetectorPeakModel:
        params.add_many(
            ("share", 0.1, True, 0, 1), ("reach", 1.5, True, 0), ("shelf", 2e-3, True, 0)
        )
    for k, place in enumerate(places):
        sigma = np.sqrt(5 + 1.3e-3 * x[place])
        params[f"p{k}_amplitude"].set(3 * sigma * (smooth - floor)[place], min=0)
        params[f"p{k}_center"].set(x[place])
        params[f"p{k}_sigma"].set(
            sigma, expr=f"sqrt(noise + growth * p{k}_center)" if tied else None
        )
        if "share" in params:
            params[f"p{k}_tail_fraction"].expr = "share"
            params[f"p{k}_tail_length"].expr = f"reach * p{k}_sigma"
            params[f"p{k}_step"].expr = "shelf"
    return model, pf.Histogram(counts, np.arange(FIRST, LAST + 1) - 0.5), params
