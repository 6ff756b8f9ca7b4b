"""Responses in the kernel, against NumPy's FFT and matrix products."""

import numpy as np
import pytest
import scipy.sparse

import poissonfit as pf
from poissonfit.compiled.term import CompiledTerm, obstacle
from poissonfit.problem.reading import read_problem

BINS = 53
T, EDGES = np.arange(BINS) * 0.2, np.arange(BINS + 1) * 0.2
IRF = np.exp(-0.5 * ((np.arange(21) - 8) / 1.5) ** 2) + 0.002
MATRIX = (
    np.random.default_rng(0).random((BINS, BINS))
    * np.tri(BINS, k=3)
    * ~np.tri(BINS, k=-9, dtype=bool)
)
GAPS = (np.arange(BINS) > 2) & (np.arange(BINS) % 7 > 0)
BOTH = {"shift": "s", "background": "b"}


def decay(x, a, tau):
    return a * np.exp(-x / tau) + 0.1 * a * np.exp(-x / 0.1)


@pytest.mark.parametrize(
    "facts",
    [
        {"response": pf.Convolution(IRF, background="b")},
        {"response": pf.Convolution(IRF, origin=8, background="b"), "mask": GAPS, "edges": EDGES},
        {"response": pf.Convolution(IRF, **BOTH), "mask": GAPS, "exposure": 1 + T},
        {"response": pf.Convolution(IRF, origin=3, periodic=True, **BOTH), "exposure": 2},
        {"response": pf.Convolution(IRF, period=60, **BOTH), "exposure": 2},
        {"response": pf.Convolution(IRF, period=57.3, **BOTH), "edges": EDGES, "exposure": 2},
        {"response": pf.Convolution(np.tile(IRF, 5), origin=50, **BOTH), "exposure": 2},
        {"response": MATRIX, "edges": EDGES, "mask": GAPS},
        {"response": scipy.sparse.csr_array(MATRIX)},
    ],
)
def test_cost_and_derivatives(facts):
    data = pf.Histogram(np.random.default_rng(1).poisson(9, BINS), **facts)
    where = {} if "edges" in facts else {"x": T}
    problem = read_problem(decay, data, {"a": 30, "tau": 2}, None, where)
    term = problem.term(problem.table.free)
    assert obstacle(term) is None
    own = {
        "a": [30, 20, 9, 50],
        "tau": [2, 1, 1.5, 0.7],
        "s": [0, 0.4, -7.7, 31.2],
        "b": [1, 2, 3, 4],
    }
    values, rows = np.array([own[name] for name in term.names], dtype=float), np.zeros(4, dtype=int)
    for exact in (rows > 0, rows == 0):
        expected = term.expand(values, rows, exact)
        own = CompiledTerm.of(term)
        found = own._run(*own._kernel(), values, rows, exact).here  # with no help from NumPy
        for part, reference in zip(found, expected, strict=True):
            assert part == pytest.approx(reference, rel=1e-8, abs=1e-8)


def test_a_shift_for_each_row_and_rows_own_exposure():
    like = pf.Histogram(np.zeros(BINS), response=pf.Convolution(IRF, **BOTH), exposure=1 + T / 9)
    shifts, live = np.array([-2.0, 0.0, 3.0]), np.array([1.0, 2.0, 3.0])
    delayed = [np.roll(np.pad(IRF, 5), int(s)) / IRF.sum() for s in shifts]
    signal = np.array([np.convolve(decay(T, 500, 2), kernel)[5 : 5 + BINS] for kernel in delayed])
    with pytest.warns(pf.FitWarning, match="non-integer"):
        batch = pf.fit_many(
            decay,
            (signal + 3) * live[:, None] * like.exposure,
            {"a": 300, "tau": 1, "s": {"value": pf.per_row(shifts), "vary": False}},
            x=T,
            like=like,
            exposure=pf.per_row(live),
            backend="compiled",
        )
    assert batch.backend == "compiled"
    for name, truth in {"a": 500, "tau": 2, "b": 3}.items():
        assert (np.abs(batch.values[name] - truth) < 0.01 * batch.errors[name]).all()
