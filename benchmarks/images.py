"""Batches as images have them, against a loop of MIGRAD + HESSE in the same run, on one core.

Usage: python -m benchmarks.images [section ...], with sections from: loop own shared
"""

import sys
import tracemalloc

from benchmarks import speed  # which first limits the threads of BLAS

# isort: split
import numpy as np
from lmfit.models import ConstantModel, Gaussian2dModel

import poissonfit as pf
from benchmarks.speed import ONE_CORE, RANDOM, duration, header, migrad, race, row, seconds

T = np.arange(256) * 0.05
# A pulse with a tail and an afterpulse. No bin of it is zero, so all 256 take part.
IRF = np.exp(-0.5 * ((T - 1) / 0.08) ** 2) + 0.02 * np.exp(-np.abs(T - 1.3) / 0.5) + 1e-4
IRF /= IRF.sum()
LIKE = pf.Histogram(0 * T, response=pf.Convolution(IRF, background="c"))
DECAY_START = {"a1": 150, "tau1": 0.7, "a2": 70, "tau2": 2.5, "c": 1}
SPOT_START = {
    "amplitude": 800,
    "centerx": 0.3,
    "centery": -0.3,
    "sigmax": 1.4,
    "sigmay": 1.4,
    "c": 3,
}
Y, X = (axis.ravel() - 3.0 for axis in np.indices((7, 7)))


def decay(x, a1, tau1, a2, tau2):
    return a1 * np.exp(-x / tau1) + a2 * np.exp(-x / tau2)


def reconvolved(a1, tau1, a2, tau2, c):
    return np.convolve(decay(T, a1, tau1, a2, tau2), IRF)[: len(T)] + c


def spot(amplitude, centerx, centery, sigmax, sigmay, c):
    squares = ((X - centerx) / sigmax) ** 2 + ((Y - centery) / sigmay) ** 2
    return amplitude / (2 * np.pi * sigmax * sigmay) * np.exp(-0.5 * squares) + c


def bounded(start):
    return start | {"c": {"value": start["c"], "min": 0}}


def compare(label, model, start, where, expected, truth, rows):
    counts = RANDOM.poisson(expected(*truth), (rows, len(expected(*truth))))
    few = counts[:30].astype(float)

    def many(backend, rows):
        options = where | ONE_CORE | {"backend": backend}
        batch = pf.fit_many(model, counts[:rows], bounded(start), **options)
        assert batch.backend == backend
        return batch.chisqr

    t = race(
        {
            "iminuit": lambda: [migrad(expected, n, start) for n in few],
            "numpy": lambda: many("numpy", rows // 8),
            "compiled": lambda: many("compiled", rows),
        },
        rounds=7,
    )
    ratios = (f"{t['iminuit'] / t[job]:.0f}×" for job in ("numpy", "compiled"))
    row(label, duration(t["iminuit"]), duration(t["compiled"]), *ratios)


def loop_section():
    header("job", "iminuit, per fit", "compiled, per fit", "NumPy", "compiled")
    compare(
        "two lifetimes and dark counts by reconvolution, 256 bins",
        *(decay, DECAY_START, {"x": T, "like": LIKE}, reconvolved, (200, 0.5, 50, 3, 2), 8192),
    )
    compare(
        "Gaussian spot on 7 × 7 pixels",
        *(Gaussian2dModel() + ConstantModel(), SPOT_START, {"x": X, "y": Y}, spot),
        *((1000, 0, 0, 1.2, 1.2, 5), 65536),
    )
    compare(
        "peak on a background, 200 bins",
        *(speed.MODEL, speed.START, {"x": speed.X}, lambda *values: speed.peak(speed.X, *values)),
        *((50, 0, 1, 0.5), 32768),
    )


def own_section():
    rows = 32768
    counts, ones = speed.peak_counts(rows), np.ones(rows)
    fixed = {"value": pf.per_row(ones), "vary": False}
    cases = {
        "nothing": (counts, {}),
        "exposure": (counts, {"exposure": pf.per_row(ones)}),
        "mask": (np.ma.masked_array(counts, RANDOM.random(counts.shape) < 0.01), {}),
        "x": (counts, {"x": pf.per_row(ones[:, None] * speed.X)}),
        "a fixed width": (counts, {"sigma": fixed}),
    }
    header("each row has its own", "compiled, per fit")
    for label, (data, own) in cases.items():
        options = {"x": speed.X, "backend": "compiled"} | ONE_CORE | own
        times = [
            seconds(lambda d=data, o=options: pf.fit_many(speed.MODEL, d, speed.PARAMS, **o))
            for _ in range(5)
        ]
        row(label, duration(min(times) / rows))


def shared_section():
    basis = np.array([reconvolved(1, 0.5, 0, 3, 0), reconvolved(0, 0.5, 1, 3, 0)])
    start = {name: {"value": value, "min": 0} for name, value in DECAY_START.items()}
    header("rows", "separate fits", "two shared lifetimes", "ratio", "memory beyond the counts")
    for rows in (16384, 163840):
        amplitudes = RANDOM.uniform([100, 25], [300, 75], (rows, 2))
        counts = RANDOM.poisson(amplitudes @ basis + 2).astype(np.uint16)

        def job(shared, counts=counts):
            options = {"x": T, "like": LIKE, "backend": "compiled", "shared": shared} | ONE_CORE
            return pf.fit_many(decay, counts, start, **options)

        both = [], ["tau1", "tau2"]
        rounds = [[seconds(lambda s=s: job(s)) for s in both] for _ in range(3)]
        apart, joint = np.min(rounds, axis=0)
        tracemalloc.start()
        found = job(both[1]).shared
        memory = f"{tracemalloc.get_traced_memory()[1] / 1e6:.0f} MB"
        tracemalloc.stop()
        assert abs(found["tau2"][0] - 3) < 5 * found["tau2"][1]
        row(f"{rows:,}", duration(apart), duration(joint), f"{joint / apart:.2f}", memory)


if __name__ == "__main__":
    for section in sys.argv[1:] or ("loop", "own", "shared"):
        globals()[f"{section}_section"]()
