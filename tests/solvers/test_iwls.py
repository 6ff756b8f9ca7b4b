"""Iterated weighted least squares, and correlated systematics."""

import numpy as np
import pytest
from helpers import (
    ANY_DATA,
    PEAK_START,
    A,
    S,
    X,
    ends,
    fit_flat,
    fit_peak,
    flat,
    peak,
    peak_counts,
    printed,
    value_and_error,
)
from iminuit import Minuit
from iminuit.cost import NormalConstraint
from lmfit.model import save_modelresult
from lmfit.models import LinearModel

import poissonfit as pf
from poissonfit.objective.term import FIRST_ROW
from poissonfit.solvers import iwls

BOTH = pytest.mark.parametrize("method", ["iwls", "linear_iwls"])
T = np.linspace(0, 1, 10)
POSITIVE = {"p0": {"value": 1, "min": 0}, "p1": {"value": 10, "min": 0}}


def parabola(x, p0, p1):
    return p0 + p1 * x**2


def paper_toys(count):
    return np.random.default_rng(0).poisson(parabola(T, 1, 10), (count, 10))


@BOTH
@pytest.mark.parametrize("first", ["neyman", "unit"])
def test_converges_to_the_likelihood_and_reports_q(method, first):
    result = fit_flat(A, method=method, fit_kws={"first_weights": first})
    assert (*value_and_error(result, "c"), result.chisqr) == printed(1.5, 0.4330, 15.7275)
    assert result.q == pytest.approx(((A - 1.5) ** 2).sum() / 1.5)
    assert ends(result.intervals()["c"]) == printed(1.1076, 1.9756)
    assert "Q (last weights)" in result.fit_report()
    assert value_and_error(fit_flat(S, method=method), "c") == printed(0.1, 0.03162, digits=5)
    assert value_and_error(fit_flat([1000], method=method), "c") == printed(1000, 31.62, digits=2)


@BOTH
def test_fixed_number_of_passes(method):
    one = fit_flat(A, method=method, fit_kws={"passes": 1})
    assert (one.params["c"].value, one.passes, one.status, one.success) == (
        printed(0.8287),
        1,
        pf.Status.STOPPED,
        False,
    )
    assert ends(one.intervals()["c"]) == printed(1.1076, 1.9756, digits=3)
    counts, design = paper_toys(1)[0], np.c_[T**0, T**2]
    weights = 1 / np.maximum(counts, 1)
    for _ in range(2):
        values = np.linalg.solve(design.T * weights @ design, design.T * weights @ counts)
        weights = 1 / (design @ values)
    two = pf.fit(parabola, counts, POSITIVE, x=T, method=method, fit_kws={"passes": 2})
    assert list(two.best_values.values()) == pytest.approx(values, rel=1e-5)


@pytest.mark.parametrize("linear", [False, True])
def test_the_iteration_itself_reaches_the_likelihood_fit_at_bounds_too(linear):
    solves, on_bound = [], 0
    for counts in paper_toys(200):
        best = pf.fit(parabola, counts, POSITIVE, x=T)
        with np.errstate(all="ignore"):
            passes = iwls.iterate(
                best._solution.objective, np.array([[1.0], [10]]), iwls.Plan(linear), None, None
            )
            assert best._solution.objective.cost(passes.values, FIRST_ROW)[0] == pytest.approx(
                best.chisqr, abs=1e-4
            )
        assert passes.converged
        solves.append(passes.solves)
        on_bound += bool(best.at_limit)
    assert on_bound > 0
    assert 4 < np.mean(solves) < 6


@pytest.mark.parametrize(
    ("seed", "amplitude", "c"), [(1, 50, 0.5), (0, 10, 0), (1, 10, 0), (2, 5, 0.1)]
)
def test_nonlinear_model(seed, amplitude, c):
    counts = peak_counts(seed, amplitude, c)
    result, best = fit_peak(counts, method="iwls"), fit_peak(counts)
    assert (result.chisqr, result.at_limit) == (pytest.approx(best.chisqr, abs=1e-6), best.at_limit)
    assert result.passes < 40


@BOTH
def test_edge_empty_histogram_and_sums(method):
    edge = pf.fit(LinearModel(), [9, 6, 4, 1, 0, 0, 0, 0], x=np.arange(8), method=method)
    assert edge.best_fit == pytest.approx(20 / 28 * (7 - np.arange(8)), abs=1e-4)
    assert fit_flat(np.zeros(8), {"value": 1, "min": 0}, method=method).at_limit == ["c"]
    total = pf.make_cost(flat, A, x=np.arange(8), c=1) + NormalConstraint("c", 1, 0.2)
    assert pf.minimize(total, method=method).chisqr == pytest.approx(pf.minimize(total).chisqr)


def test_linear_needs_no_start_values_and_a_linear_model():
    counts = paper_toys(1)[0]
    for model in (parabola, lambda x, p0, p1: parabola(x, float(p0), float(p1))):
        assert pf.fit(model, counts, x=T, method="linear_iwls").chisqr == pytest.approx(
            pf.fit(parabola, counts, POSITIVE, x=T).chisqr
        )
    with pytest.raises(pf.InputError, match="not linear in 'center'"):
        fit_peak(method="linear_iwls")
    with pytest.raises(pf.InputError, match="together"):
        pf.fit(lambda x, a, b: a * (1 + b * x), counts, x=T, method="linear_iwls")
    fixed = {"center": {"value": 0, "vary": False}, "sigma": {"value": 1, "vary": False}}
    assert pf.fit(peak, peak_counts(), PEAK_START | fixed, x=X, method="linear_iwls").success


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cost": "neyman"}, "not to 'neyman'"),
        ({"fit_kws": {"passes": 0}}, "passes"),
        ({"fit_kws": {"first_weights": "x"}}, "unit"),
        ({"fit_kws": {"pases": 1}}, "Did you mean"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(pf.InputError, match=message):
        fit_flat(A, method="iwls", **options)


@BOTH
@pytest.mark.parametrize("systematics", [np.full((8, 8), 0.15**2), lambda y: 0.01 * np.outer(y, y)])
def test_common_scale_error_adds_in_quadrature_without_a_bias(method, systematics):
    result = fit_flat_histogram(pf.Histogram(A, systematics=systematics), method=method)
    assert value_and_error(result, "c") == printed(1.5, np.hypot(0.4330, 0.15))
    assert result.q == result.chisqr == pytest.approx(((A - 1.5) ** 2).sum() / 1.5)
    save_modelresult(result, "fit.json")
    assert pf.load_modelresult("fit.json", trusted=True).fit_report() == result.fit_report()


def fit_flat_histogram(data, **options):
    return pf.fit(flat, data, x=np.arange(8), c=1, **options)


@BOTH
@ANY_DATA
def test_systematics_give_the_fixed_point_of_generalised_least_squares(method):
    counts, mask = 10 * paper_toys(1)[0] + 3, np.arange(10) != 4
    covariance = 25 * np.exp(-np.abs(T - T[:, None]) / 0.3)
    result = pf.fit(
        parabola,
        pf.Histogram(counts, mask=mask, systematics=covariance),
        POSITIVE,
        x=T,
        method=method,
    )
    design = np.c_[T**0, T**2][mask]
    weights = np.linalg.inv((covariance + np.diag(result.best_fit))[np.ix_(mask, mask)])
    assert result.covar == pytest.approx(np.linalg.inv(design.T @ weights @ design), rel=1e-3)
    assert list(result.best_values.values()) == pytest.approx(
        result.covar @ design.T @ weights @ counts[mask], rel=1e-3
    )


def test_whatever_cannot_honour_systematics_refuses_them():
    data, where = pf.Histogram(A, systematics=np.eye(8)), {"x": np.arange(8), "c": 1}
    result = fit_flat_histogram(data, method="iwls")
    for attempt in (
        lambda: fit_flat_histogram(data),
        lambda: fit_flat_histogram(data, method="migrad"),
        lambda: Minuit(pf.make_cost(flat, data, **where), c=1).migrad(),
        lambda: pf.minimize(pf.make_cost(flat, data, **where)),
        lambda: pf.fit_many(flat, [A], like=data, **where),
        lambda: pf.toy_study(flat, like=data, **where),
        result.intervals,
        result.goodness_of_fit,
    ):
        with pytest.raises(pf.InputError, match="systematics"):
            attempt()


@pytest.mark.parametrize(
    "matrix", [np.ones(8), -np.eye(8), np.triu(np.ones((8, 8))), np.full((8, 8), np.nan)]
)
def test_bad_covariance(matrix):
    with pytest.raises(pf.InputError, match="systematics"):
        pf.Histogram(A, systematics=matrix)
