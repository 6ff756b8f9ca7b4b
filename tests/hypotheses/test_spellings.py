"""One likelihood gives one answer, however it is spelt."""

import numpy as np
import pytest
from helpers import gauss
from iminuit import cost as iminuits
from scipy.special import ndtr
from scipy.stats import poisson

import poissonfit as pf

POSITIVE = {"value": 1, "min": 0}
QUIETLY = {"seed": 1, "workers": 1, "progress": False}


def test_limit_from_events_is_that_of_their_number():
    events = pf.Events(np.linspace(0, 1, 80), (0, 1))
    assert pf.fit(lambda x, s: s + 100, events, s=POSITIVE).upper_limit("s") == pytest.approx(
        11.00, abs=0.01
    )


def test_no_events():
    result = pf.fit(lambda x, s: s + 3, pf.Events([], (0, 1)), s=POSITIVE)
    assert result.upper_limit("s", method="toys", **QUIETLY) == pytest.approx(
        -np.log(0.05), abs=2e-3
    )
    with pytest.warns(pf.FitWarning, match="too few"):
        result.upper_limit("s")


@pytest.mark.parametrize("width", [0.5, 0.002])
def test_events_and_fine_bins(width):
    def model(x, s, b):
        return gauss(x, s, 0.3, width) + b

    events = pf.Events(np.random.default_rng(2).uniform(-5, 5, 20_000), (-5, 5))
    unbinned, binned = (
        pf.fit(model, data, s=POSITIVE, b=1e3) for data in (events, events.histogram(50_000))
    )
    assert unbinned.upper_limit("s") == pytest.approx(binned.upper_limit("s"), rel=0.01)
    assert unbinned.significance("s") == pytest.approx(binned.significance("s"), abs=0.02)


def test_toys_of_events_have_the_error_of_a_lifetime():
    times = pf.Events(np.random.default_rng(1).exponential(2, 400), (0, 1000))
    result = pf.fit(lambda t, n, tau: n / tau * np.exp(-t / tau), times, n=300, tau=1)
    row = result.toy_study(2000, **QUIETLY).summary()["unbinned"]["tau"]
    assert row["std"] == pytest.approx(row["truth"] / 20, rel=0.05)


@pytest.mark.parametrize(
    "constraint",
    [
        iminuits.NormalConstraint("b", 100, 3),
        iminuits.LeastSquares([0], [100], [3], lambda x, b: b + 0 * x),
        iminuits.NormalConstraint("b", 100, 3) + 7.0,
    ],
)
def test_constraints(constraint):
    cost = pf.make_cost(lambda x, s, b: s + b, [70], x=[0], s=POSITIVE, b=100)
    assert pf.minimize(cost + constraint).upper_limit("s") == pytest.approx(8.91, abs=0.01)


def test_side_measurements_of_iminuits_give_the_same_limits_and_toys():
    cost = pf.make_cost(lambda x, s, b: s + b, [60], x=[0], s=POSITIVE, b=50)
    ours = pf.minimize(cost + pf.make_cost(lambda x, b: 2 * b, [110], x=[0], b=50))
    theirs = pf.minimize(cost + iminuits.ExtendedBinnedNLL([110], [0, 2], lambda x, b: b * x))
    assert theirs.upper_limit("s") == pytest.approx(ours.upper_limit("s"), rel=1e-3)
    pvalues = [
        r.significance("s", method="toys", toys=200, **QUIETLY).pvalue for r in (ours, theirs)
    ]
    assert pvalues[1] == pytest.approx(pvalues[0], abs=0.07)
    squares = pf.minimize(cost + iminuits.LeastSquares([0], [55], [5], lambda x, b: b + 0 * x))
    row = next(iter(squares.toy_study(300, coverage=False, **QUIETLY).summary().values()))["b"]
    assert row["std"] == pytest.approx(4.6, rel=0.12)


@pytest.mark.parametrize(
    "other",
    [
        iminuits.UnbinnedNLL([0.1, -0.4], lambda x, b: ndtr(b / 100) * gauss(x, 1, 0, 1)),
        iminuits.LeastSquares([0], [100], [3], lambda x, b: b + 0 * x, loss="soft_l1"),
    ],
)
def test_without_expected_data_there_is_no_limit(other):
    cost = pf.make_cost(lambda x, s, b: s + b * (1 - x), [100, 3], x=[0, 0.97], s=POSITIVE, b=100)
    with pytest.raises(pf.InputError, match="expected data"):
        pf.minimize(cost + other).upper_limit("s")


def test_one_side_measurement_in_two_costs():
    template = pf.models.TemplateModel([30, 20, 11], finite_statistics=True)
    one, other = (pf.make_cost(template, counts, x=range(3)) for counts in ([9, 5, 3], [8, 7, 2]))
    with pytest.warns(pf.FitWarning, match="template is used twice"):
        one + other
    one, other = (
        pf.make_cost(lambda x, s: s, pf.OnOff(on, [4, 7, 5], 1), x=range(3), s=1)
        for on in ([9, 5, 3], [8, 7, 2])
    )
    with pytest.warns(pf.FitWarning, match="background spectrum is used twice"):
        one + other


@pytest.mark.parametrize("seen", [70, 90, 190])
@pytest.mark.parametrize("start", [3, -3])
def test_a_parameter_that_enters_squared_has_the_limit_of_its_square(seen, start):
    plain = pf.fit(lambda x, s: s + 100, [seen], x=[0], s={"value": 9, "min": 0})
    squared = pf.fit(lambda x, k: k * k + 100, [seen], {"k": start, "s": {"expr": "k*k"}}, x=[0])
    right = float(plain.upper_limit("s"))
    assert squared.upper_limit("k") ** 2 == pytest.approx(right, rel=0.005)
    assert squared.upper_limit("s") == pytest.approx(right, rel=0.005)
    assert squared.significance("k") == pytest.approx(plain.significance("s"), abs=0.005)


def test_cls_says_when_zero_is_no_absence():
    x = np.arange(1.0, 30)
    counts = np.random.default_rng(1).poisson(300 / x)
    slope = pf.fit(lambda x, a, index: a * x**index, counts, x=x, a=200, index=-1)
    with pytest.warns(pf.FitWarning, match="pass null= or cls=False"):
        slope.upper_limit("index")
    assert slope.upper_limit("index", cls=False) < -0.9
    logarithm = pf.fit(lambda x, log: 20 * 10**log + 100, [105], x=[0], log=0)
    with pytest.warns(pf.FitWarning, match="as with a logarithm"):
        logarithm.upper_limit("log")
    logarithm.params.add("s", expr="20 * 10**log")
    plain = pf.fit(lambda x, s: s + 100, [105], x=[0], s={"value": 9, "min": 0})
    assert logarithm.upper_limit("s") == pytest.approx(plain.upper_limit("s"), rel=0.005)


@pytest.mark.parametrize(
    ("expr", "start"), [("10**a", 2), ("exp(a)", 4), ("10**(-0.4*(a - 25))", 20), ("b/a", 20)]
)
@pytest.mark.parametrize("signal", [8, 150])
def test_a_yield_that_vanishes_only_at_infinity(expr, start, signal):
    def model(x, s, b, t):
        return s * np.exp(-((x - 25) ** 2) / 8) / 2.5 + b / t * np.exp(-x / t)

    x = np.arange(1.0, 60, 2)
    counts = np.random.default_rng(1).poisson(model(x, signal, 2000, 30))
    free = pf.fit(model, counts, x=x, s={"value": 50, "min": 0}, b=1800, t=25)
    tied = pf.fit(model, counts, {"a": start, "s": {"expr": expr}}, x=x, b=1800, t=25)
    assert tied.significance("s") == pytest.approx(free.significance("s"), abs=0.005)
    assert tied.upper_limit("s") == pytest.approx(free.upper_limit("s"), rel=0.002)
    if signal < 30:
        options = {"method": "toys", "toys": 400, "seed": 1, "workers": 1}
        found, right = (result.significance("s", **options).pvalue for result in (tied, free))
        assert found == pytest.approx(right, abs=0.005)


def test_toy_cls_after_a_deficit_takes_the_toys_that_it_needs():
    x = np.linspace(-3, 3, 12)
    shape = np.exp(-x * x) / np.exp(-x * x).sum()
    result = pf.fit(
        lambda x, s, b: s * shape + b,
        np.rint(200 - 90 * shape),
        x=x,
        s={"value": 9, "min": 0},
        b=200,
    )
    right, options = result.upper_limit("s"), {"method": "toys", "seed": 1, "workers": 1}
    assert result.upper_limit("s", **options) == pytest.approx(right, rel=0.15)
    with pytest.warns(pf.FitWarning, match="CLs needs"):
        few = result.upper_limit("s", toys=1000, **options)
    assert (few, few.method) == (right, "asymptotic")


def test_a_null_at_which_the_model_has_only_a_limit():
    x, rate = np.arange(20.0), {"value": 0.02, "min": 0}
    counts = np.rint(30 * np.exp(-0.008 * x))
    height = pf.fit(lambda x, a, k: a * np.exp(-k * x), counts, x=x, a=30, k=rate)
    total = pf.fit(lambda x, n, k: n * k * np.exp(-k * x), counts, x=x, n=1500, k=rate)
    assert 0.2 < height.significance("k") < 2
    assert total.significance("k") == pytest.approx(height.significance("k"), abs=0.005)
    assert total.upper_limit("k") == pytest.approx(height.upper_limit("k"), rel=0.002)


@pytest.mark.parametrize("expr", ["exp(a)", "1/a**2"])
def test_a_parameter_that_has_run_away_still_has_its_limits(expr):
    with pytest.warns(pf.FitWarning, match="degenerate"):
        result = pf.fit(lambda x, s: s + 3, [0], {"a": 1, "s": {"expr": expr}}, x=[0])
    assert result.intervals("s", cl=0.9)["s"].upper == pytest.approx(2.7055 / 2, abs=0.002)
    assert result.upper_limit("s", cl=0.9, method="toys") == pytest.approx(np.log(10), abs=0.005)


def test_coverage_does_not_depend_on_a_logarithm():
    def covered(params):
        study = pf.toy_study(lambda x, s: s + 15, params, x=[0], toys=200, seed=1, coverage=["s"])
        return study.summary()["poisson"]["s"]["profile_coverage"]

    plain = covered({"s": {"value": 2, "min": 0}})
    with pytest.warns(pf.FitWarning, match="36% of the poisson toys gave a, s no finite value"):
        assert covered({"a": np.log(2), "s": {"expr": "exp(a)"}}) == plain


@pytest.mark.parametrize("lowest", [-3, -6, -10, -20])
@pytest.mark.parametrize("seen", [4, 8])
def test_toys_find_a_signal_from_a_low_logarithm(lowest, seen):
    result = pf.fit(lambda x, log: 10**log + 3, [seen], x=[0], log={"value": 1, "min": lowest})
    found = result.significance("log", null=lowest, method="toys").pvalue
    assert found == pytest.approx(poisson.sf(seen - 1, 3 + 10.0**lowest), rel=1e-3)


@pytest.mark.parametrize(("seen", "background"), [(8, 3), (5, 3), (3, 0.5), (18, 10)])
def test_feldman_cousins_does_not_depend_on_a_logarithm(seen, background):
    def ends(params):
        result = pf.fit(lambda x, s: s + background, [seen], params, x=[0])
        found = result.intervals("s", cl=0.9, method="feldman_cousins")["s"]
        return found.lower, found.upper

    plain = ends({"s": {"value": 2, "min": 0}})
    for lowest in (-np.inf, -9):
        tied = ends({"a": {"value": 1, "min": lowest}, "s": {"expr": "exp(a)"}})
        assert tied == pytest.approx(plain, abs=0.005)


@pytest.mark.filterwarnings("ignore:Only about")
@pytest.mark.parametrize(("expr", "null"), [("a/b", 1), ("log(a/b)", 0), ("a/(a + b)", 0.5)])
def test_significance_where_a_denominator_ends_on_zero(expr, null):
    params = {"a": {"value": 9, "min": 0}, "b": {"value": 1, "min": 0}, "r": {"expr": expr}}
    result = pf.fit(lambda x, a, b: a * x + b * (1 - x), [25, 0], params, x=[1, 0])
    assert result.significance("r", null=null) == pytest.approx(np.sqrt(50 * np.log(2)), abs=0.005)


def test_limit_on_the_logarithm_of_a_yield_that_ends_on_zero():
    params = {"s": {"value": 9, "min": 0}, "log": {"expr": "log10(s)"}}
    result = pf.fit(lambda x, s: s + 100, [80], params, x=[0])
    assert 10 ** result.upper_limit("log", null=-9) == pytest.approx(result.upper_limit("s"), 0.002)


def test_a_pole_is_named_by_a_limit_and_by_a_significance():
    x = np.arange(20.0)
    params = {"a": 30, "k": 0.01, "tau": {"expr": "1/k"}}
    rising = pf.fit(lambda x, a, k: a * np.exp(-k * x), np.rint(30 + 0.12 * x), params, x=x)
    with pytest.warns(pf.FitWarning, match="runs into a pole"):
        rising.upper_limit("tau", cls=False)
    result = pf.fit(lambda x, half_life: 100 / half_life + 100, [120], x=[0], half_life=4)
    with pytest.warns(pf.FitWarning, match="not finite at half_life = 0"):
        result.significance("half_life")
