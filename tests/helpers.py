"""Small data sets, and references that use none of poissonfit's code."""

import os
from pathlib import Path

import numpy as np
import pytest
from iminuit import Minuit
from lmfit.models import ConstantModel, GaussianModel
from scipy.special import xlogy

import poissonfit as pf

ROOT = Path(__file__).parent.parent
A = np.array([0, 1, 0, 3, 2, 0, 1, 5])
S = np.array([0] * 90 + [1] * 10)
COSTS = ["poisson", "neyman", "pearson", "mighell", "gauss_ml", "unweighted"]
X = np.linspace(-5, 5, 60)
PEAK_START = {"amplitude": 40, "center": 0.3, "sigma": 1.3, "c": {"value": 1, "min": 0}}
# For tests whose model is not meant to describe their data.
ANY_DATA = pytest.mark.filterwarnings("ignore::poissonfit.MisfitWarning")


CLOSED_FORMS = {
    "poisson": np.mean,
    "unweighted": np.mean,
    "neyman": lambda c: np.count_nonzero(c) / np.sum(1 / np.maximum(c, 1)),
    "pearson": lambda c: np.sqrt(np.mean(c**2)),
    "mighell": lambda c: np.count_nonzero(c) / np.sum(1 / (c + 1)),
    "gauss_ml": lambda c: np.sqrt(np.mean(c**2) + 0.25) - 0.5,
}


def gauss(x, n, mu, s):
    return n * np.exp(-0.5 * ((x - mu) / s) ** 2) / (s * np.sqrt(2 * np.pi))


def plain_fit(expected, counts, start):
    """Fit `expected(*values)` with iminuit and a deviance that is written out."""
    return careful_minuit(lambda *p: np.nan_to_num(deviance(counts, expected(*p)), nan=1e15), start)


def flat(x, c):
    return c + 0 * x


def fit_flat(counts, c=1.0, **options):
    return pf.fit(flat, counts, {"c": c}, x=np.arange(np.size(counts)), **options)


def peak(x, amplitude, center, sigma, c):
    return amplitude / (sigma * np.sqrt(2 * np.pi)) * np.exp(-0.5 * ((x - center) / sigma) ** 2) + c


def hidden(number):
    """Stands for a call into C."""
    return float(f"{number:.17g}")


def untraceable_peak(x, amplitude, center, sigma, c):
    return peak(x, float(f"{amplitude:.17g}"), center, sigma, c)


def peak_model():
    return GaussianModel() + ConstantModel()


def peak_counts(seed=1, amplitude=50, c=0.5):
    return np.random.default_rng(seed).poisson(peak(X, amplitude, 0, 1, c))


def fit_peak(counts=None, **options):
    return pf.fit(
        peak_model(), peak_counts() if counts is None else counts, PEAK_START, x=X, **options
    )


def deviance(counts, expected):
    return 2 * np.sum(expected - counts + xlogy(counts, counts) - xlogy(counts, expected))


def careful_minuit(function, start, limits=None):
    minuit = Minuit(lambda vector: function(*vector), list(start.values()), name=list(start))
    for name, limit in (limits or {}).items():
        minuit.limits[name] = limit
    minuit.tol, minuit.strategy = 1e-6, 2
    with np.errstate(all="ignore"):
        return minuit.migrad().hesse()


def reference_peak(counts, amplitude=50, c=0.5, limits=None):
    start = {"amplitude": amplitude, "center": 0, "sigma": 1, "c": c}
    return careful_minuit(lambda *p: deviance(counts, peak(X, *p)), start, limits)


def value_and_error(result, name):
    return result.params[name].value, result.params[name].stderr


def ends(interval):
    return interval.lower, interval.upper


def printed(*values, digits=4):
    """Match numbers to the digits with which they were published."""
    return pytest.approx(values[0] if len(values) == 1 else values, abs=0.6 * 10.0**-digits)


def data_file(name):
    if "POISSONFIT_DATA" not in os.environ:
        pytest.skip("set POISSONFIT_DATA to the folder of measured spectra")
    return ROOT / os.environ["POISSONFIT_DATA"] / name


def spectrum(name, first, last):
    lines = data_file(name).read_text().splitlines()
    begin = lines.index("$DATA:") + 2
    counts = np.array(lines[begin : begin + 16384], dtype=float)
    return pf.Histogram(counts[first : last + 1], np.arange(first, last + 2) - 0.5)


def minimised(cost, *start):
    minuit = Minuit(cost, *start)
    minuit.tol = 1e-4
    return minuit.migrad().hesse()


def agrees(result, minuit, names=None):
    """Values within 2 % of an error, and errors within 2 %, in the order of the parameters."""
    pairs = zip(names or result.var_names, minuit.values, minuit.errors, strict=True)
    for name, value, error in pairs:
        assert result.params[name].value == pytest.approx(value, abs=0.02 * error), name
        assert result.params[name].stderr == pytest.approx(error, rel=0.02), name


def same_as_single_fits(batch, singles):
    """Check each row's minimum, and its values and errors to 1 % of an error."""
    assert batch.chisqr == pytest.approx([one.chisqr for one in singles], abs=1e-3)
    for name in batch.var_names:
        values, errors = np.array(
            [(s.params[name].value, s.params[name].stderr) for s in singles]
        ).T
        assert np.abs((batch.values[name] - values) / errors).max() < 0.01, name
        assert batch.errors[name] == pytest.approx(errors, rel=0.01), name
