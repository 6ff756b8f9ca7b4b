"""Fits without start values, against MIGRAD or a fit that starts at the truth."""

import numpy as np
import pytest
from helpers import hidden, plain_fit
from lmfit import Model, models

import poissonfit as pf
from benchmarks.starts import FAMILIES, make_case, reached

X = np.linspace(0.5, 99.5, 100)
EDGES = np.arange(101.0)


def bell(x, center, sigma):
    return np.exp(-0.5 * ((x - center) / sigma) ** 2)


def peak(x, height, center, sigma, c):
    return height * bell(x, center, sigma) + c


def black_box(x, height, center, sigma, c):
    return peak(x, hidden(height), hidden(center), hidden(sigma), hidden(c))


def drawn(expected):
    return np.random.default_rng(3).poisson(expected)


TRUTH = {"height": 40, "center": 63, "sigma": 3, "c": 4}
COUNTS = drawn(peak(X, **TRUTH))


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize(("total", "x0"), [(10_000, 0), (1_000_000, 6000)])
def test_the_minimum_is_reached_from_no_start_and_from_a_bad_one(family, total, x0):
    columns, _ = reached(*make_case(family, total, x0, 1, seed=5))
    assert columns[:2] == ["no start", "poissonfit"]


SUMS = {
    "voigt on a line": (
        models.VoigtModel() + models.LinearModel(),
        {"amplitude": 900, "center": 70, "sigma": 2, "slope": -0.1, "intercept": 15},
    ),
    "lorentzian on a power law": (
        models.LorentzianModel(prefix="l_") + models.PowerLawModel(),
        {"l_amplitude": 900, "l_center": 30, "l_sigma": 2, "amplitude": 900, "exponent": -1.2},
    ),
    "gaussian on an exponential": (
        models.GaussianModel(prefix="g_") + models.ExponentialModel(),
        {"g_amplitude": 500, "g_center": 55, "g_sigma": 2, "amplitude": 200, "decay": 30},
    ),
    "step": (
        models.StepModel(form="erf") + models.ConstantModel(),
        {"amplitude": 50, "center": 81, "sigma": 3, "c": 10},
    ),
    "sine": (
        models.SineModel() + models.ConstantModel(),
        {"amplitude": 20, "frequency": 0.9, "shift": 2, "c": 50},
    ),
}


@pytest.mark.parametrize("name", SUMS)
def test_sums_of_lmfit_models(name):
    model, truth = SUMS[name]

    def expected(*values):
        return model.eval(model.make_params(**dict(zip(truth, values, strict=True))), x=X)

    counts = drawn(expected(*truth.values()))
    best = plain_fit(expected, counts, truth)
    assert pf.fit(model, counts, x=X).chisqr == pytest.approx(best.fval, abs=0.01)


def events():
    rng = np.random.default_rng(2)
    return pf.Events(np.r_[rng.normal(63, 3, 300), rng.uniform(0, 100, 400)], (0, 100))


KINDS = {
    "edges": lambda: pf.Histogram(COUNTS, EDGES),
    "exposure": lambda: pf.Histogram(COUNTS, EDGES, exposure=1 + X / 200),
    "weights": lambda: pf.Histogram(0.3 * COUNTS, EDGES, 0.09 * COUNTS),
    "mask": lambda: pf.Histogram(COUNTS, EDGES, mask=X > 20),
    "on and off": lambda: pf.OnOff((COUNTS + 5, EDGES), drawn(np.full(100, 10)), 0.5),
    "events": events,
}


@pytest.mark.parametrize("model", [peak, black_box])
@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_of_data(model, kind):
    data = KINDS[kind]()
    found, best = pf.fit(model, data), pf.fit(model, data, TRUTH)
    assert found.chisqr == pytest.approx(best.chisqr, abs=0.01)
    assert found.params["sigma"].value == pytest.approx(best.params["sigma"].value, rel=0.01)


@pytest.mark.parametrize(("unit", "offset"), [(1e-9, 0), (1e6, 0), (1, 6000), (1e-3, -50)])
def test_the_guess_follows_the_unit_and_offset_of_x(unit, offset):
    plain, moved = (pf.guess(peak, COUNTS, x=x).valuesdict() for x in (X, X * unit + offset))
    assert (moved["center"] - offset) / unit == pytest.approx(plain["center"], abs=0.02)
    assert moved["sigma"] / unit == pytest.approx(plain["sigma"], rel=0.01)


def test_what_the_user_gave_is_kept():
    given = {"center": 60, "sigma": {"min": 4, "max": 9}, "c": {"expr": "height / 10"}}
    params = pf.guess(peak, COUNTS, given, x=X)
    assert (params["center"].value, params["c"].expr) == (60, "height / 10")
    assert (params["sigma"].min, params["sigma"].max) == (4, 9)
    assert 4 <= params["sigma"].value <= 9
    assert given["sigma"] == {"min": 4, "max": 9}


def test_a_sum_of_costs_needs_no_start():
    costs = (pf.make_cost(peak, own, x=X) for own in (COUNTS, COUNTS + 1))
    total = sum(costs)
    assert pf.minimize(total).chisqr == pytest.approx(pf.minimize(total, TRUTH).chisqr, abs=0.01)


def test_each_row_of_a_batch_gets_its_own_guess():
    centers = np.linspace(8, 92, 12)
    rows = drawn(peak(X, 40, centers[:, None], 3, 4))
    found, best = (pf.fit_many(peak, rows, p, x=X) for p in (None, TRUTH | {"center": centers}))
    assert found.chisqr == pytest.approx(best.chisqr, abs=0.01)


def reaches(model, x, truth, seed, given=None):
    expected = model.eval(model.make_params(**truth), x=x)
    counts = np.random.default_rng(seed).poisson(expected)
    best = pf.fit(model, counts, truth | (given or {}), x=x)
    return pf.fit(model, counts, given, x=x).chisqr < best.chisqr + 0.01


@pytest.mark.parametrize("areas", [(60, 900), (300, 900), (900, 60)])
@pytest.mark.parametrize("widths", [{}, {"b_sigma": {"expr": "a_sigma"}}])
def test_either_of_two_tied_lines_may_be_the_stronger(areas, widths):
    lines = models.GaussianModel(prefix="a_") + models.GaussianModel(prefix="b_")
    truth = {"a_center": 70, "b_center": 100, "a_sigma": 3, "b_sigma": 3, "c": 5}
    truth |= {"a_amplitude": areas[0], "b_amplitude": areas[1]}
    ties = {"b_center": {"expr": "a_center + 30"}} | widths
    assert reaches(lines + models.ConstantModel(), np.arange(200.0), truth, 0, ties)


@pytest.mark.parametrize("seed", range(4))
def test_unlike_peaks_find_their_own_lines(seed):
    lines = models.GaussianModel(prefix="g_") + models.LorentzianModel(prefix="l_")
    truth = {"g_center": 60, "g_sigma": 2, "g_amplitude": 900, "a": 0.002, "b": -0.2, "c": 15}
    truth |= {"l_center": 41, "l_sigma": 1.5, "l_amplitude": 1200}
    assert reaches(lines + models.QuadraticModel(), X, truth, seed)


@pytest.mark.parametrize("seed", range(4))
def test_a_bump_on_a_background_without_an_amplitude(seed):
    def bump(x, a, center, sigma, b0, b1, b2):
        return a * bell(x, center, sigma) + np.exp(b0 + b1 * x + b2 * x * x)

    truth = {"a": 150, "center": 125, "sigma": 1.7, "b0": 12, "b1": -0.05, "b2": 8e-5}
    assert reaches(Model(bump), np.linspace(100, 160, 60), truth, seed)


def test_a_phase_goes_round_its_bounds():
    model, x = models.SineModel() + models.ConstantModel(), np.linspace(6000, 6100, 200)
    assert reaches(model, x, {"amplitude": 10, "frequency": 1.39, "shift": 3, "c": 30}, 9)


def test_an_edge_far_from_zero_inside_an_exponent():
    def edge(x, flux, jump, at, width, slope):
        return flux * np.exp(-jump * np.arctan((x - at) / width) - slope * (x - 7000))

    truth = {"flux": 2000, "jump": 0.4, "at": 7112, "width": 3, "slope": -0.001}
    assert reaches(Model(edge), np.linspace(7000, 7250, 150), truth, 0)


@pytest.mark.parametrize("seed", range(3))
def test_a_sextet(seed):
    def sextet(x, base, depth, center, splitting, width):
        lines = zip([3, 2, 1, 1, 2, 3], [-1, -0.58, -0.16, 0.16, 0.58, 1], strict=True)
        dips = sum(k / (1 + ((x - center - splitting * p) / width) ** 2) for k, p in lines)
        return base * (1 - depth * dips)

    truth = {"base": 1000, "depth": 0.04, "center": -0.1, "splitting": 5.3, "width": 0.15}
    assert reaches(Model(sextet), np.linspace(-8, 8, 256), truth, seed)
