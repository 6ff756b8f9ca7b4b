"""How often each fitter reaches the minimum from a poor start.

Usage: python -m benchmarks.robustness [fits for each family and size, default 50] [seed, default 0]

A fit counts if its deviance is at most 0.01 above that of a careful MIGRAD started at the truth.
Areas, widths, lifetimes, depths and backgrounds start wrong by a factor between 1/3 and 3, and
positions by up to one standard width. In every other case the true background is zero,
or the dip reaches zero.
"""

import sys
import warnings
from collections import Counter
from collections.abc import Callable
from typing import NamedTuple

import lmfit
import numpy as np
from iminuit import Minuit
from scipy.special import xlogy

import poissonfit as pf

X = np.linspace(0.05, 9.95, 100)
TOTALS = (20, 100, 1000, 10_000, 1_000_000)
FITTERS = ("poissonfit", "MIGRAD", "lmfit")


def bell(x, center, sigma):
    return np.exp(-0.5 * ((x - center) / sigma) ** 2)


def peak(x, area, center, sigma, c):
    return area * 0.1 / (sigma * np.sqrt(2 * np.pi)) * bell(x, center, sigma) + c


def doublet(x, area, center, area2, center2, sigma, c):
    return peak(x, area, center, sigma, c) + peak(x, area2, center2, sigma, 0)


def decay(x, area, tau, c):
    return area * 0.1 / tau * np.exp(-x / tau) + c


def dip(x, level, depth, center, sigma):
    return level * (1 - depth * bell(x, center, sigma))


class Case(NamedTuple):
    model: Callable
    counts: np.ndarray
    truth: dict
    start: dict
    limits: dict


def make_case(model, total, number, seed):
    """Draw one case. Areas, widths and backgrounds are non-negative, and positions in range."""
    rng = np.random.default_rng([seed, FAMILIES.index(model), total, number])
    background = 0.0 if number % 2 else rng.uniform(0.1, 0.5)
    area, sigma, center = total * (1 - background), rng.uniform(0.3, 0.8), rng.uniform(3, 5)
    share = rng.uniform(0.3, 0.7)
    values = {
        "area": area * (share if model is doublet else 1),
        "area2": area * (1 - share),
        "center": center,
        "center2": center + sigma * rng.uniform(3, 5),
        "sigma": sigma,
        "tau": rng.uniform(0.5, 2.5),
        "c": total * background / len(X),
        "level": total / len(X),
        "depth": rng.uniform(0.6, 1.0) if background else 1.0,
    }
    truth = {
        name: values[name] for name in model.__code__.co_varnames[1 : model.__code__.co_argcount]
    }
    start, limits = {}, {}
    for name, value in truth.items():
        if name.startswith("center"):
            start[name], limits[name] = value + sigma * rng.uniform(-1, 1), (0, 10)
        else:
            start[name] = (value or 0.1 * total / len(X)) * 3 ** rng.uniform(-1, 1)
            limits[name] = (0, 1 if name == "depth" else np.inf)
            start[name] = min(start[name], limits[name][1])
    return Case(model, rng.poisson(model(X, **truth)), truth, start, limits)


FAMILIES = [peak, doublet, decay, dip]


def bin_deviances(case, values):
    expected = np.maximum(case.model(X, *np.array(values, dtype=float)), 1e-300)
    return np.nan_to_num(
        2 * (expected - case.counts + xlogy(case.counts, case.counts / expected)), nan=1e10
    )


def migrad(case, start, careful=False):
    minuit = Minuit(lambda v: bin_deviances(case, v).sum(), list(start.values()), name=list(start))
    minuit.limits = list(case.limits.values())
    if careful:
        minuit.strategy, minuit.tol = 2, 1e-3
    return list(minuit.migrad().values)


def settings(case):
    return {
        n: {"value": v, "min": case.limits[n][0], "max": case.limits[n][1]}
        for n, v in case.start.items()
    }


def with_lmfit(case):
    def residual(params):
        values = list(params.valuesdict().values())
        sign = np.sign(np.nan_to_num(case.counts - case.model(X, *np.array(values))))
        return sign * np.sqrt(np.maximum(bin_deviances(case, values), 0))

    return list(
        lmfit.minimize(residual, lmfit.create_params(**settings(case))).params.valuesdict().values()
    )


def with_poissonfit(case):
    return list(pf.fit(case.model, case.counts, settings(case), x=X).params.valuesdict().values())


def reached(case):
    """Return the fitters that reach the minimum of one case."""
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        best = bin_deviances(case, migrad(case, case.truth, careful=True)).sum()
        found = with_poissonfit(case), migrad(case, case.start), with_lmfit(case)
        return [
            n
            for n, v in zip(FITTERS, found, strict=True)
            if bin_deviances(case, v).sum() <= best + 0.01
        ]


def run(fits, seed=0):
    """Return the number of successes by (family, total, fitter)."""
    return Counter(
        (model.__name__, total, fitter)
        for model in FAMILIES
        for total in TOTALS
        for number in range(fits)
        for fitter in reached(make_case(model, total, number, seed))
    )


def main(fits=50, seed=0):
    successes = run(fits, seed)
    groups = [*(m.__name__ for m in FAMILIES), *TOTALS, "all"]
    print("| cases | fits |", " | ".join(FITTERS), "|\n|---|---|---|---|---|")
    for group in groups:
        cells = [
            (m.__name__, t) for m in FAMILIES for t in TOTALS if group in (m.__name__, t, "all")
        ]
        shares = [sum(successes[*cell, f] for cell in cells) / (fits * len(cells)) for f in FITTERS]
        label = f"{group:,} counts" if group in TOTALS else group
        print(
            f"| {label} | {fits * len(cells)} |",
            " | ".join(f"{100 * s:.2f} %" for s in shares),
            "|",
        )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
