"""How often each fitter reaches the minimum from a bad start, and how often we do from none.

Usage: python -m benchmarks.starts [fits for each family, size and offset, default 10] [seed]

A fit counts if its deviance is at most 0.01 above that of a careful MIGRAD started at the truth.
A bad start has a centre outside the data or far from its place, two peaks or lifetimes at one
value, or a frequency that is off by half. Its other values are wrong by up to a factor of 3.
"""

import sys
import time
import warnings
from collections import Counter

import lmfit
import numpy as np
from iminuit import Minuit
from scipy.special import erf, xlogy

import poissonfit as pf

TOTALS, OFFSETS, SPAN = (200, 1000, 10_000, 1_000_000), (0, 6000), 50
COLUMNS = ("no start", "poissonfit", "MIGRAD", "lmfit")


def bell(x, center, sigma):
    return np.exp(-0.5 * ((x - center) / sigma) ** 2)


def families(x0):
    """Return the models for data that begin at `x0`."""

    def peak_on_line(x, area, center, sigma, c, slope):
        return area / sigma * bell(x, center, sigma) + c + slope * (x - x0)

    def peak_on_exponential(x, area, center, sigma, a, tau):
        return area / sigma * bell(x, center, sigma) + a * np.exp(-(x - x0) / tau)

    def dip_on_line(x, depth, center, sigma, c, slope):
        return (c + slope * (x - x0)) * (1 - depth * bell(x, center, sigma))

    def dip_on_exponential(x, depth, center, sigma, a, tau):
        return a * np.exp(-(x - x0) / tau) * (1 - depth * bell(x, center, sigma))

    def doublet(x, area, center, sigma, area2, center2, sigma2, c):
        return area / sigma * bell(x, center, sigma) + area2 / sigma2 * bell(x, center2, sigma2) + c

    def two_lifetimes(x, a1, tau1, a2, tau2, c):
        return a1 * np.exp(-(x - x0) / tau1) + a2 * np.exp(-(x - x0) / tau2) + c

    def three_lifetimes(x, a1, tau1, a2, tau2, a3, tau3):
        return two_lifetimes(x, a1, tau1, a2, tau2, 0) + a3 * np.exp(-(x - x0) / tau3)

    def damped_oscillation(x, a, tau, depth, omega, phase, c):
        return a * np.exp(-(x - x0) / tau) * (1 + depth * np.cos(omega * (x - x0) + phase)) + c

    def step(x, height, center, sigma, c):
        return height * (1 + erf((x - center) / sigma)) / 2 + c

    return {name: model for name, model in locals().items() if callable(model)}


FAMILIES = list(families(0))
LINEAR = ("area", "area2", "a", "a1", "a2", "a3", "c", "slope", "height")


def make_case(family, total, x0, number, seed):
    """Return the model, x, the counts, the truth, a bad start and the bounds."""
    rng = np.random.default_rng([seed, FAMILIES.index(family), total, x0, number])
    model, x, u = families(x0)[family], x0 + np.linspace(0.125, SPAN - 0.125, 200), rng.uniform
    center, sigma, tau1 = x0 + u(10, 35), u(0.5, 2) * (1 + ("dip" in family)), u(0.5, 1.5)
    values = {
        **{
            "area": u(6, 20),
            "center": center,
            "sigma": sigma,
            "c": 1 / (1 + 5 * ("tau" in family)),
        },
        **{"area2": u(6, 20), "center2": center + sigma * u(2.5, 6), "sigma2": sigma * u(0.7, 1.4)},
        **{"slope": u(-0.012, 0.03), "a": 4, "tau": u(12, 30), "depth": u(0.6, 0.9)},
        **{"a1": 200, "tau1": tau1, "a2": u(20, 60), "tau2": tau1 * u(3.5, 6), "a3": u(3, 8)},
        **{"tau3": u(20, 35), "omega": u(0.5, 4), "phase": u(-3, 3), "height": u(2, 5)},
    }
    truth = {n: values[n] for n in model.__code__.co_varnames[1 : model.__code__.co_argcount]}
    scale = total / model(x, **truth).sum()
    truth = {name: value * scale if name in LINEAR else value for name, value in truth.items()}
    start = {name: value * 3 ** u(-1, 1) for name, value in truth.items()}
    far = x0 + (rng.choice([-10, 60]) if number % 2 else (center - x0 + u(15, 35)) % SPAN)
    bad = {"center": far, "omega": values["omega"] * rng.choice([0.5, 1.5]), "phase": 0.0}
    bad |= {"depth": 0.5, "slope": 0.0, **dict.fromkeys(("tau1", "tau2", "tau3"), u(1, 10))}
    if family == "doublet":
        bad |= dict.fromkeys(("center", "center2"), far if number % 4 == 1 else center + u(-2, 8))
    start |= {name: value for name, value in bad.items() if name in start}
    is_size = [name for name in truth if name.startswith(("sigma", "tau"))]
    limits = {name: (0 if name in is_size else -np.inf, np.inf) for name in truth}
    return model, x, rng.poisson(model(x, **truth)), truth, start, limits


def reached(model, x, counts, truth, start, limits):
    """Return the columns that reach the minimum of one case, and the time without a start."""

    def deviances(values):
        expected = model(x, *np.array(values, dtype=float))
        found = 2 * (expected - counts + xlogy(counts, counts / expected))
        return np.where((expected >= 0) & np.isfinite(found), found, 1e6)

    def migrad(start, careful=False):
        minuit = Minuit(lambda v: deviances(v).sum(), list(start.values()))
        minuit.limits = list(limits.values())
        if careful:
            minuit.strategy, minuit.tol = 2, 1e-3
        return minuit.migrad().fval

    def residual(params):
        values = list(params.valuesdict().values())
        sign = np.sign(np.nan_to_num(counts - model(x, *np.array(values))))
        return sign * np.sqrt(np.maximum(deviances(values), 0))

    bounds = {name: {"min": low} for name, (low, _) in limits.items()}
    params = {name: bounds[name] | {"value": value} for name, value in start.items()}
    began = time.process_time()
    guessed = pf.fit(model, counts, bounds, x=x).chisqr
    seconds = time.process_time() - began
    costs = guessed, pf.fit(model, counts, params, x=x).chisqr, migrad(start)
    costs += (lmfit.minimize(residual, lmfit.create_params(**params)).chisqr,)
    best = migrad(truth, careful=True)
    return [name for name, cost in zip(COLUMNS, costs, strict=True) if cost <= best + 0.01], seconds


def run(fits, seed=0):
    """Return the number of successes by (family, total, column), and the times by family."""
    successes, times = Counter(), {family: [] for family in FAMILIES}
    cases = ((f, t, x0, k) for f in FAMILIES for t in TOTALS for x0 in OFFSETS for k in range(fits))
    for family, total, x0, number in cases:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            columns, seconds = reached(*make_case(family, total, x0, number, seed))
        successes.update((family, total, column) for column in columns)
        times[family].append(seconds)
    return successes, times


def main(fits=10, seed=0):
    successes, times = run(fits, seed)
    print("| cases | fits | no start | its median time | bad start | MIGRAD | lmfit |")
    print("|---|---|---|---|---|---|---|")
    for group in (*FAMILIES, *TOTALS, "all"):
        cells = [(f, t) for f in FAMILIES for t in TOTALS if group in (f, t, "all")]
        count = len(OFFSETS) * fits * len(cells)
        shares = [f"{100 * sum(successes[*c, n] for c in cells) / count:.1f} %" for n in COLUMNS]
        own = times.get(group, np.concatenate(list(times.values())))
        shares.insert(1, "" if group in TOTALS else f"{1e3 * np.median(own):.0f} ms")
        label = f"{group:,} counts" if group in TOTALS else group.replace("_", " ")
        print(f"| {label} | {count} |", " | ".join(shares), "|")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
