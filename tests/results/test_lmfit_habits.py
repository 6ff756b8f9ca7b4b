"""What an lmfit script does after the fit."""

import copy
import json
import multiprocessing
import pickle
from concurrent.futures import ProcessPoolExecutor
from operator import methodcaller

import lmfit
import numpy as np
import pytest
import statsmodels.api as sm
from helpers import (
    ANY_DATA,
    PEAK_START,
    A,
    X,
    careful_minuit,
    deviance,
    ends,
    fit_flat,
    fit_peak,
    flat,
    peak,
    peak_counts,
    peak_model,
    printed,
)
from lmfit import Model
from lmfit.models import ConstantModel, ExpressionModel, GaussianModel
from scipy.stats import chi2, f, gamma

import poissonfit as pf

T = np.linspace(0, 3, 12)
DECAY = np.array([21, 14, 13, 6, 8, 3, 2, 3, 0, 1, 0, 1])


def log_linear(x, a, b):
    return np.exp(a + b * x)


def fit_decay(**options):
    return pf.fit(log_linear, DECAY, x=T, a=1, b=0, **options)


def glm():
    return sm.GLM(DECAY, sm.add_constant(T), family=sm.families.Poisson()).fit(tol=1e-12)


def test_statistics_match_statsmodels():
    result, reference = fit_decay(), glm()
    assert isinstance(result, lmfit.model.ModelResult)
    assert result.covar == pytest.approx(reference.cov_params(), rel=1e-4)
    assert (result.chisqr, result.aic, result.bic) == pytest.approx(
        (reference.deviance, reference.aic, reference.bic_llf)
    )
    assert result.residual == pytest.approx(reference.resid_deviance, abs=1e-4)
    assert result.best_fit == pytest.approx(reference.mu, rel=1e-5)
    assert result.init_fit == pytest.approx(np.e)
    assert result.init_values == {"a": 1, "b": 0}
    assert tuple(result.best_values.values()) == printed(*reference.params)


def test_information_criteria_use_the_poisson_likelihood_for_any_cost():
    assert fit_decay(cost="neyman").aic > fit_decay().aic
    assert fit_flat([1e12]).aic == pytest.approx(np.log(2 * np.pi * 1e12) + 2)


def test_uncertainty_band_matches_statsmodels():
    result, new = fit_decay(), np.array([0.5, 4.0])
    expected = glm().get_prediction(sm.add_constant(new)).se_mean
    assert result.eval_uncertainty(x=new) == pytest.approx(expected, rel=1e-3)
    assert result.eval_uncertainty(x=new, sigma=0.95) == pytest.approx(
        1.959964 * expected, rel=1e-3
    )
    result.eval_uncertainty()
    assert result.dely_predicted**2 == pytest.approx(result.dely**2 + result.best_fit)


def test_band_and_components_with_a_fixed_parameter_and_edges():
    edges = np.linspace(-5, 5, 61)
    result = pf.fit(
        peak_model(), (peak_counts(), edges), PEAK_START | {"center": {"value": 0, "vary": False}}
    )
    parts = result.eval_components()
    assert parts["gaussian"] + parts["constant"] == pytest.approx(result.best_fit, rel=1e-6)
    assert result.eval_uncertainty().min() > 0
    assert result.dely_comps["constant"] == pytest.approx(result.params["c"].stderr / 6)
    assert result.eval(amplitude=0) == pytest.approx(parts["constant"])
    assert result.eval(x=X) == pytest.approx(result.model.eval(result.params, x=X))
    with pytest.raises(pf.InputError, match="'y' is unknown"):
        result.eval(y=X)


def test_no_band_without_a_covariance():
    result = fit_flat(np.zeros(3), {"value": 1, "min": 0})
    with pytest.warns(pf.FitWarning, match="no covariance"):
        assert np.isnan(result.eval_uncertainty()).all()


def test_uvars_are_correlated():
    result = fit_peak()
    total = result.uvars["amplitude"] + 10 * result.uvars["c"]
    assert total.std_dev == pytest.approx(np.sqrt(peak_counts().sum()) * 10 / 59, rel=0.02)
    assert result.uvars["fwhm"].std_dev == pytest.approx(result.params["fwhm"].stderr, rel=1e-5)


def test_reports_name_the_cost_the_limits_and_the_intervals():
    result = fit_peak(peak_counts(0, c=0))
    result.intervals(["c"], cl=0.9)
    for text in (result.fit_report(correl_mode="table"), result._repr_html_()):
        assert all(
            part in text
            for part in (
                "poisson",
                "deviance",
                f"{result.chisqr:.4f}"[:-1],
                "90 % profile",
                "lower end at a limit",
                "At a limit",
            )
        )
        assert "chi-square" not in text
    assert "(at limit)" in result.fit_report()
    assert "chi-square" in fit_flat(A, cost="pearson").fit_report()
    assert "amplitude" in lmfit.fit_report(result)
    summary = json.loads(json.dumps(result.summary()))
    assert (summary["cost"], summary["at_limit"], summary["intervals"][0]["name"]) == (
        "poisson",
        ["c"],
        "c",
    )


@pytest.mark.parametrize("method", ["lm", "migrad", "leastsq"])
def test_callback_sees_each_step_and_can_abort(method):
    seen = []

    def callback(params, number, residual, data, weights, x):
        seen.append(number)
        assert residual @ residual == pytest.approx(
            deviance(data, log_linear(x, **params.valuesdict()))
        )
        return number == 3

    result = fit_decay(iter_cb=callback, method=method)
    assert (seen, result.aborted, result.success, result.errorbars) == (
        [1, 2, 3],
        True,
        False,
        False,
    )


@pytest.mark.parametrize("method", ["lm", "migrad", "nelder"])
def test_max_nfev(method):
    with pytest.warns(pf.FitWarning, match="max_nfev"):
        result = fit_decay(max_nfev=3, method=method)
    assert (result.nfev, result.success, result.params["a"].stderr) == (3, False, None)
    assert fit_decay(max_nfev=1000, method=method).success


def test_post_fit_may_add_parameters():
    class WithHalfLife(Model):
        def post_fit(self, result):
            result.params.add("half_life", expr="-log(2) / b")

    result = pf.fit(WithHalfLife(log_linear), DECAY, x=T, a=1, b=0)
    b, interval = result.params["b"], result.intervals()["b"]
    assert result.params["half_life"].stderr == pytest.approx(
        np.log(2) * b.stderr / b.value**2, rel=1e-5
    )
    assert result.uvars["half_life"].std_dev == pytest.approx(
        result.params["half_life"].stderr, rel=1e-5
    )
    assert ends(result.intervals("half_life")["half_life"]) == pytest.approx(
        -np.log(2) / np.array(ends(interval)), rel=1e-4
    )


def test_refit_keeps_the_cost_and_the_bins_and_forgets_the_rest():
    result = pf.fit(flat, pf.Histogram([5, 10, 25], [0, 1, 3, 8]), c=1, cost="pearson")
    result.intervals()
    assert result.best_fit == pytest.approx([5, 10, 25], rel=1e-4)
    result.fit(data=[10, 20, 50])
    assert (result.cost, result.params["c"].init_value) == ("pearson", pytest.approx(5, rel=1e-4))
    assert result.best_fit == pytest.approx([10, 20, 50], rel=1e-4)
    assert "Intervals" not in result.fit_report()
    with pytest.raises(pf.InputError, match="weights"):
        result.fit(weights=[1, 1, 1])
    with pytest.raises(pf.InputError, match="negative"):
        result.fit(data=[1, -1, 1])
    assert result.data.tolist() == [10, 20, 50]
    result.fit(data=[0, 1, 7], cost="poisson", method="nelder")
    assert result.params["c"].value == printed(1)


@ANY_DATA
def test_refit_after_fixing_a_parameter():
    result = fit_decay()
    result.params["b"].set(value=0, vary=False)
    result.fit()
    assert (result.var_names, result.params["a"].value) == (
        ["a"],
        pytest.approx(np.log(DECAY.mean())),
    )


def test_contours_are_likelihood_ratios():
    counts, result = peak_counts(), fit_peak()
    x, y, grid = result.conf_interval2d("amplitude", "sigma", 4, 3, nsigma=2)
    corner = careful_minuit(
        lambda m, c: deviance(counts, peak(X, x[0], m, y[2], c)), {"m": 0, "c": 1}
    )
    assert grid[2, 0] == pytest.approx(np.sqrt(corner.fval - result.chisqr), abs=1e-3)
    before = result.params.valuesdict()
    through_lmfit = lmfit.conf_interval2d(result, result, "amplitude", "sigma", 4, 3, nsigma=2)
    for ours, theirs in zip((x, y, grid), through_lmfit, strict=True):
        assert theirs == pytest.approx(ours, abs=1e-3)
    costs = lmfit.conf_interval2d(
        result, result, "amplitude", "sigma", 4, 3, nsigma=2, chi2_out=True
    )[2]
    assert costs == pytest.approx(grid**2 + result.chisqr, abs=1e-3)
    assert (result.params.valuesdict(), result.redchi) == (before, result.chisqr / result.nfree)


def test_lmfits_own_conf_interval_is_not_an_f_test():
    result = fit_decay()
    theirs, ours = (
        lmfit.conf_interval(result, result, sigmas=[1, 2]),
        result.conf_interval(sigmas=[1, 2]),
    )
    assert np.array(theirs["b"]) == pytest.approx(np.array(ours["b"]), abs=2e-4)


def f_test(best, new):
    fixed = new.nfree - best.nfree
    return f.cdf(
        (new.chisqr / best.chisqr - 1) * (best.ndata - best.nvarys) / fixed, fixed, best.nfree
    )


@pytest.mark.parametrize(
    "prob_func",
    [
        f_test,
        lambda best, new: chi2.cdf(new.chisqr - np.sum(best.residual**2), 1),
        lambda best, new: lmfit.confidence.f_compare(best, new),
        lambda best, new: chi2.cdf(new.chisqr - best.chisqr, 1),
        lambda best, new: chi2.cdf((new.chisqr - best.chisqr) / best.redchi, 1),
    ],
)
@pytest.mark.parametrize("bins", [12, 2])
def test_lmfits_conf_interval_with_any_spelling_of_its_test(prob_func, bins):
    result = pf.fit(log_linear, DECAY[:bins], x=T[:bins], a=1, b=0)
    before = result.chisqr, result.nfree, result.ndata
    minos = careful_minuit(
        lambda a, b: deviance(DECAY[:bins], log_linear(T[:bins], a, b)), {"a": 3, "b": -1}
    ).minos("a")
    found = lmfit.conf_interval(result, result, ["a"], [1], prob_func=prob_func)["a"]
    ends = minos.values["a"] + np.array([minos.merrors["a"].lower, 0, minos.merrors["a"].upper])
    assert [value for _, value in found] == pytest.approx(ends, abs=5e-4)
    assert (result.chisqr, result.nfree, result.ndata) == before


def test_lmfits_conf_interval_refuses_a_noise_level_from_elsewhere():
    result = fit_decay()
    redchi = result.redchi
    for prob_func in (
        lambda best, new: chi2.cdf((new.chisqr - best.chisqr) / redchi, 1),
        lambda best, new: f.cdf((new.chisqr / best.chisqr - 1) * 10, 1, 10),
        lambda best, new: f.cdf((new.chisqr - best.chisqr) / best.redchi, 1, 10),
    ):
        with pytest.raises(pf.InputError, match="prob_func"):
            lmfit.conf_interval(result, result, prob_func=prob_func)
    joint = lmfit.conf_interval(
        result,
        result,
        ["b"],
        [1],
        prob_func=lambda best, new: chi2.cdf(new.chisqr - best.chisqr, 2),
    )
    assert joint["b"][2][1] == pytest.approx(result.intervals(sigma=1.51517)["b"].upper, abs=2e-4)


def test_a_model_that_uses_poissonfit_is_copied_and_saved():
    result = pf.fit(lambda x, c: c * pf.count_interval(6)[1], A, x=np.arange(8), c=1)
    assert len(pickle.dumps(result)) < 30_000
    lmfit.model.save_modelresult(result, "fit.json")
    for other in (copy.deepcopy(result), pf.load_modelresult("fit.json", trusted=True)):
        assert other.eval() == pytest.approx(1.5)


def test_lmfits_comparison_of_two_fits_is_the_likelihood_ratio():
    rich, simple = fit_decay(), pf.fit(log_linear, DECAY, x=T, a=1, b={"value": -1, "vary": False})
    expected = chi2.cdf(simple.chisqr - rich.chisqr, 1)
    assert lmfit.confidence.f_compare(rich, simple) == pytest.approx(expected, abs=1e-5)


def test_lmfits_conf_interval_refuses_a_sum():
    cost = pf.make_cost(log_linear, DECAY, x=T, a=1, b=0)
    result = pf.minimize(cost + cost)
    with pytest.raises(pf.InputError, match=r"result\.conf_interval"):
        lmfit.conf_interval(result, result)


def test_a_refit_that_fails_leaves_the_result_as_it_was():
    model = Model(log_linear)
    result = pf.fit(model, DECAY, x=T, a=1, b=0)
    before = result.fit_report()
    model.post_fit = lambda result: 1 / 0
    with pytest.raises(ZeroDivisionError):
        result.fit(data=2 * DECAY)
    assert result.fit_report() == before


@pytest.mark.parametrize("counts", [[3], [0, 0, 0, 1]])
def test_emcee_samples_the_posterior(counts):
    options = {"steps": 1500, "nwalkers": 16, "burn": 200, "seed": 1, "progress": False}
    posterior = gamma(sum(counts) + 1, scale=1 / len(counts))
    for sampled in (
        fit_flat(counts).emcee(**options),
        fit_flat(counts, method="emcee", fit_kws=options),
    ):
        assert np.quantile(sampled.flatchain["c"], [0.16, 0.5, 0.84]) == pytest.approx(
            posterior.ppf([0.16, 0.5, 0.84]), rel=0.08
        )
        assert sampled.params["c"].value == pytest.approx(posterior.median(), rel=0.05)
    with pytest.raises(pf.InputError, match="noise level"):
        fit_flat(counts).emcee(is_weighted=False)


def test_patch_is_opt_in_harmless_and_reversible():
    original, model = Model.fit, peak_model()
    params = model.make_params(**PEAK_START)
    before = model.fit(peak_counts(), params, x=X)
    pf.patch_lmfit()
    pf.patch_lmfit()
    after = model.fit(peak_counts(), params, x=X)
    assert type(after) is lmfit.model.ModelResult
    assert after.fit_report() == before.fit_report()
    poisson = model.fit(
        peak_counts(), params, None, "leastsq", x=X, scale_covar=True, cost="poisson"
    )
    assert poisson.covar == pytest.approx(fit_peak().covar, rel=1e-3)
    with pytest.warns(pf.FitWarning, match="ignored"):
        model.fit(peak_counts(), params, x=X, cost="poisson", label="run 1")
    pf.unpatch_lmfit()
    assert Model.fit is original


def test_patch_leaves_a_parameter_named_cost_alone():
    pf.patch_lmfit()
    result = Model(lambda x, cost: cost * x).fit([2.0, 4.1], x=[1, 2], cost=1)
    assert type(result) is lmfit.model.ModelResult


def test_results_and_costs_reach_a_spawned_process():
    scale = 2.0
    models = [
        peak_model(),
        lambda x, amplitude, center, sigma, c: scale * peak(x, amplitude, center, sigma, c),
        ExpressionModel("gaussian(x, amplitude, center, sigma)") + ConstantModel(),
    ]
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
        for model in models:
            for data, variables in (
                (peak_counts(), {"x": X}),
                ((peak_counts(), np.linspace(-5, 5, 61)), {}),
            ):
                result, cost = (
                    entry(model, data, PEAK_START, **variables) for entry in (pf.fit, pf.make_cost)
                )
                expected = result.intervals()["sigma"].upper
                assert pool.submit(methodcaller("intervals"), result).result()[
                    "sigma"
                ].upper == pytest.approx(expected)
                assert pool.submit(pf.minimize, cost + cost).result().chisqr == pytest.approx(
                    2 * result.chisqr
                )
                for clone in (copy.deepcopy, lambda item: pickle.loads(pickle.dumps(item))):
                    assert clone(result).fit_report() == result.fit_report()
                    assert clone(cost)(40, 0, 1, 1) == cost(40, 0, 1, 1)


def test_guess_and_keyword_starts():
    model, counts = GaussianModel(prefix="p_"), peak_counts(c=0)
    guessed = pf.fit(model, counts, model.guess(counts, x=X), x=X)
    assert pf.fit(model, counts, {"sigma": 2}, x=X, p_amplitude=9).chisqr == pytest.approx(
        guessed.chisqr
    )


@pytest.mark.parametrize(
    "data",
    [pf.Histogram(A), pf.Histogram(A, variances=2 * A), pf.OnOff(A + 5, A, 1), pf.Efficiency(A, 9)],
)
def test_a_copy_can_do_all_that_the_original_can(data):
    result = pf.fit(ConstantModel(), data, x=np.arange(8), c=0.5)
    for clone in (copy.deepcopy(result), pickle.loads(pickle.dumps(result))):
        assert clone.goodness_of_fit(toys=100, seed=1) == result.goodness_of_fit(toys=100, seed=1)
        lmfit.model.save_modelresult(clone, "fit.json")
        assert pf.load_modelresult("fit.json").chisqr == result.chisqr
        clone.fit()


def test_integer_variables_stay_integers_on_request():
    pf.patch_lmfit()
    model = Model(lambda x, a, b: np.array([a, b])[x])
    result = model.fit(A, x=np.repeat([0, 1], 4), a=1, b=1, coerce_farray=False, cost="poisson")
    result.fit()
    assert tuple(result.best_values.values()) == printed(1, 2)


@pytest.mark.parametrize(
    ("options", "method"),
    [
        ({"method": "lbfgs"}, "lbfgsb"),
        ({"method": "Nelder-M"}, "nelder"),
        ({"method": "leastsquares"}, "leastsq"),
        ({"method": "least_sq"}, "least_squares"),
        ({"fit_kws": {"maxfev": 500, "xtol": 1e-9, "full_output": 1}}, "lm"),
        ({"scale_covar": False, "calc_covar": True}, "lm"),
    ],
)
def test_lmfits_spellings(options, method):
    result = fit_peak(**options)
    assert (result.method, result.chisqr) == (method, pytest.approx(fit_peak().chisqr))


def test_maxfev_is_a_limit_and_penalty_is_refused():
    result = fit_peak()
    with pytest.raises(pf.InputError, match="penalty"):
        result.penalty(np.ones(4))
    with pytest.warns(pf.FitWarning):
        assert fit_peak(fit_kws={"maxfev": 2}).status.name == "TOO_MANY_STEPS"


def test_indexes_flags_and_a_dict_that_lmfit_has_touched():
    def picked(x, a, b, order, is_on):
        return np.where(is_on, a * x, b)[order]

    start, x = {"a": {"value": 1, "min": 0}, "b": {"value": 2}}, np.arange(1, 5)
    lmfit.create_params(**start)
    given = {"x": x, "order": [3, 2, 1, 0], "is_on": x > 2}
    result = pf.fit(picked, [40, 30, 5, 7], start, **given)
    assert (result.params["a"].value, result.params["b"].value) == pytest.approx((10, 6), 1e-4)
    assert result.eval(order=np.array([0, 3])) == pytest.approx([6, 40], 1e-4)
    batch = pf.fit_many(picked, [[40, 30, 5, 7]] * 2, start, **given)
    assert batch.values["a"] == pytest.approx(10, 1e-4)
