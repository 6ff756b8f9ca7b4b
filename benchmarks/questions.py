"""How often `compare` rejects a true model, and how much of a bias `bias` removes.

Usage: python -m benchmarks.questions [section ...], with sections from: compare bias
"""

import sys
import warnings

from benchmarks.speed import ONE_CORE, header, peak, row  # which first limits the threads of BLAS

# isort: split
import numpy as np
from scipy.stats import chi2

import poissonfit as pf

X = np.linspace(-5, 5, 50)
EXPERIMENTS, TOYS, FITS = 1500, 199, 200_000
POSITIVE = {"value": 1, "min": 0}


def flat(x, c):
    return c + 0 * x


def best_place(counts, start):
    """Fit from several places, as one who has looked at the spectrum would."""
    smoothed = np.convolve(counts, np.exp(-0.5 * (np.arange(-4, 5) / 1.5) ** 2), "same")
    places = X[np.argsort(-smoothed)[:5]]
    centre = {"min": -5, "max": 5}
    fits = (pf.fit(peak, counts, start | {"center": centre | {"value": x}}, x=X) for x in places)
    return min(fits, key=lambda result: result.chisqr)


def compare_section():
    fixed = {name: {"value": v, "vary": False} for name, v in (("center", 0), ("sigma", 0.3))}
    start = fixed | {"amplitude": POSITIVE, "c": POSITIVE}
    cases = {
        "a peak at a known place, at least zero": (2.0, lambda n: pf.fit(peak, n, start, x=X)),
        "a peak anywhere, on 20 counts a bin": (20.0, lambda n: best_place(n, start)),
        "a peak anywhere, on 0.5 counts a bin": (0.5, lambda n: best_place(n, start)),
    }
    header("the rich model adds", "rejected at 5 %", "by the χ² rule")
    for label, (level, fit_rich) in cases.items():
        pvalues = []
        for seed, counts in enumerate(
            np.random.default_rng(1).poisson(level, (EXPERIMENTS, len(X)))
        ):
            simple, rich = pf.fit(flat, counts, x=X, c=1), fit_rich(counts)
            test = pf.compare(simple, rich, toys=TOYS, seed=seed, backend="compiled", **ONE_CORE)
            pvalues.append((test.pvalue, chi2.sf(test.statistic, rich.nvarys - simple.nvarys)))
        row(label, *(f"{100 * share:.1f} %" for share in (np.array(pvalues) <= 0.05).mean(axis=0)))


def bias_section():
    def line(x, n, center, sigma):
        return peak(x, n, center, sigma, 0)

    def decay(x, n, rate):
        return n * rate * np.exp(-rate * x)

    cases = {
        "width": (line, np.linspace(-7, 7, 71), {"center": 0, "sigma": 1}, "sigma"),
        "decay constant": (decay, np.linspace(0, 25, 101), {"rate": 1}, "rate"),
    }
    header("parameter", "counts", "bias", "after `bias()` is subtracted", "removed")
    for label, (model, edges, shape, name) in cases.items():
        for counts in (20, 50, 100):
            truth = shape | {"n": counts}
            expected = pf.forecast(model, truth, edges=edges).best_fit
            rows = np.random.default_rng(counts).poisson(expected, (FITS, len(expected)))
            batch = pf.fit_many(model, rows, truth, edges=edges, backend="compiled", **ONE_CORE)
            fitted = batch.values[name]
            before, after = (np.nanmean(own) - 1 for own in (fitted, fitted - batch.bias()[name]))
            noise = 100 * np.nanstd(fitted) / np.sqrt(FITS)
            shares = f"{100 * before:+.2f} %", f"{100 * after:+.2f} ± {noise:.2f} %"
            row(label, str(counts), *shares, f"{100 * (1 - abs(after / before)):.0f} %")


if __name__ == "__main__":
    warnings.simplefilter("ignore", pf.FitWarning)  # of single experiments, which all count
    for section in sys.argv[1:] or ("compare", "bias"):
        globals()[f"{section}_section"]()
