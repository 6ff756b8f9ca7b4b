"""Edges that descend or are infinite, signed weights, dates, and bins that are merged."""

import datetime

import hist
import numpy as np
import pandas as pd
import pytest
from helpers import agrees, deviance, gauss, minimised, plain_fit, value_and_error
from iminuit import cost as theirs
from lmfit.models import ExponentialModel, GaussianModel
from scipy import stats

import poissonfit as pf

RANDOM = np.random.default_rng(1)
EVENTS = RANDOM.normal(4, 2, 1000)
COUNTS, EDGES = np.histogram(EVENTS, 20)
START = {"n": 500, "mu": 3, "s": 1.5}
QUIETLY = {"seed": 1, "workers": 1, "progress": False}


def cdf(x, n, mu, s):
    return n * stats.norm.cdf(x, mu, s)


@pytest.mark.parametrize("model", [gauss, pf.cumulative(cdf)])
@pytest.mark.parametrize("step", [1, -1])
@pytest.mark.parametrize("ends", [(-1, 9), (-np.inf, 9), (-np.inf, np.inf)])
def test_descending_and_infinite_edges(model, step, ends):
    counts, edges = np.histogram(EVENTS, [ends[0], *range(1, 7), ends[1]])
    mask = np.arange(7) != 2
    cost = theirs.ExtendedBinnedNLL(counts, edges, cdf)
    cost.mask = mask
    best = minimised(cost, 900, 4, 2)
    data = pf.Histogram(counts[::step], edges[::step], mask=mask[::step])
    result = pf.fit(model, data, START)
    agrees(result, best)
    assert result.best_fit[::step] == pytest.approx(cost.prediction(best.values), rel=1e-3)
    assert minimised(pf.make_cost(model, data), 900, 4, 2).fval == pytest.approx(best.fval, 1e-4)
    batch = pf.fit_many(model, [data.counts] * 2, START, like=data)
    assert batch.values["s"] == pytest.approx(best.values["s"], rel=1e-3)
    assert np.isfinite(result.plot_fit().get_xlim()).all()
    assert data.select(1, 4).counts[::step].tolist() == counts[1:4].tolist()
    assert data.rebin(edges[[0, 3, 7]][::step]).counts[::step].tolist() == [
        counts[:3].sum(),
        counts[3:].sum(),
    ]


@pytest.mark.parametrize(
    ("law", "value"), [(stats.lomax, 0.7), (stats.lomax, 3), (lambda tau: stats.expon(0, tau), 90)]
)
def test_an_overflow_bin_holds_a_long_tail(law, value):
    edges = np.array([0, 1, 2, 3, np.inf])
    want = -1e4 * np.diff(law(value).sf(edges))
    cost = pf.make_cost(lambda x, k: 1e4 * law(k).pdf(x), (np.rint(want), edges))
    assert cost.prediction([value]) == pytest.approx(want, rel=2e-6)


def test_a_last_bin_of_so_many_or_more():
    counts, edges = np.histogram(RANDOM.poisson(3.5, 500), [0, 1, 2, 3, 4, np.inf])
    data = pf.Histogram(counts, edges, discrete=True)
    result = pf.fit(lambda k, n, mu: n * stats.poisson.pmf(k, mu), data, n=400, mu=2)
    below = np.array([-1, 0, 1, 2, 3, 99])
    best = plain_fit(
        lambda n, mu: n * np.diff(stats.poisson.cdf(below, mu)), counts, {"n": 500, "mu": 3}
    )
    agrees(result, best)


def test_a_background_has_no_total_up_to_infinity():
    with pytest.raises(pf.InputError, match="no finite total"):
        pf.fit(lambda x, c: c + 0 * x, ([5, 5, 1], [0, 1, 2, np.inf]), c=1)
    for edges in ([0, np.inf, 2, 3], [0, 2, 1, 3], [0, np.nan, 2, 3]):
        with pytest.raises(pf.InputError, match="edges"):
            pf.Histogram([1, 2, 3], edges)


def test_flow_bins_and_sums_of_hists():
    halves = [hist.new.Reg(5, 1, 6).Double().fill(part) for part in np.split(EVENTS, 2)]
    whole = halves[0] + halves[1]
    counts, edges = np.histogram(EVENTS, [-np.inf, *range(1, 7), np.inf])
    best = minimised(theirs.ExtendedBinnedNLL(counts, edges, cdf), 900, 4, 2)
    for data in (pf.Histogram(whole, flow=True), whole.to_numpy(flow=True)):
        agrees(pf.fit(gauss, data, START), best)
    one_side = hist.new.Reg(5, 1, 6, underflow=False).Weight().fill(EVENTS, weight=2.0)
    assert pf.Histogram(one_side, flow=True).variances.tolist() == (4 * counts[1:]).tolist()
    with pytest.raises(pf.InputError, match="variances were lost"):
        pf.Histogram(whole * 0.3)
    with pytest.raises(pf.InputError, match="flow"):
        pf.Histogram(counts, edges, flow=True)


def test_events_on_an_infinite_range():
    times = RANDOM.exponential(2, 40)
    result = pf.fit(
        lambda t, n, tau: n / tau * np.exp(-t / tau), pf.Events(times, (0, np.inf)), n=9, tau=0.3
    )
    assert value_and_error(result, "tau") == pytest.approx(times.mean() / np.sqrt([1, 40]), 1e-4)
    row = result.toy_study(400, coverage=False, **QUIETLY).summary()["unbinned"]["tau"]
    assert row["std"] == pytest.approx(times.mean() / np.sqrt(40), rel=0.15)


def signed_events(kind, random):
    signal = random.normal(0, 1, random.poisson(500 if kind == "subtracted" else 833.33))
    if kind == "subtracted":
        flat = random.uniform(-5, 5, random.poisson(1200))
        return np.r_[signal, flat], np.r_[np.ones(len(signal)), random.choice([-1, 1], len(flat))]
    return signal, random.choice([1, -1], len(signal), p=[0.8, 0.2])


@pytest.mark.parametrize("kind", ["subtracted", "a fifth negative"])
def test_negative_sums_of_weights_are_unbiased(kind):
    random, edges = np.random.default_rng(3), np.linspace(-5, 5, 31)
    rows = [signed_events(kind, random) for _ in range(600)]
    sums, squares = ([np.histogram(x, edges, weights=w**k)[0] for x, w in rows] for k in (1, 2))
    batch = pf.fit_many(gauss, pf.Histogram(sums, edges, squares), n=400, mu=0.2, s=1.2, workers=1)
    assert batch.success.all()
    for name, truth in {"n": 500, "mu": 0, "s": 1}.items():
        pulls = (batch.values[name] - truth) / batch.errors[name]
        assert abs(pulls.mean()) < 0.3
        assert np.mean(abs(pulls) < 1) == pytest.approx(0.683, abs=0.055)


def test_negative_sums_as_in_iminuit():
    x, w = signed_events("subtracted", np.random.default_rng(13))
    data = pf.Histogram.from_events(x, 20, (-5, 5), weights=w, weighting="per_bin")
    assert data.counts.min() < 0
    cost = theirs.ExtendedBinnedNLL(np.c_[data.counts, data.variances], data.edges, cdf)
    agrees(pf.fit(gauss, data, n=400, mu=0.2, s=1.2), minimised(cost, 500, 0, 1))
    with pytest.raises(pf.InputError, match="Leave cost= out"):
        pf.fit(gauss, data, START, cost="pearson")


@pytest.mark.parametrize("lowest", [0.2, -0.5])
def test_weighted_events_have_sandwich_errors(lowest):
    x, w = EVENTS[:300], RANDOM.uniform(lowest, 2, 300) * (1 + abs(EVENTS[:300] - 4))
    mean = np.average(x, weights=w)
    errors = {"n": np.sqrt(w @ w), "mu": np.sqrt(np.sum((w * (x - mean)) ** 2)) / w.sum()}
    data = pf.Events(x, (-np.inf, np.inf), weights=w)
    result = pf.fit(gauss, data, START)
    shape = pf.fit(pf.shape_only(lambda x, mu, s: gauss(x, 7, mu, s)), data, mu=3, s=1.5)
    assert value_and_error(result, "n") == pytest.approx((w.sum(), errors["n"]), rel=1e-4)
    for own in (result, shape):
        assert value_and_error(own, "mu") == pytest.approx((mean, errors["mu"]), rel=1e-4)
        assert own.intervals("mu")["mu"].plus == pytest.approx(errors["mu"], rel=0.02)
    assert data.histogram(5).variances.sum() == pytest.approx(w @ w)
    assert result.plot_fit().lines
    result.save("weighted.json")
    assert (
        pf.load_modelresult("weighted.json", {"gauss": gauss}).fit_report() == result.fit_report()
    )


DAYS = np.arange(5).astype("timedelta64[D]")


@pytest.mark.parametrize(
    "x",
    [
        DAYS,
        np.datetime64("2020-01-01") + DAYS,
        pd.date_range("2020-01-01", periods=5, tz="UTC"),
        [datetime.date(2020, 1, day) for day in range(1, 6)],
    ],
)
@pytest.mark.parametrize("model", [ExponentialModel(), lambda x, amplitude, decay: x / decay])
def test_dates_and_durations_are_refused_by_name(x, model):
    for entry in (pf.fit, pf.make_cost):
        with pytest.raises(pf.InputError, match=r"^x: it holds dates"):
            entry(model, [80, 61, 52, 40, 33], x=x, amplitude=50, decay=3)
    for make in (lambda: pf.Histogram([1, 2, 3, 4], x), lambda: pf.Events(x, (0, 9))):
        with pytest.raises(pf.InputError, match=r"^(edges|values): "):
            make()


def test_a_function_may_read_durations_itself():
    result = pf.fit(lambda x, c: c * (1 + x / np.timedelta64(1, "D")), [1, 2, 3, 4, 5], x=DAYS, c=3)
    assert result.params["c"].value == pytest.approx(1, rel=1e-4)


def test_start_values_are_converted_to_the_unit_of_x():
    u = pytest.importorskip("astropy.units")
    width = {"value": 1 * u.keV, "max": 9000 * u.eV}
    result = pf.fit(GaussianModel(), (COUNTS, EDGES * u.keV), center=3000 * u.eV, sigma=width)
    assert (result.init_values["center"], result.params["sigma"].max) == pytest.approx((3, 9))
    with pytest.raises(pf.InputError, match="center"):
        pf.fit(GaussianModel(), (COUNTS, EDGES * u.keV), center=3 * u.s)


TRUE, MEASURED = np.linspace(1, 9, 81), np.linspace(1, 9, 41)
RESPONSE, AREA = np.kron(np.eye(40), np.ones(2)), np.linspace(0.5, 1.5, 40)
MEANS = AREA * (RESPONSE @ -np.diff(900 / TRUE))
ON, OFF = RANDOM.poisson(MEANS + 0.5), RANDOM.poisson(2, 40)
SPECTRA = {
    "response": pf.Histogram(ON, TRUE, exposure=AREA, response=RESPONSE, measured_edges=MEASURED),
    "exposure": pf.Histogram(ON, MEASURED, exposure=AREA),
}


@pytest.mark.parametrize("name", SPECTRA)
@pytest.mark.parametrize("has_off", [False, True])
def test_select_rebin_and_group_keep_the_expected_counts(name, has_off):
    whole = pf.OnOff(SPECTRA[name], OFF, 0.25) if has_off else SPECTRA[name]
    chosen = whole.select(2, 8)
    grouped = chosen.group(off=7) if has_off else chosen.group(counts=20)
    assert (grouped.off if has_off else grouped).counts.min() >= (7 if has_off else 20)
    for data in (chosen, chosen.rebin(2), chosen.rebin([2, 3, 8]), grouped, grouped.select(3, 9)):
        cost = pf.make_cost(lambda e, n: n / e**2, data)
        cuts = np.searchsorted(MEASURED, cost.xe - 1e-9)
        assert data.counts.tolist() == np.diff(np.r_[0, ON.cumsum()][cuts]).tolist()
        assert cost.prediction([900]) == pytest.approx(np.diff(np.r_[0, MEANS.cumsum()][cuts]))
    result = pf.fit(lambda e, n: n / e**2, grouped, n=500)
    ax = result.plot_fit()
    assert (ax.get_xlabel(), *ax.lines[-1].get_xdata()[[0, -1]]) == ("e", 2, 8)
    result.save("grouped.json")
    assert pf.load_modelresult("grouped.json", trusted=True).plot_fit().get_xlabel() == "e"


def test_groups_do_not_span_masked_bins_and_points_can_be_grouped():
    counts, x = np.array([1, 9, 1, 0, 0, 4, 4, 4]), np.arange(8.0)
    data = pf.Histogram(counts, mask=counts > 0).group(5)
    assert (data.counts.tolist(), data.mask.tolist()) == ([11, 0, 12], [True, False, True])
    result = pf.fit(lambda x, c: c * (x + 9), data, x=x, c=1)
    assert result.chisqr == pytest.approx(
        deviance(np.array([11, 12]), 23 / 75 * np.array([30, 45]))
    )


def test_merged_ratios_keep_the_net_counts():
    data = pf.OnOff((ON, MEASURED), OFF, np.linspace(0.2, 0.4, 40))
    merged = data.rebin(4)
    assert merged.ratio @ merged.off.counts == pytest.approx(data.ratio @ OFF)
    for attempt in (lambda: data.rebin(40), data.group, lambda: data.group(off=-1)):
        with pytest.raises(pf.InputError, match=r"ratio differs|least number|positive number"):
            attempt()
    with pytest.raises(pf.InputError, match="pass them as edges"):
        pf.Histogram(ON, measured_edges=MEASURED)


def test_whole_weights_without_variances_show_by_their_scatter():
    weighted = hist.new.Reg(60, 0, 8).Double().fill(EVENTS, weight=RANDOM.integers(1, 3, 1000))
    with pytest.warns(pf.FitWarning, match="has lost its variances"):
        pf.fit(gauss, weighted, START)


def test_a_masked_overflow_bin_of_a_background_shows_as_nan():
    data = pf.Histogram([5, 5, 1], [0, 1, 2, np.inf], mask=[True, True, False])
    assert pf.fit(lambda x, c: c + 0 * x, data, c=1).best_fit == pytest.approx(
        [5, 5, np.nan], nan_ok=True
    )


def test_intervals_of_subtracted_events_follow_the_sandwich():
    x, w = signed_events("subtracted", np.random.default_rng(4))
    x, w = x[abs(x) < 3], w[abs(x) < 3]
    data = pf.Events(x, (-np.inf, np.inf), weights=w)
    result = pf.fit(gauss, data, n=400, mu=0.1, s=1.1)
    mean, error = value_and_error(result, "mu")
    assert error == pytest.approx(np.sqrt(np.sum((x - mean) ** 2)) / w.sum(), rel=0.01)
    assert result.intervals("mu")["mu"].plus == pytest.approx(error, rel=0.05)
    assert result.significance("mu", null=mean - 2 * error) == pytest.approx(2, rel=0.1)
    with pytest.warns(pf.FitWarning, match="can be off by a factor"):
        minimised(pf.make_cost(gauss, data), 400, 0.1, 1.1)


def test_a_histogram_of_events_keeps_their_range_and_their_unit():
    u = pytest.importorskip("astropy.units")
    events = pf.Events([0.7, 1.2, 2.5] * u.keV, (0.6, np.inf) * u.keV)
    data = events.histogram([0, 0.5, 1, 2, 3])
    assert (data.edges.tolist(), data.mask.tolist()) == (
        [0, 0.6, 1, 2, 3],
        [False, True, True, True],
    )
    assert data.select(1000 * u.eV).counts.tolist() == [1, 1]
    assert events.histogram([3, 1, 0]).edges.tolist() == [3, 1, 0.6]


def test_minuit_may_try_values_without_a_finite_total():
    cost = pf.make_cost(
        lambda t, n, k: n * np.exp(-k * t), pf.Events([0.5, 1.5], (0, np.inf)), n=2, k=1
    )
    assert cost(2, 1) == pytest.approx(2 * (2 - 2 * np.log(2) + 2))
    assert cost(2, 0) > 1e9


def test_other_units_in_a_refit():
    u = pytest.importorskip("astropy.units")
    result = pf.fit(gauss, pf.Histogram(COUNTS, EDGES, exposure=60 * u.s), START)
    with pytest.raises(pf.InputError, match="exposure: one is in s"):
        result.fit(pf.Histogram(COUNTS, EDGES, exposure=1 * u.min))
