"""Speed for each way of writing a model, under Minuit, and for whole spectra, on one core.

Usage: python -m benchmarks.routes [section ...], with sections from: styles minuit spectra

The pottery spectrum is fitted if POISSONFIT_DATA is set.
"""

import functools
import operator
import os
import sys
import tracemalloc

from benchmarks.speed import ONE_CORE, duration, header, race, row, seconds  # which limits threads

# isort: split
import numpy as np
from iminuit import Minuit
from iminuit.cost import ExtendedBinnedNLL, poisson_chi2
from lmfit import models
from scipy import special, stats

import poissonfit as pf
from benchmarks.pottery import pottery
from benchmarks.styles import PARAMS, START, STYLES, TRUTH, X, black_box

RANDOM = np.random.default_rng(0)


def by_minuit(cost, start):
    minuit = Minuit(cost, **start)
    minuit.limits["s", "c"] = 0, None
    return minuit.migrad().hesse()


def by_migrad(style, counts):
    return by_minuit(lambda a, mu, s, c: poisson_chi2(counts, style(X, a, mu, s, c)), START)


def with_errors(*args, **keywords):
    result = pf.fit(*args, **keywords)
    assert result.success
    assert any(p.stderr for p in result.params.values())
    return result


def compare_style(style):
    counts = RANDOM.poisson(style(X, **TRUTH), (256 if style is black_box else 2048, len(X)))
    few = counts[:20].astype(float)
    t = race(
        {
            "loop": lambda: [by_migrad(style, n).fval for n in few],
            "one": lambda: [with_errors(style, n, PARAMS, x=X).chisqr for n in few],
            "many": lambda: (
                pf.fit_many(style, counts, PARAMS, x=X, backend="numpy", **ONE_CORE).chisqr
            ),
        },
        rounds=9,
    )
    route = with_errors(style, few[0], PARAMS, x=X).route
    ratios = (f"{t['loop'] / t[job]:.3g}×" for job in ("one", "many"))
    row(style.__name__.replace("_", " "), route, duration(t["loop"]), *ratios)


def styles_section():
    header("style", "route", "MIGRAD + HESSE", "`pf.fit`", "`fit_many`, NumPy")
    for style in STYLES:
        compare_style(style)
    calls = []

    def counted(x, a, mu, s, c):
        calls.append(1)
        return black_box(x, a, mu, s, c)

    rows = RANDOM.poisson(black_box(X, **TRUTH), (50, len(X))).astype(float)
    theirs = sum(by_migrad(black_box, n).nfcn for n in rows)
    for n in rows:
        with_errors(counted, n, PARAMS, x=X)
    print(f"\nA black box is called {len(calls) / 50:.0f} times, and by MIGRAD {theirs / 50:.0f}.")


def minuit_section():
    edges, start = np.linspace(-5, 5, 201), {"a": 800, "mu": 0.3, "s": 1.3, "c": 20}

    def cdf(x, a, mu, s, c):
        return a * special.ndtr((x - mu) / s) + c * x

    def by_scipy(x, a, mu, s, c):
        return a * stats.norm.cdf(x, mu, s) + c * x

    def density(x, a, mu, s, c):
        return a / (s * np.sqrt(2 * np.pi)) * np.exp(-0.5 * ((x - mu) / s) ** 2) + c

    rows = RANDOM.poisson(np.diff(cdf(edges, 1000, 0, 1, 10)), (10, 200))

    def job(make):
        return lambda: [by_minuit(make(n), start).minos().fval for n in rows]

    header("model", "`ExtendedBinnedNLL` on the CDF", "`pf.make_cost`")
    for label, ours, theirs in (
        ("a CDF in NumPy", pf.cumulative(cdf), cdf),
        ("a CDF from scipy.stats", pf.cumulative(by_scipy), by_scipy),
        ("a density", density, cdf),
    ):
        t = race(
            {
                "theirs": job(lambda n, f=theirs: ExtendedBinnedNLL(n, edges, f)),
                "ours": job(lambda n, f=ours: pf.make_cost(f, (n, edges), **start)),
            }
        )
        row(label, duration(t["theirs"]), f"{t['theirs'] / t['ours']:.2f}×")


def sum_of(shape, count, background):
    return functools.reduce(
        operator.add, (shape(prefix=f"p{k}_") for k in range(count)), background
    )


def least_times(*jobs, rounds=5):
    return np.min([[seconds(job) for job in jobs] for _ in range(rounds)], axis=0)


def on_a_spline():
    x, centers = np.arange(4096.0), np.linspace(100, 4000, 20)
    counts = RANDOM.poisson(20 + 3000 * stats.norm.pdf(x, centers[:, None], 5).sum(axis=0))
    start = {}
    for k, center in enumerate(centers):
        start |= {f"p{k}_amplitude": 2500, f"p{k}_center": center + 1, f"p{k}_sigma": 6}
    jobs = []
    for background, own in (
        (models.SplineModel(np.linspace(0, 4096, 12)), {f"s{k}": 18 for k in range(12)}),
        (models.LinearModel(), {"slope": 0, "intercept": 18}),
    ):
        model = sum_of(models.GaussianModel, 20, background)
        jobs.append(
            functools.partial(with_errors, model, counts, model.make_params(**start, **own), x=x)
        )
    spline, line = least_times(*jobs, rounds=15)
    row("20 peaks on a spline, 4096 bins", duration(spline), f"{spline / line:.2f} fits on a line")


def tailed_peaks(shape, shared):
    x, model = np.arange(16000.0), sum_of(shape, 50, models.LinearModel())
    params = model.make_params(slope=-3e-4, intercept=10)
    params.add_many(("noise", 4, True, 0), ("growth", 1e-3, True, 0), *shared.items())
    for k, center in enumerate(np.linspace(300, 15700, 50)):
        params[f"p{k}_amplitude"].set(RANDOM.uniform(2e3, 2e4))
        params[f"p{k}_center"].set(center)
        params[f"p{k}_sigma"].expr = f"sqrt(noise + growth * p{k}_center)"
        for name in shared:
            params[f"p{k}_{name}"].expr = name
    counts = RANDOM.poisson(model.eval(params, x=x))
    for name, p in params.items():
        if p.vary:
            p.value = p.value + 1 if "center" in name else p.value * RANDOM.uniform(0.85, 1.15)
    fit = functools.partial(with_errors, model, counts, params, x=x)
    taken, evaluation = least_times(fit, lambda: model.eval(params, x=x))
    tracemalloc.start()
    fit()
    memory = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    label = f"50 `{shape.__name__}`s with tied shapes, 16,000 bins"
    row(
        label,
        duration(taken),
        f"{taken / evaluation:.0f} calls of `model.eval`; {memory / 1e6:.0f} MB",
    )


def through_a_response():
    edges, channels = np.geomspace(0.3, 10, 501), np.linspace(0.3, 10, 400)
    middles = (edges[1:] + edges[:-1]) / 2
    response = stats.norm.pdf(channels[:, None], middles, 0.08)
    response /= response.sum(axis=0)

    def absorbed(x, norm, index, column):
        jumps = 1 + 0.8 * (x > 0.532) + 0.3 * (x > 0.707) + 0.2 * (x > 1.84) + 0.5 * (x > 7.112)
        return norm * x**-index * np.exp(-2 * column * jumps * x**-2.7)

    counts = RANDOM.poisson(response @ (absorbed(middles, 5000, 1.8, 0.4) * np.diff(edges)))
    start = {"norm": 4000, "index": 1.5, "column": 0.3}
    integrated, sampled = least_times(
        lambda: with_errors(absorbed, pf.Histogram(counts, edges, response=response), start),
        lambda: with_errors(
            absorbed, pf.Histogram(counts, response=response * np.diff(edges)), start, x=middles
        ),
        rounds=15,
    )
    label = "a power law with absorption edges, integrated, through a response"
    row(label, duration(integrated), f"{integrated / sampled:.1f} fits at the midpoints")


def spectra_section():
    header("fit", "time", "which is that of")
    on_a_spline()
    tailed_peaks(
        pf.models.DetectorPeakModel, {"tail_fraction": 0.15, "tail_length": 6, "step": 3e-3}
    )
    tailed_peaks(pf.models.CrystalBallModel, {"beta": 2, "m": 3})
    through_a_response()
    for shape in (models.GaussianModel, pf.models.DetectorPeakModel) * (
        "POISSONFIT_DATA" in os.environ
    ):
        model, data, params = pottery(shape)
        taken, evaluation = least_times(
            functools.partial(with_errors, model, data, params),
            functools.partial(model.eval, params, x=data.edges[1:]),
            rounds=3,
        )
        label = f"the pottery spectrum: 50 `{shape.__name__}`s on a spline, integrated"
        row(label, duration(taken), f"{taken / evaluation:.0f} calls of `model.eval`")


if __name__ == "__main__":
    for section in sys.argv[1:] or ("styles", "minuit", "spectra"):
        globals()[f"{section}_section"]()
