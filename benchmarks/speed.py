"""Speed against iminuit and lmfit in the same run, scaling, and memory.

Usage: python -m benchmarks.speed [section ...], with sections from:
peak cores models scaling start joint belt

Each time is the least of several rounds in which the contenders take turns. Errors are included,
and every comparison first checks that the minima agree.
"""

import os

os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"

import platform
import subprocess
import sys
import time
import tracemalloc

import lmfit
import numpy as np
from iminuit import Minuit
from iminuit.cost import poisson_chi2
from lmfit.models import ConstantModel, Gaussian2dModel, GaussianModel, VoigtModel
from scipy.special import ndtr, voigt_profile, xlogy

import poissonfit as pf

X = np.linspace(-5, 5, 200)
START = {"amplitude": 40, "center": 0.3, "sigma": 1.3, "c": 1}
RANDOM = np.random.default_rng(0)
ONE_CORE = {"workers": 1, "progress": False}


def peak(x, amplitude, center, sigma, c):
    return amplitude / (sigma * np.sqrt(2 * np.pi)) * np.exp(-0.5 * ((x - center) / sigma) ** 2) + c


def with_background(model, start):
    return model.make_params(**start | {"c": {"value": start["c"], "min": 0}})


MODEL = GaussianModel() + ConstantModel()
PARAMS = with_background(MODEL, START)
BARE_PARAMS = with_background(lmfit.Model(peak), START)


def peak_counts(rows, x=X):
    return RANDOM.poisson(peak(x, 50, 0, 1, 0.5), (rows, len(x)))


def migrad(expected, counts, start, minos=False):
    minuit = Minuit(
        lambda *values: poisson_chi2(counts, expected(*values)), *start.values(), name=list(start)
    )
    minuit.limits["c"] = (0, None)
    minuit.migrad().hesse()
    return (minuit.minos() if minos else minuit).fval


def with_lmfit(expected, counts, params):
    def residual(params):
        y = expected(params)
        return np.sign(counts - y) * np.sqrt(
            np.maximum(2 * (y - counts + xlogy(counts, counts / y)), 0)
        )

    return lmfit.minimize(residual, params).chisqr


def race(jobs, rounds=15):
    """Return each job's seconds per fit. A job returns its minima, in a common order."""
    best = dict.fromkeys(jobs, np.inf)
    minima = {name: np.asarray(job()) for name, job in jobs.items()}
    reference = next(iter(minima.values()))
    for name, found in minima.items():
        shared = min(len(found), len(reference))
        assert np.allclose(found[:shared], reference[:shared], rtol=0, atol=0.01), name
    for _ in range(rounds):
        for name, job in jobs.items():
            best[name] = min(best[name], seconds(job) / len(minima[name]))
    return best


def seconds(job):
    started = time.perf_counter()
    job()
    return time.perf_counter() - started


def row(*cells):
    print("|", " | ".join(cells), "|", flush=True)


def header(*cells):
    print()
    row(*cells)
    row(*["---"] * len(cells))


def duration(t):
    return f"{t * 1e6:.3g} µs" if t < 1e-3 else f"{t * 1e3:.3g} ms" if t < 1 else f"{t:.3g} s"


def peak_section():
    counts = peak_counts(32768)
    few = counts[:30].astype(float)

    def at_x(*values):
        return peak(X, *values)

    def one_fit(model, params, n, intervals=False):
        result = pf.fit(model, n, params, x=X)
        assert result.params["sigma"].stderr > 0
        if intervals:
            result.intervals()
        return result.chisqr

    def many(model, params, backend, rows):
        return lambda: (
            pf.fit_many(model, counts[:rows], params, x=X, backend=backend, **ONE_CORE).chisqr
        )

    compiling = [
        seconds(many(*pair, "compiled", 1)) for pair in ((MODEL, PARAMS), (peak, BARE_PARAMS))
    ]
    t = race(
        {
            "iminuit": lambda: [migrad(at_x, n, START) for n in few],
            "MINOS": lambda: [migrad(at_x, n, START, minos=True) for n in few],
            "lmfit": lambda: [with_lmfit(lambda p: MODEL.eval(p, x=X), n, PARAMS) for n in few],
            "lmfit on a bare function": lambda: [
                with_lmfit(lambda p: peak(X, **p.valuesdict()), n, BARE_PARAMS) for n in few
            ],
            "`pf.fit`": lambda: [one_fit(MODEL, PARAMS, n) for n in few],
            "`pf.fit`, own function": lambda: [one_fit(peak, BARE_PARAMS, n) for n in few],
            "`pf.fit` and four intervals": lambda: [one_fit(MODEL, PARAMS, n, True) for n in few],
            "`fit_many`, NumPy": many(MODEL, PARAMS, "numpy", 4096),
            "`fit_many`, compiled": many(MODEL, PARAMS, "compiled", 32768),
            "`fit_many`, compiled, own function": many(peak, BARE_PARAMS, "compiled", 32768),
        }
    )
    header("job", "per fit", "peer", "per fit", "ratio")
    peers = {
        "`pf.fit`": ["iminuit", "lmfit"],
        "`pf.fit`, own function": ["iminuit", "lmfit on a bare function"],
        "`pf.fit` and four intervals": ["MINOS"],
    }
    for job in (name for name in t if name.startswith("`")):
        for peer in peers.get(job, ["iminuit"]):
            row(job, duration(t[job]), peer, duration(t[peer]), f"{t[peer] / t[job]:.3g}×")
    print(
        f"\nCompiling: {compiling[0]:.1f} s with Numba's import, {compiling[1]:.1f} s for a "
        "second model."
    )


def cores_section():
    counts = peak_counts(262144).astype(np.int16)

    def untraceable(x, amplitude, center, sigma, c):
        return peak(x, amplitude, center, float(f"{sigma:.17g}"), c)

    header("back end", "fits", "two cores against one")
    for label, model, backend, rows in (
        ("compiled, threads", MODEL, "compiled", 262144),
        ("NumPy, processes", MODEL, "numpy", 32768),
        ("untraceable model, processes", untraceable, "numpy", 256),
    ):
        options = {"x": X, "backend": backend, "progress": False}
        t = race(
            {
                n: lambda n=n, m=model, o=options, r=rows: (
                    pf.fit_many(m, counts[:r], BARE_PARAMS, workers=n, **o).chisqr
                )
                for n in (1, 2)
            },
            rounds=5,
        )
        row(label, f"{rows:,}", f"{t[1] / t[2]:.2f}×")


def integrated_peak():
    edges = np.linspace(-5, 5, 201)

    def expected(amplitude, center, sigma, c):
        return amplitude * np.diff(ndtr((edges - center) / sigma)) + c * 0.05

    start = {"amplitude": 800, "center": 0.3, "sigma": 1.3, "c": 20}
    return (
        MODEL,
        with_background(MODEL, start),
        {"edges": edges},
        expected,
        start,
        (1000, 0, 1, 10),
        8192,
    )


def eight_voigts():
    x, centers = np.linspace(0, 70, 700), np.linspace(20, 50, 8)
    model = sum((VoigtModel(prefix=f"v{k}_") for k in range(8)), ConstantModel())
    start = {f"v{k}_amplitude": 30 for k in range(8)} | {"v0_sigma": 1.2, "c": 1}
    params = with_background(model, start)
    for k, center in enumerate(centers):
        params[f"v{k}_center"].set(value=center, vary=False)
        params[f"v{k}_gamma"].set(value=0.8, vary=False)
        params[f"v{k}_sigma"].expr = "v0_sigma" if k else None

    def expected(*values):
        return values[:8] @ voigt_profile(x - centers[:, None], values[8], 0.8) + values[9]

    return model, params, {"x": x}, expected, start, (*[40] * 8, 1, 0.5), 512


def spot():
    x, y = (axis.ravel() for axis in np.meshgrid(np.arange(-7.0, 8), np.arange(-7.0, 8)))
    model = Gaussian2dModel() + ConstantModel()
    start = {
        "amplitude": 800,
        "centerx": 0.3,
        "centery": -0.3,
        "sigmax": 1.8,
        "sigmay": 1.8,
        "c": 1,
    }

    def expected(amplitude, centerx, centery, sigmax, sigmay, c):
        squares = ((x - centerx) / sigmax) ** 2 + ((y - centery) / sigmay) ** 2
        return amplitude / (2 * np.pi * sigmax * sigmay) * np.exp(-0.5 * squares) + c

    return (
        model,
        with_background(model, start),
        {"x": x, "y": y},
        expected,
        start,
        (1000, 0, 0, 1.5, 1.5, 0.5),
        8192,
    )


def ten_peaks():
    x, centers = np.arange(16384.0), np.linspace(1000, 15000, 10)
    model = sum((GaussianModel(prefix=f"p{k}_") for k in range(10)), ConstantModel())
    start = {}
    for k, center in enumerate(centers):
        start |= {f"p{k}_amplitude": 4000, f"p{k}_center": center + 5, f"p{k}_sigma": 25}
    start["c"] = 3

    def expected(*values):
        return sum(peak(x, *values[3 * k : 3 * k + 3], 0) for k in range(10)) + values[-1]

    truth = (*(v for center in centers for v in (5000, center, 20)), 2)
    return model, with_background(model, start), {"x": x}, expected, start, truth, 32


def compare(label, model, params, where, expected, start, truth, rows):
    counts = RANDOM.poisson(expected(*truth), (rows, len(expected(*truth))))
    few = counts[: max(1, rows // 1024)].astype(float)

    def one_fit(n):
        data, variables = ((n, where["edges"]), {}) if "edges" in where else (n, where)
        return pf.fit(model, data, params, **variables).chisqr

    def many(backend, rows):
        batch = pf.fit_many(model, counts[:rows], params, backend=backend, **where, **ONE_CORE)
        assert batch.backend == backend
        return batch.chisqr

    compiling = seconds(lambda: many("compiled", 1))
    t = race(
        {
            "iminuit": lambda: [migrad(expected, n, start) for n in few],
            "fit": lambda: [one_fit(n) for n in few],
            "numpy": lambda: many("numpy", rows // 4),
            "compiled": lambda: many("compiled", rows),
        },
        rounds=5,
    )
    ratios = (f"{t['iminuit'] / t[job]:.3g}×" for job in ("fit", "numpy", "compiled"))
    row(label, duration(t["iminuit"]), *ratios, f"{compiling:.1f} s")


def models_section():
    header("model", "iminuit, per fit", "`pf.fit`", "NumPy", "compiled", "compiling")
    compare("bin-integrated peak (iminuit gets its CDF)", *integrated_peak())
    compare("eight Voigt lines in 700 bins", *eight_voigts())
    compare("2-D spot on 15 × 15 pixels", *spot())
    compare("ten peaks in 16,384 bins", *ten_peaks())


def scaling_section():
    counts = np.tile(peak_counts(10_000).astype(np.int16), (100, 1))

    def many(rows):
        return pf.fit_many(MODEL, counts[:rows], PARAMS, x=X, backend="compiled", **ONE_CORE)

    def one_fit(bins):
        x = np.linspace(-5, 5, bins)
        (n,) = peak_counts(1, x)
        return min(seconds(lambda: pf.fit(MODEL, n, PARAMS, x=x)) for _ in range(5))

    many(1)
    header("growth", "1e5", "1e6", "ratio")
    for label, job in (
        ("fits, compiled", lambda n: min(seconds(lambda: many(n)) for _ in range(2))),
        ("bins, `pf.fit`", one_fit),
    ):
        small, large = job(100_000), job(1_000_000)
        row(label, duration(small), duration(large), f"{large / small:.1f}")
    tracemalloc.start()
    batch = pf.fit_many(MODEL, counts, PARAMS, x=X, backend="compiled", progress=False)
    kept, most = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    print(
        f"\n{batch.chisqr.size:,} fits on all cores: {kept / 1e6:.0f} MB of results, and at "
        f"most {(most - kept) / 1e6:.0f} MB more (tracemalloc)."
    )


def start_section():
    script = (
        "import sys, time; t = time.perf_counter; a = t(); import lmfit, iminuit; b = t(); "
        "import poissonfit as pf; c = t(); "
        "pf.fit(lmfit.models.GaussianModel(), [10, 50, 20], x=[-1, 0, 1], amplitude=70); "
        "assert 'numba' not in sys.modules; print(b - a, c - b, t() - c)"
    )
    runs = [subprocess.check_output([sys.executable, "-c", script]).split() for _ in range(3)]
    hosts, ours, first = map(duration, np.array(runs, dtype=float).min(axis=0))
    print(f"\nImporting the hosts takes {hosts}, poissonfit {ours} more, and a first fit {first}.")


def joint_section():
    costs = [
        pf.make_cost(MODEL, counts, PARAMS, x=X).rename(amplitude=f"amplitude{k}")
        for k, counts in enumerate(peak_counts(50))
    ]
    total = sum(costs[1:], costs[0])

    def with_minuit():
        return [Minuit(total, **total.start).migrad().hesse().fval]

    t = race({"MIGRAD": with_minuit, "ours": lambda: [pf.minimize(total).chisqr]}, rounds=3)
    print(
        f"\n50 spectra with an amplitude each: {duration(t['ours'])}, "
        f"{t['MIGRAD'] / t['ours']:.3g}× MIGRAD + HESSE on the same sum."
    )


def belt_section():
    header("90 % Feldman-Cousins interval of the area", "free", "time on all cores")
    for amplitude, fixed in ((50, {}), (0.5, {"center": 0, "sigma": 1}), (0.5, {})):
        counts = np.random.default_rng(0).poisson(peak(X, amplitude, 0, 1, 0.5))
        params = with_background(MODEL, START)
        params["amplitude"].set(value=amplitude, min=0)
        params["center"].set(min=-3, max=3)
        params["sigma"].set(min=0.3, max=3)
        for name, value in fixed.items():
            params[name].set(value=value, vary=False)

        def interval(counts=counts, params=params):
            pf.fit(MODEL, counts, params, x=X).intervals(
                "amplitude", cl=0.9, method="feldman_cousins", seed=1, backend="compiled"
            )

        free = "area, background" if fixed else "all four"
        row(
            f"peak of {20 * amplitude:.0f} counts",
            free,
            duration(min(map(seconds, [interval] * 2))),
        )


if __name__ == "__main__":
    print(platform.platform(), f"with {os.cpu_count()} cores, Python", platform.python_version())
    for section in sys.argv[1:] or ("peak", "cores", "models", "scaling", "start", "joint", "belt"):
        globals()[f"{section}_section"]()
