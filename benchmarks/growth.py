"""How time and memory grow from a usual size to ten times it.

Usage: python -m benchmarks.growth

Times are the least of a few runs. Memory is the peak beyond the input, by tracemalloc, in a run of
its own.
"""

import os

os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"

import pickle
import tempfile
import tracemalloc
import warnings
from pathlib import Path

import numpy as np
from iminuit import Minuit
from lmfit.models import ConstantModel, GaussianModel
from scipy import stats
from scipy.special import xlogy

import poissonfit as pf
from benchmarks.speed import MODEL, PARAMS, X, duration, header, peak, peak_counts, row, seconds

RANDOM = np.random.default_rng(0)


def hopeless(bins):
    def cdf(x, s, b, mu, sigma, tau):
        return s * stats.norm.cdf(x, mu, sigma) + b * stats.expon.cdf(x, 0, tau)

    events = np.r_[RANDOM.normal(1, 0.1, 1000), RANDOM.exponential(size=1000)]
    start = {"s": 300, "b": 1500, "sigma": 0.2, "tau": 2}
    params = {name: {"value": value, "min": 0} for name, value in start.items()}
    return lambda: pf.fit(cdf, np.histogram(events, bins, (0, 2)), params, mu=0)


def goodness(bins):
    x = np.linspace(-5, 5, bins)
    return pf.fit(MODEL, peak_counts(1, x)[0], PARAMS, x=x).goodness_of_fit


def events(count):
    signal = RANDOM.normal(size=count // 2).clip(-5, 5)
    values = np.r_[signal, RANDOM.uniform(-5, 5, count // 2)]
    start = {"amplitude": 0.4 * count, "center": 0.1, "sigma": 1.1, "c": 0.04 * count}
    return lambda: pf.fit(MODEL, pf.Events(values, (-5, 5)), start)


def cube(bins):
    def blob(x, y, z, a, mu, s, b):
        return a * np.exp(-((x - mu) ** 2 + y * y + z * z) / (2 * s * s)) + b

    edges = np.linspace(-0.05, 0.05, round(bins ** (1 / 3)) + 1) * round(bins ** (1 / 3))
    grid = np.meshgrid(*[edges[1:] - 0.05] * 3, indexing="ij")
    counts = RANDOM.poisson(1e-3 * blob(*grid, 1e4, 0, 1, 500))
    return lambda: pf.fit(blob, (counts, [edges] * 3), a=9e3, mu=0.1, s=1.1, b=400)


def spectra(count):
    costs = (pf.make_cost(MODEL, counts, PARAMS, x=X) for counts in peak_counts(count))
    return [cost.rename(amplitude=f"a{k}", c=f"c{k}") for k, cost in enumerate(costs)]


def adding(count):
    costs = spectra(count)
    return lambda: sum(costs)


def joint(count):
    total = sum(spectra(count))
    return lambda: pf.minimize(total)


def on_workers(rows):
    counts = peak_counts(rows)
    options = {"backend": "numpy", "workers": 2, "progress": False}
    return lambda: pf.fit_many(peak, counts, PARAMS, x=X, **options)


def pickling(count):
    model = sum((GaussianModel(prefix=f"p{k}_") for k in range(count)), ConstantModel())
    cost = pf.make_cost(model, np.ones(50), x=np.arange(50), c=1)
    return lambda: pickle.loads(pickle.dumps(cost))


def saving(bins):
    x = np.linspace(-5, 5, bins)
    result = pf.fit(MODEL, peak_counts(1, x)[0], PARAMS, x=x)

    def there_and_back():
        with tempfile.TemporaryDirectory() as folder:
            result.save(Path(folder, "fit.json"))
            pf.load_modelresult(Path(folder, "fit.json"))

    return there_and_back


JOBS = [
    ("a CDF taken for a density, until it ends", "bins", 20, hopeless),
    ("goodness of fit", "bins", 100_000, goodness),
    ("unbinned fit", "events", 1_000_000, events),
    ("fit in three dimensions, with edges", "bins", 100_000, cube),
    ("adding costs", "spectra", 50, adding),
    ("joint fit, two parameters for each", "spectra", 50, joint),
    ("batch on two processes", "rows", 4096, on_workers),
    ("pickling a sum of models", "components", 50, pickling),
    ("saving and loading", "bins", 100_000, saving),
]


def measured(job):
    job()
    times = [seconds(job) for _ in range(2)]
    times += [seconds(job) for _ in range(10 * (times[0] < 0.3))]
    tracemalloc.start()
    job()
    most = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return min(times), f"{most / 1e6:.3g} MB"


def deviance(counts, expected):
    is_valid = np.all(expected > 0)
    return 2 * np.sum(expected - counts + xlogy(counts, counts / expected)) if is_valid else 1e15


def poor_starts(fits=100):
    """Count the calls of a model that cannot be traced, from starts wrong by up to ten times."""
    calls, ratios, reached = [], [], np.zeros(2)

    def opaque(x, a, mu, s, b):
        calls.append(1)
        return a * stats.norm.pdf(x, float(f"{mu:.17g}"), s) + b

    for counts in peak_counts(fits):
        a, s, b = np.array([50, 1, 0.5]) * 10 ** RANDOM.uniform(-1, 1, 3)
        start = {"a": a, "mu": RANDOM.uniform(-3, 3), "s": s, "b": b}
        best = pf.fit(peak, counts, PARAMS, x=X).chisqr
        minuit = Minuit(lambda *p, n=counts: deviance(n, opaque(X, *p)), *start.values())
        minuit.migrad().hesse()
        calls.clear()
        ours = pf.fit(opaque, counts, start, x=X)
        ratios.append(len(calls) / minuit.nfcn)
        reached += np.abs(np.array([ours.chisqr, minuit.fval]) - best) < 0.01
    print(
        f"\nFrom {fits} poor starts, our calls over those of MIGRAD + HESSE have a median of "
        f"{np.median(ratios):.2g}, and exceed 5 in {np.sum(np.array(ratios) > 5)} fits (at most "
        f"{max(ratios):.2g}). We reach the minimum in {reached[0]:.0f}, and MIGRAD in "
        f"{reached[1]:.0f}."
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    poor_starts()
    header("job", "usual size", "time", "memory", "time at 10×", "memory at 10×", "growth in time")
    for label, unit, size, make in JOBS:
        (small, less), (large, more) = measured(make(size)), measured(make(10 * size))
        cells = duration(small), less, duration(large), more, f"{large / small:.1f}×"
        row(label, f"{size:,} {unit}", *cells)
