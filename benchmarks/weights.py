"""Bias, coverage and goodness of fit for weighted bins of ten events.

Usage: python -m benchmarks.weights [experiments]
"""

import sys
import warnings

import numpy as np

import poissonfit as pf

BINS, EVENTS = 100, 1000
RANDOM = np.random.default_rng(0)
# Weights with a mean of exp(slope × x), for events that are flat in x.
CASES = {
    "exponential": (lambda n: RANDOM.exponential(1, n), 0),
    "exponential, rising 55-fold with x": (lambda n: RANDOM.exponential(1, n), 4),
    "lognormal, σ = 1": (lambda n: RANDOM.lognormal(-0.5, 1, n), 0),
    "2 % of events 12 times as heavy": (
        lambda n: np.where(RANDOM.random(n) < 0.02, 12, 1) / 1.22,
        0,
    ),
}


def density(x, total, slope):
    return total * np.exp(slope * (x - 0.5))


def experiment(draw, slope, weighting):
    x = RANDOM.random(RANDOM.poisson(EVENTS))
    weights = draw(len(x)) * np.exp(slope * (x - 0.5))
    data = pf.Histogram.from_events(x, BINS, (0, 1), weights=weights, weighting=weighting)
    return pf.fit(density, data, total=EVENTS, slope=slope)


def main(experiments):
    print("| weights | `weighting=` | mean pull | `stderr` covers | interval covers ", end="")
    print("| p ≤ 0.05 | p > 0.95 |")
    print("|---|---|---|---|---|---|---|")
    for name, case in CASES.items():
        for weighting in ("pooled", "per_bin"):
            fits = [experiment(*case, weighting) for _ in range(experiments)]
            pulls = np.array(
                [(f.params["total"].value - EVENTS) / f.params["total"].stderr for f in fits]
            )
            ends = [fit.intervals("total")["total"] for fit in fits]
            shares = [
                np.mean(np.abs(pulls) < 1),
                np.mean([i.lower < EVENTS < i.upper for i in ends]),
            ]
            if weighting == "pooled":
                tested = fits[: experiments // 8]  # toys take a hundred times as long
                options = {"toys": 119, "workers": 1, "progress": False}
                p = np.array(
                    [fit.goodness_of_fit(seed=k, **options).pvalue for k, fit in enumerate(tested)]
                )
                shares += [np.mean(p <= 0.05), np.mean(p > 0.95)]
            cells = [f"{100 * share:.1f} %" for share in shares] + [""] * (4 - len(shares))
            print(
                f"| {name} | {weighting} | {pulls.mean():+.2f} |",
                " | ".join(cells),
                "|",
                flush=True,
            )


if __name__ == "__main__":
    warnings.simplefilter("ignore", pf.FitWarning)
    main(int(sys.argv[1]) if sys.argv[1:] else 2000)
