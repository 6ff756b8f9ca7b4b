"""fit_many against pf.fit, on both back ends."""

import pickle
import sys
import tracemalloc

import numpy as np
import pytest
from helpers import (
    ANY_DATA,
    COSTS,
    PEAK_START,
    A,
    X,
    ends,
    flat,
    peak,
    peak_model,
    printed,
    untraceable_peak,
)
from lmfit.models import ConstantModel, Gaussian2dModel, LinearModel, LorentzianModel, Pearson7Model

import poissonfit as pf

BACKENDS = pytest.mark.parametrize("backend", ["numpy", "compiled"])
EDGES = np.linspace(-5, 5, 61)


def toys(*shape, amplitude=100, c=6.0):
    return np.random.default_rng(1).poisson(peak(X, amplitude, 0, 1, c), (*shape, len(X)))


def assert_row_matches(batch, row, result):
    assert (batch.status[row], batch.chisqr[row]) == (
        result.status,
        pytest.approx(result.chisqr, abs=1e-4),
    )
    for name, parameter in result.params.items():
        error = np.nan if parameter.stderr is None else parameter.stderr
        assert batch.values[name][row] == pytest.approx(
            parameter.value, abs=2e-3 * (parameter.stderr or 1e-3)
        ), name
        assert batch.errors[name][row] == pytest.approx(error, rel=2e-3, nan_ok=True), name


@BACKENDS
@ANY_DATA
def test_no_row_spoils_another(backend):
    counts = np.array([A, 10 * A, 0 * A, np.r_[A[:7], np.nan], -A, np.r_[np.inf, A[1:]]])
    batch = pf.fit_many(
        flat, counts, {"c": {"value": 1, "min": 0}}, x=np.arange(8), backend=backend
    )
    assert batch.backend == backend
    assert (*batch.values["c"][:3], *batch.errors["c"][:2]) == printed(1.5, 15, 0, 0.4330, 1.3693)
    assert [pf.Status(s).name for s in batch.status] == ["CONVERGED"] * 2 + ["AT_LIMIT"] + [
        "BAD_INPUT"
    ] * 3
    assert batch.success.tolist() == [True] * 3 + [False] * 3
    assert np.isnan(batch.values["c"][3:]).all()
    assert batch.intervals()["c"].upper[[0, 2, 3]] == pytest.approx(
        [1.9756, 0.0625, np.nan], abs=1e-4, nan_ok=True
    )
    assert batch.to_dataframe()["status"].tolist()[2:4] == ["at_limit", "bad_input"]
    assert "3 bad_input" in repr(batch)


@BACKENDS
@pytest.mark.parametrize("cost", COSTS)
def test_each_cost_matches_single_fits(cost, backend):
    counts, start = (
        toys(20, 2, c=12),
        PEAK_START | {"c": 9, "center": {"value": 0.1, "vary": False}},
    )
    batch = pf.fit_many(peak_model(), counts, start, x=X, cost=cost, backend=backend)
    assert (batch.backend, batch.covariance.shape, batch.nfree) == (backend, (20, 2, 3, 3), 57)
    for row in ((0, 0), (19, 1)):
        result = pf.fit(peak_model(), counts[row], start, x=X, cost=cost)
        assert_row_matches(batch, row, result)
        assert batch.covariance[row] == pytest.approx(result.covar, rel=5e-3)


@BACKENDS
@pytest.mark.parametrize(
    ("model", "start", "counts"),
    [
        (peak_model(), PEAK_START, toys(40, amplitude=20, c=0)),
        (peak_model(), PEAK_START | {"c": 1}, toys(6, amplitude=20, c=0)),
        (peak_model(), PEAK_START | {"c": {"expr": "amplitude / 20"}}, toys(6)),
        (LinearModel(), {"slope": 1, "intercept": 0}, toys(6)),
        (untraceable_peak, PEAK_START, toys(4)),
    ],
)
@ANY_DATA
def test_bounds_edges_expressions_and_bad_starts(model, start, counts, backend):
    batch = pf.fit_many(model, counts, start, x=X, backend=backend)
    intervals = batch.intervals(cl=0.9)
    for row in range(4):
        result = pf.fit(model, counts[row], start, x=X)
        assert_row_matches(batch, row, result)
        for name, interval in result.intervals(cl=0.9).items():
            found = intervals[name].lower[row], intervals[name].upper[row]
            assert found == pytest.approx(ends(interval), abs=2e-3 * interval.plus)


@BACKENDS
@ANY_DATA
def test_edges_mask_and_exposure_in_every_form(backend):
    counts, facts = toys(5), {"mask": X < 4, "exposure": np.linspace(5, 7, 60)}
    plain = pf.fit(peak_model(), (counts[3], EDGES), PEAK_START)
    for data, where in (
        (counts, {"edges": EDGES}),
        ((counts, EDGES), {}),
        (pf.Histogram(counts, EDGES), {}),
    ):
        assert_row_matches(
            pf.fit_many(peak_model(), data, PEAK_START, backend=backend, **where), 3, plain
        )
    one = pf.Histogram(counts[3], EDGES, **facts)
    for data, where in (
        (np.where(X < 4, counts, -1), {"like": one}),
        (pf.Histogram(counts, EDGES, **facts), {}),
    ):
        batch = pf.fit_many(peak_model(), data, PEAK_START, backend=backend, **where)
        assert_row_matches(batch, 3, pf.fit(peak_model(), one, PEAK_START))


@BACKENDS
def test_integration_is_refined_for_the_row_that_needs_it(backend):
    edges = np.arange(-10.0, 11)
    shares = np.diff(np.arctan((edges - 0.3) / np.array([[4], [0.2]]))) / np.pi
    counts, start = np.random.default_rng(2).poisson(1e5 * shares), {"amplitude": 1e5, "sigma": 4}
    batch = pf.fit_many(LorentzianModel(), counts, start, edges=edges, backend=backend)
    assert_row_matches(batch, 1, pf.fit(LorentzianModel(), (counts[1], edges), start))


@BACKENDS
def test_images(backend):
    x, y = np.meshgrid(np.arange(-3.0, 4), np.arange(-2.0, 3))
    counts = np.random.default_rng(3).poisson(50 * np.exp(-(x**2 + y**2) / 2), (3, 5, 7))
    batch = pf.fit_many(Gaussian2dModel(), counts, x=x, y=y, amplitude=200, backend=backend)
    assert_row_matches(batch, 2, pf.fit(Gaussian2dModel(), counts[2], x=x, y=y, amplitude=200))


def test_start_values_for_each_row():
    centers = np.array([[-3.0, 0], [3, np.nan]])
    counts = np.random.default_rng(4).poisson(
        peak(X, 50, np.nan_to_num(centers)[..., None], 0.3, 1)
    )
    start = {"amplitude": 40, "sigma": 0.3, "c": 1}
    for model, params, keywords in (
        (peak, start | {"center": {"value": centers, "min": -5}}, {}),
        (peak, start, {"center": centers}),
        (peak_model(), peak_model().make_params(**start), {"center": centers}),
    ):
        batch = pf.fit_many(model, counts, params, x=X, **keywords)
        assert batch.values["center"] == pytest.approx(centers, abs=0.1, nan_ok=True)
        assert batch.status[1, 1] == pf.Status.BAD_INPUT
    assert batch.to_dataframe().loc[(1, 0), "center"] == batch.values["center"][1, 0]


def test_failed_rows_have_no_numbers():
    batch = pf.fit_many(
        lambda x, t: 5 * t / (1 + t), [[4], [6]], {"t": {"value": 1, "min": 0}}, x=[0]
    )
    assert batch.success.tolist() == [True, False]
    assert batch.values["t"] == pytest.approx([4, np.nan], rel=1e-3, nan_ok=True)


def test_one_row_and_no_rows():
    assert pf.fit_many(flat, A, x=np.arange(8), c=1).values["c"].shape == ()
    empty = pf.fit_many(flat, np.zeros((0, 8)), x=np.arange(8), c=1)
    assert empty.intervals()["c"].lower.shape == (0,)


def test_memory_mapped_and_strided_input_is_read_in_blocks():
    counts = np.lib.format.open_memmap("counts.npy", "w+", np.uint8, (2000, 120, 60))
    counts[:] = np.arange(120)[:, None]
    tracemalloc.start()
    batch = pf.fit_many(
        flat,
        counts.transpose(2, 1, 0),
        x=np.arange(2000),
        c=1,
        backend="numpy",
        workers=1,
        progress=False,
    )
    most = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert most < counts.nbytes
    assert batch.values["c"][7, 1:] == pytest.approx(np.arange(1, 120), abs=1e-3)


def test_many_bins_are_summed_in_tiles():
    edges = np.linspace(0, 1, 40_001)
    counts = np.random.default_rng(5).poisson(2 * edges[1:])
    for data, variables in (
        ((counts, edges), {}),
        (pf.Histogram(counts, exposure=1 / 40_000), {"x": edges[1:] - 1 / 80_000}),
    ):
        slope = pf.fit(lambda x, a: a * x, data, a=5e4, **variables).params["a"]
        assert (slope.value, slope.stderr) == pytest.approx(
            (2 * counts.sum(), 2 * np.sqrt(counts.sum())), rel=1e-6
        )


@pytest.mark.parametrize(
    ("model", "reason"),
    [
        (untraceable_peak, "cannot be traced"),
        (Pearson7Model() + ConstantModel(), "needs the function"),
    ],
)
def test_models_that_cannot_be_compiled_say_so(model, reason):
    batch = pf.fit_many(model, toys(2), PEAK_START, x=X, backend="compiled")
    assert batch.backend == "numpy"
    assert reason in batch.backend_reason


@ANY_DATA
def test_auto_compiles_only_when_it_pays():
    def model(x, c):
        return c * (1 + 0.01 * np.sin(c * 1e-3 + x))

    assert pf.fit_many(model, toys(3), x=X, c=9).backend == "numpy"
    assert (
        pf.fit_many(
            model, np.broadcast_to(toys(1), (600_000, 60)), x=X, c=9, progress=False
        ).backend
        == "compiled"
    )


def test_without_numba(monkeypatch):
    monkeypatch.setitem(sys.modules, "numba", None)
    assert pf.fit_many(flat, [A], x=np.arange(8), c=1).backend == "numpy"
    with pytest.raises(ImportError, match=r"\.\[numba\]"):
        pf.fit_many(flat, [A], x=np.arange(8), c=1, backend="compiled")


def test_progress_bar(capsys):
    pf.fit_many(flat, [A], x=np.arange(8), c=1, progress=True)
    assert "1/1" in capsys.readouterr().err


def test_pickling_and_changed_counts():
    counts = toys(3)
    batch = pf.fit_many(peak_model(), counts, PEAK_START, x=X)
    assert pickle.loads(pickle.dumps(batch)).intervals()["c"].upper == pytest.approx(
        batch.intervals()["c"].upper
    )
    counts[1] += 1
    with pytest.raises(pf.InputError, match="row 1 no longer"):
        batch.intervals()


def test_non_integer_rows_warn():
    with pytest.warns(pf.FitWarning, match="row 1"):
        pf.fit_many(flat, [A, A / 10], x=np.arange(8), c=1)


@pytest.mark.parametrize(
    ("counts", "options", "message"),
    [
        (np.ones((8, 3)), {}, "bins on the last axis"),
        (np.ones((3, 8)), {"x": np.ones((3, 8))}, "one x"),
        (np.ones((3, 8)), {"c": {"value": [1, 2]}}, "one for each row"),
        (np.ones((3, 8)), {"c": {"value": [1, 2, 3], "vary": False}}, "not free"),
        (np.ones((8, 8)), {"c": np.ones(8)}, "could be a start value"),
        (np.ones((3, 8)), {"backend": "gpu"}, "backend"),
        (np.ones((3, 8)), {"workers": 0}, "workers"),
        (np.ones((3, 8)), {"executor": 4}, "executor"),
        (np.broadcast_to(A, (10**10, 8)), {}, "limit of 16 GiB"),
    ],
    ids=range(9),
)
def test_bad_arguments(counts, options, message):
    with pytest.raises(pf.InputError, match=message):
        pf.fit_many(flat, counts, **{"x": np.arange(8), "c": 1} | options)
