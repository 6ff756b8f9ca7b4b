"""Invalid expectations, edges, extreme units, and fits that cannot succeed."""

import warnings

import lmfit
import numpy as np
import pytest
from helpers import (
    ANY_DATA,
    COSTS,
    PEAK_START,
    A,
    X,
    careful_minuit,
    deviance,
    ends,
    fit_flat,
    fit_peak,
    flat,
    peak,
    peak_counts,
    peak_model,
    printed,
    untraceable_peak,
    value_and_error,
)
from iminuit import Minuit
from lmfit.models import GaussianModel, LinearModel, QuadraticModel
from scipy.optimize import minimize

import poissonfit as pf

MIDDLE = np.arange(5) == 2


def dip(x, c, d):
    return c + d * MIDDLE


def test_zero_expectation_is_valid_only_in_an_empty_bin():
    cost = pf.make_cost(lambda x, a: a * x, [0, 2], x=[0, 1], a=2)
    assert cost(2) == 0
    assert cost.grad(2) == pytest.approx([0])
    with pytest.warns(pf.FitWarning, match="infeasible.*bin 0"):
        result = pf.fit(lambda x, a: a * x, [1, 2], x=[0, 1], a=2)
    assert (result.success, result.status, result.params["a"].stderr) == (
        False,
        pf.Status.INFEASIBLE,
        None,
    )
    assert "bin 0" in result.fit_report()
    with pytest.raises(pf.InputError, match="no minimum"):
        result.intervals()


@pytest.mark.parametrize("name", COSTS)
@pytest.mark.parametrize("count", [5, 0])
def test_an_invalid_expectation_never_scores_better(name, count):
    cost = pf.make_cost(flat, [count], x=[0], c=1, cost=name)
    valid = [cost(c) for c in (1e6, 5, 0.001, 1e-300)]
    invalid = [cost(c) for c in (-1e-300, -1, -100, -np.inf, np.nan)]
    assert max(valid) <= min(invalid)
    assert invalid == sorted(invalid)
    assert cost.grad(-1)[0] < 0
    if count:
        assert cost(0.001) <= cost(0) <= cost(-1)


@pytest.mark.parametrize("method", ["lm", "migrad", "leastsq", "nelder"])
def test_negative_start_recovers(method):
    result = pf.fit(dip, [9, 11, 2, 10, 10], x=np.arange(5), c=-1, d=-4, method=method)
    assert (*value_and_error(result, "c"), *value_and_error(result, "d")) == printed(
        10, 1.581, -8, 2.121, digits=3
    )


def test_negative_start_recovers_in_the_hosts_themselves():
    cost = pf.make_cost(dip, [9, 11, 2, 10, 10], x=np.arange(5), c=-1, d=-4)
    minuit = Minuit(cost, **cost.start).migrad().hesse()
    assert minuit.valid
    assert (*minuit.values, *minuit.errors) == pytest.approx((10, -8, 1.581, 2.121), abs=0.03)
    assert tuple(
        lmfit.minimize(cost.residual, cost.params).params.valuesdict().values()
    ) == printed(10, -8, digits=3)


@pytest.mark.parametrize("method", ["lm", "migrad", "leastsq"])
@pytest.mark.parametrize("nan_policy", ["raise", "omit"])
def test_nan_rejects_the_step_and_never_drops_the_bin(method, nan_policy):
    def model(x, c):
        return np.where((x == 0) & (c > 2), np.nan, c)

    result = pf.fit(model, A, x=np.arange(8), c=0.2, method=method, nan_policy=nan_policy)
    assert (result.params["c"].value, result.ndata) == printed(1.5, 8)


@pytest.mark.parametrize("method", ["lm", "migrad", "leastsq"])
def test_line_that_ends_on_the_edge(method):
    x, counts = np.arange(8.0), np.array([9, 6, 4, 1, 0, 0, 0, 0])
    result = pf.fit(LinearModel(), counts, x=x, slope=-0.5, intercept=6, method=method)
    assert (result.success, result.status) == (True, pf.Status.AT_LIMIT)
    assert "edge" in result.message
    assert "bin 7" in result.message
    assert result.best_fit.min() >= 0
    assert result.best_fit == pytest.approx(20 / 28 * (7 - x), abs=1e-4)
    # Along the edge the model is a free scale, so the total's interval carries over.
    assert result.params["intercept"].stderr == pytest.approx(np.sqrt(20) / 4, rel=1e-3)
    assert ends(result.intervals()["intercept"]) == pytest.approx(
        np.divide(ends(fit_flat([20]).intervals()["c"]), 4), rel=1e-3
    )


@pytest.mark.parametrize("model", [peak, untraceable_peak])
@pytest.mark.parametrize("seed", [0, 2, 3, 4])
def test_unbounded_background_that_is_truly_zero(model, seed):
    counts = peak_counts(seed, amplitude=10, c=0)
    result = pf.fit(model, counts, PEAK_START | {"c": 1}, x=X)
    on_edge = careful_minuit(
        lambda *p: deviance(counts, peak(X, *p, 0) - peak(X, *p, 0).min()),
        {"a": 10, "center": 0.1, "sigma": 1},
    )
    assert (result.success, result.at_limit) == (True, ["c"])
    assert result.best_fit.min() >= 0
    assert result.chisqr == pytest.approx(on_edge.fval, abs=1e-4)
    assert result.params["sigma"].stderr == pytest.approx(on_edge.errors["sigma"], rel=0.02)


def test_parabola_that_touches_zero():
    x, counts = np.linspace(-1, 1, 15), np.array([12, 7, 3, 1, 0, 0, 0, 0, 0, 0, 0, 2, 4, 9, 10])
    result = pf.fit(QuadraticModel(), counts, x=x, a=1, b=0, c=3)
    design = np.c_[x**2, x, x**0]
    reference = minimize(
        lambda p: deviance(counts, np.maximum(design @ p, 1e-12)),
        [8, 0, 1],
        method="SLSQP",
        tol=1e-12,
        constraints={"type": "ineq", "fun": lambda p: design @ p},
    )
    assert result.success
    assert result.chisqr == pytest.approx(reference.fun, abs=1e-5)


@pytest.mark.parametrize("model", [peak, untraceable_peak, peak_model()])
@pytest.mark.parametrize(("unit", "origin"), [(1e-12, 0), (1e12, 0), (1e-3, 1e6), (1, 1e9)])
def test_units_and_origin_change_nothing(model, unit, origin):
    start = {
        "amplitude": 40 * unit,
        "center": origin + 0.3 * unit,
        "sigma": 1.3 * unit,
        "c": PEAK_START["c"],
    }
    result, plain = pf.fit(model, peak_counts(), start, x=origin + unit * X), fit_peak()
    assert result.chisqr == pytest.approx(plain.chisqr, abs=1e-4)
    for name in ("amplitude", "center", "sigma"):
        assert result.params[name].stderr / unit == pytest.approx(
            plain.params[name].stderr, rel=2e-3
        )
        assert result.intervals()[name].plus / unit == pytest.approx(
            plain.intervals()[name].plus, rel=2e-3
        )


@pytest.mark.parametrize("model", [peak, untraceable_peak])
@pytest.mark.parametrize(
    "changes",
    [
        {
            "amplitude": {"value": 40, "min": -1e30, "max": 1e30},
            "center": {"value": 0, "min": -1e15, "max": 1e15},
        },
        {"amplitude": {"value": 0, "min": 0}, "c": {"value": 0, "min": 0}},
        {"center": {"value": 2, "max": 2}, "sigma": {"value": 3, "min": 0.1, "max": 3}},
        {"c": {"value": 0, "min": 0}, "sigma": 0.05},
        {"amplitude": 1e-9, "center": 0},
        {"amplitude": 1e9},
    ],
)
def test_awkward_starts_and_bounds(model, changes):
    assert pf.fit(model, peak_counts(), PEAK_START | changes, x=X).chisqr == pytest.approx(
        fit_peak().chisqr, abs=1e-5
    )


def test_model_in_single_precision():
    result = pf.fit(
        lambda x, amplitude, center, sigma, c: peak(x, amplitude, center, sigma, c).astype(
            np.float32
        ),
        peak_counts(),
        PEAK_START,
        x=X,
    )
    assert result.success
    assert np.diag(result.covar) == pytest.approx(np.diag(fit_peak().covar), rel=0.02)


@pytest.mark.parametrize("model", [peak, untraceable_peak])
def test_huge_counts(model):
    counts = peak_counts(amplitude=2.5e12, c=1e10)
    result = pf.fit(model, counts, x=X, amplitude=2e12, center=0.3, sigma=1.3, c=2e10)
    assert result.success
    assert 30 < result.chisqr < 90
    for name, interval in result.intervals().items():
        assert (interval.minus, interval.plus) == pytest.approx(
            (result.params[name].stderr,) * 2, rel=2e-3
        )
    assert value_and_error(fit_flat([1e12] * 4), "c") == pytest.approx((1e12, 5e5), rel=1e-9)


@pytest.mark.parametrize("wrap", [lambda v: v, float])
@pytest.mark.parametrize("combine", [np.add, np.multiply])
def test_degenerate_parameters_are_named(combine, wrap):
    with pytest.warns(pf.FitWarning, match="do not determine a, b,"):
        result = pf.fit(
            lambda x, a, b, d: combine(wrap(a), b) + d * (x == 8),
            [*A, 9],
            x=np.arange(9),
            a=1,
            b=2,
            d=1,
        )
    assert combine(result.params["a"].value, result.params["b"].value) == printed(1.5)
    assert (result.covar, result.errorbars, result.success) == (None, False, False)
    assert (result.params["a"].stderr, result.params["b"].stderr) == (None, None)
    assert result.params["d"].stderr == pytest.approx(np.sqrt(9 + 1.5 / 8), rel=1e-3)


def test_degenerate_parameter_has_no_ends():
    with pytest.warns(pf.FitWarning):
        result = pf.fit(lambda x, a, b: a + b, A, x=np.arange(8), a=1, b=2)
    assert ends(result.intervals()["a"]) == (-np.inf, np.inf)


@pytest.mark.parametrize(
    ("model", "counts", "start"),
    [
        (lambda x, t: 5 * t / (1 + t), [6], {"t": {"value": 1, "min": 0}}),
        (
            lambda x, a, tau: a * np.exp(-x / tau),
            [4, 5, 5, 6],
            {"a": 5, "tau": {"value": 3, "min": 0}},
        ),
        (lambda x, c, t: c + np.exp(-t) * (x == 1), [5, 2, 5], {"c": 3, "t": 0}),
        (peak, A, {"amplitude": 5, "center": 1e4, "sigma": {"value": 1, "vary": False}, "c": 1}),
    ],
)
def test_a_runaway_or_a_plateau_is_no_success(model, counts, start):
    with pytest.warns(pf.FitWarning):
        assert not pf.fit(model, counts, start, x=np.arange(len(counts))).success


def test_a_start_on_a_saddle_moves_off_it():
    counts = np.random.default_rng(8).poisson(
        peak(X, 300, -1.5, 0.7, 0) + peak(X, 300, 1.5, 0.7, 0)
    )
    model = GaussianModel(prefix="a_") + GaussianModel(prefix="b_")
    result = pf.fit(model, counts, x=X, a_amplitude=200, b_amplitude=200)
    assert result.success
    assert sorted(result.params[n].value for n in ("a_center", "b_center")) == pytest.approx(
        [-1.5, 1.5], abs=0.1
    )


@ANY_DATA
def test_a_vanished_line_is_no_minimum_even_with_all_its_parameters_on_bounds():
    limits = {
        "amplitude": (0, 0, 99),
        "center": (9, 8, 9),
        "sigma": (0.2, 0.1, 0.2),
        "c": (1, 0, 99),
    }
    params = {n: dict(zip(("value", "min", "max"), v, strict=True)) for n, v in limits.items()}
    with pytest.warns(pf.FitWarning, match="do not determine"):
        assert not pf.fit(peak, peak_counts(), params, x=X).success


def test_width_that_ends_at_zero():
    result = pf.fit(
        lambda x, c, w: c + w * w * (x == 1),
        [5, 2, 5],
        x=np.arange(3),
        c=3,
        w={"value": 1, "min": 0},
    )
    assert (result.success, result.at_limit, result.params["w"].value) == (True, ["w"], 0)


def test_gauss_ml_says_that_empty_bins_can_leave_it_without_a_lower_bound():
    assert "no lower bound" in fit_flat([0, 3, 4], cost="gauss_ml").message
    assert "no lower bound" not in fit_flat([1, 3, 4], cost="gauss_ml").message


def test_gauss_ml_without_a_lower_bound_is_never_converged():
    for counts, c in ((np.zeros(8), 1), (np.zeros(8), {"value": 1, "min": 0})):
        with pytest.warns(pf.FitWarning, match="no lower bound"):
            assert fit_flat(counts, c, cost="gauss_ml").status == pf.Status.UNBOUNDED
    with pytest.warns(pf.FitWarning, match="no lower bound"):
        pf.fit(
            LinearModel(),
            [9, 6, 4, 1, 0, 0, 0, 0],
            x=np.arange(8),
            slope=-0.5,
            intercept=6,
            cost="gauss_ml",
        )


@pytest.mark.parametrize("method", ["lm", "migrad", "leastsq", "least_squares", "nelder"])
@pytest.mark.parametrize("error", [ZeroDivisionError, KeyboardInterrupt])
def test_an_exception_in_the_model_passes_through_and_leaves_no_trace(method, error):
    def model(x, c):
        if 1.3 < c < 5:
            raise error
        return c

    before = np.geterr(), list(warnings.filters)
    with pytest.raises(error):
        pf.fit(model, A, x=np.arange(8), c=1, method=method)
    assert (np.geterr(), warnings.filters) == before


def test_a_power_law_whose_valley_bends_has_the_intervals_of_a_straight_one():
    def dijet(x, n, a, b, c):
        return n * (1 - x) ** a * x ** -(b + c * np.log(x))

    x, start = np.geomspace(0.085, 0.6, 60), {"a": 9, "b": 5.2, "c": 0.05}
    counts = np.random.default_rng(3).poisson(dijet(x, 0.5, **start))
    bent = pf.fit(dijet, counts, start, n=0.5, x=x)
    straight = pf.fit(lambda x, n, a, b, c: dijet(x, np.exp(n), a, b, c), counts, start, n=-1, x=x)
    assert bent.chisqr == pytest.approx(straight.chisqr, abs=1e-4)
    for name, found in bent.intervals(list(start)).items():
        other = straight.intervals(name)[name]
        assert (found.minus, found.plus) == pytest.approx((other.minus, other.plus), rel=0.01)
