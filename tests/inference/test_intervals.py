"""Profile intervals against closed forms and MINOS."""

import numpy as np
import pytest
from helpers import (
    ANY_DATA,
    PEAK_START,
    A,
    X,
    ends,
    fit_flat,
    fit_peak,
    peak,
    peak_counts,
    printed,
    reference_peak,
    untraceable_peak,
    value_and_error,
)
from iminuit import Minuit
from lmfit.models import ConstantModel, VoigtModel
from scipy.optimize import brentq
from scipy.special import voigt_profile, xlogy

import poissonfit as pf

POSITIVE = {"value": 1, "min": 0}


def test_single_bin():
    interval = fit_flat([3]).intervals()["c"]
    assert ends(interval) == printed(1.5840, 5.0802)
    assert (interval.minus, interval.plus) == printed(1.4160, 2.0802)
    assert (interval.lower_at_limit, interval.upper_at_limit) == (False, False)


@pytest.mark.parametrize("level", [{"sigma": 0.3}, {"sigma": 2}, {"sigma": 6}, {"cl": 0.9}])
def test_levels(level):
    rise = level.get("sigma", 1.6448536) ** 2
    exact = [
        brentq(lambda y: 2 * (y - 3 - 3 * np.log(y / 3)) - rise, *b) for b in ((1e-9, 3), (3, 99))
    ]
    assert ends(fit_flat([3]).intervals(**level)["c"]) == pytest.approx(exact, rel=2e-4)


def test_no_upper_end():
    interval = pf.fit(lambda x, t: 5 * t / (1 + t), [4], x=[0], t=POSITIVE).intervals()["t"]
    assert (interval.value, *ends(interval)) == printed(4, 0.8646, np.inf)
    assert not interval.upper_at_limit


def test_at_a_bound():
    result = pf.fit(lambda x, s: 3 + s, [1], x=[0], s=POSITIVE)
    interval = result.intervals()["s"]
    assert (result.success, result.at_limit, result.params["s"].value) == (True, ["s"], 0)
    assert ends(interval) == printed(0, 0.7133)
    assert (interval.lower_at_limit, interval.upper_at_limit) == (True, False)


@pytest.mark.parametrize("c", [POSITIVE, 1, {"value": 0, "min": 0}, -2])
def test_empty_histogram_with_and_without_a_bound(c):
    result = fit_flat(np.zeros(8), c)
    interval = result.intervals()["c"]
    assert (result.success, result.at_limit, result.params["c"].stderr) == (True, ["c"], None)
    assert (interval.value, *ends(interval)) == printed(0, 0, 0.0625, digits=6)
    assert interval.lower_at_limit


def test_interval_cut_by_a_bound():
    interval = fit_flat(A, {"value": 1, "max": 1.7}).intervals()["c"]
    assert (*ends(interval), interval.upper_at_limit) == printed(1.1076, 1.7, True)


@pytest.mark.parametrize("model", [peak, untraceable_peak])
@pytest.mark.parametrize(
    ("seed", "amplitude", "c"), [(1, 50, 0.5), (2, 4, 0.1), (3, 1e4, 3), (4, 10, 0.02)]
)
def test_against_minos(model, seed, amplitude, c):
    counts = peak_counts(seed, amplitude, c)
    intervals = pf.fit(model, counts, PEAK_START, x=X).intervals()
    with np.errstate(all="ignore"):
        minuit = reference_peak(
            counts, amplitude, c, dict.fromkeys(("amplitude", "sigma", "c"), (0, None))
        ).minos()
    for name, error in minuit.merrors.items():
        expected = minuit.values[name] + np.array([error.lower, error.upper])
        assert ends(intervals[name]) == pytest.approx(
            expected, abs=0.003 * (error.upper - error.lower)
        ), name


def test_derived_parameters():
    middle = np.arange(5) == 2
    params = {"c": 5, "line": 5, "total": {"expr": "5 * c + line"}}
    result = pf.fit(
        lambda x, c, line: c + line * middle, [9, 11, 30, 10, 10], params, x=np.arange(5)
    )
    assert value_and_error(result, "line") == printed(20, 5.701, digits=3)
    assert value_and_error(result, "total") == printed(70, 8.367, digits=3)
    assert ends(result.intervals("total")["total"]) == pytest.approx(
        ends(fit_flat([70]).intervals()["c"]), abs=2e-3
    )


def test_conf_interval_and_report_have_lmfits_format():
    result = fit_peak()
    found = result.conf_interval()
    assert list(found) == result.var_names
    assert tuple(p for p, _ in found["sigma"]) == printed(
        0.9973, 0.9545, 0.6827, 0, 0.6827, 0.9545, 0.9973
    )
    assert (found["c"][1][1], found["c"][5][1]) == pytest.approx(
        ends(result.intervals(sigma=2)["c"])
    )
    assert "_BEST_" in result.ci_report()
    found, trace = result.conf_interval(["c"], [0.9], trace=True)
    assert trace["c"]["prob"][[0, -1]] == pytest.approx(0.9, abs=1e-3)
    assert trace["c"]["fwhm"] == pytest.approx(2.35482 * trace["c"]["sigma"])


def test_hand_over_to_minos():
    result = pf.fit(peak, peak_counts(), PEAK_START | {"center": {"value": 0, "vary": False}}, x=X)
    minuit = result.minuit().minos()
    assert (minuit.fixed["center"], minuit.limits["c"]) == (True, (0, np.inf))
    assert minuit.fval == pytest.approx(result.chisqr, abs=1e-5)
    assert minuit.merrors["c"].upper == pytest.approx(result.intervals()["c"].plus, rel=0.01)


@ANY_DATA
def test_a_profile_that_finds_a_lower_minimum_says_so():
    result = pf.fit(lambda x, t: 100 + (t * t - 1) ** 2 + 0.3 * t, [50], x=[0], t=1.2, max_nfev=50)
    with pytest.warns(pf.FitWarning, match="local minimum") as caught:
        result.intervals(sigma=3)
    offered = float(str(caught[0].message).split("from t=")[1].rstrip("."))
    assert (offered**2 - 1) ** 2 + 0.3 * offered < result.best_fit[0] - 100


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"cl": 90}, "between 0 and 1"),
        ({"sigma": -1}, "positive"),
        ({"sigma": 1, "cl": 0.9}, "only one"),
        ({"names": ["sigm"]}, "Did you mean 'sigma'"),
        ({"names": "center"}, "is fixed"),
        ({"names": 2}, "use sigma="),
    ],
)
def test_impossible_requests(arguments, message):
    result = pf.fit(peak, peak_counts(), PEAK_START | {"center": {"value": 0, "vary": False}}, x=X)
    with pytest.raises(pf.InputError, match=message):
        result.intervals(**arguments)


def test_an_end_does_not_cross_to_where_two_lifetimes_have_traded_places():
    def decays(x, a, fast, b, slow):
        return a * np.exp(-x / fast) + b * np.exp(-x / slow) + 1

    x, start = np.arange(60.0), {"a": 45, "fast": 4, "b": 3, "slow": 50}
    counts = np.random.default_rng(3).poisson(decays(x, 40, 3, 10, 18), (16, 60))[12]
    result = pf.fit(decays, counts, start, x=x)
    lower = result.intervals("slow")["slow"].lower
    held = pf.fit(decays, counts, start | {"slow": {"value": lower, "vary": False}}, x=x)
    assert held.chisqr - result.chisqr == pytest.approx(1, abs=0.01)
    assert lower == pytest.approx(27.78, abs=0.01)  # MINOS, on a deviance written by hand


@pytest.mark.parametrize("bound", [0, -np.inf])
def test_a_width_in_quadrature_leaves_zero_along_a_profile(bound):
    def line(x, a, width, c):
        total = np.hypot(1, width)
        return a / total * np.exp(-0.5 * (x / total) ** 2) + c

    x = np.linspace(-6, 6, 60)
    counts = np.random.default_rng(36).poisson(line(x, 20, 0.15, 3))
    result = pf.fit(line, counts, {"a": 20, "width": {"value": 0.3, "min": bound}, "c": 3}, x=x)
    assert result.params["width"].value == pytest.approx(0, abs=1e-3)
    lower = result.intervals("c", sigma=2)["c"].lower

    def deviance(a, width):
        expected = line(x, a, width, lower)
        return 2 * (expected - counts + xlogy(counts, counts / expected)).sum()

    assert Minuit(deviance, 20, 0.4).migrad().fval - result.chisqr == pytest.approx(4, abs=0.01)


def test_a_voigt_that_is_all_lorentzian():
    model, x = VoigtModel() + ConstantModel(), np.linspace(-10, 10, 100)
    free = {"value": 1, "vary": True, "expr": "", "min": 0}
    params = model.make_params(amplitude=300, center=0, sigma=0.3, gamma=free, c=2)
    result = pf.fit(model, np.random.default_rng(1).poisson(model.eval(params, x=x)), params, x=x)
    best = result.params.valuesdict()
    assert result.at_limit == ["sigma"]
    assert best["height"] == pytest.approx(best["amplitude"] / (np.pi * best["gamma"]))
    assert model.eval(result.params, x=x) == pytest.approx(result.best_fit)
    found = result.intervals(["height", "fwhm"], sigma=2)
    assert ends(found["height"]) == pytest.approx((78.87, 96.20), abs=0.01)

    def deviance(amplitude, center, sigma, c):  # with gamma from lmfit's formula for the fwhm
        def fwhm(g):
            return 1.0692 * g + np.sqrt(0.8664 * g**2 + 5.545083 * sigma**2)

        gamma = brentq(lambda g: fwhm(g) - found["fwhm"].upper, 0, 3)
        expected = amplitude * voigt_profile(x - center, sigma, gamma) + c
        return 2 * (expected - result.data + xlogy(result.data, result.data / expected)).sum()

    minuit = Minuit(deviance, 290, 0, 0.3, 2)
    minuit.limits["sigma"] = 0, 0.9
    assert minuit.migrad().fval - result.chisqr == pytest.approx(4, abs=0.02)


def test_the_height_of_a_lorentzian_voigt_lets_sigma_leave_its_bound():
    model, x = VoigtModel() + ConstantModel(), np.linspace(-10, 10, 60)
    counts = np.random.default_rng(22).poisson(4000 / np.pi / (1 + x * x) + 1)
    free = {"value": 0.5, "vary": True, "min": 0}
    derived = pf.fit(model, counts, x=x, amplitude=4000, center=0, sigma=0.5, gamma=free, c=1)

    def by_height(x, height, center, sigma, gamma, c):
        return height * voigt_profile(x - center, sigma, gamma) / voigt_profile(0, sigma, gamma) + c

    plain = pf.fit(by_height, counts, x=x, height=1270, center=0, sigma=free, gamma=0.5, c=1)
    assert derived.at_limit == plain.at_limit == ["sigma"]
    for result in (derived, plain):  # from Nelder-Mead, on a deviance written by hand
        assert result.intervals("height")["height"].minus == pytest.approx(23.81, abs=0.03)


@pytest.mark.parametrize("sigma", [1, 2, 3])
@pytest.mark.parametrize("rate", [0.005, 0.013, 0.03])
def test_the_lower_end_of_a_long_lifetime_is_on_this_side_of_zero(rate, sigma):
    x = np.arange(0.25, 10, 0.5)
    counts = np.rint(9 * np.exp(-rate * x) + 0.45 * np.cos(40 * x))
    by_rate = pf.fit(lambda x, a, k: a * np.exp(-k * x), counts, x=x, a=9, k=rate)
    right = 1 / by_rate.intervals("k", sigma=sigma)["k"].upper
    start = {"a": 9, "tau": 1 / by_rate.params["k"].value}
    assert start["tau"] > 0

    def decay(x, a, tau):
        return a * np.exp(-x / tau)

    for result in (pf.fit(decay, counts, start, x=x), pf.fit_many(decay, counts, start, x=x)):
        assert result.intervals("tau", sigma=sigma)["tau"].lower == pytest.approx(right, rel=1e-3)
