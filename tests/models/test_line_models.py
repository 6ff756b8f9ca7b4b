"""The Mn Kα complex and the alpha edge."""

from itertools import pairwise

import numpy as np
import pytest
from derivatives import check_derivatives, prediction_of
from helpers import ends
from lmfit.model import save_modelresult
from lmfit.models import ConstantModel
from scipy.integrate import quad
from scipy.optimize import brentq, minimize_scalar
from scipy.special import voigt_profile, xlogy

import poissonfit as pf
from poissonfit.models import AlphaEdgeModel, LineComplexModel, MnKalphaModel
from poissonfit.models.tail import tailed_voigt

ENERGY = np.arange(5860, 5930, 0.5)


@pytest.mark.parametrize(
    ("gamma", "sigma", "length"), [(1, 1, 5), (0.5, 3, 0.1), (0.01, 1, 30), (1, 0.01, 300)]
)
def test_tail_against_direct_integration(gamma, sigma, length):
    for x in (-60, -5, 0, 1.5, 20):
        points = [max(-x - 10, 0), max(-x, 0), max(10 - x, 0)]
        cuts = sorted({0, *points, 40 * length, length})
        exact = sum(
            quad(
                lambda t, x=x: voigt_profile(x + t, sigma, gamma) * np.exp(-t / length) / length,
                a,
                b,
                epsabs=0,
                epsrel=1e-11,
                limit=500,
            )[0]
            for a, b in pairwise(cuts)
        )
        assert tailed_voigt(x, gamma, sigma, length) == pytest.approx(exact, rel=1e-6)


@pytest.mark.parametrize("tail", [False, True])
def test_derivatives_are_analytic_and_the_area_is_the_amplitude(tail):
    model, x = MnKalphaModel(tail=tail), ENERGY[::7]
    start = {"amplitude": 900, "shift": 0.3, "resolution": 2.5} | (
        {"tail_fraction": 0.2, "tail_length": 9} if tail else {}
    )
    with np.errstate(all="ignore"):
        prediction = prediction_of(model, start, x=x)
        assert prediction.trace is not None
        check_derivatives(
            prediction,
            np.array(list(start.values()), dtype=float),
            lambda v: model.eval(x=x, **dict(zip(start, v, strict=True))),
        )
    u = np.linspace(-14, 14, 4001)
    assert np.trapezoid(model.eval(x=5895 + np.sinh(u), **start) * np.cosh(u), u) == pytest.approx(
        900, rel=1e-5
    )


@pytest.mark.parametrize(
    ("shift", "resolution", "photons"), [(0, 2.5, 300), (-7, 5, 1e4), (4, 12, 1e5)]
)
def test_guess_fit_and_save(shift, resolution, photons):
    line, edges = MnKalphaModel(prefix="mn_"), np.r_[ENERGY, 5930]
    counts = np.random.default_rng(1).poisson(
        0.5 * line.eval(x=ENERGY + 0.25, amplitude=photons, shift=shift, resolution=resolution)
        + 0.2
    )
    params = line.guess((counts, edges))
    assert params["mn_amplitude"].value == pytest.approx(photons, rel=0.3)
    params.add("c", 1, min=0)
    result = pf.fit(line + ConstantModel(), (counts, edges), params)
    assert (
        abs(result.params["mn_resolution"].value - resolution)
        < 3.5 * result.params["mn_resolution"].stderr
    )
    save_modelresult(result, "fit.json")
    assert pf.load_modelresult("fit.json").fit_report() == result.fit_report()


def test_resolution_may_end_at_zero_and_a_tail_is_fitted():
    sharp = (
        LineComplexModel([0], [0.8], [1])
        .eval(x=(x := np.linspace(-5, 5, 41)), amplitude=1000, resolution=0)
        .round()
    )
    result = pf.fit(LineComplexModel([0], [1.0], [1]), sharp, x=x, amplitude=900)
    assert (result.success, result.at_limit) == (True, ["resolution"])
    model = LineComplexModel([0, 2], [0.3, 0.3], [2, 1], tail=True)
    counts = np.random.default_rng(2).poisson(
        model.eval(x=3 * x, amplitude=1e5, resolution=1.5, tail_fraction=0.2, tail_length=4)
    )
    fitted = pf.fit(model, counts, model.guess(counts, x=3 * x), x=3 * x)
    assert fitted.params["tail_length"].value == pytest.approx(4, rel=0.05)
    save_modelresult(fitted, "fit.json")
    assert pf.load_modelresult("fit.json").best_fit == pytest.approx(fitted.best_fit)
    with pytest.raises(pf.InputError, match="positive widths"):
        LineComplexModel([0], [0], [1])


def brute_profile(x, counts, endpoint):
    """At the best fit the totals agree, which leaves one share to search."""
    shape = np.maximum(endpoint - x, 0) ** 1.5

    def cost(share):
        expected = counts.sum() * (share * shape / shape.sum() + (1 - share) / len(x))
        return 2 * (xlogy(counts, counts) - xlogy(counts, expected)).sum()

    return minimize_scalar(cost, bounds=(0, 1), options={"xatol": 1e-11}).fun


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize(("amplitude", "background"), [(3, 2), (30, 0.3)])
def test_alpha_edge_interval_against_a_brute_force_profile(seed, amplitude, background):
    x, edge = np.arange(20.0), AlphaEdgeModel()
    counts = np.random.default_rng(seed).poisson(
        edge.eval(x=x, amplitude=amplitude, endpoint=10.05) + background
    )
    params = edge.guess(counts, x=x)
    params.add("c", 1, min=0)
    result = pf.fit(edge + ConstantModel(), counts, params, x=x)
    grid = np.linspace(8, 13, 101)
    profile = np.array([brute_profile(x, counts, end) for end in grid])
    assert result.chisqr <= profile.min() + 1e-6
    inside = np.flatnonzero(profile < result.chisqr + 1)
    exact = [
        brentq(lambda end: brute_profile(x, counts, end) - result.chisqr - 1, grid[i], grid[i + 1])
        for i in (inside[0] - 1, inside[-1])
    ]
    assert ends(result.intervals()["endpoint"]) == pytest.approx(exact, abs=0.002 * np.ptp(exact))


@pytest.mark.parametrize("tail", [False, True])
def test_data_narrower_than_the_natural_line_end_at_zero_resolution(tail):
    model, x = pf.models.MnKalphaModel(tail=tail), np.arange(5880, 5910, 0.25)
    natural = pf.models.MnKalphaModel().eval(x=x, amplitude=300, resolution=0)
    counts = np.rint(natural**1.2)
    params = model.make_params(amplitude=300, resolution=0)
    if tail:
        params["tail_fraction"].set(value=0.01, vary=False)
        params["tail_length"].vary = False
    result = pf.fit(model, counts, params, x=x)
    assert (result.status, result.at_limit) == (pf.Status.AT_LIMIT, ["resolution"])
