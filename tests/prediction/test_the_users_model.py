"""What is fitted is the user's model itself, at every entry point."""

import functools

import numpy as np
import pytest
from helpers import ANY_DATA, gauss, peak_model, plain_fit
from iminuit import Minuit
from iminuit.cost import NormalConstraint
from lmfit import Model
from lmfit.models import ExpressionModel
from scipy import stats
from scipy.interpolate import interp1d

import poissonfit as pf

T = np.linspace(0, 10, 50)
X = np.linspace(-5, 5, 100)
Y = np.random.default_rng(1).poisson(gauss(X, 12, 0, 1) + 0.5)
PEAK = {"amplitude": 10, "center": 0.3, "sigma": 1.3, "c": 1}
START = {"a": 20, "tau": 2, "b": 3}


def capped_in_place(x, a, tau, b):
    y = a * np.exp(-x / tau) + b
    np.minimum(y, 30, out=y)
    return y


def capped_in_a_buffer(x, a, tau, b):
    y = np.full(len(x), 30.0)
    np.minimum(y, a * np.exp(-x / tau) + b, out=y)
    return y


def capped_for_numbers(x, a, tau, b):
    y = a * np.exp(-x / tau) + b
    return np.minimum(y, 30) if isinstance(a, float) else y


def capped_if_it_can_be(x, a, tau, b):
    y = a * np.exp(-x / tau) + b
    try:
        return np.minimum(y, 30) if a > 25 else y
    except TypeError:
        return y


def by_fit(model, counts, start, x):
    return pf.fit(model, counts, start, x=x).params.valuesdict()


def by_sum(model, counts, start, x):
    first = next(iter(start))
    cost = pf.make_cost(model, counts, start, x=x).rename(**{first: "own"})
    found = pf.minimize(cost + NormalConstraint("own", 0, 1e9)).params.valuesdict()
    return found | {first: found["own"]}


def by_minuit(model, counts, start, x):
    cost = pf.make_cost(model, counts, start, x=x)
    return Minuit(cost, **cost.start).migrad().migrad().values.to_dict()


def by_batch(model, counts, start, x):
    """The other rows stay near the start."""
    lmfit_model = model if isinstance(model, Model) else Model(model)
    rows = np.random.default_rng(0).poisson(lmfit_model.eval(x=x, **start), (40, len(x)))
    rows[23] = counts
    batch = pf.fit_many(model, rows, start, x=x, workers=1, progress=False)
    return {name: values[23] for name, values in batch.values.items()}


each_entry = pytest.mark.parametrize("entry", [by_fit, by_sum, by_minuit, by_batch])


def assert_agrees(found, reference):
    for name in reference.parameters:
        assert found[name] == pytest.approx(
            reference.values[name], abs=0.05 * reference.errors[name]
        )


@each_entry
@pytest.mark.parametrize(
    "model", [capped_in_place, capped_in_a_buffer, capped_for_numbers, capped_if_it_can_be]
)
def test_a_cap_that_is_inactive_at_the_start(entry, model):
    counts = np.random.default_rng(1).poisson(capped_in_place(T, 100, 2, 3))
    reference = plain_fit(
        functools.partial(capped_in_place, T), counts, {"a": 100, "tau": 2, "b": 3}
    )
    assert_agrees(entry(model, counts, START, T), reference)


def test_a_trace_that_fails_only_at_the_end_of_an_interval():
    result = pf.fit(
        lambda x, c: np.maximum(c, 4 * c - 15) if isinstance(c, float) else c, [4], x=[0], c=3
    )
    assert result.intervals()["c"].upper == pytest.approx((6.3463 + 15) / 4, abs=1e-3)


@each_entry
@pytest.mark.parametrize("part", [lambda model: model, lambda model: model.left])
def test_eval_replaced_on_an_instance(entry, part):
    model = peak_model()
    inner = part(model).eval
    part(model).eval = lambda params=None, **keywords: 2 * inner(params, **keywords)
    level = 2 if part(model) is model else 1
    reference = plain_fit(lambda n, mu, s, c: 2 * gauss(X, n, mu, s) + level * c, Y, PEAK)
    assert_agrees(entry(model, Y, PEAK, X), reference)


@each_entry
def test_init_script_that_reads_a_parameter(entry):
    script = "def bell(x):\n    return exp(-x**2 / (2 * wid**2))\n"
    model = ExpressionModel("b + amp * bell(x) + wid * x / 100", init_script=script)
    start = {"b": 1, "amp": 5, "wid": 1.5}
    model.eval(model.make_params(**start), x=X)
    reference = plain_fit(
        lambda b, a, w: b + a * np.exp(-(X**2) / (2 * w * w)) + w * X / 100, Y, start
    )
    assert_agrees(entry(model, Y, start, X), reference)
    assert reference.values["wid"] == pytest.approx(1.047, abs=1e-3)
    assert model.asteval.symtable["wid"] == 1.5


def test_an_overridden_eval_gets_real_parameters():
    class UpToItsBound(Model):
        def eval(self, params=None, **keywords):
            return params["c"].value * params["c"].max + 0 * keywords["x"]

    result = pf.fit(UpToItsBound(lambda x, c: c), [9, 11], x=[0, 1], c={"value": 1, "max": 5})
    assert result.params["c"].value == pytest.approx(2)


@pytest.mark.parametrize(
    "model",
    [
        lambda x, a, k: a + k * (x - x.mean()),
        lambda x, a, k: a + k * (x - x.min()),
        lambda x, a, k: a + (k * x / x.max() if a > 95 else k * x / 10),
    ],
)
def test_points_that_are_mixed_only_away_from_the_start(model):
    random = np.random.default_rng(1)
    values = np.r_[10 * np.sqrt(random.random(500)), random.uniform(0, 10, 1500)]
    for data in (pf.Events(values, (0, 10)), np.histogram(values, 20, (0, 10))):
        with pytest.raises(pf.InputError, match="depends on the other points"):
            pf.fit(model, data, a=90, k=0)


def smooth(x, a, mu, s, c):
    return a * np.exp(-0.5 * ((x - mu) / s) ** 2) + c


@pytest.mark.parametrize(
    ("points", "kind", "fits"), [(120, "linear", 2), (400, "linear", 6), (20_000, "nearest", 1)]
)
def test_errors_of_a_rough_model(points, kind, fits):
    x, grid = np.linspace(-5, 5, 200), np.linspace(-12, 12, points)
    shape = interp1d(grid, smooth(grid, 1, 0, 1, 0), kind, bounds_error=False, fill_value=0)
    truth = {"a": 20, "mu": 0, "s": 1, "c": 0.5}

    def table(x, a, mu, s, c):
        return a * shape((x - float(mu)) / s) + c

    for counts in np.random.default_rng(1).poisson(table(x, **truth), (fits, 200)):
        result = pf.fit(table, counts, x=x, a=16, mu=0.3, s=1.3, c=1)
        reference = plain_fit(functools.partial(smooth, x), counts, truth)
        assert np.sqrt(np.diag(result.covar)) == pytest.approx(reference.errors, rel=0.05)


@ANY_DATA
def test_stairs_as_wide_as_the_errors_are_no_success():
    counts = np.random.default_rng(1).poisson(smooth(X, 1e5, 0.013, 1, 10))
    with pytest.warns(pf.FitWarning):
        result = pf.fit(
            lambda x, mu: smooth(np.round(x - float(mu), 1), 1e5, 0, 1, 10), counts, x=X, mu=0.02
        )
    assert not result.success


@pytest.mark.parametrize("entry", ["minuit", "fit"])
@ANY_DATA
def test_cdf_that_rounds_to_one_where_there_is_a_count(entry):
    data = np.histogram(np.r_[np.random.default_rng(0).normal(size=1000), 9.5], 40, (-10, 10))
    cdf = pf.cumulative(lambda x, n, mu, s: n * stats.norm.cdf(x, mu, s))
    cost = pf.make_cost(cdf, data, n=1000, mu=0, s=1)
    run = Minuit(cost, **cost.start).migrad if entry == "minuit" else lambda: pf.minimize(cost)
    with pytest.warns(pf.FitWarning) as said:
        run()
    assert any("rounds to a constant" in str(warning.message) for warning in said)


@pytest.mark.parametrize("first", ["a", "c"])
def test_redundant_parameter_that_starts_on_its_bound(first):
    shape = np.exp(-(X**2) / 2)
    counts = np.random.default_rng(1).poisson(40 * shape + 2)
    start = {name: {"value": 60 * (name != first), "min": 0} for name in "ac"}
    with pytest.warns(pf.FitWarning, match="do not determine a, c"):
        pf.fit(lambda x, a, c, b: (a + c) * shape + b, counts, start, x=X, b=2)
