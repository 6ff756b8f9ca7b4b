"""Forecasts, expected and detection limits, comparisons and bias, against published answers."""

from contextlib import nullcontext

import numpy as np
import pytest
from helpers import X, gauss, peak
from iminuit.cost import LeastSquares, NormalConstraint
from lmfit.models import ConstantModel, GaussianModel
from scipy.optimize import brentq
from scipy.stats import chi2, norm, poisson

import poissonfit as pf

QUIETLY = {"seed": 1, "workers": 1, "progress": False}
POSITIVE = {"value": 1, "min": 0}
K = norm.isf(0.05)


def counting(n, b, **params):
    return pf.fit(lambda x, s: b + s, [n], {"s": POSITIVE} | params, x=[0])


def two_bins():
    """The example of pyhf (Heinrich et al., J. Open Source Softw. 6, 2823, 2021)."""
    background, auxiliary = np.array([50.0, 52.0]), np.array([50 / 3, 52 / 7]) ** 2
    start = {"mu": POSITIVE, "g1": POSITIVE, "g2": POSITIVE}
    main = pf.make_cost(
        lambda x, mu, g1, g2: mu * np.array([12, 11]) + background * np.array([g1, g2]),
        *([51, 48], start),
        x=[0, 1],
    )
    with pytest.warns(pf.FitWarning, match="non-integer"):
        side = pf.make_cost(
            lambda x, g1, g2: auxiliary * np.array([g1, g2]), auxiliary, x=[0, 1], g1=1, g2=1
        )
    return pf.minimize(main + side)


def test_expected_limits_of_pyhf():
    result = two_bins()
    assert result.upper_limit("mu") == pytest.approx(1.012, abs=1e-3)
    assert result.expected_limits("mu") == pytest.approx(
        [0.560, 0.757, 1.062, 1.501, 2.051], abs=1e-3
    )
    observed, expected = (line.get_xydata()[::-1].T for line in result.plot_cls("mu").lines[:2])
    for (signals, levels), limit in ((observed, 1.012), (expected, 1.062)):
        assert np.interp(np.log(0.05), np.log(levels), signals) == pytest.approx(limit, rel=3e-3)


def test_expected_limits_at_few_counts_are_those_of_the_likely_counts():
    result = counting(2, 3.0)
    with pytest.warns(pf.FitWarning, match="too few for the asymptotic"):
        counting(0, 0.5).expected_limits("s")
    exact = [
        brentq(lambda s, n=n: poisson.cdf(n, 3 + s) / poisson.cdf(n, 3) - 0.1, 0, 30)
        for n in poisson.ppf(norm.cdf(np.arange(-2, 3)), 3)
    ]
    found = result.expected_limits("s", 0.9, method="toys")
    assert (found, found[0].method) == (pytest.approx(exact, rel=1e-3), "exact")


def test_median_significance_with_an_auxiliary_count():
    """Cowan's formula for an uncertain background, with 100 ± 7."""
    tau = 100 / 49
    on, off = 150, 100 * tau
    z = np.sqrt(
        2
        * (
            on * np.log(on * (1 + tau) / (on + off))
            + off * np.log(off * (1 + tau) / tau / (on + off))
        )
    )
    assert z == pytest.approx(3.72, abs=0.005)
    with pytest.warns(pf.FitWarning, match="non-integer"):
        like = pf.OnOff([0], [off], 1 / tau)
    costs = pf.make_cost(lambda x, s, b: s + b, [0], x=[0]) + pf.make_cost(
        lambda x, b: tau * b, [0], x=[0]
    )
    for result in (
        pf.forecast(lambda x, s, b: np.array([s + b, tau * b]), {"s": 50, "b": 100}, x=[0, 1]),
        pf.forecast(lambda x, s: s, like=like, x=[0], s=50),
        pf.forecast(costs, s=50, b=100),
    ):
        assert result.significance("s") == pytest.approx(z, rel=1e-4)
        assert (result.params["s"].value, result.params["s"].stderr) == pytest.approx(
            (50, 199**0.5)
        )


@pytest.mark.parametrize(
    "where",
    [{"edges": np.linspace(-8, 8, 400)}, {"like": pf.Events([], (-8, 8))}],
    ids=["bins", "events"],
)
def test_cramer_rao_bounds_of_a_gaussian(where):
    result = pf.forecast(gauss, {"n": 400, "mu": 0.3, "s": 1.2}, **where)
    errors = [p.stderr for p in result.params.values()]
    assert errors == pytest.approx([20, 1.2 / 20, 1.2 / np.sqrt(800)], rel=3e-3)
    assert result.chisqr == pytest.approx(0, abs=1e-6)


def test_forecasts_of_other_data_and_of_constraints():
    found = pf.forecast(lambda x, p: p, like=pf.Efficiency([0], [400]), x=[0], p=0.2)
    assert found.params["p"].stderr == pytest.approx(0.02)
    found = pf.forecast(
        lambda x, c: c, like=pf.Histogram([8, 12], variances=[32, 48]), x=[0, 1], c=50
    )
    assert found.params["c"].stderr == pytest.approx(10)
    cost = pf.make_cost(lambda x, s, b: s + b, [1], x=[0]) + NormalConstraint("b", 3, 2)
    cost += LeastSquares([0.0], [7.0], 2.0, lambda x, b: b + 0 * x)
    found = pf.forecast(cost, s=20, b=10)
    assert (found.params["s"].value, found.params["s"].stderr) == pytest.approx(
        (20, 32**0.5), rel=1e-4
    )
    with pytest.raises(pf.InputError, match="cannot be simulated"):
        pf.forecast(lambda x, c: c, x=[0], c=-1)


@pytest.mark.parametrize("blank", [400, 10_000])
@pytest.mark.parametrize("gross", [1.0, 3.0])
def test_curries_paired_blank(blank, gross):
    on = int(gross * blank)
    spellings = [
        pf.fit(lambda x, s: s, pf.OnOff([on], [blank], 1), x=[0], s=1),
        pf.fit(lambda x, s, b: b + s * (x == 0), [on, blank], x=[0, 1], s=POSITIVE, b=blank),
        pf.fit(
            lambda x, g, b: np.array([g, b]),
            [on, blank],
            {"g": 9, "b": 9, "s": {"expr": "g - b"}},
            x=[0, 1],
        ),
    ]
    for result in spellings:
        found = result.detection_limit("s")
        assert found.threshold == pytest.approx(2.326 * np.sqrt(blank), rel=1e-3)
        assert found.limit == pytest.approx(2.706 + 4.653 * np.sqrt(blank), rel=1e-3)


def test_detection_by_toys_agrees_with_currie():
    found = pf.fit(lambda x, s: s, pf.OnOff([900], [400], 1), x=[0], s=1).detection_limit(
        "s", method="toys", **QUIETLY
    )
    assert found.method == "toys"
    assert 0 < found.limit_error < 1
    assert (found.threshold, found.limit) == pytest.approx((46.5, 95.8), abs=2)


@pytest.mark.parametrize(("background", "threshold", "limit"), [(3, 3, 8.84), (0, 0, 2.996)])
def test_exact_detection_limits(background, threshold, limit):
    result = counting(5, background, twice={"expr": "2 * s"})
    found = result.detection_limit("s", method="toys")
    assert (found.threshold, found.limit, found.method) == (
        *(pytest.approx(threshold, abs=5e-3), pytest.approx(limit, abs=5e-3), "exact"),
    )
    assert result.detection_limit("twice", method="toys").limit == pytest.approx(
        2 * found.limit, rel=1e-3
    )
    with pytest.warns(pf.FitWarning, match="too few for the asymptotic"):
        result.detection_limit("s")


def test_an_uncertain_efficiency_as_in_iso_11929():
    def with_error(share):
        cost = pf.make_cost(lambda x, a, e: 400 + a * e, [450], x=[0], a=1, e=0.5)
        return pf.minimize(cost + NormalConstraint("e", 0.5, 0.5 * share)).detection_limit("a")

    found = with_error(0.3)
    assert found.threshold == pytest.approx(K * 40, rel=1e-3)
    assert found.limit == pytest.approx((2 * K * 40 + K**2 * 2) / (1 - (K * 0.3) ** 2), rel=1e-3)
    with pytest.warns(pf.FitWarning, match="grows as fast as it does"):
        assert with_error(0.7).limit == np.inf


def test_signals_that_cannot_be_detected_and_bad_levels():
    with pytest.warns(pf.FitWarning, match="degenerate"):
        result = pf.fit(lambda x, s, b: s + b, [100], x=[0], s=1, b=50)
    with pytest.warns(pf.FitWarning, match="can imitate it"):
        assert result.detection_limit("s").limit == np.inf
    with pytest.warns(pf.FitWarning, match="infinite"):
        assert result.expected_limits("s")[2] == np.inf
    with pytest.warns(pf.FitWarning, match="upper bound is too low"):
        counting(100, 100, s={"value": 1, "min": 0, "max": 20}).detection_limit("s")
    for ask in (lambda: result.detection_limit("s", 1.5), lambda: result.expected_limits("s", 95)):
        with pytest.raises(pf.InputError, match=r"got (1\.5|95)"):
            ask()


T_EDGES = np.linspace(0, 60, 1201)


def test_a_decay_constant_is_high_by_one_part_in_n():
    def decay(t, n, rate):
        return n * rate * np.exp(-rate * t)

    times = np.random.default_rng(1).exponential(2, (3, 40))
    start = {"n": 30, "rate": 1, "tau": {"expr": "1 / rate"}}
    rows = np.array([np.histogram(own, T_EDGES)[0] for own in times])
    batch = pf.fit_many(decay, rows, start, edges=T_EDGES)
    assert batch.bias()["rate"] == pytest.approx(batch.values["rate"] / 40, rel=2e-3)
    for data in (pf.Events(times[0], (0, 60)), (rows[0], T_EDGES)):
        result = pf.fit(decay, data, start)
        bias = result.bias()
        assert bias["rate"] == pytest.approx(result.params["rate"].value / 40, rel=0.02)
        assert (bias["n"], bias["tau"]) == pytest.approx((0, 0), abs=2e-3)
    shape = pf.fit(pf.shape_only(lambda t, rate: np.exp(-rate * t)), (rows[0], T_EDGES), rate=1)
    assert shape.bias()["rate"] == pytest.approx(bias["rate"], rel=2e-3)


def test_bias_in_other_kinds_of_data():
    logit = pf.fit(lambda x, a: 1 / (1 + np.exp(-a)), pf.Efficiency([40], [50]), x=[0], a=0)
    assert logit.bias()["a"] == pytest.approx(0.6 / (2 * 50 * 0.16), rel=1e-3)
    net = pf.fit(lambda x, a: np.exp(a), pf.OnOff([150], [100], 0.5), x=[0], a=4)
    assert net.bias()["a"] == pytest.approx(-175 / (2 * 100**2), rel=1e-3)
    cost = pf.make_cost(lambda x, c: c, [9], {"c": 9}, x=[0]) + NormalConstraint("e", 4, 0.4)
    joint = pf.minimize(cost, {"a": 1, "e": {"expr": "exp(a)"}})
    assert joint.bias() == pytest.approx({"c": 0, "a": -0.005, "e": 0}, abs=2e-5)


def test_bias_warns_and_refuses():
    with pytest.warns(pf.FitWarning, match="not small beside the error"):
        pf.fit(lambda x, tau: 9 / tau, [3], x=[0], tau=1).bias()
    with pytest.warns(pf.FitWarning, match="within two standard errors of s"):
        assert np.isnan(counting(2, 3).bias()["s"])
    with pytest.raises(pf.InputError, match="needs a likelihood fit"):
        pf.fit(lambda x, c: c, [30], x=[0], c=1, cost="neyman").bias()
    with pytest.raises(pf.InputError, match="shared parameters"):
        pf.fit_many(lambda x, c: c, [[30], [20]], x=[0], c=1, shared="c").bias()


COUNTS = np.random.default_rng(4).poisson(peak(X, 5, 1, 0.3, 10))
SEARCHED = {
    "c": 10,
    "amplitude": POSITIVE,
    "center": {"value": 1, "min": -5, "max": 5},
    "sigma": {"value": 0.3, "vary": False},
}


def test_compare_follows_wilks_where_that_holds_and_chernoff_at_a_bound():
    counts, x = [20, 26, 24, 27, 33], np.arange(5)
    flat = pf.fit(lambda x, a: a, counts, x=x, a=1)
    free, bounded = (
        pf.fit(lambda x, a, b: a + b * x, counts, x=x, a=9, b=b) for b in (0, POSITIVE)
    )
    tail = chi2.sf(flat.chisqr - free.chisqr, 1)
    assert pf.compare(flat, free, method="chi2").pvalue == pytest.approx(tail)
    for rich, expected in ((free, tail), (bounded, tail / 2)):
        found = pf.compare(flat, rich, toys=10_000, **QUIETLY)
        assert found.pvalue == pytest.approx(expected, abs=3 * found.pvalue_error)
    with pytest.raises(pf.InputError, match="lies on a bound"):
        pf.compare(flat, bounded, method="chi2")


@pytest.mark.parametrize("name", ["c", "level"])
def test_compare_searches_for_the_peak_in_each_toy(name):
    """The reference scans the position, and fits the rest by iterating the likelihood equations."""
    simple = pf.fit(lambda x, **own: own[name], COUNTS, {name: 9}, x=X)
    rich = pf.fit(GaussianModel() + ConstantModel(), COUNTS, SEARCHED, x=X)
    toys = np.random.default_rng(2).poisson(COUNTS.mean(), (1000, 1, len(X)))
    shapes = np.exp(-0.5 * ((X - np.linspace(-5, 5, 101)[:, None]) / 0.3) ** 2)
    excess, share = shapes / shapes.mean(axis=1, keepdims=True) - 1, 0.0
    for _ in range(6):
        scores = excess / (1 + share * excess)
        step = (toys * scores).sum(-1, keepdims=True) / (toys * scores**2).sum(-1, keepdims=True)
        share = np.maximum(share + step, 0)
    gains = 2 * (toys * np.log1p(share * excess)).sum(-1).max(axis=1)
    found = pf.compare(simple, rich, toys=1000, **QUIETLY)
    assert found.statistic == pytest.approx(simple.chisqr - rich.chisqr)
    assert found.pvalue > 5 * chi2.sf(found.statistic, 1)
    assert found.pvalue == pytest.approx(
        np.mean(gains > found.statistic), abs=4 * found.pvalue_error
    )
    with pytest.raises(pf.InputError, match="without meaning"):
        pf.compare(simple, rich, method="chi2")


def test_compare_takes_events_and_sums_and_refuses_other_data():
    values = np.random.default_rng(1).triangular(0, 0.6, 1, 60) ** 0.8
    events, counts = pf.Events(values, (0, 1)), np.histogram(values, 50, (0, 1))
    models = (
        (lambda x, n: n + 0 * x, {"n": 50}),
        (lambda x, n, k: n * np.exp(k * x), {"n": 50, "k": 0}),
    )
    found = [
        pf.compare(*(pf.fit(f, data, p) for f, p in models), **QUIETLY) for data in (events, counts)
    ]
    assert found[0].pvalue == pytest.approx(chi2.sf(found[0].statistic, 1), abs=0.01)
    assert found[1].statistic == pytest.approx(found[0].statistic, rel=0.05)
    flat, sloped = (pf.make_cost(f, counts, p) for f, p in models)
    known = NormalConstraint("n", 45, 8)
    found = pf.compare(pf.minimize(flat + known), pf.minimize(known + sloped), **QUIETLY)
    assert found.pvalue == pytest.approx(chi2.sf(found.statistic, 1), abs=0.01)
    for simple, rich, said in [
        (pf.fit(models[0][0], events, n=9), pf.minimize(sloped), "different data"),
        (pf.minimize(flat + known), pf.minimize(sloped), "different data"),
        (pf.minimize(sloped), pf.minimize(flat), "simple fit first"),
    ]:
        with pytest.raises(pf.InputError, match=said):
            pf.compare(simple, rich)


@pytest.mark.parametrize("gross", [1100, 20_000])
@pytest.mark.parametrize(
    ("expr", "factor"),
    [
        ("(gross - blank) * w", {"value": 3}),
        ("(gross - blank) * w", {"value": 3, "min": 1, "max": 10}),
        ("(gross - blank) / w", {"value": 1 / 3}),
        ("(gross - blank) / w", {"value": 1 / 3, "min": 0, "max": 1}),
    ],
)
def test_a_calibration_factor_is_not_what_makes_the_activity_zero(gross, expr, factor):
    params = {"gross": gross, "blank": 1000, "w": factor, "activity": {"expr": expr}}
    cost = pf.make_cost(
        lambda x, gross, blank: np.where(x, blank, gross), [gross, 1000], params, x=[0, 1]
    )
    result = pf.minimize(cost + NormalConstraint("w", factor["value"], factor["value"] / 10))
    threshold = K * 3 * np.sqrt(2000)
    limit = brentq(lambda a: a - threshold - K * np.sqrt(3 * a + 18_000 + (a / 10) ** 2), 0, 1e4)
    found = result.detection_limit("activity")
    assert (found.threshold, found.limit) == pytest.approx((threshold, limit), rel=1e-3)
    counts = np.array([gross, 1000])
    expected = np.sqrt(2 * counts @ np.log(counts / counts.mean()))
    assert result.significance("activity") == pytest.approx(expected, rel=1e-3)
    with pytest.warns(pf.FitWarning, match="distorted") if gross > 2000 else nullcontext():
        median = result.expected_limits("activity")[2]
    assert median == pytest.approx(1.96 * 3 * np.sqrt(counts.sum()), rel=0.04)


def bump(x):
    return np.exp(-0.5 * (x / 2) ** 2)


PLACE = {"value": 57, "min": 0, "max": 99}
SPELLINGS = {
    "floor": (lambda x, c, n, m: c + n * bump(x - m), {"value": 5, "min": 1e-9}, PLACE),
    "logarithm": (lambda x, c, n, m: c + np.exp(n) * bump(x - m), 2, PLACE),
    "square": (lambda x, c, n, m: c + n**2 * bump(x - m), 2, PLACE),
    "exponent": (lambda x, c, n, m: c * np.exp(n * bump(x - m)), {"value": 0.2, "min": 0}, PLACE),
    "factor": (lambda x, c, n, m: c * (1 + (n - 1) * bump(x - m)), {"value": 1.2, "min": 1}, PLACE),
    "other unit": (lambda x, c, n, m: c + n * bump(x - 1000 * m), POSITIVE, 0.057),
    "offset": (lambda x, c, n, m: c + n * bump(x - 57 - m), POSITIVE, 0.1),
    "wide bounds": (lambda x, c, n, m: c + n * bump(x - m), POSITIVE, PLACE | {"max": 1e6}),
    "sum": (lambda x, c, n, m: c + n * bump(x - m), POSITIVE, 57),
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_compare_searches_however_the_peak_is_written(name):
    """The reference is the largest of a scan over Gaussian noise."""
    generator, x, (model, n, m) = np.random.default_rng(2), np.arange(100.0), SPELLINGS[name]
    counts = generator.poisson(30 + 30 * norm.pdf(x, 40, 2))
    shapes = bump(x - np.arange(0, 99.1, 0.25)[:, None])
    shapes -= shapes.mean(axis=1, keepdims=True)
    scans = generator.normal(size=(5000, 100)) @ shapes.T / np.linalg.norm(shapes, axis=1)
    parts = np.split(np.arange(100), 4 if name == "sum" else 1)
    simple, rich = (
        pf.minimize(sum(pf.make_cost(f, counts[own], x=x[own], c=30, **more) for own in parts))
        for f, more in ((lambda x, c: c, {}), (model, {"n": n, "m": m}))
    )
    found = pf.compare(simple, rich, toys=600, **QUIETLY)
    expected = np.mean(scans.max(axis=1) ** 2 > found.statistic)
    assert found.pvalue == pytest.approx(expected, abs=0.035)
    assert 0.08 < expected < 0.11


def test_the_chi2_rule_takes_a_shape_at_zero_or_one():
    x = np.linspace(1, 10, 60)
    counts = np.random.default_rng(5).poisson(500 * np.exp(-x / 3))
    simple = pf.fit(lambda x, a, k: a * np.exp(-k * x), counts, x=x, a=500, k=0.3)
    for model, b in (
        (lambda x, a, k, b: a * np.exp(-k * x - b * x**2), 0.001),
        (lambda x, a, k, b: a * np.exp(-((k * x) ** b)), 0.9),
    ):
        rich = pf.fit(model, counts, x=x, a=500, k=0.3, b=b)
        expected = chi2.sf(simple.chisqr - rich.chisqr, 1)
        assert pf.compare(simple, rich, method="chi2").pvalue == pytest.approx(expected)


def test_a_forecast_on_a_bound_says_what_its_errors_are():
    with pytest.warns(pf.FitWarning, match="s lies on a bound"):
        pf.forecast(lambda x, s, b: s * x + b, {"s": {"value": 0, "min": 0}, "b": 20}, x=[0, 1])


@pytest.mark.filterwarnings("ignore::poissonfit.FitWarning")  # the edge's position has no error
def test_a_sharp_edge_is_searched_for():
    def gains(counts):
        before, n = np.cumsum(counts, axis=-1)[..., :-1], np.arange(1, 50)
        after, mean = counts.sum(-1, keepdims=True) - before, counts.mean(-1, keepdims=True)
        own = before * np.log(before / n / mean) + after * np.log(after / (50 - n) / mean)
        return 2 * own * (before / n > mean)

    generator, x = np.random.default_rng(10), np.arange(50.0)
    counts = generator.poisson(50, 50)
    place = {"value": gains(counts).argmax() + 0.5, "min": 0, "max": 49}
    simple = pf.fit(lambda x, c: c, counts, x=x, c=50)
    rich = pf.fit(
        lambda x, c, d, m: c * np.exp(-d * (x > m)), counts, x=x, c=50, d=POSITIVE, m=place
    )
    toys = gains(generator.poisson(counts.mean(), (20_000, 50))).max(axis=1)
    expected = np.mean(toys > gains(counts).max())
    assert expected > 3 * chi2.sf(gains(counts).max(), 1)
    for found in (
        pf.compare(simple, rich, **QUIETLY),
        rich.significance("d", method="toys", **QUIETLY),
    ):
        assert found.pvalue == pytest.approx(expected, abs=3 * np.sqrt(expected / 2000))


@pytest.mark.parametrize("n", [100, 3100, 10**6])
def test_the_detection_limit_of_a_fraction_does_not_depend_on_its_size(n):
    params = {"n": n, "u": 3000, "share": {"expr": "n / (n + u)"}}
    result = pf.fit(lambda x, n, u: np.where(x, u, n) + 400, [n + 400, 3400], params, x=[0, 1])
    assert result.detection_limit("share").threshold == pytest.approx(K * 20 / 3000, rel=1e-3)
