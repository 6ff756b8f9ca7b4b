"""Long spectra, whose components are evaluated only where they vary."""

import functools
import itertools
import operator
import os

import numpy as np
import pytest
from lmfit import Model, models
from scipy import integrate, special, stats

import poissonfit as pf
from benchmarks.pottery import pottery
from poissonfit.prediction import windows

X, CENTERS = np.arange(3000.0), np.linspace(150, 2850, 12)
EDGES = np.arange(3001.0) - 0.5


def lines(shape, background, sigma=4.0, **others):
    peaks = (shape(prefix=f"p{k}_") for k in range(len(CENTERS)))
    model = functools.reduce(operator.add, peaks, background)
    params = model.make_params(**dict.fromkeys(background.param_names, 5.0))
    params.add("width", sigma, min=0)
    for name, value in others.items():
        params.add(name, value, min=0)
    for k, center in enumerate(CENTERS):
        params[f"p{k}_amplitude"].set(4000 + 300 * k)
        params[f"p{k}_center"].set(center)
        params[f"p{k}_sigma"].expr = f"width * sqrt(1 + p{k}_center / 3000)"
        for name in others:
            params[f"p{k}_{name}"].expr = name
    return model, params


def doublet(x, amplitude=1.0, center=0.0, sigma=1.0):
    return amplitude * (stats.norm.pdf(x, center, sigma) + stats.norm.pdf(x, center + 41, sigma))


def steps(x, amplitude=1.0, center=0.0, sigma=1.0):
    return amplitude * special.ndtr((x - center) / sigma)


def opaque(x, c=1.0):
    return float(f"{c:.17g}") ** 2 * np.exp(-x / 4000)


CONSTANT = models.ConstantModel()
CASES = {
    "tails and steps": lambda: lines(
        pf.models.DetectorPeakModel, CONSTANT, tail_fraction=0.2, tail_length=9, step=0.01
    ),
    "power laws": lambda: lines(pf.models.CrystalBallModel, CONSTANT, beta=1.5, m=3),
    "spline": lambda: lines(models.GaussianModel, models.SplineModel(np.linspace(0, 3000, 7))),
    "narrow doublets": lambda: lines(functools.partial(Model, doublet), CONSTANT, sigma=0.9),
    "opaque background": lambda: lines(models.GaussianModel, Model(opaque)),
}


def assert_same_without_windows(monkeypatch, model, data, params, **variables):
    def fit():
        result = pf.fit(model, data, params, **variables)
        (term,) = result._solution.objective.terms
        return result, term.prediction.samples()[0].windows is not None

    (quick, has_windows), _ = fit(), monkeypatch.setattr(windows, "_LEAST_WINDOWED", np.inf)
    plain, still_has = fit()
    assert (quick.success, has_windows, still_has) == (True, True, False)
    assert quick.chisqr == pytest.approx(plain.chisqr, abs=1e-5)
    for name in plain.var_names:
        own, right = quick.params[name], plain.params[name]
        assert own.value == pytest.approx(right.value, abs=1e-3 * right.stderr)
        assert own.stderr == pytest.approx(right.stderr, rel=1e-3)


@pytest.mark.parametrize("case", CASES)
def test_windows_change_nothing(case, monkeypatch):
    model, params = CASES[case]()
    counts = np.random.default_rng(1).poisson(model.eval(params, x=X))
    assert_same_without_windows(monkeypatch, model, counts, params, x=X)


@pytest.mark.parametrize("kind", ["edges", "mask", "response", "cumulative", "no background"])
def test_with_each_kind_of_data(kind, monkeypatch):
    model, params = lines(models.GaussianModel, CONSTANT)
    params["c"].set(*(0, False) * (kind == "no background"))
    counts = np.random.default_rng(1).poisson(model.eval(params, x=X))
    options = {
        "mask": {"mask": X % 7 > 0, "exposure": 1 + X / 1e5},
        "response": {"response": np.eye(3000)[::2] + np.eye(3000)[1::2]},
    }.get(kind, {})
    if kind == "cumulative":
        model = pf.cumulative(
            lines(functools.partial(Model, steps), Model(lambda x, c=1: c * x))[0]
        )
    counts = counts[::2] + counts[1::2] if kind == "response" else counts
    assert_same_without_windows(monkeypatch, model, pf.Histogram(counts, EDGES, **options), params)


def test_fixed_edges_through_a_response_are_integrated_exactly_and_traced():
    edges = np.geomspace(0.3, 10, 41)

    def absorbed(x, norm, column):
        return norm * x**-1.8 * np.exp(-column * (1 + 0.8 * (x > 0.532)) * x**-2.7)

    def integrals(*values):
        pairs = itertools.pairwise(edges)
        return [
            integrate.quad(absorbed, *ends, values, points=[0.532], epsabs=0)[0] for ends in pairs
        ]

    response = np.eye(40) + np.eye(40, k=1)
    counts = np.random.default_rng(1).poisson(response @ integrals(5000, 0.4))
    result = pf.fit(absorbed, pf.Histogram(counts, edges, response=response), norm=4000, column=0.1)
    assert result.route == "traced"
    assert result.best_fit == pytest.approx(
        response @ integrals(*result.best_values.values()), rel=1e-6
    )


@pytest.mark.skipif("POISSONFIT_DATA" not in os.environ, reason="POISSONFIT_DATA is not set")
def test_the_whole_pottery_spectrum():
    result = pf.fit(*pottery(tied=False))
    (line,) = (
        name
        for name in result.var_names
        if "center" in name and abs(result.params[name] - 14308) < 5
    )
    # From iminuit, on the 121 channels around that line alone.
    assert result.params[line].value == pytest.approx(14308.46, abs=0.1)
    assert result.params[line].stderr == pytest.approx(0.513, rel=0.05)


def test_narrow_lines_with_a_joined_tail_stay_traced_with_edges():
    model, params = lines(pf.models.CrystalBallModel, CONSTANT, sigma=1.2, beta=1.5, m=3)

    def expected(p):
        shapes = (
            p[f"p{k}_amplitude"]
            * stats.crystalball.cdf(EDGES, p["beta"], p["m"], p[f"p{k}_center"], p[f"p{k}_sigma"])
            for k in range(len(CENTERS))
        )
        return np.diff(sum(shapes)) + p["c"]

    counts = np.random.default_rng(1).poisson(expected(params.valuesdict()))
    result = pf.fit(model, (counts, EDGES), params)
    assert result.route == "traced"
    assert result.best_fit == pytest.approx(expected(result.params.valuesdict()), rel=3e-5)
