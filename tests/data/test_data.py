"""The kinds of data, and the errors for bad ones."""

import copy

import boost_histogram as bh
import hist
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from helpers import (
    ANY_DATA,
    PEAK_START,
    A,
    X,
    fit_flat,
    flat,
    peak_counts,
    peak_model,
    printed,
    value_and_error,
)
from lmfit import Model, Parameters
from lmfit.models import GaussianModel, LognormalModel

import poissonfit as pf


@pytest.mark.parametrize(
    "counts",
    [
        A.astype(np.int32),
        A.astype(np.uint8),
        A.astype(np.float32),
        list(A),
        tuple(A),
        pd.Series(A, index=range(5, 13)),
    ],
)
def test_types_of_counts(counts):
    assert value_and_error(fit_flat(counts), "c") == printed(1.5, 0.4330)


def test_small_integers_do_not_overflow():
    assert fit_flat(np.array([255, 255], dtype=np.uint8), cost="mighell").params[
        "c"
    ].value == printed(256)


@pytest.mark.parametrize(
    ("data", "options"),
    [
        (pf.Histogram(np.r_[A[:7], np.nan], mask=np.arange(8) < 7), {}),
        (np.ma.masked_invalid(np.r_[A[:7], np.nan]), {}),
        (np.r_[A[:7], np.nan], {"nan_policy": "omit"}),
        (pf.Histogram(np.r_[A[:7], 0], exposure=np.arange(8) < 7), {}),
    ],
)
def test_last_bin_left_out(data, options):
    result = pf.fit(flat, data, x=np.arange(8), c=2, **options)
    assert (*value_and_error(result, "c"), result.nfree) == printed(1.0, 0.3780, 6)
    assert (result.best_fit.shape, result.residual.shape) == ((8,), (7,))


def test_uneven_bins():
    for data in (pf.Histogram([5, 10, 25], [0, 1, 3, 8]), ([5, 10, 25], [0, 1, 3, 8])):
        assert value_and_error(pf.fit(flat, data, c=1), "c") == printed(5, 0.7906)


def test_exposure():
    result = pf.fit(flat, pf.Histogram([3, 5, 20, 12], exposure=[1, 1, 4, 4]), x=np.arange(4), c=1)
    assert (*value_and_error(result, "c"), result.nfree) == printed(4, 0.6325, 3)
    assert result.eval() == pytest.approx([4, 4, 16, 16], rel=1e-5)


def test_uhi_histograms_are_copied_and_match_numpy():
    events, edges = np.random.default_rng(2).normal(size=400), [-4, -2, -1, 0, 0.5, 1, 4]
    expected = (
        pf.fit(GaussianModel(), np.histogram(events, edges), amplitude=300).params["sigma"].value
    )
    for histogram in (bh.Histogram(bh.axis.Variable(edges)), hist.Hist.new.Var(edges).Weight()):
        histogram.fill(events)
        result = pf.fit(GaussianModel(), histogram, amplitude=300)
        histogram.reset()
        assert result.params["sigma"].value == expected
        assert result.data.sum() == 400


@ANY_DATA
def test_two_dimensional_histograms():
    x, y = np.random.default_rng(3).uniform(0, 2, (2, 300))
    boost = bh.Histogram(bh.axis.Regular(4, 0, 2), bh.axis.Regular(3, 0, 2)).fill(x, y)
    limits = {"bins": (4, 3), "range": [(0, 2), (0, 2)]}
    for data in (
        boost,
        boost.to_numpy(),
        np.histogram2d(x, y, **limits),
        np.histogramdd((x, y), **limits),
    ):
        for model in (lambda x, y, c: c * x * y**2, lambda xy, c: c * xy[0] * xy[1] ** 2):
            assert pf.fit(model, data, c=1).params["c"].value == pytest.approx(300 / (2 * 8 / 3))


def test_integer_axis_is_centred_on_its_values():
    histogram = bh.Histogram(bh.axis.Integer(1, 4)).fill([1, 2, 2, 3, 3, 3])
    assert pf.fit(lambda x, a: a * x, histogram, a=3).chisqr == pytest.approx(0, abs=1e-9)
    assert pf.fit(lambda x, a: a * x**2, histogram, a=3).best_fit == pytest.approx(
        np.array([1, 4, 9]) * 6 / 14
    )


def test_named_axes_are_matched_by_name_and_matplotlibs_tuple_is_read():
    histogram = (
        hist.Hist.new.Reg(2, 0, 2, name="y").Reg(3, 0, 3, name="x").Double().fill(x=[2.5], y=[0.5])
    )
    for data in (histogram, pf.Histogram(histogram).select(0, 9)):
        assert pf.fit(lambda x, y, a: a * x, data, a=1).best_fit[0] == pytest.approx(
            np.array([1, 3, 5]) / 18
        )
    assert pf.fit(flat, plt.hist([0.2, 0.4, 1.5], [0, 1, 2]), c=1).params["c"].value == printed(1.5)
    with pytest.raises(pf.InputError, match=r"Histogram\(counts, edges="):
        pf.fit(flat, [1, 2], edges=[0, 1, 2], c=1)


@pytest.mark.parametrize(
    ("histogram", "message"),
    [
        (bh.Histogram(bh.axis.Regular(2, 0, 1)).fill([0.2], weight=2.0), "variances were lost"),
        (bh.Histogram(bh.axis.Regular(2, 0, 1), storage=bh.storage.Mean()), "kind MEAN"),
        (bh.Histogram(bh.axis.StrCategory(["a", "b"])), "categories"),
        (bh.Histogram(bh.axis.IntCategory([1, 5])), "categories"),
    ],
)
def test_histograms_that_are_not_counts_over_a_range(histogram, message):
    with pytest.raises(pf.InputError, match=message):
        pf.fit(flat, histogram, c=1)


def patched_fit(function, counts, **keywords):
    pf.patch_lmfit()
    return Model(function).fit(counts, **{"cost": "poisson"} | keywords)


@pytest.mark.parametrize("entry", [pf.fit, pf.make_cost, patched_fit])
@pytest.mark.parametrize(
    ("counts", "changes", "message"),
    [
        ([3, -1, 2], {}, "counts: bin 1 is negative.*background.*OnOff"),
        ([3, 1, np.nan], {}, "counts: bin 2 is not finite.*mask"),
        ([np.inf, 1, 2], {}, "counts: bin 0 is not finite"),
        ([[1, 2, 3], [1, -2, 3]], {}, r"bin \(1, 1\)"),
        ([], {"x": []}, "no bins"),
        (["a", "b", "c"], {}, "counts: .*real numbers"),
        ([1j, 2, 3], {}, "counts: .*real numbers"),
        ([[1, 2], [3]], {}, "counts: .*rectangular"),
        ([1, 2], {}, r"x: .*shape \(3,\).*shape \(2,\)"),
        ([1, 2, 3], {"x": [0]}, "x: .*shape"),
        ([1, 2, 3], {"x": None}, "x: the model needs"),
        (([1, 2, 3], [0, 2, 1, 3]), {"x": None}, "edges: bin 1 .*increase"),
        (([1, 2, 3], [0, 1, 2, np.inf]), {"x": None}, "edges: .*no finite total"),
        (([1, 2, 3], [0, 1, 2]), {"x": None}, "3 bins need 4 edges"),
        (([1, 2, 3], [0, 1, 2, 3]), {}, "x: the histogram's edges"),
        ([1, 2, 3], {"cost": "poison"}, "cost: 'poison'.*Did you mean 'poisson'"),
        ([1, 2, 3], {"cost": 3}, "cost: got 3"),
        ([1, 2, 3], {"weights": np.ones(3)}, "weights: .*Remove"),
        ([1, 2, 3], {"c": np.nan}, "no finite start value for 'c'"),
        ([1, 2, 3], {"c": "one"}, "one real number"),
        ([1, 2, 3], {"c": {"value": -1, "min": 0}}, "'c' starts at -1, outside"),
        ([1, 2, 3], {"c": {"value": 1, "min": 2, "max": 0}}, "min less than max"),
        ([1, 2, 3], {"c": {"value": 1, "lower": 0}}, "'lower' is unknown"),
        ([1, 2, 3], {"c": {"expr": "2 * d"}}, "uses 'd'"),
        ([1, 2, 3], {"c": {"expr": "2 * c"}}, "circle"),
    ],
)
def test_bad_input(entry, counts, changes, message):
    if entry is pf.make_cost and changes == {"c": None}:  # which Minuit may still bring
        entry = lambda *args, **options: pf.minimize(pf.make_cost(*args, **options))  # noqa: E731
    keywords = {k: v for k, v in ({"x": [0, 1, 2], "c": 1} | changes).items() if v is not None}
    with pytest.raises(pf.InputError, match=message):
        entry(flat, counts, **keywords)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"mask": [1, 0, 1]}, "mask: pass booleans"),
        ({"mask": [False] * 3}, "no bins are left"),
        ({"exposure": [1, 2]}, "exposure: its shape"),
        ({"exposure": [1, -1, 1]}, "exposure: bin 1"),
        ({"exposure": [1, 1, 0]}, "bin 2 is zero but has counts"),
        ({"edges": [[0, 1, 2, 3], [0, 1]]}, "1 dimension"),
    ],
)
def test_bad_histogram(options, message):
    with pytest.raises(pf.InputError, match=message):
        pf.Histogram([1, 2, 3], **options)


def test_misspelt_names_are_errors():
    with pytest.raises(pf.InputError, match="method: 'migrade'"):
        fit_flat(A, method="migrade")
    with pytest.raises(pf.InputError, match="Did you mean 'sigma'"):
        pf.fit(GaussianModel(), A, x=np.arange(8), sigm=2)
    with pytest.raises(pf.InputError, match="Did you mean 'sigma'"):
        pf.fit(GaussianModel(), A, {"sigm": 2}, x=np.arange(8))


def test_empty_parameters_are_guessed():
    assert pf.fit(flat, A, Parameters(), x=np.arange(8)).params["c"].value == pytest.approx(1.5)


def test_scaled_counts_warn():
    with pytest.warns(pf.FitWarning, match="bin 1 is non-integer") as caught:
        fit_flat(0.1 * A)
    assert caught[0].filename.endswith("helpers.py")


def test_nothing_of_the_callers_is_changed():
    model, counts, x = peak_model(), peak_counts().astype(float), X.copy()
    params = model.make_params(**PEAK_START)
    before = params.dumps(), copy.deepcopy(model.param_hints), list(model.param_names)
    result = pf.fit(model, counts, params, x=x, center=0.1)
    result.intervals()
    result.fit()
    assert (params.dumps(), model.param_hints, model.param_names) == before
    assert np.array_equal(counts, peak_counts())
    assert np.array_equal(x, X)
    assert counts.flags.writeable

    writes_to_x, x = LognormalModel(), np.arange(8.0)
    names = list(writes_to_x.param_names)
    pf.fit(writes_to_x, [0, 3, 5, 3, 2, 1, 0, 1], x=x, amplitude=10, center=1)
    assert (x[0], writes_to_x.param_names) == (0, names)
