"""pf.shape_only, against BinnedNLL and against a fit of the total."""

import numpy as np
import pytest
from helpers import agrees, gauss, hidden, minimised, value_and_error
from iminuit.cost import BinnedNLL, UnbinnedNLL
from lmfit.models import ConstantModel, GaussianModel

import poissonfit as pf

RANDOM = np.random.default_rng(1)
EDGES = np.linspace(0, 2, 21)
SIDES = abs(EDGES[:-1] - 0.95) > 0.3
TIMES = (lambda t: t[t < 2])(RANDOM.exponential(1, 600))
COUNTS = np.histogram(TIMES, EDGES)[0]
QUIETLY = {"seed": 1, "workers": 1, "progress": False}


def cdf(x, tau):
    return np.expm1(-x / tau) / np.expm1(-2 / tau)


def decay(x, tau):
    return np.exp(-x / tau)


SHAPES = [
    pf.shape_only(decay),
    pf.shape_only(lambda x, tau: decay(x, hidden(tau))),
    pf.shape_only(pf.cumulative(cdf)),
    pf.cumulative(pf.shape_only(cdf)),
]


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("mask", [None, SIDES])
def test_it_is_the_multinomial_likelihood(shape, mask):
    rows = np.array([COUNTS, 30 * COUNTS + RANDOM.poisson(3, 20), COUNTS // 12])
    with pytest.warns(pf.MisfitWarning, match="In row 1"):
        batch = pf.fit_many(shape, pf.Histogram(rows, EDGES, mask=mask), tau=2, workers=1)
    for row, counts in reversed(list(enumerate(rows))):
        cost = BinnedNLL(counts, EDGES, cdf)
        cost.mask = mask
        best = minimised(cost, 2)
        found = batch.values["tau"][row], batch.errors["tau"][row], batch.chisqr[row]
        assert found == pytest.approx((best.values[0], best.errors[0], best.fval), rel=5e-3)
    data = pf.Histogram(COUNTS, EDGES, mask=mask)
    result = pf.fit(shape, data, tau=2)
    agrees(result, best)
    assert result.best_fit == pytest.approx(cost.prediction(best.values), rel=1e-3)
    assert minimised(pf.make_cost(shape, data), 2).errors[0] == pytest.approx(best.errors[0], 1e-3)
    result.save("shape.json")
    loaded = pf.load_modelresult("shape.json", trusted=True)
    assert loaded.best_fit == pytest.approx(result.best_fit)


@pytest.mark.parametrize(
    "data",
    [
        pf.Histogram(COUNTS, EDGES, mask=SIDES),
        pf.Histogram(COUNTS, EDGES, response=0.8 * np.eye(20) + 0.2 * np.eye(20, k=1)),
        pf.Histogram.from_events(
            TIMES, EDGES, weights=RANDOM.gamma(3, 1, len(TIMES)) * (1 + TIMES)
        ),
        pf.Events(TIMES, (0, 2)),
    ],
)
@pytest.mark.filterwarnings("ignore::poissonfit.MisfitWarning")
def test_it_agrees_with_a_fit_of_the_total(data):
    shape = pf.fit(SHAPES[0], data, tau=2)
    whole = pf.fit(lambda x, n, tau: n * decay(x, tau), data, n=500, tau=2)
    assert value_and_error(shape, "tau") == pytest.approx(value_and_error(whole, "tau"), rel=2e-3)
    assert shape.best_fit == pytest.approx(whole.best_fit, rel=1e-3)
    for own in ("upper_limit", "significance"):
        found = [getattr(result, own)("tau", null=0.8) for result in (shape, whole)]
        assert found[0] == pytest.approx(found[1], rel=2e-3)
    if isinstance(data, pf.Histogram):
        tests = [result.goodness_of_fit(**QUIETLY) for result in (shape, whole)]
        assert (shape.nfree, tests[0].method) == (whole.nfree, tests[1].method)
        assert tests[0].pvalue == pytest.approx(
            tests[1].pvalue, abs=1e-3 + 5 * tests[0].pvalue_error
        )


def test_events_and_toys():
    result = pf.fit(SHAPES[0], pf.Events(TIMES, (0, 2)), tau=2)
    agrees(
        result,
        minimised(UnbinnedNLL(TIMES, lambda x, tau: decay(x, tau) / tau / -np.expm1(-2 / tau)), 2),
    )
    study = pf.toy_study(SHAPES[0], {"tau": 1}, like=(COUNTS, EDGES), toys=20, **QUIETLY)
    assert {study.counts(toy).sum() for toy in range(20)} == {len(TIMES)}
    with pytest.raises(pf.InputError, match="takes its total from the data"):
        pf.toy_study(SHAPES[0], {"tau": 1}, edges=EDGES)


def test_lmfits_models_and_their_components():
    data = np.histogram(np.r_[RANDOM.normal(0, 1, 500), RANDOM.uniform(-5, 5, 200)], 20, (-5, 5))
    model = GaussianModel() + ConstantModel()
    whole = pf.fit(model, data, amplitude=400, c=10)
    shape = pf.fit(pf.shape_only(model), data, amplitude={"value": 1, "vary": False}, c=0.1)
    for name, part in whole.eval_components().items():
        assert shape.eval_components()[name] == pytest.approx(part, rel=1e-3)
    with pytest.warns(pf.FitWarning, match="amplitude"):
        assert pf.fit(pf.shape_only(model), data, amplitude=3, c=0.1).status.name == "DEGENERATE"
    alone, peak = GaussianModel(), np.histogram(RANDOM.normal(0, 1, 500), 10)
    assert pf.fit(pf.shape_only(alone), peak).var_names == ["center", "sigma"]
    assert alone.make_params()["amplitude"].vary


@pytest.mark.parametrize("data", [pf.OnOff([5, 6], [1, 2], 1), pf.Efficiency([1, 2], 5)])
def test_data_without_a_total(data):
    with pytest.raises(pf.InputError, match="shape_only is not for"):
        pf.fit(pf.shape_only(lambda x, s: gauss(x, 1, 0, s)), data, x=[0, 1], s=1)
