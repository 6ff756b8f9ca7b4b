"""Each cost against its closed forms."""

import lmfit
import mpmath
import numpy as np
import pytest
from helpers import (
    CLOSED_FORMS,
    COSTS,
    PEAK_START,
    A,
    S,
    X,
    ends,
    fit_flat,
    fit_peak,
    flat,
    peak_counts,
    peak_model,
    printed,
    value_and_error,
)
from iminuit import Minuit

import poissonfit as pf

FORMULAS = {
    "poisson": lambda c, y: 2 * (y - c + c * np.log(np.maximum(c, 1) / y)),
    "unweighted": lambda c, y: (c - y) ** 2,
    "neyman": lambda c, y: (c - y) ** 2 / np.maximum(c, 1),
    "pearson": lambda c, y: (c - y) ** 2 / y,
    "mighell": lambda c, y: (c + np.minimum(c, 1) - y) ** 2 / (c + 1),
    "gauss_ml": lambda c, y: (c - y) ** 2 / y + np.log(y),
}


@pytest.mark.parametrize("cost", COSTS)
@pytest.mark.parametrize("counts", [A, S, np.array([40, 55, 47])])
def test_constant_matches_closed_form(cost, counts):
    result = fit_flat(counts, cost=cost)
    best = CLOSED_FORMS[cost](counts)
    assert result.success
    assert result.params["c"].value == pytest.approx(best, rel=1e-5)
    assert result.chisqr == pytest.approx(FORMULAS[cost](counts, best).sum(), rel=1e-8)


@pytest.mark.parametrize("cost", COSTS[:-1])
def test_error_is_from_the_costs_own_curvature(cost):
    best, h = CLOSED_FORMS[cost](A), 1e-4
    second = np.diff([FORMULAS[cost](A, best + k * h).sum() for k in (-1, 0, 1)], 2)[0] / h**2
    assert fit_flat(A, cost=cost).params["c"].stderr == pytest.approx(np.sqrt(2 / second), rel=1e-4)


def test_published_values_of_small_samples():
    result = fit_flat(A)
    assert (*value_and_error(result, "c"), result.chisqr, result.nfree) == printed(
        1.5, 0.4330, 15.7275, 7
    )
    assert ends(result.intervals()["c"]) == printed(1.1076, 1.9756)
    values = [fit_flat(A, cost=cost).params["c"].value for cost in ("neyman", "pearson", "mighell")]
    assert tuple(values) == printed(0.8287, 2.2361, 1.0526)
    sparse = fit_flat(S)
    assert value_and_error(sparse, "c") == printed(0.1, 0.03162, digits=5)
    assert tuple(v for _, v in sparse.conf_interval(sigmas=[1])["c"]) == printed(
        0.07162, 0.1, 0.13504, digits=5
    )


def test_both_hosts_and_a_sum():
    cost = pf.make_cost(flat, A, x=np.arange(8), c=1)
    assert (cost.errordef, cost.ndata, (cost + cost).ndata) == (1, 8, 16)
    assert Minuit(cost, **cost.start).migrad().hesse().errors["c"] == pytest.approx(
        0.4330, rel=5e-3
    )
    assert lmfit.minimize(cost.residual, cost.params).params["c"].value == printed(1.5, digits=3)
    assert pf.minimize(cost).params["c"].stderr == printed(0.4330)
    assert pf.minimize(cost + cost).params["c"].stderr == printed(0.3062)


@pytest.mark.parametrize("cost", COSTS)
def test_each_cost_is_an_lmfit_objective(cost):
    objective = pf.make_cost(flat, A, {"c": {"value": 1, "min": 0}}, x=np.arange(8), cost=cost)
    found = lmfit.minimize(
        objective.residual, objective.params, "nelder" if cost == "gauss_ml" else "leastsq"
    )
    assert found.params["c"].value == printed(CLOSED_FORMS[cost](A), digits=3)


def test_free_scale_reproduces_the_total():
    assert fit_peak().best_fit.sum() == pytest.approx(peak_counts().sum(), rel=1e-6)


def test_unweighted_errors_are_a_sandwich_and_have_no_profile():
    x, counts = np.arange(6.0), np.array([3, 9, 14, 30, 33, 52])
    result = pf.fit(lambda x, a, b: a + b * x**2, counts, x=x, a=1, b=1, cost="unweighted")
    design = np.c_[np.ones(6), x**2]
    solver = np.linalg.pinv(design)
    assert result.covar == pytest.approx(solver * (design @ solver @ counts) @ solver.T, rel=1e-6)
    for inference in (result.intervals, result.conf_interval, result.minuit):
        with pytest.raises(pf.InputError, match="no profile"):
            inference()


@pytest.mark.parametrize(
    ("count", "offset"),
    [(1e4, 1e-6), (1e4, -1e-6), (1e12, 1e3), (3, 0.002), (3, 0.004), (7, -6.9999)],
)
def test_deviance_does_not_cancel(count, offset):
    cost = pf.make_cost(flat, [count], x=[0], c=count + offset)
    with mpmath.workdps(60):
        y = mpmath.mpf(count + offset)
        exact = float(2 * (y - count + count * mpmath.log(count / y)))
    assert cost.residual(cost.params)[0] == pytest.approx(
        -np.sign(offset) * np.sqrt(exact), rel=1e-9
    )
    assert cost(count + offset) == pytest.approx(exact, rel=1e-5)


@pytest.mark.parametrize("name", ["cash", "CSTAT", "Poisson", None])
def test_names_of_the_poisson_cost(name):
    assert fit_flat(A, cost=name).chisqr == printed(15.7275)


def test_users_statistic_works_with_solver_intervals_and_minuit():
    class Halved(pf.Statistic):
        def value(self, counts, expected):
            return (counts - expected) ** 2 / 2

        def slope(self, counts, expected):
            return expected - counts

        def curvature(self, counts, expected):
            return 1.0

    result = fit_flat(A, cost=Halved())
    assert value_and_error(result, "c") == printed(1.5, 0.5)
    assert ends(result.intervals()["c"]) == printed(1, 2)
    assert result.minuit().minos().merrors["c"].upper == printed(0.5, digits=3)


@pytest.mark.parametrize("cost", COSTS)
def test_gradient_is_what_minuit_finds_numerically(cost):
    objective = pf.make_cost(
        peak_model(), peak_counts(amplitude=500, c=20), PEAK_START, x=X, cost=cost
    )
    with_gradient = Minuit(objective, **objective.start).migrad()
    without = Minuit(objective, **objective.start, grad=False).migrad()
    assert with_gradient.ngrad > 0
    assert with_gradient.fval == pytest.approx(without.fval, abs=1e-3)
