"""Every piece of every argument is honoured, or refused by name."""

import functools

import hist
import lmfit
import numpy as np
import pandas as pd
import pytest
from helpers import ANY_DATA, flat, gauss, peak_model, plain_fit
from lmfit.models import ExponentialModel, Gaussian2dModel, VoigtModel
from scipy import stats

import poissonfit as pf

COUNTS, EDGES = np.histogram(np.random.default_rng(1).normal(4, 2, 1000), 20)
X = (EDGES[1:] + EDGES[:-1]) / 2
START = {"n": 500, "mu": 3, "s": 1}
BAD = np.arange(20) == 10
SPIKED = np.where(BAD, 65535, COUNTS)


def best(model, data, **keywords):
    return [p.value for p in pf.fit(model, data, START, **keywords).params.values()]


def plain(used=slice(None)):
    found = plain_fit(lambda *p: gauss(X[used], *p), COUNTS[used], {"n": 700, "mu": 4, "s": 2})
    return pytest.approx(list(found.values), rel=1e-4)


@ANY_DATA
@pytest.mark.parametrize("wrap", [lambda f: f, lambda f: functools.update_wrapper(f, gauss)])
def test_keyword_bound_by_partial(wrap):
    model = wrap(functools.partial(gauss, s=3.0))
    params = pf.fit(model, (COUNTS, EDGES), n=500, mu=3).params
    assert (list(params), params["n"].value) == (["n", "mu"], pytest.approx(1015.9, abs=0.1))
    assert "s" in pf.fit(model, (COUNTS, EDGES), START).var_names


def test_start_values_in_arrays():
    assert "mu" in pf.fit(gauss, (COUNTS, EDGES), n=500, mu=X[[COUNTS.argmax()]], s=1).var_names
    with pytest.raises(pf.InputError, match="p: an array"):
        pf.fit(lambda x, p: gauss(x, *p), (COUNTS, EDGES), p=[500, 3, 1])


def test_number_for_a_parameter_with_an_expression_fixes_it_as_in_lmfit():
    x, start = np.linspace(-5, 5, 60), {"amplitude": 90, "center": 0.1, "sigma": 0.7, "gamma": 0.5}
    counts = np.random.default_rng(1).poisson(VoigtModel().eval(x=x, **start))
    theirs = VoigtModel().fit(counts, x=x, **start).var_names
    assert pf.fit(VoigtModel(), counts, x=x, **start).var_names == theirs
    assert pf.fit(VoigtModel(), counts, start, x=x).var_names == theirs
    freed = start | {"gamma": {"value": 0.5, "vary": True}}
    assert pf.fit(VoigtModel(), counts, freed, x=x).var_names == [*theirs, "gamma"]


def test_cost_where_lmfit_would_drop_it():
    pf.patch_lmfit()
    ordinary = lmfit.Model(gauss).fit(COUNTS, x=X, **START)
    params = lmfit.create_params(c={"value": 1, "min": 0.1, "max": 5})
    minimizer = lmfit.Minimizer(lambda p: p["c"] - COUNTS, params)
    for attempt in (
        ordinary.fit,
        minimizer.brute,
        functools.partial(minimizer.minimize, "differential_evolution"),
        functools.partial(lmfit.minimize, minimizer.userfcn, params, "differential_evolution"),
    ):
        with pytest.raises(pf.InputError, match="cost:"):
            attempt(cost="poisson")
    assert pf.fit(gauss, COUNTS, START, x=X).minimize("nelder", cost="neyman").cost == "neyman"


def test_series_are_aligned_by_their_index():
    table = pd.DataFrame({"x": X, "n": COUNTS, "use": ~BAD, "time": np.linspace(1, 1.1, 20)})
    back = table[::-1]
    assert best(gauss, back.n, x=table.x) == plain()
    assert best(gauss, table.n, x=back.x) == plain()
    assert best(gauss, table.n[~BAD], x=table.x) == plain(~BAD)
    assert best(gauss, pf.Histogram(table.n, mask=back.use), x=back.x) == plain(~BAD)
    assert best(gauss, table.n.set_axis(range(50, 70)), x=table.x) == plain()
    assert pf.Histogram(table.n, exposure=back.time).exposure == pytest.approx(table.time)
    assert pf.Efficiency(table.n, back.n + 1).trials.tolist() == (COUNTS + 1).tolist()
    assert pf.OnOff(table.n, back.n, 1).off.counts.tolist() == COUNTS.tolist()
    result = pf.fit(gauss, table.n, START, x=table.x)
    result.fit(data=back.n)
    assert list(result.best_values.values()) == plain()
    rows = pd.DataFrame([COUNTS, COUNTS], index=["a", "b"])
    batch = pf.fit_many(gauss, rows, START, x=back.x)
    assert [values[1] for values in batch.values.values()] == plain()
    twice = table.set_axis([*range(10)] * 2)
    with pytest.raises(pf.InputError, match="x: its index has repeated"):
        best(gauss, twice.n, x=twice.x[::-1])


def test_masks_on_every_argument():
    def hidden(array):
        return np.ma.array(np.broadcast_to(array, 20), mask=BAD)

    assert best(gauss, SPIKED, x=hidden(X)) == plain(~BAD)
    assert best(gauss, pf.Histogram(SPIKED, exposure=hidden(1.0)), x=X) == plain(~BAD)
    assert best(gauss, pf.Histogram(SPIKED, variances=hidden(SPIKED)), x=X) == plain(~BAD)
    assert pf.OnOff(SPIKED, COUNTS, hidden(1.0)).mask.tolist() == (~BAD).tolist()
    rows = [hidden(SPIKED)] * 2
    own = [COUNTS, hidden(SPIKED)]
    for counts, x in ((rows, X), (np.ma.stack(rows), X), ([SPIKED] * 2, hidden(X)), (own, X)):
        assert [v[1] for v in pf.fit_many(gauss, counts, START, x=x).values.values()] == plain(~BAD)
    cost = pf.make_cost(gauss, hidden(SPIKED), START, x=X)
    cost.mask = X[0] < X
    assert [p.value for p in pf.minimize(cost).params.values()] == plain(~BAD & (X[0] < X))
    for attempt, argument in (
        (lambda: pf.Histogram.from_events(X, 3, weights=hidden(X)), "weights"),
        (lambda: pf.Convolution(hidden(X**2)), "kernel"),
        (lambda: best(gauss, pf.Histogram(COUNTS, response=np.eye(20)), x=hidden(X)), "x"),
    ):
        with pytest.raises(pf.InputError, match=f"^{argument}: .*mask"):
            attempt()


def test_mask_of_a_cost_selects_along_the_first_axis_as_in_iminuit():
    cost = pf.make_cost(lambda x, y, c: c, ([[1, 1], [9, 9]], [[0, 1, 2]] * 2), c=1)
    cost.mask = [False, True]
    assert pf.minimize(cost).params["c"].value == pytest.approx(9)


def test_units():
    u = pytest.importorskip("astropy.units")
    data = pf.OnOff([150] * u.ct, [400], (1 * u.ks) / (4000 * u.s))
    assert pf.fit(flat, data, x=[0], c=1).params["c"].value == pytest.approx(50)
    assert pf.Events([0.5] * u.keV, (0 * u.eV, 2000 * u.eV)).range.tolist() == [0, 2]
    histogram = pf.Histogram.from_events([0.5, 1.5] * u.keV, [0, 1000, 2000] * u.eV)
    assert histogram.select(1000 * u.eV).edges.tolist() == [1, 2]
    result = pf.fit(gauss, COUNTS, START, x=X * u.keV)
    assert result.eval(x=1000 * X * u.eV) == pytest.approx(result.best_fit)
    half = pf.Histogram([5], exposure=50 * u.percent)
    assert pf.fit(flat, half, x=[0], c=1).params["c"].value == pytest.approx(10)
    first, second = (
        pf.make_cost(flat, pf.Histogram([5], exposure=1 * unit), x=[0], c=1) for unit in (u.s, u.ks)
    )
    for attempt, argument in (
        (lambda: first + second, "exposure"),
        (lambda: pf.Histogram(COUNTS / u.s), "counts"),
        (lambda: pf.fit(gauss, COUNTS, x=X * u.keV, n=500, mu=3000 * u.s, s=1), "params"),
        (lambda: pf.Histogram(COUNTS, EDGES).select(3 * u.keV), "low"),
    ):
        with pytest.raises(pf.InputError, match=f"^{argument}"):
            attempt()


def named(values, *names):
    histogram = hist.Hist(*(hist.axis.Regular(2, 0, 2, name=name) for name in names))
    histogram[...] = values
    return histogram


@pytest.mark.parametrize("finite", [False, True])
@pytest.mark.parametrize(
    ("of_templates", "of_data"),
    [("yx", "yx"), ("yx", "xy"), ("xy", "yx"), ("et", "te"), ("et", "et")],
)
def test_templates_on_named_axes(of_templates, of_data, finite):
    signal, background = np.array([[11, 80], [4, 5]]), np.array([[25, 26], [24, 25]])
    counts = 3 * signal + 7 * background
    first, second = (
        pf.models.TemplateModel(
            named(shape, *of_templates), prefix=prefix, finite_statistics=finite
        )
        for shape, prefix in ((signal, "s_"), (background, "b_"))
    )
    result = pf.fit(
        first + second, named(counts if of_data == of_templates else counts.T, *of_data)
    )
    assert result.best_values == pytest.approx({"s_amplitude": 300, "b_amplitude": 700}, rel=1e-4)
    unnamed = [
        pf.models.TemplateModel((shape, [[0, 1, 2]] * 2), prefix=prefix, finite_statistics=finite)
        for shape, prefix in ((signal, "s_"), (background, "b_"))
    ]
    by_position = pf.fit(unnamed[0] + unnamed[1], named(counts, *of_data))
    assert result.covar == pytest.approx(by_position.covar, rel=1e-3)
    lmfit.model.save_modelresult(result, "fit.json")
    (loaded := pf.load_modelresult("fit.json")).fit()
    assert loaded.chisqr == pytest.approx(0, abs=1e-6)


def test_axes_whose_order_is_in_doubt():
    model = (
        pf.models.TemplateModel((np.ones((2, 2)), [[0, 1, 2]] * 2), prefix="t_") + Gaussian2dModel()
    )
    with pytest.raises(pf.InputError, match="order of its axes"):
        pf.fit(model, named(np.ones((2, 2)), "y", "x"))
    with pytest.warns(pf.FitWarning, match="axis 'y'"):
        pf.fit(lambda x, y, c: c, named(np.ones((2, 2)), "y", "z"), c=1)


@pytest.mark.parametrize("edges", [np.arange(15), np.arange(15) - 0.5, [0, 1, 2, 4, 7, 15]])
@pytest.mark.parametrize("cumulative", [False, True])
def test_discrete_bins_hold_their_whole_numbers(edges, cumulative):
    draws = np.random.default_rng(2).poisson(2.3, 1000)
    counts, first = np.histogram(draws, edges)[0], np.ceil(edges)
    reference = plain_fit(
        lambda n, lam: n * np.diff(stats.poisson.cdf(first - 1, lam)), counts, {"n": 900, "lam": 2}
    )
    law = stats.poisson.cdf if cumulative else stats.poisson.pmf
    model = (pf.cumulative if cumulative else lambda f: f)(lambda k, n, lam: n * law(k, float(lam)))
    result = pf.fit(model, pf.Histogram(counts, edges, discrete=True), n=900, lam=2)
    assert list(result.best_values.values()) == pytest.approx(reference.values, rel=1e-4)


def test_energies_for_data_in_channels():
    data = pf.Histogram(np.ones(100), np.linspace(0.3, 10, 201), response=np.ones((100, 200)))
    for limits in ((0.5, 8), (2, 8), (20.3, 70)):
        with pytest.warns(pf.FitWarning, match="bin numbers"):
            data.select(*limits)
    assert data.select(5, 80).mask.sum() == 76


T = np.arange(250) * 0.05
IRF = np.exp(-50 * (T - 2) ** 2)


@pytest.mark.parametrize("with_edges", [False, True])
@pytest.mark.parametrize("period", [300, 250, 110, 260.4])
def test_what_earlier_pulses_left(period, with_edges):
    """A geometric series, for one exponential."""
    tau, bins = 8 / 0.05, np.arange(-250, 250)
    if with_edges:  # in units of one pulse's area

        def area(t):
            pulses, phase = np.divmod(t, period)
            return pulses - np.expm1(-phase / tau) / -np.expm1(-period / tau)

        train = 1e4 * 8 * (area(bins + 1) - area(bins))
    else:
        phase = bins % period
        train = 1e4 * (np.exp(-phase / tau) / -np.expm1(-period / tau))
        train += 1e4 * np.maximum(1 + phase - period, 0)  # a pulse that falls inside the bin
    counts = (np.convolve(train, np.roll(IRF, 3) / IRF.sum())[250:500] + 500).round()
    response = pf.Convolution(IRF, period=period, shift="shift", background="dark")
    data = pf.Histogram(counts, np.arange(251) * 0.05 if with_edges else None, response=response)
    start = {"amplitude": 9e3, "decay": 6, "shift": 2, "dark": {"value": 500, "vary": False}}
    result = pf.fit(ExponentialModel(), data, start, **({} if with_edges else {"x": T}))
    found = [result.params[name].value for name in ("amplitude", "decay", "shift")]
    assert found == pytest.approx([1e4, 8, 3], rel=2e-3)


def test_period_refuses_what_it_cannot_continue():
    data = pf.Histogram(np.ones(250), response=pf.Convolution(IRF, period=300))
    for attempt, message in (
        (lambda: pf.fit(flat, data, x=T, c=1), "has not decayed"),
        (
            lambda: pf.fit(lambda x, a: a * np.exp(-x) / np.exp(-x).sum(), data, x=T, a=9),
            "other points",
        ),
        (lambda: pf.fit(ExponentialModel(), data, x=T**2), "even steps"),
        (lambda: pf.Convolution(IRF, period=300, periodic=True), "periodic"),
        (lambda: pf.Convolution(IRF, period=0), "period"),
    ):
        with pytest.raises(pf.InputError, match=message):
            attempt()


def test_what_is_set_on_a_result_or_on_data_is_used():
    result = pf.fit(flat, [1, 2], x=[0, 1], c=1)
    result.data, result.cost = np.array([4.0, 12.0]), "pearson"
    result.fit()
    assert result.params["c"].value == pytest.approx(np.sqrt(80))
    data = pf.Histogram([4, 12], [0, 1, 2])
    data.exposure = 2
    result = pf.fit(flat, data, c=1)
    result.fit(data=([8, 24], [0, 1, 2]))
    assert result.params["c"].value == pytest.approx(8)
    with pytest.warns(pf.FitWarning, match="exposure is dropped"):
        result.fit(data=([8, 24], [0, 1, 3]))
    with pytest.warns(pf.FitWarning, match="toys:"):
        result.upper_limit("c", toys=500)


def test_userfcn_sees_fixed_parameters_data_and_variables():
    start = {"amplitude": 700, "center": 4, "sigma": 2, "c": {"value": 0.1, "vary": False}}
    result = pf.fit(peak_model(), COUNTS, start, x=X)
    params = result.params.copy()
    params["c"].value = 3
    residual = result.userfcn(params, COUNTS[::-1], None, x=X + 1)
    expected = peak_model().eval(params, x=X + 1)
    ratio = stats.poisson.logpmf(COUNTS[::-1], COUNTS[::-1]) - stats.poisson.logpmf(
        COUNTS[::-1], expected
    )
    assert residual**2 == pytest.approx(2 * ratio)


def test_refits_with_labelled_counts():
    table = pd.DataFrame({"x": X, "n": COUNTS})
    back, window = table[::-1], np.arange(20) >= 3

    def refitted(first, data, x=table.x, **variables):
        result, cost = (entry(gauss, first, START, x=x) for entry in (pf.fit, pf.make_cost))
        result.fit(data, **variables)
        if not variables:
            cost.data = data
            assert pf.minimize(cost).chisqr == pytest.approx(result.chisqr, abs=1e-4)
        return list(result.best_values.values())

    assert refitted(table.n, back.n, X) == plain()
    assert refitted(table.n, pf.Histogram(back.n)) == plain()
    assert refitted(table.n[:17], table.n[window]) == plain(window)
    assert refitted(pf.Histogram(table.n, mask=~BAD), back.n) == plain(~BAD)
    assert refitted(np.ma.array(COUNTS, mask=BAD), np.ma.array(COUNTS, mask=~window)) == plain(
        window
    )
    assert refitted(COUNTS, SPIKED, np.ma.array(X, mask=BAD)) == plain(~BAD)
    for x in (back.x, back.x.to_numpy()):
        result = pf.fit(gauss, table.n, START, x=np.ma.array(X, mask=BAD))
        result.fit(back.n, x=x)
        assert list(result.best_values.values()) == plain()


def test_labels_of_responses_exposures_and_rows():
    table = pd.DataFrame({"x": X, "n": COUNTS})
    back = table[::-1]
    for response in (np.eye(20)[::-1], pd.DataFrame(np.eye(20))):
        assert best(gauss, pf.Histogram(back.n, response=response), x=table.x) == plain()
    assert [
        v[0] for v in pf.fit_many(gauss, [back.n] * 2, START, x=table.x).values.values()
    ] == plain()
    exposure = named([[1, 1], [2, 2]], "x", "y")
    assert (
        pf.Histogram(named([[1, 2], [1, 2]], "y", "x"), exposure=exposure).exposure.tolist()
        == [[1, 2]] * 2
    )
    for rows, like in (([back.n, table.n], None), ([back.n], pf.Histogram(table.n))):
        with pytest.raises(pf.InputError, match="order"):
            pf.fit_many(gauss, rows, START, x=X, like=like)


def test_partial_of_a_cumulative_model():
    cdf = pf.cumulative(lambda x, n, k: n * x**k)
    result = pf.fit(functools.partial(cdf, k=2), ([10, 30], [0, 1, 2]), n=5)
    assert result.params["n"].value == pytest.approx(10)


def test_a_refit_in_other_bins_stays_discrete():
    def pmf(k, n, mean):
        return n * stats.poisson.pmf(k, mean)

    first, second = np.random.default_rng(0).poisson(4, (2, 1000))
    result = pf.fit(pmf, hist.Hist.new.Int(0, 20).Double().fill(first), n=900, mean=3)
    result.fit(np.histogram(second, np.arange(25)))
    assert result.params["mean"].value == pytest.approx(second.mean(), rel=1e-4)


def test_a_symbol_means_one_thing_in_a_sum():
    def cost(factor):
        params = lmfit.Parameters(usersyms={"scaled": lambda a: factor * a})
        params.add("a", 1)
        params.add("c", expr="scaled(a)")
        return pf.make_cost(flat, [4, 8], params, x=[0, 1])

    assert pf.minimize(cost(2) + cost(2)).params["a"].value == pytest.approx(3, rel=1e-3)
    with pytest.raises(pf.InputError, match="'scaled' stands for one thing"):
        cost(2) + cost(3).rename(c="other")


def test_plain_counts_in_place_of_on_and_off():
    result = pf.fit(flat, pf.OnOff(([30, 30], [0, 1, 2]), [100, 100], 0.2), c=5)
    with pytest.warns(pf.FitWarning, match="earlier pf.OnOff held is dropped"):
        result.fit(([30, 30], [0, 1, 2]))


def test_a_cost_keeps_its_mask_and_its_nan_policy():
    cost = pf.make_cost(flat, pf.Efficiency([9, 9, 9], 20), x=range(3), c=0.4)
    cost.mask = [True, True, False]
    cost.data = pf.Efficiency([10, 10, 0], 20)
    assert pf.minimize(cost).params["c"].value == pytest.approx(0.5, rel=1e-3)
    cost = pf.make_cost(flat, [50, np.nan, 4, 6], x=range(4), c=4, nan_policy="omit")
    cost.mask = np.arange(4) > 0
    assert pf.minimize(cost).params["c"].value == pytest.approx(5, rel=1e-3)
    cost.data = [50, 8, np.nan, 6]
    assert pf.minimize(cost).params["c"].value == pytest.approx(7, rel=1e-3)


def test_a_weighted_histogram_with_edges_of_its_own():
    weighted = hist.Hist.new.Reg(2, 0, 2).Weight().fill([0.5, 1.5], weight=[2, 3])
    assert pf.Histogram(weighted, [0, 10, 20]).variances.tolist() == [4, 9]


def test_a_template_without_edges_on_data_with_them():
    with pytest.raises(pf.InputError, match="the data have edges and it has none"):
        pf.fit(pf.models.TemplateModel(COUNTS), (COUNTS, EDGES))


def reloaded(result):
    lmfit.model.save_modelresult(result, "result.json")
    return pf.load_modelresult("result.json")


@pytest.mark.parametrize(
    "index",
    [
        pd.RangeIndex(20),
        pd.Index([f"run {k}" for k in range(20)]),
        pd.date_range("2020-03-28", periods=20, tz="Europe/Paris"),
        pd.MultiIndex.from_product([range(4), list("abcde")]),
    ],
)
def test_a_loaded_fit_knows_its_index(index):
    counts, model = pd.Series(COUNTS, index), lmfit.models.GaussianModel()
    result = reloaded(pf.fit(model, counts, x=X, amplitude=700, center=4, sigma=2))
    result.fit(counts[::-1])
    assert result.params["center"].value == pytest.approx(best(gauss, COUNTS, x=X)[1], rel=1e-4)


def test_a_loaded_fit_knows_its_axes():
    points = np.random.default_rng(0).normal([[0.5], [-0.5]], 1, (2, 2000))
    image = hist.Hist.new.Reg(9, -4, 4, name="x").Reg(9, -4, 4, name="y").Double().fill(*points)
    result = reloaded(pf.fit(Gaussian2dModel(), image, amplitude=2000))
    result.fit(image.project("y", "x"))
    assert result.params["centerx"].value == pytest.approx(0.5, abs=0.08)


def test_a_loaded_fit_knows_its_units():
    u = pytest.importorskip("astropy.units")
    result = reloaded(pf.fit(ExponentialModel(), [80, 40, 20], x=[0, 1, 2] * u.min, amplitude=70))
    assert result.eval(x=[60] * u.s) == pytest.approx([40], rel=1e-3)


def test_a_mask_over_nan_outlasts_a_refit():
    data = pf.Histogram([4, np.nan, 6], mask=[True, False, True])
    result = pf.fit(flat, data, x=range(3), c=4)
    result.fit([7, 90, 9])
    assert result.params["c"].value == pytest.approx(8, rel=1e-3)


@pytest.mark.parametrize("first", [np.ma.masked_equal([4, 0, 6], 0), [4, np.nan, 6]])
def test_a_loaded_fit_knows_why_bins_were_left_out(first):
    model = lmfit.models.ConstantModel()
    result = reloaded(pf.fit(model, first, x=range(3), c=4, nan_policy="omit"))
    result.fit(np.ma.masked_equal([0, 7, 9], 0))
    assert result.params["c"].value == pytest.approx(8, rel=1e-3)


def test_bare_events_in_a_refit():
    result = pf.fit(flat, pf.Events([-0.5, 0.5], (-1, 1)), c=1)
    with pytest.raises(pf.InputError, match=r"Pass a new pf\.Events"):
        result.fit([-0.3, 0.2])


def test_the_mask_of_astropys_nddata():
    nddata = pytest.importorskip("astropy.nddata")
    result = pf.fit(
        lambda x, c: c, nddata.NDDataArray([4, 6, 99], mask=np.arange(3) > 1), x=range(3), c=1
    )
    assert result.params["c"].value == pytest.approx(5)
