"""The papers' tables, and the small tools that come from them."""

import itertools
import math

import numpy as np
import pytest
from helpers import CLOSED_FORMS, COSTS, ends, printed
from scipy.stats import chi2, norm, poisson

import poissonfit as pf

# Jading and Riisager (1996): expectation and variance at means of 5, 10 and 20, by number of bins.
PEARSON = {
    2: (5.234, 2.602, 10.242, 5.112, 20.246, 10.118),
    3: (5.314, 1.761, 10.323, 3.435, 20.328, 6.773),
    4: (5.354, 1.331, 10.364, 2.587, 20.369, 5.090),
    5: (5.379, 1.070, 10.389, 2.074, 20.394, 4.077),
    6: (5.395, 0.894, 10.405, 1.732, 20.411, 3.400),
    math.inf: (5.477, 0, 10.488, 0, 20.494, 0),
}
NEYMAN = {
    2: (4.522, 2.783, 9.500, 5.471, 19.500, 10.487),
    3: (4.323, 1.998, 9.310, 3.852, 19.322, 7.150),
    4: (4.212, 1.572, 9.208, 3.001, 19.230, 5.434),
    5: (4.141, 1.299, 9.143, 2.470, 19.174, 4.385),
    6: (4.090, 1.106, 9.099, 2.106, 19.136, 3.678),
    math.inf: (3.780, 0, 8.844, 0, 18.940, 0),
}
# Gorman and Müller (1972), Table 1: the count, and the distance down; the distance up is 1 more.
# It prints 1.80 and 2.20 for 5 and 7, where its Eq. 1 gives 1.791 and 2.193.
VAN_DER_WAERDEN = {
    0: 0,
    1: 0.62,
    2: 1,
    3: 1.30,
    4: 1.56,
    5: 1.79,
    6: 2,
    7: 2.19,
    8: 2.37,
    9: 2.54,
    10: 2.70,
    15: 3.41,
    20: 4,
    25: 4.52,
    30: 5,
    40: 5.84,
    50: 6.59,
}


@pytest.mark.parametrize("bins", PEARSON)
def test_jading_and_riisager_tables(bins):
    for cost, table in (("pearson", PEARSON), ("neyman", NEYMAN)):
        found = pf.constant_bias(
            cost, [5, 10, 20], bins, replace_empty=cost == "neyman" and bins < math.inf
        )
        assert tuple(np.c_[found.expectation, found.variance].ravel()) == printed(
            *table[bins], digits=3
        )


@pytest.mark.parametrize("cost", COSTS)
@pytest.mark.parametrize(("mean", "bins"), [(0.01, 3), (1.3, 1), (1.3, 3), (5, 2)])
def test_constant_bias_against_enumeration(cost, mean, bins):
    outcomes = np.array(list(itertools.product(range(36 if bins < 3 else 20), repeat=bins)))
    chance, estimates = (
        poisson.pmf(outcomes, mean).prod(axis=1),
        np.array([CLOSED_FORMS[cost](o) for o in outcomes]),
    )
    found = pf.constant_bias(cost, mean, bins)
    assert (found.expectation, found.variance) == pytest.approx(
        (chance @ estimates, chance @ (estimates - chance @ estimates) ** 2), rel=1e-8
    )


@pytest.mark.parametrize(
    ("cost", "limit"), [("neyman", -1), ("pearson", 0.5), ("mighell", 0), ("gauss_ml", 0)]
)
def test_constant_bias_for_many_bins_and_high_counts(cost, limit):
    found = pf.constant_bias(cost, 1e6, 10**7)
    assert (found.bias, found.variance) == pytest.approx((limit, 0.1), abs=1e-3)
    assert pf.constant_bias(cost, 0, 5).expectation == pytest.approx(0, abs=1e-12)
    assert pf.constant_bias(cost, 3, 10**6).expectation == pytest.approx(
        pf.constant_bias(cost, 3, math.inf).expectation, abs=1e-5
    )


def test_our_neyman_floors_only_the_variance():
    found = pf.constant_bias("neyman", mean=5, bins=2)
    assert (found.expectation, found.variance) == printed(4.511, 2.855, digits=3)


def test_gorman_and_mueller_tables():
    k = np.array(list(VAN_DER_WAERDEN))
    lower, upper = pf.count_interval(k)
    assert tuple(k - lower) == printed(*VAN_DER_WAERDEN.values(), digits=2)
    assert tuple(upper - k - 1) == printed(*VAN_DER_WAERDEN.values(), digits=2)
    combined = pf.combine(
        [5168.25, 5168.09, 5168.14, 5168.45], [0.14, 0.11, 0.16, 0.18], [0.29, 0.19, 0.21, 0.19]
    )
    assert (combined.value, combined.plus, combined.minus) == printed(
        5168.244, 0.101, 0.087, digits=3
    )
    errors = [0.35, 0.19, 0.28, 0.19]
    squares = pf.combine([5168.35, 5168.24, 5168.35, 5168.43], errors, errors)
    assert squares.value == printed(5168.34, digits=2)
    # The paper prints 0.12; its rounded rows give 0.114.
    assert (squares.plus, squares.minus) == pytest.approx(
        [np.sum(np.power(errors, -2)) ** -0.5] * 2
    )


@pytest.mark.parametrize("sigma", [0.1, 1, 5])
def test_other_count_intervals(sigma):
    k = np.array([[0, 1, 3], [50, 1e6, 1e12]])
    lower, upper = pf.count_interval(k, sigma, "garwood")
    assert lower == pytest.approx(np.nan_to_num(chi2.ppf(norm.sf(sigma), 2 * k) / 2))
    assert upper == pytest.approx(chi2.isf(norm.sf(sigma), 2 * k + 2) / 2)
    for end in pf.count_interval(k.ravel()[1:], sigma, "likelihood"):
        t = end / k.ravel()[1:] - 1
        assert 2 * k.ravel()[1:] * (t - np.log1p(t)) == pytest.approx(sigma**2, rel=1e-6)
    assert pf.count_interval(0, sigma, "likelihood") == (0, sigma**2 / 2)


@pytest.mark.parametrize("method", ["two_sided_gaussian", "linear_sigma", "linear_variance"])
def test_combining_one_value_or_symmetric_errors(method):
    assert ends(pf.combine([3e-9], [1e-9], [2e-9], method)) == pytest.approx(
        (2e-9, 5e-9), rel=1e-6, abs=0
    )
    assert ends(pf.combine([1, 2], [3, 4], [3, 4], method, sigma=2)) == pytest.approx(
        (1.36 - 4.8, 1.36 + 4.8)
    )


@pytest.mark.parametrize("method", ["linear_sigma", "linear_variance"])
def test_barlows_forms_come_closer_to_the_likelihood_of_two_counts(method):
    counts = np.array([4, 6])
    lower, upper = pf.count_interval(counts, method="likelihood")
    exact = np.array(pf.count_interval(10, method="likelihood")) / 2
    found, plain = (
        ends(pf.combine(counts, counts - lower, upper - counts, m))
        for m in (method, "two_sided_gaussian")
    )
    assert np.abs(found - exact).max() < np.abs(plain - exact).max()


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: pf.combine([1, 2], [-1, -1], [1, 1]), "minus"),
        (lambda: pf.combine([], [], []), "values"),
        (lambda: pf.combine([1], [1], [1], "mean"), "method"),
        (lambda: pf.combine([0, 100], [3, 1], [1, 3], "linear_variance"), "disagree"),
        (lambda: pf.count_interval([1, -1]), "k: bin 1"),
        (lambda: pf.count_interval(1, method="wald"), "method"),
        (lambda: pf.constant_bias("neyman", 1e9, 2), "1,000,000"),
        (lambda: pf.constant_bias("neyman", 1, 0), "bins"),
        (lambda: pf.constant_bias("pearson", 1, 2, replace_empty=True), "only"),
    ],
)
def test_bad_arguments(attempt, message):
    with pytest.raises(pf.InputError, match=message):
        attempt()


def test_fowlers_resolution_bias():
    from lmfit.models import ConstantModel

    x = np.arange(5860, 5930, 1 / 3) + 1 / 6
    truth = {"amplitude": 1000 / 3, "resolution": 2.5, "c": {"value": 0, "min": 0}}
    medians = {
        "neyman": 2.05,
        "pearson": 2.54,
        "mighell": 2.45,
        "poisson": 2.44,
    }  # from plain iminuit, ± 0.02
    study = pf.toy_study(
        pf.models.MnKalphaModel() + ConstantModel(),
        truth,
        x=x,
        costs=list(medians),
        toys=400,
        seed=1,
        coverage=False,
        progress=False,
    )
    assert [study.summary()[cost]["resolution"]["median"] for cost in medians] == pytest.approx(
        list(medians.values()), abs=0.075
    )
