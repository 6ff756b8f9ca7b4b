"""Are p-values uniform under the true model, and do they notice a missing peak?

Usage: python -m benchmarks.goodness [experiments for each row, default 2000]

The default takes about half an hour.

The truth is a Gaussian holding 40 % of the counts on a flat background. All four
parameters are fitted. For the power, the same data are fitted with the background alone.
"""

import sys
import warnings

import numpy as np

import poissonfit as pf
from benchmarks.speed import header, peak, row

# Counts a bin, and bins. The first row has only ten counts for four parameters.
SIZES = ((0.05, 200), (0.05, 1000), (0.5, 200), (5, 200), (50, 200))


def pvalues(level, bins, experiments):
    x = np.linspace(-5, 5, bins)
    truth = {"amplitude": 4 * level, "center": 0, "sigma": 0.5, "c": 0.6 * level}
    limits = {"amplitude": (0, np.inf), "center": (-3, 3), "sigma": (0.2, 2), "c": (0, np.inf)}
    params = {n: {"value": v, "min": limits[n][0], "max": limits[n][1]} for n, v in truth.items()}
    found, methods = [], []
    for seed, counts in enumerate(
        np.random.default_rng(1).poisson(peak(x, **truth), (experiments, bins))
    ):
        options = {
            "seed": seed,
            "toys": 199,
            "backend": "compiled",
            "workers": 1,
            "progress": False,
        }
        result = pf.fit(peak, counts, params, x=x)
        if result.status > pf.Status.DEGENERATE:
            continue
        test = result.goodness_of_fit(**options)
        without_peak = pf.fit(lambda x, c: c, counts, x=x, c=params["c"]).goodness_of_fit(**options)
        found.append(
            (test.pvalue, result.goodness_of_fit(method="chi2").pvalue, without_peak.pvalue)
        )
        methods.append(test.method)
    return *np.transpose(found), np.mean(np.array(methods) == "toys")


def main(experiments=2000):
    warnings.simplefilter("ignore", pf.FitWarning)
    header(
        "counts a bin",
        "bins",
        "fits",
        "by toys",
        "p ≤ 0.05",
        "p > 0.95",
        "χ²: p ≤ 0.05",
        "χ²: p > 0.95",
        "power",
    )
    for level, bins in SIZES:
        ours, chi2, power, by_toys = pvalues(level, bins, experiments)
        shares = (
            by_toys,
            *(
                np.mean(tail)
                for tail in (ours <= 0.05, ours > 0.95, chi2 <= 0.05, chi2 > 0.95, power <= 0.05)
            ),
        )
        row(f"{level:g}", str(bins), str(len(ours)), *(f"{100 * share:.1f} %" for share in shares))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
