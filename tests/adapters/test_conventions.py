"""Models in the conventions of lmfit.minimize, curve_fit and iminuit, against iminuit's costs."""

import functools
from typing import Annotated

import lmfit
import numpy as np
import pandas as pd
import pytest
from helpers import agrees, gauss, hidden, minimised
from iminuit import Minuit
from iminuit import cost as theirs
from iminuit.util import make_with_signature
from lmfit.models import ConstantModel, GaussianModel
from scipy import stats

import poissonfit as pf

EVENTS = np.random.default_rng(1).normal(4, 2, 1000)
COUNTS, EDGES = HISTOGRAM = np.histogram(EVENTS, 20)
X = (EDGES[1:] + EDGES[:-1]) / 2
START = {"n": 500, "mu": 3, "s": 1}


def cdf(x, n, mu, s):
    return n * stats.norm.cdf(x, mu, s)


@functools.cache
def binned():
    return minimised(theirs.ExtendedBinnedNLL(COUNTS, EDGES, cdf), 900, 4, 2)


def by_item(pars, x):
    return gauss(x, pars["n"], pars.valuesdict()["mu"], pars["s"].value)


def by_values(p, x):
    return gauss(x, *(parameter.value for parameter in p.values()))


MODEL = lmfit.Model(gauss) + ConstantModel()


def by_a_model(pars, x):
    return MODEL.eval(pars, x=x, c=0)


def in_c(pars, x):
    assert type(pars) is lmfit.Parameters
    return gauss(x, hidden(pars["n"].value), pars["mu"], pars["s"])


def with_parameters(*args):
    return gauss(*args)


with_parameters._parameters = {"x": None, "n": None, "mu": None, "s": (0.1, 9)}

CONVENTIONS = {
    "Parameters": (by_item, lmfit.create_params(**START)),
    "Parameters, from a dict": (by_item, START),
    "all Parameters in turn": (by_values, START),
    "Parameters for a Model": (by_a_model, START),
    "Parameters, untraced": (in_c, START),
    "Parameters, cumulative": (pf.cumulative(lambda p, x: cdf(x, **p.valuesdict())), START),
    "array": (lambda x, par: gauss(x, par[0], *par[1:]), [500, 3, 1]),
    "array, named": (lambda x, par: gauss(x, *par), START),
    "array, cumulative": (pf.cumulative(lambda x, par: cdf(x, *par)), np.array([500, 3, 1])),
    "args": (lambda x, *par: gauss(x, *par), (500, 3, 1)),
    "args after a name": (lambda x, n, *par: gauss(x, n, *par), [500, 3, 1]),
    "args, named": (lambda x, *par: gauss(x, *par), START),
    "a sequence for names": (gauss, [500, 3, 1]),
    "a sequence for a Model": (GaussianModel(), [500, 3, 1]),
    "positional only": (lambda x, n, mu, s, /: gauss(x, n, mu, s), START),
    "_parameters": (with_parameters, START),
    "make_with_signature": (make_with_signature(gauss, n="a"), {"a": 500, "mu": 3, "s": 1}),
    "marked, then renamed": (
        make_with_signature(pf.cumulative(cdf), n="a"),
        {"a": 500, "mu": 3, "s": 1},
    ),
    "Parameters and any arguments": (lambda p, x=None, s=9, *args, **kws: by_item(p, x), START),
    "pair with a logarithm": (
        functools.partial(
            pf.log_density(lambda x, n, mu, s: (n, np.log(n) + stats.norm.logpdf(x, mu, s)))
        ),
        START,
    ),
    "pair": (lambda x, n, mu, s: (n, gauss(x, n, mu, s)), START),
    "logarithm": (
        pf.log_density(lambda x, n, mu, s: np.log(n) + stats.norm.logpdf(x, mu, s)),
        START,
    ),
}


@pytest.mark.parametrize("name", CONVENTIONS)
def test_in_a_fit_under_minuit_in_a_batch_and_in_a_file(name):
    function, start = CONVENTIONS[name]
    result = pf.fit(function, HISTOGRAM, start)
    agrees(result, binned())
    assert (result.route == "traced") == ("untraced" not in name)
    best = [result.params[own].value for own in result.var_names]

    cost = pf.make_cost(function, HISTOGRAM, start)
    assert list(Minuit(cost, **cost.start).migrad().values) == pytest.approx(best, rel=1e-3)
    batch = pf.fit_many(function, [COUNTS, COUNTS], start, edges=EDGES, workers=1)
    assert [batch.values[own][1] for own in result.var_names] == pytest.approx(best, rel=1e-4)

    result.save("fit.json")
    supplied = {getattr(function, "__name__", "model"): function}
    for loaded in (
        pf.load_modelresult("fit.json", supplied),
        pf.load_modelresult("fit.json", trusted=True),
    ):
        loaded.fit()
        agrees(loaded, binned())


def test_limits_come_with_the_signature():
    def annotated(x, n, mu, s: Annotated[float, 0.5:1.5]):
        return gauss(x, n, mu, s)

    assert pf.fit(with_parameters, HISTOGRAM, START).params["s"].max == 9
    renamed = make_with_signature(annotated, s="width")
    assert pf.make_cost(renamed, HISTOGRAM, n=9, mu=3, width=1).params["width"].max == 1.5


def several_data_sets():
    params = lmfit.create_params(n0=900, n1=400, mu=3.5, s=1.5, n2={"expr": "n0 + n1"})
    rows = np.array([COUNTS, np.histogram(EVENTS[:400], EDGES)[0]])

    def expected(pars, x, k):
        return gauss(x, pars[f"n{k}"], pars["mu"], pars["s"])

    parts = [
        theirs.ExtendedBinnedNLL(
            row, EDGES, gauss, use_pdf="approximate", name=(f"n{k}", "mu", "s")
        )
        for k, row in enumerate(rows)
    ]
    return params, rows, expected, minimised(sum(parts), 900, 4, 2, 400)


def test_several_data_sets_as_rows_or_as_a_sum():
    params, rows, expected, best = several_data_sets()
    width = EDGES[1] - EDGES[0]
    stacked = pf.fit(
        lambda pars, x: width * np.array([expected(pars, x, k) for k in (0, 1)]), rows, params, x=X
    )
    costs = [
        pf.make_cost(expected, pf.Histogram(row, exposure=width), params, x=X, k=k)
        for k, row in enumerate(rows)
    ]
    assert [list(cost.start) for cost in costs] == [["n0", "mu", "s"], ["n1", "mu", "s"]]
    for result in (stacked, pf.minimize(sum(costs))):
        agrees(result, best, best.parameters)
        assert result.route == "traced"
        assert result.params["n2"].value == pytest.approx(best.values[0] + best.values[3], 1e-4)


def test_a_function_sees_fixed_and_derived_parameters_and_their_settings():
    params = lmfit.create_params(
        n=500, mu={"value": 4.0, "vary": False}, v=2, s={"expr": "sqrt(v)"}
    )
    params["n"].user_data = 2.0

    def expected(pars, x):
        assert not pars["mu"].vary
        assert (pars["s"].expr, pars["v"].expr, pars["n"].init_value) == ("sqrt(v)", None, 500)
        return by_item(pars, x) * pars["n"].user_data

    result, plain = pf.fit(expected, HISTOGRAM, params), pf.fit(gauss, HISTOGRAM, params)
    assert result.route == "traced"
    assert result.params["v"].value == pytest.approx(plain.params["v"].value)
    assert result.params["n"].value == pytest.approx(plain.params["n"].value / 2)


@pytest.mark.parametrize(
    ("function", "start", "message"),
    [
        (gauss, [1, 2], "2 start values for n, mu, s"),
        (GaussianModel(), [1, 2], "2 start values for amplitude"),
        (lambda x, *par: x, None, "sequence of start values"),
        (by_item, {"n": 1, "s": 1}, "looks up 'mu'"),
        (lambda pars, x, data: x, START, "counts are not passed in"),
        (lmfit.Model(lambda x, n: (n, n + x)), {"n": 1}, "needs a plain function"),
        (pf.shape_only(GaussianModel()) + ConstantModel(), None, "Apply it last"),
    ],
)
def test_refusals(function, start, message):
    with pytest.raises(pf.InputError, match=message):
        pf.fit(function, HISTOGRAM, start, **({"c": 1} if "last" in message else {}))


def pair(x, n, mu, s):
    return np.diff(cdf(np.array([-10, 20]), n, mu, s))[0], gauss(x, n, mu, s)


@pytest.mark.parametrize("limits", [(-10, 20), None, (-np.inf, np.inf)])
def test_the_stated_integral_is_fitted(limits):
    best = minimised(theirs.ExtendedUnbinnedNLL(EVENTS, pair), 900, 4, 2)
    result = pf.fit(pair, pf.Events(EVENTS, limits), **START)
    agrees(result, best)
    assert result.chisqr == pytest.approx(best.fval)
    plain = pf.fit(gauss, pf.Events(EVENTS, (-10, 20)), **START)
    assert result.upper_limit("n") == pytest.approx(plain.upper_limit("n"), rel=1e-3)


def test_a_stated_integral_that_is_not_that_of_the_range():
    inside = EVENTS[abs(EVENTS - 4) < 3]
    with pytest.warns(pf.FitWarning, match="returns an integral of"):
        pf.fit(pair, pf.Events(inside, (1, 7)), **START)
    with pytest.raises(pf.InputError, match="range: the density must be integrated"):
        pf.fit(gauss, pf.Events(EVENTS), **START)


def test_lists_and_tables_reach_a_function_of_parameters_as_it_needs_them():
    def expected(pars, table, more):
        return pars["a"] * sum(table["x"].values + shift for shift in [0] + more)  # noqa: RUF005

    given = {"table": pd.DataFrame({"x": [1.0, 2.0]}), "more": [1.0, 3.0]}
    assert pf.fit(expected, [14, 20], {"a": 1}, **given).params["a"].value == pytest.approx(2, 1e-4)
    assert pf.fit_many(expected, [[14, 20]] * 2, {"a": 1}, **given).values["a"] == pytest.approx(
        2, 1e-4
    )
    ragged = pf.fit(
        lambda p, xs: p["a"] * np.concatenate(xs), [2, 4, 6], {"a": 1}, xs=[[1], [2, 3]]
    )
    assert ragged.params["a"].value == pytest.approx(2, 1e-4)
    with pytest.raises(pf.InputError, match="both a parameter and a keyword"):
        pf.fit(lambda p, **kws: p["a"], [2, 4], {"a": 1}, a=2)


def test_a_refit_hands_on_new_parameters():
    result = pf.fit(lambda p, x: p["a"] + (p["b"] * x if "b" in p else 0), [9, 12], a=5, x=[0, 1])
    result.params.add("b", 1)
    with pytest.warns(pf.FitWarning, match="the fit had no 'b'"):
        result.eval()
    result.fit()
    assert result.params["b"].value == pytest.approx(3, 1e-3)
