"""iminuit's own costs in pf.minimize: its numbers, and our inference."""

import numpy as np
import pytest
from helpers import agrees, gauss, minimised
from iminuit import cost as theirs
from scipy import stats

import poissonfit as pf

RANDOM = np.random.default_rng(1)
EVENTS = RANDOM.normal(4, 2, 400)
COUNTS, EDGES = np.histogram(EVENTS, 12)
WEIGHTS = RANDOM.gamma(4, 0.5, 400)
WEIGHTED = np.transpose([np.histogram(EVENTS, EDGES, weights=WEIGHTS**k)[0] for k in (1, 2)])
SIGNED = WEIGHTED - np.outer(np.arange(12) == 0, [WEIGHTED[0, 0] + 1, -3])
TIMES = RANDOM.exponential(1.5, 300)
TIMES = TIMES[(TIMES > 0.2) & (TIMES < 3)]
SPOTS = RANDOM.normal([[0], [1]], [[1], [2]], (2, 300))
IMAGE, *AXES = np.histogram2d(*SPOTS, 5)
SHAPES = [RANDOM.poisson(900 * np.diff(stats.norm.cdf(EDGES, mu, 1.5))) for mu in (3, 5)]
QUIETLY = {"seed": 1, "workers": 1, "progress": False}


def cdf(x, mu, s):
    return stats.norm.cdf(x, mu, s)


def scaled(x, n, mu, s):
    return n * cdf(x, mu, s)


def truncated(t, tau):
    return np.exp(-t / tau) / (tau * (np.exp(-0.2 / tau) - np.exp(-3 / tau)))


def masked(cost, mask):
    cost.mask = mask
    return cost


SHAPE, WHOLE = (3.5, 1.5), (300, 3.5, 1.5)
BINNED = {
    "extended": (theirs.ExtendedBinnedNLL(COUNTS, EDGES, scaled), WHOLE),
    "masked": (masked(theirs.ExtendedBinnedNLL(COUNTS, EDGES, scaled), [1, 2, 5, 6, 9]), WHOLE),
    "approximate": (theirs.ExtendedBinnedNLL(COUNTS, EDGES, gauss, use_pdf="approximate"), WHOLE),
    "numerical": (theirs.ExtendedBinnedNLL(COUNTS, EDGES, gauss, use_pdf="numerical"), WHOLE),
    "weighted": (theirs.ExtendedBinnedNLL(WEIGHTED, EDGES, scaled), WHOLE),
    "signed": (theirs.ExtendedBinnedNLL(SIGNED, EDGES, scaled), WHOLE),
    "renamed": (
        theirs.ExtendedBinnedNLL(COUNTS, EDGES, lambda x, *p: scaled(x, *p), name=("N", "μ", "x")),
        WHOLE,
    ),
    "image": (
        theirs.ExtendedBinnedNLL(
            IMAGE, AXES, lambda xy, n, s: n * cdf(xy[0], 0, 1) * cdf(xy[1], 1, s)
        ),
        (200, 1.5),
    ),
    "shape": (theirs.BinnedNLL(COUNTS, EDGES, cdf), SHAPE),
    "masked shape": (masked(theirs.BinnedNLL(COUNTS, EDGES, cdf), np.arange(12) != 4), SHAPE),
    "weighted shape": (theirs.BinnedNLL(WEIGHTED, EDGES, cdf), SHAPE),
    "templates": (theirs.Template(COUNTS, EDGES, SHAPES), (100, 100)),
    "template and model": (
        theirs.Template(COUNTS, EDGES, [SHAPES[0], lambda x, n, mu: scaled(x, n, mu, 1.5)]),
        (100, 100, 4.5),
    ),
}
UNBINNED = {
    "events": (theirs.UnbinnedNLL(EVENTS, lambda x, mu, s: gauss(x, 1, mu, s)), SHAPE),
    "logarithm": (
        theirs.UnbinnedNLL(EVENTS, lambda x, mu, s: stats.norm.logpdf(x, mu, s), log=True),
        SHAPE,
    ),
    "truncated": (theirs.UnbinnedNLL(TIMES, truncated), (1,)),
    "one-sided": (theirs.UnbinnedNLL(TIMES - 0.2, lambda t, tau: np.exp(-t / tau) / tau), (2,)),
    "extended events": (
        theirs.ExtendedUnbinnedNLL(TIMES, lambda t, n, tau: (n, n * truncated(t, tau))),
        (100, 1),
    ),
    "spots": (
        theirs.UnbinnedNLL(SPOTS, lambda xy, s: gauss(xy[0], 1, 0, 1) * gauss(xy[1], 1, 1, s)),
        (1.5,),
    ),
}
COSTS = BINNED | UNBINNED


@pytest.mark.parametrize("name", COSTS)
def test_same_fit_with_toys_a_plot_and_a_file(name):
    cost, start = COSTS[name]
    best, result = minimised(cost, *start), pf.minimize(cost, start)
    agrees(result, best)
    assert result.chisqr == pytest.approx(best.fval, abs=1e-3)
    last = result.var_names[-1]
    if "weighted" not in name and name not in ("signed", "shape"):  # which are biased fits
        (row,) = result.toy_study(100, coverage=False, **QUIETLY).summary().values()
        assert row[last]["std"] == pytest.approx(best.errors[last], rel=0.3)
        assert row[last]["median"] == pytest.approx(best.values[last], abs=0.5 * best.errors[last])
    if name in BINNED:
        assert 0.005 < result.goodness_of_fit(toys=200, **QUIETLY).pvalue <= 1
    end = best.minos(last).values[last] + best.merrors[last].upper
    assert result.upper_limit(last, stats.norm.cdf(1), cls=False) == pytest.approx(end, rel=2e-3)
    assert list(result.minuit().values) == pytest.approx(list(best.values), rel=1e-3)
    assert result.plot().axes

    result.save("fit.json")
    for options in ({"funcdefs": {type(cost).__name__: cost}}, {"trusted": True}):
        loaded = pf.load_modelresult("fit.json", **options)
        loaded.fit()
        agrees(loaded, best)


def test_in_a_sum_with_ours_and_a_constraint():
    side = np.histogram(EVENTS[:100], EDGES)[0]
    rest = UNBINNED["events"][0] + theirs.NormalConstraint("s", 2.1, 0.1)
    result = pf.minimize(pf.make_cost(gauss, (side, EDGES)) + rest, n=80, mu=3, s=1.5)
    agrees(result, minimised(theirs.ExtendedBinnedNLL(side, EDGES, scaled) + rest, 80, 3, 1.5))
    assert result.parts[1].data.tolist() == EVENTS.tolist()


def test_a_cdf_that_the_bins_do_not_hold_is_named():
    counts, edges = np.histogram(EVENTS, 8, (1.5, 6.5))
    with pytest.warns((pf.FitWarning, pf.MisfitWarning)) as said:
        pf.minimize(theirs.BinnedNLL(counts, edges, cdf), SHAPE)
    assert any("BinnedNLL needs all of it" in str(own.message) for own in said)


class Tempered(theirs.ExtendedBinnedNLL):
    def _value(self, args):
        return super()._value(args) / 2


@pytest.mark.parametrize(
    ("cost", "start"),
    [
        (Tempered(COUNTS, EDGES, scaled), WHOLE),
        (theirs.Template(COUNTS, EDGES, SHAPES, method="asy"), (100, 100)),
        # The density of the last event underflows, but not its logarithm.
        (
            theirs.UnbinnedNLL(np.r_[EVENTS, 99], lambda x, mu: -((x - mu) ** 2) / 8, log=True),
            (3,),
        ),
    ],
)
def test_what_we_cannot_translate_is_fitted_as_it_is(cost, start):
    result = pf.minimize(cost, start)
    agrees(result, minimised(cost, *start))
    with pytest.raises(pf.InputError, match="cannot be made for iminuit's"):
        result.toy_study(10)


def test_events_whose_range_cannot_be_found():
    result = pf.minimize(theirs.UnbinnedNLL(EVENTS, lambda x, mu: gauss(x, 0.5, mu, 2)), mu=3)
    with pytest.raises(pf.InputError, match=r"Fit pf\.Events\(values, range\)"):
        result.toy_study(10)


def test_the_toys_of_a_trusted_shape_are_fitted_as_iminuit_would():
    study = pf.minimize(*BINNED["shape"]).toy_study(3, coverage=False, **QUIETLY)
    best = minimised(theirs.BinnedNLL(np.ravel(study.counts(2)), EDGES, cdf), *SHAPE)
    assert study["poisson"].values["s"][2] == pytest.approx(best.values["s"], rel=1e-3)


@pytest.mark.parametrize("model", [lambda x, par: scaled(x, *par), lambda x, *par: scaled(x, *par)])
def test_a_cost_with_a_parameter_array(model):
    result = pf.minimize(theirs.ExtendedBinnedNLL(COUNTS, EDGES, model), WHOLE)
    agrees(result, minimised(BINNED["extended"][0], *WHOLE))
    assert result.parts[0].best_fit.sum() == pytest.approx(COUNTS.sum())
