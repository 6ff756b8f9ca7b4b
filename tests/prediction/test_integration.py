"""Bin integrals against closed forms."""

import numpy as np
import pytest
from helpers import ANY_DATA, careful_minuit, deviance, printed
from lmfit.models import ConstantModel, Gaussian2dModel, GaussianModel, LorentzianModel
from scipy.ndimage import gaussian_filter1d
from scipy.special import ndtr

import poissonfit as pf


def gaussian_shares(edges, center=0.0, sigma=1.0):
    z = (np.asarray(edges) - center) / sigma
    return np.where(z[:-1] > 0, -np.diff(ndtr(-z)), np.diff(ndtr(z)))


def predicted(model, edges, **values):
    data = pf.Histogram(np.zeros([len(e) - 1 for e in edges]), edges)
    return pf.fit(model, data, {n: {"value": v, "vary": False} for n, v in values.items()}).best_fit


@pytest.mark.filterwarnings("ignore:counts.*non-integer")
def test_wide_bins_do_not_widen_the_peak():
    edges = np.arange(-6.0, 7)
    counts, start = (
        10_000 * gaussian_shares(edges),
        {"amplitude": 8000, "center": 0.2, "sigma": 1.5},
    )
    assert pf.fit(GaussianModel(), (counts, edges), start).params["sigma"].value == printed(
        1, digits=5
    )
    assert pf.fit(GaussianModel(), counts, start, x=edges[1:] - 0.5).params[
        "sigma"
    ].value == printed(1.0408)


@pytest.mark.parametrize(
    ("edges", "center", "sigma"),
    [
        (np.arange(-30.0, 31), 0, 1),
        (np.arange(-30.0, 31, 5), 0.3, 1),
        (np.array([-1e4, -3, 0.1, 2, 1e4]), 0, 1),
        (np.arange(5.0), 2.3, 1e-4),
        (1e6 + np.linspace(-0.05, 0.05, 21), 1e6, 0.01),
    ],
)
def test_gaussian_in_tails_wide_bins_and_narrow_lines(edges, center, sigma):
    found = predicted(GaussianModel(), [edges], amplitude=1, center=center, sigma=sigma)
    assert found == pytest.approx(gaussian_shares(edges, center, sigma), rel=1e-6, abs=1e-280)


@pytest.mark.parametrize(
    ("density", "integral", "edges"),
    [
        (lambda x, b: np.where(x < b, 2.0, 1.0), lambda x, b: x + np.minimum(x, b), np.arange(5.0)),
        (
            lambda x, b: np.where(x < 1.5 * b, 2.0, 1.0),
            lambda x, b: x + np.minimum(x, 1.5 * b),
            np.arange(5.0),
        ),
        (
            lambda x, b: np.maximum(b - x, 0) ** 1.5,
            lambda x, b: -0.4 * np.maximum(b - x, 0) ** 2.5,
            np.arange(5.0),
        ),
        (lambda x, b: x**-b, lambda x, b: x ** (1 - b) / (1 - b), np.geomspace(1e-3, 1e3, 5)),
        (lambda x, b: b / np.sqrt(x), lambda x, b: 2 * b * np.sqrt(x), np.arange(4.0)),
    ],
)
@ANY_DATA
def test_steps_kinks_and_singularities(density, integral, edges):
    assert predicted(density, [edges], b=2.003) == pytest.approx(
        np.diff(integral(edges, 2.003)), rel=1e-6, abs=0
    )


@pytest.mark.parametrize("b", np.linspace(1.02, 1.98, 25))
def test_a_step_is_seen_anywhere_in_its_bin(b):
    assert predicted(lambda x, half: 1.0 + (x < 2 * half), [np.arange(4.0)], half=b / 2)[
        1
    ] == pytest.approx(b, rel=1e-6)


def test_two_dimensions():
    x, y = np.arange(-8.0, 9, 2), np.array([-5, -1, 0, 4.0])
    found = predicted(
        Gaussian2dModel(), [x, y], amplitude=7, centerx=0.3, centery=0, sigmax=1, sigmay=2
    )
    assert found == pytest.approx(
        7 * np.outer(gaussian_shares(x, 0.3), gaussian_shares(y, 0, 2)), rel=1e-6, abs=0
    )


def test_accuracy_is_checked_at_the_solution_through_both_hosts():
    edges = np.arange(-10.0, 11)

    def exact(amplitude, center, sigma):
        return amplitude * np.diff(np.arctan((edges - center) / sigma)) / np.pi

    counts = np.random.default_rng(4).poisson(exact(1e5, 0.3, 0.15))
    start = {"amplitude": 1e5, "center": 0, "sigma": 4}
    result = pf.fit(LorentzianModel(), (counts, edges), start)
    best = [result.params[name].value for name in start]
    assert result.best_fit == pytest.approx(exact(*best), rel=1e-6)
    cost = pf.make_cost(LorentzianModel(), (counts, edges), start)
    assert cost(*best) == pytest.approx(deviance(counts, exact(*best)), abs=1e-3)


def test_position_of_a_step_is_fitted():
    edges = np.arange(11.0)

    def exact(b, high, low):
        return np.diff(low * edges + high * np.minimum(edges, b))

    counts = np.random.default_rng(5).poisson(exact(4.4, 500, 100))
    start = {"b": 4.7, "high": 400, "low": 80}
    result = pf.fit(lambda x, b, high, low: low + high * (x < b), (counts, edges), start)
    reference = careful_minuit(lambda *p: deviance(counts, exact(*p)), start)
    assert result.params["b"].value == pytest.approx(reference.values["b"], abs=1e-4)
    assert result.params["b"].stderr == pytest.approx(reference.errors["b"], rel=0.01)


def test_warns_where_the_accuracy_is_out_of_reach():
    edges = np.linspace(-2, 2, 4)
    with pytest.warns(pf.FitWarning, match="could not be integrated"):
        pf.fit(
            lambda x, y, a: a * (1 + (x**2 + y**2 < 1)),
            pf.Histogram(np.ones((3, 3)), [edges, edges]),
            a=1,
        )


def test_convolution_is_refused_with_edges():
    def smoothed(x, a):
        return np.convolve(a * np.exp(-x), np.ones(3) / 3, "same")

    with pytest.raises(pf.InputError, match="depends on the other points"):
        pf.fit(smoothed, ([9, 5, 3, 1], np.arange(5)), a=10)


def test_cumulative_model_agrees_with_its_density():
    edges = np.linspace(-4, 4, 17)
    data = np.random.default_rng(6).poisson(300 * gaussian_shares(edges)), edges
    start = {"amplitude": 200, "center": 0.2, "sigma": 1.2}
    cdf = pf.cumulative(lambda x, amplitude, center, sigma: amplitude * ndtr((x - center) / sigma))
    assert pf.fit(cdf, data, start).covar == pytest.approx(
        pf.fit(GaussianModel(), data, start).covar, rel=1e-3, abs=1e-6
    )
    with pytest.raises(pf.InputError, match="needs bin edges"):
        pf.fit(cdf, data[0], start, x=edges[1:])
    with pytest.raises(pf.InputError, match="mixes cumulative"):
        pf.fit(pf.cumulative(GaussianModel()) + ConstantModel(), data, start)


@pytest.mark.parametrize(
    "model",
    [lambda x, a: gaussian_filter1d(a * np.exp(-x * x), 4), lambda x, a: a * (x[1] - x[0]) + 0 * x],
)
@pytest.mark.parametrize("bins", [1, 40, 100])
def test_filters_and_bin_widths_are_refused_with_edges(model, bins):
    with pytest.raises(pf.InputError, match="depends on the other points"):
        pf.fit(model, (np.ones(bins), np.linspace(-5, 4, bins + 1)), a=10)


@ANY_DATA
def test_narrow_line_at_no_parameters_value():
    def model(x, a):
        return a * np.exp(-0.5 * ((x - 2.37) / 0.003) ** 2) / (0.003 * np.sqrt(2 * np.pi)) + 10

    assert predicted(model, [np.arange(6.0)], a=1000) == pytest.approx(
        [10, 10, 1010, 10, 10], rel=1e-6
    )
