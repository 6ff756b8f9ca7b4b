"""The coverage of 90 % HESSE, profile and Feldman-Cousins intervals for a faint peak.

Usage: python -m benchmarks.coverage [experiments for each signal, default 1000]

A peak of known shape and non-negative area stands on a fitted flat background of 10 counts in 40
bins. Each experiment gets its whole Feldman-Cousins interval, with 500 toys for each test.
"""

import sys
import warnings

import numpy as np
from loky import get_reusable_executor
from scipy.stats import norm

import poissonfit as pf
from benchmarks.speed import header, row

SIGNALS = (0, 1, 2, 5, 10, 20)
LEVEL = 0.9
X = np.linspace(-5, 5, 40)
SHAPE = np.exp(-2 * X**2) / np.exp(-2 * X**2).sum()


def model(x, area, c):
    return area * SHAPE + c


def covers(signal, seed):
    """Return whether each kind of interval holds the truth. Having none is a miss."""
    warnings.simplefilter("ignore", pf.FitWarning)
    counts = np.random.default_rng([signal, seed]).poisson(model(X, signal, 0.25))
    result = pf.fit(model, counts, x=X, area={"value": 5, "min": 0}, c={"value": 0.3, "min": 0})
    area = result.params["area"]
    toys = {
        "method": "feldman_cousins",
        "toys": 500,
        "seed": seed,
        "backend": "compiled",
        "workers": 1,
        "progress": False,
    }
    intervals = (result.intervals("area", cl=LEVEL, **options)["area"] for options in ({}, toys))
    by_error = abs(area.value - signal) <= norm.ppf((1 + LEVEL) / 2) * (area.stderr or 0.0)
    return by_error, *(interval.lower <= signal <= interval.upper for interval in intervals)


def main(experiments=1000):
    error = np.sqrt(LEVEL * (1 - LEVEL) / experiments)
    print(
        f"Nominal {100 * LEVEL:.0f} %; the Monte Carlo error of each entry is {100 * error:.1f} %."
    )
    header("signal counts", "HESSE", "profile", "Feldman-Cousins")
    for signal in SIGNALS:
        found = get_reusable_executor().map(
            covers, [signal] * experiments, range(experiments), chunksize=20
        )
        row(str(signal), *(f"{100 * share:.1f} %" for share in np.mean(list(found), axis=0)))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
