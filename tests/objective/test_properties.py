"""Properties that hold for any counts."""

import numpy as np
import pytest
from helpers import COSTS, X, peak, peak_model, untraceable_peak
from hypothesis import given
from hypothesis import strategies as st
from iminuit import Minuit

import poissonfit as pf
from benchmarks import robustness

NAMES = ("amplitude", "center", "sigma", "c")
points = st.tuples(st.floats(100, 1e4), st.floats(-1, 1), st.floats(0.5, 1.5), st.floats(8, 100))
seeds = st.integers(0, 2**32)
costs = st.sampled_from(COSTS)
models = st.sampled_from([peak_model(), peak, untraceable_peak])


def toy(point, seed):
    return np.random.default_rng(seed).poisson(peak(X, *point)), dict(
        zip(NAMES, point, strict=True)
    )


@given(points, points, seeds, costs, models, st.booleans())
def test_gradient_matches_finite_differences(truth, point, seed, cost, model, binned):
    counts, start = toy(truth, seed)
    data, variables = ((counts, np.linspace(-5, 5, 61)), {}) if binned else (counts, {"x": X})
    objective = pf.make_cost(model, data, start, cost=cost, **variables)
    steps = 1e-5 * np.maximum(np.abs(point), 1)
    rises = np.array([objective(point + move) - objective(point - move) for move in np.diag(steps)])
    assert objective.grad(*point) * 2 * steps == pytest.approx(
        rises, abs=1e-4 * np.abs(rises).max()
    )


@given(
    points,
    st.tuples(*[st.floats(-100, 100)] * 4),
    seeds,
    st.sampled_from(sorted(set(COSTS) - {"gauss_ml"})),
)
def test_residuals_square_to_the_cost_valid_or_not(truth, point, seed, cost):
    counts, start = toy(truth, seed)
    objective = pf.make_cost(peak, counts, start, x=X, cost=cost)
    params = objective.params
    params.set(**dict(zip(NAMES, point, strict=True)))
    assert np.sum(objective.residual(params) ** 2) == pytest.approx(objective(*point), rel=1e-9)


@given(points, seeds, costs, st.sampled_from(["migrad", "lbfgsb"]))
def test_hosts_and_solvers_agree(truth, seed, cost, method):
    counts, start = toy(truth, seed)
    result = pf.fit(peak, counts, start, x=X, cost=cost)
    assert pf.fit(peak, counts, start, x=X, cost=cost, method=method).chisqr == pytest.approx(
        result.chisqr, abs=1e-5
    )
    minuit = Minuit(pf.make_cost(peak, counts, start, x=X, cost=cost), **start)
    minuit.errors["center"] = 0.1  # Minuit's first step is 1 % of a value, however tiny that is
    minuit.migrad().hesse()
    assert minuit.fval == pytest.approx(result.chisqr, abs=1e-3)
    if cost != "unweighted":
        assert list(minuit.errors) == pytest.approx(np.sqrt(np.diag(result.covar)), rel=0.01)


@given(points, seeds, costs, models, st.integers(-12, 12))
def test_bin_order_and_units_change_nothing(truth, seed, cost, model, exponent):
    counts, start = toy(truth, seed)
    result = pf.fit(model, counts, start, x=X, cost=cost)
    order, unit = np.random.default_rng(seed).permutation(len(X)), 10.0**exponent
    units = np.array([unit, unit, unit, 1])
    other = pf.fit(
        model,
        counts[order],
        dict(zip(NAMES, units * truth, strict=True)),
        x=unit * X[order],
        cost=cost,
    )
    assert other.chisqr == pytest.approx(result.chisqr, abs=1e-5)
    assert np.sqrt(np.diag(other.covar)) / units == pytest.approx(
        np.sqrt(np.diag(result.covar)), rel=1e-3
    )


def test_quick_part_of_the_robustness_corpus():
    successes = robustness.run(4)
    totals = {
        f: sum(n for (*_, fitter), n in successes.items() if fitter == f)
        for f in robustness.FITTERS
    }
    assert totals["poissonfit"] == 80
    assert totals["poissonfit"] > max(totals["MIGRAD"], totals["lmfit"])
