"""What the plots contain."""

import sys

import matplotlib.pyplot as plt
import numpy as np
import pytest
from helpers import PEAK_START, A, X, fit_flat, fit_peak, flat, peak_counts, peak_model
from iminuit import Minuit
from iminuit.cost import NormalConstraint
from lmfit import Model
from lmfit.models import Gaussian2dModel, GaussianModel
from scipy.stats import chi2

import poissonfit as pf


def labelled(ax):
    return {line.get_label(): line for line in ax.lines}


def test_error_bars_are_garwoods_and_empty_bins_have_them():
    ax = fit_flat(A).plot_fit()
    bars = np.array(ax.containers[0][2][0].get_segments())[:, :, 1]
    assert bars[:, 1] == pytest.approx(chi2.isf(0.158655, 2 * A + 2) / 2, rel=1e-5)
    assert bars[:, 0] == pytest.approx(np.nan_to_num(chi2.ppf(0.158655, 2 * A) / 2), rel=1e-5)


def test_model_components_and_residuals():
    result = fit_peak()
    above, below = result.plot(
        show_init=True, datafmt="bs", fit_kws={"c": "g", "lw": 3}, title="run"
    ).axes
    lines = labelled(below)
    assert lines["best fit"].get_ydata() == pytest.approx(result.best_fit)
    assert lines["initial fit"].get_ydata() == pytest.approx(result.init_fit)
    assert lines["gaussian"].get_ydata() + lines["constant"].get_ydata() == pytest.approx(
        result.best_fit
    )
    assert above.lines[1].get_ydata() == pytest.approx(result.residual)
    assert (
        len(labelled(result.plot_fit(plt.figure().gca(), numpoints=500))["best fit"].get_xdata())
        == 500
    )


def test_log_axis_keeps_empty_bins():
    ax = fit_flat(A).plot_fit(log=True)
    empty = labelled(ax)["empty"]
    assert ax.get_yscale() == "log"
    assert empty.get_xdata().tolist() == [0, 2, 5]
    assert (empty.get_ydata() > ax.get_ylim()[0]).all()


def test_uneven_bins_are_drawn_as_a_density():
    ax = pf.fit(flat, ([5, 10, 25], [0, 1, 3, 8]), c=1).plot_fit()
    assert ax.get_ylabel() == "counts per unit x"
    assert ax.containers[0][0].get_ydata().tolist() == [5, 5, 5]


def test_maps():
    x, y = np.random.default_rng(1).normal(size=(2, 500))
    counts, *edges = np.histogram2d(x, y, (8, 6))
    grid = dict(
        zip("xy", np.meshgrid(*((e[1:] + e[:-1]) / 2 for e in edges), indexing="ij"), strict=True)
    )
    for data, variables in (
        ((counts, *edges), {}),
        (counts, grid),
        (counts.ravel(), {k: v.ravel() for k, v in grid.items()}),
    ):
        result = pf.fit(Gaussian2dModel(), data, amplitude=300, **variables)
        panels = result.plot(log=True).axes[:3]
        assert panels[1].collections[0].get_array().sum() == pytest.approx(500, rel=1e-4)
        assert result.plot_fit(plt.figure().gca()).get_ylabel() == "y"


def test_three_dimensions_are_refused():
    result = pf.fit(flat, np.ones((2, 2, 2)), x=np.zeros((2, 2, 2)), c=2)
    with pytest.raises(pf.InputError, match="two dimensions"):
        result.plot()


def test_profile():
    c, rise = labelled(fit_flat([3]).plot_profile("c"))["profile"].get_data()
    assert rise == pytest.approx(2 * (c - 3 - 3 * np.log(c / 3)), abs=1e-6)
    assert labelled(fit_peak().plot_profile("fwhm", ax=plt.figure().gca()))[
        "profile"
    ].get_ydata().max() == pytest.approx(9, abs=0.1)


def test_visualize():
    cost = pf.make_cost(peak_model(), peak_counts(), PEAK_START, x=X)
    Minuit(cost, **cost.start).migrad().visualize()
    assert labelled(plt.gca())["best fit"].get_ydata() == pytest.approx(
        fit_peak().best_fit, rel=0.01
    )
    Minuit(cost + NormalConstraint("c", 1, 1), **cost.start).visualize()
    assert len(plt.gcf().axes) == 2


def test_missing_extra_gives_the_install_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match=r'pip install "\.\[plot\]"'):
        fit_flat(A).plot()
    monkeypatch.undo()


def test_names_stay_text_in_plots():
    hidden = GaussianModel(prefix="_line_") + Model(lambda x, c: c + 0 * x, name="a$^$b")
    start = {"_line_amplitude": 20, "_line_center": 0, "_line_sigma": 1, "c": 2}
    result = pf.fit(hidden, [2, 3, 7, 11, 6, 3, 1], start, x=np.arange(-3, 4))
    ax = result.plot_fit(xlabel="$E_0$")
    ax.figure.canvas.draw()
    labels = [text.get_text().lstrip("\N{ZERO WIDTH SPACE}") for text in ax.get_legend().texts]
    assert {"_line", r"a\$^\$b"} <= set(labels)
    assert ax.get_xlabel() == "$E_0$"  # which the user wrote for Matplotlib


def test_names_and_expressions_stay_text_in_html():
    params = {"c": 1, "top": {"value": 9, "vary": False}, "d": {"expr": "c if c<top else top"}}
    cost = pf.make_cost(lambda x, c: c, [1, 2], params, x=[0, 1])
    assert "c&lt;top" in pf.fit(lambda x, c: c, [1, 2], params, x=[0, 1])._repr_html_()
    with pytest.warns(pf.FitWarning, match="No other cost uses"):
        page = pf.minimize(cost + NormalConstraint("<b id=m>", 0, 1))._repr_html_()
    assert "<b id=m>" not in page
    assert "&lt;b id=m&gt;" in page
