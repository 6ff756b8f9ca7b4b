"""What is said when the model cannot describe the data, and that a true model is left alone."""

import warnings

import numpy as np
import pytest
from helpers import A, X, fit_peak, flat, gauss, peak, peak_counts
from iminuit.cost import NormalConstraint
from lmfit.models import ExponentialModel
from scipy.special import ndtr
from scipy.stats import chi2

import poissonfit as pf

EDGES = np.linspace(-4, 4, 21)
VALUES = np.random.default_rng(1).normal(size=1000)
COUNTS = np.histogram(VALUES, EDGES)[0]


@pytest.mark.parametrize(
    ("data", "variables"),
    [
        ((COUNTS, EDGES), {}),
        (pf.Events(VALUES, (-4, 4)), {}),
        (pf.OnOff((COUNTS + 5, EDGES), np.full(20, 5), 1), {}),
        (pf.Efficiency(COUNTS, 1000), {"x": EDGES[1:]}),
        (pf.Histogram.from_events(VALUES, EDGES, weights=np.linspace(0.5, 2, 1000)), {}),
        (COUNTS, {"x": EDGES[1:], "cost": "pearson"}),
    ],
)
def test_a_constant_for_a_peak(data, variables):
    with pytest.warns(pf.MisfitWarning, match="cannot describe"):
        result = pf.fit(flat, data, c=0.5, **variables)
    assert result.success
    assert "cannot describe" in result.fit_report()
    assert not issubclass(pf.MisfitWarning, pf.FitWarning)


def test_likely_causes():
    t = np.arange(200.0)
    response = np.exp(-0.5 * ((t - 20) / 2) ** 2)
    decay = np.random.default_rng(1).poisson(np.convolve(300 * np.exp(-t / 30), response)[:200] + 2)
    coarse = pf.Histogram(decay, response=pf.Convolution(response[::2], background="dark"))
    masked = pf.make_cost(pf.cumulative(lambda x, mu: ndtr(x - mu)), (COUNTS, EDGES), mu=0)
    masked.mask = np.abs(EDGES[1:]) > 0.5
    for attempt, cause in (
        (lambda: pf.minimize(masked), "total"),
        (
            lambda: pf.fit(lambda x, mu: gauss(x, 1, mu, 1), pf.Events(VALUES, (-4, 4)), mu=0),
            "total",
        ),
        (lambda: pf.fit(lambda x, n: n * ndtr(x), (COUNTS, EDGES), n=900), "pf.cumulative"),
        (lambda: pf.fit(ExponentialModel(), coarse, x=t, amplitude=1e3, decay=20), "length of 100"),
    ):
        with pytest.warns(pf.MisfitWarning, match=cause):
            attempt()


def test_sums_and_batches():
    good, bad = (pf.make_cost(flat, counts, x=range(8), c=1) for counts in (A, 30 * A + 1))
    with pytest.warns(pf.MisfitWarning, match="data set 1"):
        pf.minimize(good + bad.rename(c="d"))
    with pytest.warns(pf.MisfitWarning, match="disagree"):
        pf.minimize(pf.make_cost(flat, [1000], x=[0], c=1) + NormalConstraint("c", 1500, 70))
    with pytest.warns(pf.MisfitWarning, match="row 2"):
        pf.fit_many(flat, [A, A, 30 * A + 1, A], x=range(8), c=1)


@pytest.mark.parametrize("bins", [2, 5, 20])
@pytest.mark.parametrize(("pvalue", "warnings_due"), [(3e-6, 0), (3e-7, 1)])
def test_threshold_at_high_counts(bins, pvalue, warnings_due):
    wave = np.arange(bins) - (bins - 1) / 2
    counts = np.rint(1e8 + 1e4 * wave * np.sqrt(chi2.isf(pvalue, bins - 1) / (wave @ wave)))
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        pf.fit(flat, counts, x=wave, c=1e8)
    assert len(said) == warnings_due


@pytest.mark.parametrize("level", [0.01, 0.1, 1, 10, 1e3, 1e9])
@pytest.mark.parametrize("cost", ["poisson", "neyman"])
@pytest.mark.filterwarnings("ignore::poissonfit.FitWarning")
def test_a_true_model_is_left_alone(level, cost):
    random = np.random.default_rng(1)
    for bins in (3, 60, 1000):
        x = np.linspace(0, 1, bins)
        rows = random.poisson(level * (1 + x), (20, bins))
        fits = [
            pf.fit(lambda x, c: c * (1 + x), n, x=x, c={"value": level, "min": 0}, cost=cost)
            for n in rows
        ]
        assert not any("cannot describe" in fit.message for fit in fits)
        pf.fit_many(lambda x, c: c * (1 + x), rows, x=x, c={"value": level, "min": 0}, cost=cost)


@pytest.mark.filterwarnings("ignore:.*cannot describe")
@pytest.mark.parametrize(
    "entry",
    [
        lambda counts: fit_peak(counts),
        lambda counts: pf.make_cost(flat, counts, x=X, c=1),
        lambda counts: pf.make_cost(flat, pf.OnOff(counts + 1, counts + 4, 1), x=X, c=1),
        lambda counts: pf.fit_many(peak, [counts], x=X, amplitude=50, center=0, sigma=1, c=1),
    ],
)
def test_counts_with_a_common_factor(entry):
    with pytest.warns(pf.MisfitWarning) as said:
        entry(4 * peak_counts())
    assert any("multiples of 4" in str(warning.message) for warning in said)


def test_report_has_the_pvalue_that_needs_no_toys():
    result = fit_peak()
    report = result.fit_report()
    assert f"{result.goodness_of_fit().pvalue:.3g} (deviance, by moments)" in report
    assert "p-value" not in pf.fit(flat, A, x=range(8), c=1).fit_report()
    assert "p-value" not in fit_peak(cost="pearson").fit_report()
