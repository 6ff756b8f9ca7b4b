"""On/off spectra, responses, weights and templates."""

import boost_histogram as bh
import hist
import numpy as np
import pytest
import scipy.sparse
import uproot
from derivatives import check_derivatives
from helpers import (
    ANY_DATA,
    PEAK_START,
    A,
    X,
    careful_minuit,
    deviance,
    ends,
    flat,
    peak,
    peak_counts,
    peak_model,
    printed,
    untraceable_peak,
    value_and_error,
)
from iminuit import Minuit
from iminuit.cost import ExtendedBinnedNLL, Template
from lmfit.model import save_modelresult
from lmfit.models import ExponentialModel, Gaussian2dModel, GaussianModel
from scipy.optimize import minimize_scalar
from scipy.special import ndtr

import poissonfit as pf
from poissonfit.models import TemplateModel

RNG = np.random.default_rng(1)
EDGES, TIME = np.linspace(-5, 5, 61), np.arange(120.0)
IRF = np.exp(-0.5 * ((np.arange(25) - 10) / 2) ** 2)
SMEAR = np.exp(-0.5 * ((np.linspace(-5, 5, 40)[:, None] - X) / 0.4) ** 2) / 4
WEIGHTED = pf.Histogram.from_events(
    np.r_[RNG.normal(size=400), RNG.uniform(-5, 5, 60)], EDGES, weights=RNG.uniform(0.5, 3, 460)
)
SIGNAL, BACKGROUND = RNG.poisson(peak(X, 40, 0, 1, 0)), 1 + RNG.poisson(8 * np.exp(-X / 4))


def test_on_off():
    result = pf.fit(flat, pf.OnOff([10], [4], 1), x=[0], c=1)
    assert (*value_and_error(result, "c"), *ends(result.intervals()["c"])) == printed(
        6, 3.742, 2.339, 9.933, digits=3
    )
    assert value_and_error(pf.fit(flat, pf.OnOff([2], [20], 0.25), x=[0], c=1), "c") == printed(
        -3, np.sqrt(2 + 20 / 16)
    )


@pytest.mark.parametrize(("on", "off"), [(0, 0), (0, 4), (5, 0), (5, 4), (1e9, 3e9)])
@pytest.mark.parametrize("signal", [-3, -0.2, 0.1, 2, 40])
def test_w_statistic_against_numerical_profiling(on, off, signal):
    ratio, least = 0.3, max(0, -signal / 0.3)
    cost = pf.make_cost(flat, pf.OnOff([on], [off], ratio), x=[0], c=1)

    def both(b):
        return deviance(
            np.array([on, off], dtype=float), np.maximum([signal + ratio * b, b], 1e-300)
        )

    exact = min(
        both(least),
        minimize_scalar(both, bounds=(least, 50 + 2 * off), options={"xatol": 1e-12}).fun,
    )
    assert cost(signal) == pytest.approx(exact, abs=1e-6, rel=1e-7)
    h = 1e-4 if on < 1e9 else 0.05
    assert cost.grad(signal)[0] == pytest.approx(
        (cost(signal + h) - cost(signal - h)) / (2 * h), rel=1e-5
    )
    with np.errstate(all="ignore"):
        curvature = cost._live.term.expand(
            np.array([[signal]], dtype=float), np.zeros(1, int), np.ones(1, bool)
        ).hessian.item()
    assert curvature == pytest.approx(
        (cost.grad(signal + h) - cost.grad(signal - h))[0] / (2 * h), rel=1e-3, abs=1e-11
    )


def test_on_off_equals_a_free_background_in_every_bin():
    on, off, ratio, x = (
        np.array([9, 0, 14, 3]),
        np.array([8, 3, 0, 5]),
        np.array([0.5, 0.5, 0.2, 1]),
        np.array([1, 0.2, 2, 0.5]),
    )
    result = pf.fit(lambda x, a: a * x, pf.OnOff(on, off, ratio), x=x, a=1)
    start = {"a": 5, "b0": 8, "b1": 2, "b2": 0.1, "b3": 3}
    full = careful_minuit(
        lambda a, *b: deviance(on, a * x + ratio * b) + deviance(off, np.array(b)),
        start,
        dict.fromkeys(start, (0, None)),
    ).minos("a")
    assert (result.chisqr, result.intervals()["a"].plus) == pytest.approx(
        (full.fval, full.merrors["a"].upper), rel=2e-3
    )


def test_sparse_background_warns():
    with pytest.warns(pf.FitWarning, match="biases the signal"):
        pf.OnOff(peak_counts(), peak_counts(amplitude=0, c=0.2), 1)


@pytest.mark.parametrize("model", [peak_model(), untraceable_peak])
@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_matrix, scipy.sparse.coo_array])
def test_response_matrix(form, model):
    exposure, mask = np.linspace(1, 2, 40), np.arange(40) > 2

    def expected(amplitude, center, sigma, c):
        return exposure * (SMEAR @ (amplitude * np.diff(ndtr((EDGES - center) / sigma)) + c / 6))

    counts = np.random.default_rng(2).poisson(expected(900, 0, 1, 20))
    data = pf.Histogram(counts, EDGES, response=form(SMEAR), exposure=exposure, mask=mask)
    result = pf.fit(model, data, PEAK_START)
    reference = careful_minuit(
        lambda *p: deviance(counts[mask], expected(*p)[mask]), {"a": 900, "m": 0, "s": 1, "c": 20}
    )
    assert result.best_fit == pytest.approx(expected(*reference.values), rel=1e-4)
    assert np.diag(result.covar) == pytest.approx(np.diag(reference.covariance), rel=3e-3)


@pytest.mark.parametrize("periodic", [False, True])
@pytest.mark.parametrize(("origin", "shift"), [(0, 0), (10, 3), (0, -14), (0, 110)])
@ANY_DATA
def test_convolution_at_whole_shifts_is_the_direct_sum(periodic, origin, shift):
    response = pf.Convolution(
        IRF, origin=origin, shift="delay", background="dark", periodic=periodic
    )
    values = {"amplitude": 100, "decay": 40, "delay": shift, "dark": 0.5}
    found = pf.fit(
        ExponentialModel(),
        pf.Histogram(np.ones(120), response=response),
        {n: {"value": v, "vary": False} for n, v in values.items()},
        x=TIME,
    )
    exact = np.full(120, 0.5)
    for k, weight in enumerate(IRF / IRF.sum()):
        source = TIME - (k - origin + shift)
        exact += (
            weight
            * 100
            * np.exp(-(source % 120) / 40)
            * (periodic | ((source >= 0) & (source < 120)))
        )
    assert found.best_fit == pytest.approx(exact, rel=1e-10)


@pytest.mark.parametrize("shift", [0.0, 0.37, -2.0])
@pytest.mark.parametrize("tied", [False, True])
def test_derivatives_pass_through_a_shifted_convolution(shift, tied):
    data = pf.Histogram(
        np.ones(120), response=pf.Convolution(IRF, shift="delay", background="dark")
    )
    params = {"amplitude": 3, "decay": 4, "delay": shift, "dark": 0.5}
    if tied:
        params |= {
            "delay": {"expr": f"{shift} + decay * amplitude / 10"},
            "dark": {"expr": "amplitude**2"},
        }
    cost = pf.make_cost(ExponentialModel(), data, params, x=TIME)
    with np.errstate(all="ignore"):
        check_derivatives(
            cost._live.term.prediction,
            np.array(list(cost.start.values())),
            cost._live.term.prediction.call,
        )


def test_fractional_shift_moves_a_smooth_kernel_and_is_recovered():
    moved = np.exp(-0.5 * ((np.arange(25) - 10.6) / 2) ** 2)
    counts = np.rint(np.convolve(1e7 * np.exp(-TIME / 15), moved / moved.sum())[:120] + 1000)
    response = pf.Convolution(IRF, shift="delay", background="dark")
    result = pf.fit(
        ExponentialModel(), pf.Histogram(counts, response=response), x=TIME, amplitude=1e6, decay=10
    )
    assert (result.params["delay"].value, result.params["decay"].value) == printed(
        0.6, 15, digits=3
    )
    assert result.eval_components()["exponential"] == pytest.approx(
        result.best_fit - result.params["dark"].value, abs=1e-6
    )


def test_scaled_counts():
    result = pf.fit(flat, pf.Histogram(0.1 * A, variances=0.01 * A), x=np.arange(8), c=1)
    assert (*value_and_error(result, "c"), result.chisqr) == printed(0.15, 0.0433, 15.7275)
    batch = pf.fit_many(
        flat, pf.Histogram([A, 0.1 * A, 3 * A], variances=[A, 0.01 * A, 9 * A]), x=np.arange(8), c=1
    )
    assert tuple(batch.errors["c"]) == printed(0.4330, 0.0433, 1.2990)


def test_weighted_fit_agrees_with_iminuit():
    def cdf(x, amplitude, center, sigma, c):
        return amplitude * ndtr((x - center) / sigma) + c * x

    start = {"amplitude": 600, "center": 0.1, "sigma": 1.1, "c": 10}
    reference = careful_minuit(
        ExtendedBinnedNLL(np.c_[WEIGHTED.counts, WEIGHTED.variances], EDGES, cdf), start
    )
    as_iminuit = pf.Histogram(WEIGHTED.counts, EDGES, WEIGHTED.variances, weighting="per_bin")
    result = pf.fit(peak_model(), as_iminuit, start)
    assert (WEIGHTED.counts == 0).any()
    assert result.chisqr == pytest.approx(reference.fval, abs=1e-5)
    assert np.diag(result.covar) == pytest.approx(np.diag(reference.covariance), rel=2e-3)
    assert result.toy_study(2000, seed=1).summary()["poisson"]["amplitude"]["std"] == pytest.approx(
        reference.errors[0], rel=0.06
    )


def test_histograms_of_hist_boost_histogram_and_uproot():
    rng = np.random.default_rng(3)
    points, weights = rng.normal(size=(2, 500)), rng.uniform(0.5, 2, 500)
    for model, values, axes in ((GaussianModel(), points[:1], 1), (Gaussian2dModel(), points, 2)):
        for each in (None, weights):
            ours = pf.Histogram.from_events(values, [np.linspace(-4, 4, 17)] * axes, weights=each)
            expected = pf.fit(model, ours, amplitude=400).covar
            storage = bh.storage.Double() if each is None else bh.storage.Weight()
            boost = bh.Histogram(
                *(bh.axis.Regular(16, -4, 4) for _ in range(axes)), storage=storage
            ).fill(*values, weight=each)
            with uproot.recreate("h.root") as file:
                file["h"] = boost
            with uproot.open("h.root") as file:
                assert file["h"].classname.startswith(f"TH{axes}")
                for histogram in (
                    boost,
                    hist.Hist(boost),
                    file["h"],
                    pf.Histogram(file["h"]).select(-9, 9),
                ):
                    assert pf.fit(model, histogram, amplitude=400).covar == pytest.approx(expected)


def test_root_histogram_without_its_squared_weights_is_refused():
    with uproot.recreate("h.root") as file:
        file["h"] = np.histogram([0.5, 1.5], [0, 1, 2], weights=[0.3, 1.7])
    with uproot.open("h.root") as file, pytest.raises(pf.InputError, match="variances were lost"):
        pf.fit(flat, file["h"], c=1)


def test_select_and_rebin():
    data = pf.Histogram(
        A, np.arange(9), 2.0 * A, np.arange(8) != 1, exposure=[1, 1, 2, 2, 2, 2, 3, 3]
    )
    part, merged = data.select(2, 6.4), data.rebin([0, 2, 6, 8])
    assert (part.counts.tolist(), part.edges.tolist(), part.variances.tolist()) == (
        [0, 3, 2, 0],
        [2, 3, 4, 5, 6],
        [0, 6, 4, 0],
    )
    assert [
        a.tolist() for a in (merged.counts, merged.variances, merged.mask, merged.exposure)
    ] == [[1, 5, 6], [2, 10, 12], [False, True, True], [1, 2, 3]]
    image = pf.Histogram(np.arange(8).reshape(2, 4), [[0, 1, 2], np.arange(5)])
    assert image.rebin(2, axis=1).select(1, None).counts.tolist() == [[9, 13]]
    folded = pf.Histogram(np.ones(40), EDGES, response=SMEAR)
    assert folded.rebin(4).response == pytest.approx(SMEAR.reshape(10, 4, 60).sum(axis=1))
    assert folded.select(10, 19).mask.sum() == 10


def template_model(finite, edges=EDGES):
    parts = [
        TemplateModel(pf.Histogram(t, edges), finite_statistics=finite, prefix=p)
        for t, p in ((SIGNAL, "s_"), (BACKGROUND, "b_"))
    ]
    return parts[0] + parts[1]


MIXTURE = RNG.poisson(0.8 * peak(X, 40, 0, 1, 0) + 12 * np.exp(-X / 4))


@pytest.mark.parametrize("weighted", [False, True])
def test_finite_templates_agree_with_iminuit(weighted):
    data = pf.Histogram(MIXTURE * 1.0, EDGES, 1.7 * MIXTURE if weighted else None)
    theirs = Template(
        np.c_[MIXTURE, 1.7 * MIXTURE] if weighted else MIXTURE, EDGES, [SIGNAL, BACKGROUND]
    )
    reference = careful_minuit(theirs, {"s": 200, "b": 900}).minos()
    result = pf.fit(template_model(True), data)
    assert result.chisqr == pytest.approx(reference.fval, abs=1e-5)
    assert result.covar == pytest.approx(np.array(reference.covariance), rel=1e-3)
    assert result.intervals()["s_amplitude"].minus == pytest.approx(
        -reference.merrors["s"].lower, rel=2e-3
    )
    assert (
        result.params["s_amplitude"].stderr
        > 1.2 * pf.fit(template_model(False), data).params["s_amplitude"].stderr
    )


def test_template_mixed_with_a_parametric_component():
    def cdf(x, amplitude, center, sigma):
        return amplitude * ndtr((x - center) / sigma)

    reference = careful_minuit(
        Template(MIXTURE, EDGES, [BACKGROUND, cdf]), {"b": 900, "a": 200, "m": 0, "s": 1}
    )
    model = (
        TemplateModel((BACKGROUND, EDGES), finite_statistics=True, prefix="b_") + GaussianModel()
    )
    result = pf.fit(model, (MIXTURE, EDGES), amplitude=100)
    assert result.chisqr == pytest.approx(reference.fval, abs=1e-4)
    assert result.covar == pytest.approx(np.array(reference.covariance), rel=5e-3, abs=1e-4)


def test_exact_templates_with_and_without_edges_and_a_yield_of_zero():
    shapes = np.array([SIGNAL / SIGNAL.sum(), BACKGROUND / BACKGROUND.sum()])
    counts = MIXTURE
    reference = careful_minuit(lambda *y: deviance(counts, y @ shapes), {"s": 200, "b": 900})
    for result in (
        pf.fit(template_model(False), (counts, EDGES)),
        pf.fit(template_model(False, None), counts, x=X),
    ):
        assert result.covar == pytest.approx(np.array(reference.covariance), rel=1e-3)
    absent = pf.fit(
        template_model(True), (np.where(np.abs(X) < 1, BACKGROUND // 2, BACKGROUND), EDGES)
    )
    assert (absent.success, absent.at_limit) == (True, ["s_amplitude"])


CONVOLVED = np.random.default_rng(5).poisson(
    np.convolve(300 * np.exp(-TIME / 15), IRF / IRF.sum())[:120] + 2
)
KINDS = {
    "on/off": (
        GaussianModel(),
        pf.OnOff((peak_counts(c=5), EDGES), peak_counts(2, 0, 10), 0.5),
        {"amplitude": 200},
        {},
    ),
    "on/off with a response": (
        GaussianModel(),
        pf.OnOff(
            pf.Histogram(
                RNG.poisson(SMEAR @ peak(X, 50, 0, 1, 0) + 5),
                response=scipy.sparse.csr_array(SMEAR),
            ),
            RNG.poisson(10, 40),
            0.5,
        ),
        {"amplitude": 40},
        {"x": X},
    ),
    "convolution": (
        ExponentialModel(),
        pf.Histogram(
            CONVOLVED,
            np.arange(121),
            response=pf.Convolution(IRF, shift="delay", background="dark"),
        ),
        {"amplitude": 200, "decay": 10},
        {},
    ),
    "weights": (peak_model(), WEIGHTED, PEAK_START, {}),
    "templates": (template_model(True), pf.Histogram(MIXTURE, EDGES, mask=X < 4.5), {}, {}),
}


@pytest.mark.parametrize("kind", KINDS)
def test_everything_works_for_each_kind(kind):
    model, data, start, variables = KINDS[kind]
    result, cost = (
        pf.fit(model, data, start, **variables),
        pf.make_cost(model, data, start, **variables),
    )
    name = result.var_names[0]
    minuit = Minuit(cost, **cost.start).migrad().minos(name)
    assert (minuit.fval, minuit.merrors[name].upper) == pytest.approx(
        (result.chisqr, result.intervals()[name].plus), rel=0.01
    )
    assert np.sum(np.square(cost.residual(result.params))) == pytest.approx(result.chisqr)
    assert 0.001 < result.goodness_of_fit(toys=200, seed=1).pvalue <= 1
    assert result.plot(log=True).axes[0].lines[1].get_ydata()[
        data._checked.fitted()
    ] == pytest.approx(result.residual, abs=1e-4)
    row = result.toy_study(400, seed=1).summary()[result.cost][name]
    assert (row["failures"], row["pull_width"], row["profile_coverage"]) == pytest.approx(
        (0, 1, 0.68), abs=0.12
    )
    batch = pf.fit_many(model, [data.counts] * 2, start, like=data, backend="compiled", **variables)
    assert batch.errors[name] == pytest.approx(result.params[name].stderr, rel=2e-3)
    save_modelresult(result, "fit.json")
    loaded = pf.load_modelresult("fit.json")
    assert loaded.fit_report() == result.fit_report()
    loaded.fit()
    assert loaded.chisqr == pytest.approx(result.chisqr, abs=1e-4)


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: pf.OnOff([1, 2], [1], 1), "off: its shape"),
        (lambda: pf.OnOff([1], [-1], 1), "off: counts: bin 0"),
        (lambda: pf.OnOff([1], [1], 0), "ratio: bin 0"),
        (lambda: pf.OnOff(([1], [0, 1]), ([1], [0, 2]), 1), "edges differ"),
        (lambda: pf.OnOff(WEIGHTED, np.ones(60), 1), "raw counts"),
        (lambda: pf.OnOff([1], pf.Histogram([1], exposure=2), 1), "into ratio"),
        (lambda: pf.fit(flat, pf.OnOff([1], [1], 1), x=[0], c=1, cost="neyman"), "not for OnOff"),
        (lambda: pf.fit(flat, WEIGHTED, c=1, cost="mighell"), "weighted"),
        (lambda: pf.Histogram([1, 2], variances=[1, 0]), "variances: bin 1"),
        (lambda: pf.Histogram(np.ones(60), response=SMEAR), "transpose"),
        (lambda: pf.Histogram(np.ones(40), response=-SMEAR), "negative"),
        (lambda: pf.Histogram(np.ones(40), np.arange(41), response=SMEAR), "60 bins need 61"),
        (lambda: pf.Convolution([1, -1]), "kernel: bin 1"),
        (lambda: pf.Convolution([1], shift=0.5), "parameter's name"),
        (lambda: pf.Histogram([1, 2], [0, 1, 3], response=pf.Convolution([1])), "one width"),
        (
            lambda: pf.fit(
                flat, pf.Histogram([1], response=pf.Convolution([1], background="c")), x=[0], c=1
            ),
            "also a parameter",
        ),
        (lambda: pf.fit(template_model(True), MIXTURE, x=X), "bins of the data"),
        (lambda: pf.fit(template_model(True), (MIXTURE, EDGES), cost="pearson"), "Poisson cost"),
        (lambda: pf.fit(template_model(True) * GaussianModel(), (MIXTURE, EDGES)), "plain sum"),
        (lambda: pf.Histogram(A, np.arange(9)).rebin(3), "does not divide"),
        (lambda: pf.Histogram(A, np.arange(9)).rebin([0, 2.5, 8]), "cannot be split"),
        (
            lambda: pf.Histogram([A, A], [range(3), range(9)], exposure=np.arange(1, 9)).rebin(
                2, axis=1
            ),
            "one exposure",
        ),
        (lambda: pf.Histogram([A, A]).rebin(2, axis=0), "only bins with edges"),
        (lambda: pf.Histogram(A, np.arange(9)).select(20, 30), "no bin"),
        (lambda: pf.Histogram.from_events([1, np.nan], 3), "not finite"),
    ],
)
def test_combinations_that_cannot_be_right(attempt, message):
    with pytest.raises(pf.InputError, match=message):
        attempt()


def test_a_background_that_is_sparse_only_under_the_line_is_noticed():
    x, generator = np.linspace(0.5, 10, 200), np.random.default_rng(0)
    line, background = 0.038 * np.exp(-2 * (x - 8.5) ** 2), 12 * np.exp(-x / 2.6)

    def fit(ratio):
        counts = generator.poisson([15 * line + ratio * background, background])
        pf.fit(lambda x, s: s * line, pf.OnOff(*counts, ratio), x=x, s={"value": 15, "min": 0})

    with pytest.warns(pf.FitWarning, match="sparse where the signal lies"):
        fit(1.0)  # which finds 8 of the 15 counts on average
    fit(0.1)
