"""What an iminuit script does with a cost."""

import lmfit
import matplotlib.pyplot as plt
import numpy as np
import pytest
from helpers import (
    PEAK_START,
    A,
    X,
    careful_minuit,
    deviance,
    ends,
    fit_peak,
    flat,
    gauss,
    peak,
    peak_counts,
    peak_model,
    printed,
    value_and_error,
)
from iminuit import Minuit
from iminuit.cost import ExtendedBinnedNLL, LeastSquares, NormalConstraint, UnbinnedNLL
from scipy.special import ndtr
from scipy.stats import norm

import poissonfit as pf


def peak_cost(**changes):
    return pf.make_cost(peak_model(), peak_counts(), PEAK_START | changes, x=X)


def flat_cost(c=1, counts=A):
    return pf.make_cost(flat, counts, x=np.arange(len(counts)), c=c)


@pytest.mark.parametrize("search", ["migrad", "simplex", "scipy"])
def test_minimisers(search):
    cost = peak_cost()
    minuit = getattr(Minuit(cost, **cost.start), search)()
    plain = Minuit(
        lambda *p: deviance(peak_counts(), peak(X, *p)),
        *cost.start.values(),
        name=minuit.parameters,
    )
    plain.limits["sigma", "c"] = (0, None)
    assert minuit.fval == pytest.approx(
        (plain.simplex() if search == "simplex" else plain.migrad()).fval, abs=1e-3
    )
    assert (minuit.parameters, minuit.ndof) == (("amplitude", "center", "sigma", "c"), 56)


def test_profile_and_contour():
    cost, result = peak_cost(), fit_peak()
    minuit = Minuit(cost, [40, 0.3, 1.3, 1]).migrad()
    assert minuit.limits["c"] == (0, np.inf)
    _, rise, _ = minuit.mnprofile("c", grid=ends(result.intervals()["c"]))
    assert rise - result.chisqr == pytest.approx([1, 1], abs=0.01)
    contour = minuit.mncontour("amplitude", "sigma", cl=0.3935, size=12)
    assert contour[:, 1].max() == pytest.approx(result.intervals()["sigma"].upper, abs=1e-3)


def test_fixed_parameter_can_be_released():
    cost = peak_cost(center={"value": 0.5, "vary": False})
    minuit = Minuit(cost, **cost.start).migrad()
    assert (minuit.values["center"], minuit.nfit) == (0.5, 3)
    minuit.fixed["center"] = False
    assert minuit.migrad().fval == pytest.approx(fit_peak().chisqr, abs=1e-3)


def test_expression_is_honoured():
    cost = peak_cost(c={"expr": "amplitude / 100"})
    assert list(cost.start) == ["amplitude", "center", "sigma"]
    assert cost(50, 0, 1) == pytest.approx(deviance(peak_counts(), peak(X, 50, 0, 1, 0.5)))
    with pytest.raises(pf.InputError, match="got 4 values"):
        cost(50, 0, 1, 1)


def test_mask():
    cost = flat_cost()
    total = cost + NormalConstraint("c", 1, 1e3)
    for mask in (np.arange(8) < 7, np.arange(7)):
        cost.mask = mask
        assert (cost.ndata, total.ndata) == (7, 8)
        assert Minuit(cost, c=2).migrad().values["c"] == printed(1, digits=2)
        assert value_and_error(pf.minimize(total), "c") == printed(1, 0.3780)
    cost.mask = None
    assert cost.ndata == 8


@pytest.mark.parametrize(
    ("other", "formula"),
    [
        (NormalConstraint("c", 1, 0.2), lambda c: ((c - 1) / 0.2) ** 2),
        (
            LeastSquares([0, 1], [0.8, 1.1], 0.3, flat),
            lambda c: ((c - 0.8) ** 2 + (c - 1.1) ** 2) / 0.09,
        ),
        (
            UnbinnedNLL([0.5, 2, 1], lambda x, c: np.exp(-x / c) / c),
            lambda c: 7 / c + 6 * np.log(c),
        ),
    ],
)
def test_sums_with_iminuits_costs_in_either_order(other, formula):
    reference = careful_minuit(lambda c: deviance(A, c) + formula(c), {"c": 1}).minos()
    for total in (flat_cost() + other, other + flat_cost(), sum([flat_cost(), other])):
        assert Minuit(total, c=1).migrad().fval == pytest.approx(reference.fval, abs=1e-3)
        result = pf.minimize(total)
        assert value_and_error(result, "c") == pytest.approx(
            (reference.values[0], reference.errors[0]), rel=1e-3
        )
        assert result.intervals()["c"].plus == pytest.approx(reference.merrors["c"].upper, rel=3e-3)
        assert result.minuit().fval == pytest.approx(reference.fval, abs=1e-3)
        assert "total cost" in result.fit_report()


def test_sum_is_an_lmfit_objective():
    total = flat_cost() + NormalConstraint("c", 1, 0.2)
    assert lmfit.minimize(total.residual, total.params).chisqr == pytest.approx(
        pf.minimize(total).chisqr
    )


def test_constraint_on_a_derived_or_fixed_parameter():
    total = peak_cost() + NormalConstraint("fwhm", 2, 0.1)
    expected = pf.minimize(peak_cost() + NormalConstraint("sigma", 2 / 2.35482, 0.1 / 2.35482))
    assert pf.minimize(total).covar == pytest.approx(expected.covar, rel=1e-3)
    assert Minuit(total, **total.start).migrad().fval == pytest.approx(expected.chisqr, abs=1e-3)
    fixed = pf.minimize(flat_cost({"value": 1.5, "vary": False}) + NormalConstraint("c", 1, 0.5))
    assert fixed.chisqr == printed(16.7275)


@pytest.mark.parametrize("second", [{"value": 1, "min": 0.5}, {"value": 1, "vary": False}])
def test_conflicting_limits_are_an_error(second):
    first = flat_cost({"value": 1, "min": 0})
    with pytest.raises(pf.InputError, match="'c' has conflicting limits"):
        first + flat_cost(second)
    with pytest.raises(pf.InputError, match="'c' has conflicting limits"):
        pf.minimize(NormalConstraint("c", 1, 1) + first + flat_cost(second))


def test_one_sided_limits_are_kept_in_either_order():
    bounded, plain = flat_cost({"value": 3, "min": 2}), flat_cost()
    for total in (bounded + plain, plain + bounded):
        assert Minuit(total, **total.start).limits["c"] == (2, np.inf)
        assert pf.minimize(total).at_limit == ["c"]


def test_minimize_takes_new_settings_and_asks_for_missing_starts():
    total = flat_cost() + LeastSquares([0, 1], [2, 4], 1, lambda x, c, slope: c + slope * x)
    with pytest.raises(pf.InputError, match="no finite start value for 'slope'"):
        pf.minimize(total)
    with pytest.raises(pf.InputError, match="Did you mean 'slope'"):
        pf.minimize(total, slop=1)
    result = pf.minimize(total, {"c": {"value": 2, "vary": False}}, slope=1)
    assert value_and_error(result, "slope") == printed(2, 1)
    with pytest.raises(pf.InputError, match="make_cost"):
        pf.minimize(flat)


def test_a_cost_follows_new_counts_and_a_changed_closure():
    factor = [1.0]
    cost = pf.make_cost(lambda x, c: c * factor[0], A, x=np.arange(8), c=1)
    cost.n = 3 * A
    assert Minuit(cost, c=1).migrad().values[0] == printed(4.5, digits=2)
    factor[0] = 3.0
    assert Minuit(cost, c=1).migrad().values[0] == printed(1.5, digits=2)
    with pytest.raises(pf.InputError, match="negative"):
        cost.data = -A
    assert cost.data.tolist() == list(3 * A)


def test_a_misspelt_constraint_warns():
    with pytest.warns(pf.FitWarning, match="No other cost uses C"):
        assert pf.minimize(flat_cost() + NormalConstraint("C", 1, 0.4)).summary()["nvarys"] == 2


def test_a_scan_in_small_steps_stays_accurate_as_a_line_narrows():
    edges = np.linspace(-5, 5, 41)
    counts = np.random.default_rng(1).poisson(20, 40)
    cost = pf.make_cost(lambda x, a, s: a * norm.pdf(x, 0.1, s) + 80, (counts, edges), a=30, s=2)
    for s in np.geomspace(2, 0.01, 150):
        expected = 30 * np.diff(norm.cdf(edges, 0.1, s)) + 20
        assert cost(30, s) == pytest.approx(deviance(counts, expected), abs=1e-3)


@pytest.mark.parametrize("weight", [None, 2.0])
def test_what_iminuits_binned_costs_offer(weight):
    counts, edges = np.array([0, 9, 30, 22, 4]), np.arange(-3.0, 3)
    data = pf.Histogram(counts * (weight or 1), edges, weight and counts * weight**2)
    n = counts if weight is None else np.c_[data.counts, data.variances]
    theirs = ExtendedBinnedNLL(n, edges, lambda x, n, mu, s: n * ndtr((x - mu) / s))
    ours = pf.make_cost(gauss, data)  # the start values go to Minuit
    ours.mask = theirs.mask = counts != 22
    minuit = Minuit(ours, n=50, mu=0, s=1).migrad()
    assert ours.start == {}
    assert ours.prediction(minuit.values) == pytest.approx(theirs.prediction(minuit.values))
    with np.errstate(divide="ignore"):  # iminuit 2.30 divides by an empty bin; later ones give NaN
        pulls = np.where(counts > 0, theirs.pulls(minuit.values), np.nan)
    assert ours.pulls(minuit.values) == pytest.approx(pulls, 1e-4, nan_ok=True)
    assert ours.xe.tolist() == edges.tolist()
    assert pf.minimize(ours, [50, 0, 1]).chisqr == pytest.approx(minuit.fval, abs=1e-3)


def test_what_iminuits_unbinned_costs_offer():
    events = np.random.default_rng(1).normal(size=200)
    cost = pf.make_cost(gauss, pf.Events(events, (-5, 5)))
    assert (cost.ndata, cost.xe, cost.data.tolist()) == (np.inf, None, events.tolist())
    assert cost.prediction([9, 0, 1]) == pytest.approx(gauss(events, 9, 0, 1))
    cost.data = events[:50]
    minuit = Minuit(cost, n=99, mu=0, s=1).migrad()
    assert minuit.values["mu"] == pytest.approx(events[:50].mean(), abs=3e-3)
    minuit.visualize(model_points=123, bins=20)
    x, y = next(line for line in plt.gca().lines if line.get_label() == "best fit").get_data()
    assert (len(x), y) == (123, pytest.approx(0.5 * gauss(x, *minuit.values)))
    with pytest.raises(pf.InputError, match="events have no pulls"):
        cost.pulls(minuit.values)


def on_a_decay(x, a, b, c):
    return a * np.exp(-((x - 5) ** 2)) + b * np.exp(-x / c)


@pytest.mark.parametrize("is_released", [False, True])
@pytest.mark.parametrize(("limits", "start"), [((0, None), 0), ((None, 30), 30), ((0, 99), 0)])
def test_migrad_leaves_the_limit_that_it_starts_on(limits, start, is_released):
    x = np.linspace(0.1, 10, 60)
    counts = np.random.default_rng(0).poisson(on_a_decay(x, 20, 50, 5))
    minuit = Minuit(pf.make_cost(on_a_decay, counts, x=x, a=9, b=50, c=5), a=start, b=50, c=5)
    minuit.limits["a"] = limits
    if is_released:
        minuit.fixto("a", start).migrad().fixed["a"] = False
    plain = Minuit(lambda a, b, c: deviance(counts, on_a_decay(x, a, b, c)), a=20, b=50, c=5)
    assert minuit.migrad().valid
    assert minuit.fval == pytest.approx(plain.migrad().fval, abs=0.01)


@pytest.mark.parametrize("height", [20, -5])
def test_minos_profiles_a_squared_amplitude(height):
    """Over a dip it ends at zero, where first derivatives say nothing of its curvature."""
    x = np.linspace(0.1, 10, 60)
    counts = np.random.default_rng(0).poisson(on_a_decay(x, height, 50, 5))

    def squared(x, root, b, c):
        return on_a_decay(x, root**2, b, c)

    start = {"root": 3, "b": 50, "c": 5}
    ours = Minuit(pf.make_cost(squared, counts, x=x, **start), **start).migrad().minos()
    plain = careful_minuit(lambda *p: deviance(counts, squared(x, *p)), start).minos()
    assert (abs(ours.values["root"]) < 0.05) == (height < 0)
    for name in ("b", "c"):
        found, right = ours.merrors[name], plain.merrors[name]
        assert found.is_valid
        assert (found.lower, found.upper) == pytest.approx((right.lower, right.upper), rel=0.02)
