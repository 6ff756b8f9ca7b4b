"""Large fits take memory and work in proportion, and give the answers of small ones."""

import sys
import tracemalloc

import numpy as np
import pytest
from iminuit import Minuit
from lmfit.models import ConstantModel, GaussianModel
from scipy import stats

import poissonfit as pf
from poissonfit.prediction import choose, integration, streamed
from poissonfit.solvers import linear_algebra

MODEL = GaussianModel() + ConstantModel()


def peak_bytes(function):
    tracemalloc.start()
    try:
        function()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def stream_everything(monkeypatch):
    monkeypatch.setattr(choose, "MOST_AT_ONCE", 500)
    monkeypatch.setattr(integration, "MOST_AT_ONCE", 500)
    monkeypatch.setattr(streamed, "_IN_A_PIECE", 700)


def blob(x, y, z, a, s, b):
    return a * np.exp(-(x * x + y * y + z * z) / (2 * s * s)) + b


def opaque(x, amplitude, center, sigma, c):
    return amplitude * stats.norm.pdf(x, center, sigma) + c


def examples():
    random, axis = np.random.default_rng(1), np.linspace(-3, 3, 9)
    events = np.r_[random.normal(size=1500).clip(-4, 4), random.uniform(-4, 4, 500)]
    counts, edges = np.histogram(events, 800, (-4, 4))
    start = {"amplitude": 1400, "center": 0.1, "sigma": 1.1, "c": 50}
    gaps = pf.Histogram(counts, edges, mask=edges[1:] < 3.5, exposure=1 + edges[1:] / 50)
    cube = np.histogramdd(
        np.r_[random.normal(size=(3000, 3)), random.uniform(-3, 3, (900, 3))], [axis] * 3
    )
    return [
        (MODEL, pf.Events(events, (-4, 4)), start),
        (opaque, pf.Events(events, (-4, 4)), start),
        (MODEL, gaps, start),
        (blob, cube, {"a": 150, "s": 1.1, "b": 3}),
    ]


@pytest.mark.parametrize(("model", "data", "start"), examples())
def test_a_fit_in_pieces_is_the_same_fit(model, data, start, monkeypatch):
    def numbers():
        result, cost = pf.fit(model, data, start), pf.make_cost(model, data, start)
        name, vector = result.var_names[0], list(cost.start.values())
        test = [] if isinstance(data, pf.Events) else [result.goodness_of_fit().pvalue]
        errors = [result.params[name].stderr for name in result.var_names]
        upper = result.intervals(name)[name].upper
        return np.r_[
            result.chisqr,
            errors,
            upper,
            test,
            cost(vector),
            cost.grad(vector),
            result.best_fit.ravel(),
        ]

    whole = numbers()
    stream_everything(monkeypatch)
    assert numbers() == pytest.approx(whole, rel=1e-4)


def test_memory_of_goodness_of_fit():
    x = np.linspace(0, 1, 100_000)
    counts = np.random.default_rng(1).poisson(3 + x)
    result = pf.fit(lambda x, a, b: a + b * x, counts, x=x, a=2, b=2)
    assert peak_bytes(result.goodness_of_fit) < 300 * len(x)


def test_memory_of_many_events():
    events = np.random.default_rng(1).normal(size=2_000_000)

    def fit():
        result = pf.fit(GaussianModel(), pf.Events(events, (-8, 8)), amplitude=2e6)
        assert result.params["sigma"].value == pytest.approx(events.std(), abs=1e-6)

    assert peak_bytes(fit) < 30 * len(events)


def test_memory_of_a_cube_with_edges():
    axis = np.linspace(-1, 1, 51)
    counts = np.random.default_rng(1).poisson(2, (50, 50, 50))

    def fit():
        result = pf.fit(lambda x, y, z, a, b: a + b * x * y * z, (counts, [axis] * 3), a=3e4, b=0)
        assert result.params["a"].value == pytest.approx(counts.sum() / 8)

    assert peak_bytes(fit) < 300 * counts.size


def spectra(count):
    x, random = np.linspace(-4, 4, 20), np.random.default_rng(1)
    start = {"amplitude": 80, "center": 0.1, "sigma": 1.1, "c": 3}
    rows = random.poisson(MODEL.eval(x=x, **start), (count, len(x)))
    costs = (pf.make_cost(MODEL, row, start, x=x) for row in rows)
    return [cost.rename(amplitude=f"a{k}", c=f"c{k}") for k, cost in enumerate(costs)]


def test_the_calls_of_a_joint_fit_grow_with_its_parts():
    def calls(costs):
        made = []
        sys.setprofile(lambda frame, event, arg: made.append(event))
        try:
            pf.minimize(sum(costs))
        finally:
            sys.setprofile(None)
        return len(made)

    few, many = spectra(20), spectra(200)
    pf.minimize(sum(few))
    assert calls(many) < 12 * calls(few)


def test_a_sparse_joint_fit_has_the_errors_of_a_dense_one(monkeypatch):
    total = sum(spectra(160))
    sparse = pf.minimize(total)
    monkeypatch.setattr(linear_algebra, "_LARGE", np.inf)
    assert sparse.covar == pytest.approx(pf.minimize(total).covar, rel=1e-6, abs=1e-12)


def test_a_sparse_matrix_that_is_not_definite_is_recognised():
    matrix = np.eye(400)
    matrix[0, 1:] = matrix[1:, 0] = 0.1
    for corner, is_definite in ((4.0, True), (3.98, False), (3.99, False)):
        matrix[0, 0] = corner
        assert (
            linear_algebra.cholesky_solve(matrix[..., None], np.ones((400, 1, 1)))[1] == is_definite
        )


def test_a_sum_that_was_built_on_stays_as_it_was():
    first, second, third = spectra(3)
    pair = first + second
    assert ((pair + third).npar, pair.npar, len(pair)) == (8, 6, 2)
    assert Minuit(pair, **pair.start).migrad().fval == pytest.approx(pf.minimize(pair).chisqr, 1e-4)
