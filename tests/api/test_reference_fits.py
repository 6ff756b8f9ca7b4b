"""Measured spectra against fits made with plain iminuit, to 1 % of a standard error."""

import numpy as np
import pytest
from helpers import data_file, peak_model, spectrum
from iminuit import Minuit
from lmfit import Model
from lmfit.models import ConstantModel, ExponentialModel

import poissonfit as pf
from poissonfit.__main__ import INTERVALS, PARTICLES, poisson_law

BACKGROUND = {"value": 1, "min": 0}


def pottery():
    start = {"amplitude": 80, "center": 14310, "sigma": 4, "c": BACKGROUND}
    return (
        (peak_model(), spectrum("hpge_cave_pottery.Spe", 14250, 14370), start, {}),
        94.534,
        {
            "amplitude": (107.45, 10.76, 10.43, 11.09),
            "center": (14308.46, 0.513),
            "sigma": (4.8818, 0.4186, 0.3943, 0.4475),
            "c": (0.19460, 0.04653, 0.04314, 0.05021),
        },
    )


def background():
    start = {"amplitude": 1000, "center": 9655, "sigma": 4, "c": BACKGROUND}
    return (
        (peak_model(), spectrum("hpge_cave_background.spe", 9610, 9700), start, {}),
        97.750,
        {
            "amplitude": (1238.64, 41.54),
            "center": (9657.056, 0.1773),
            "sigma": (4.9806, 0.1626),
            "c": (11.004, 0.424),
        },
    )


def muon():
    times = np.loadtxt(data_file("muon_data_cleaned.dat"), usecols=0, delimiter=",", skiprows=1)
    model = Model(lambda t, a, decay, c: a * np.exp(-t / decay) + c)
    start = {"a": 3, "decay": 1500, "c": {"value": 0.01, "min": 0}}
    return (
        (model, np.histogram(times, np.arange(190, 20000, 200)), start, {}),
        114.393,
        {
            "a": (4.6044, 0.0754),
            "decay": (2115.36, 25.86, 25.70, 26.03),
            "c": (0.007502, 0.001168),
        },
    )


def tes_pixel(pixel):
    return np.histogram(
        np.loadtxt(data_file(f"tes_mn_cu_chan{pixel}_energies.txt")), 120, (5860, 5920)
    )


def tes(error_of_c=0.2043):
    start = {"amplitude": 1000, "resolution": 3, "c": BACKGROUND}
    return (
        (pf.models.MnKalphaModel() + ConstantModel(), tes_pixel(4102), start, {}),
        131.046,
        {
            "amplitude": (1246.25, 37.67, 37.34, 38.01),
            "shift": (-0.0019, 0.0944),
            "resolution": (3.4439, 0.2698, 0.2691, 0.2711),
            # Plain HESSE gives 0.2011 with the limit c >= 0, whose transform bends its steps,
            # and 0.2043 without it. The second is the curvature of the likelihood.
            "c": (0.3288, error_of_c, 0.1925, 0.2161),
        },
    )


def rutherford_geiger():
    return (
        (Model(poisson_law), INTERVALS, {"total": 2000, "mean": 3}, {"k": PARTICLES}),
        19.962,
        {
            "total": (2608.04, 51.07),
            "mean": (3.87171, 0.03854, 0.03841, 0.03867),
        },
    )


def through_lmfit(model, data, start, variables):
    pf.patch_lmfit()
    result = model.fit(data, model.make_params(**start), cost="poisson", **variables)
    return result.chisqr, {
        name: (i.value, result.params[name].stderr, i.minus, i.plus)
        for name, i in result.intervals().items()
    }


def through_iminuit(model, data, start, variables):
    cost = pf.make_cost(model, data, start, **variables)
    minuit = Minuit(cost, **cost.start)
    minuit.tol = 1e-3  # the default stops up to 1.4 % of a standard error away
    minuit.migrad().hesse().minos()
    return minuit.fval, {
        name: (minuit.values[name], minuit.errors[name], -e.lower, e.upper)
        for name, e in minuit.merrors.items()
    }


@pytest.mark.parametrize("host", [through_lmfit, through_iminuit])
@pytest.mark.parametrize("case", [pottery, background, muon, rutherford_geiger, tes])
def test_reference_fit(case, host):
    arguments, deviance, reference = (
        tes(0.2011) if (case, host) == (tes, through_iminuit) else case()
    )
    found_deviance, found = host(*arguments)
    assert found_deviance == pytest.approx(deviance, abs=1e-3)
    for name, numbers in reference.items():
        assert found[name][: len(numbers)] == pytest.approx(numbers, abs=0.01 * numbers[1]), name


def test_fluorescence_decay_by_reconvolution():
    decay, response = (
        np.loadtxt(data_file(f"tcspc_{name}.txt"), skiprows=10)[:, 1]
        for name in ("Atto550_DNA", "irf")
    )
    kernel = np.maximum(response[980:1400] - 0.69, 0)
    data = pf.Histogram(
        decay[949:3800],
        response=pf.Convolution(kernel, origin=949 - 980, shift="shift", background="c"),
    )
    model = (
        ExponentialModel(prefix="a_")
        + ExponentialModel(prefix="b_")
        + ExponentialModel(prefix="d_")
    )
    start = {
        "a_decay": 1,
        "b_decay": 4,
        "d_decay": 12,
        "a_amplitude": 3000,
        "b_amplitude": 3000,
        "d_amplitude": 100,
    }
    result = pf.fit(model, data, start, x=0.02743484 * np.arange(2851))
    assert result.success
    assert result.chisqr <= 3269
    assert [result.params[f"{p}_decay"].value for p in "abd"] == pytest.approx(
        [1.16, 3.89, 14.6], rel=0.1
    )


def test_two_pixels_with_a_shared_resolution():
    model, _, start, _ = tes()[0]
    costs = [
        pf.make_cost(model, tes_pixel(pixel), start).rename(
            **{n: f"{n}_{pixel}" for n in ("amplitude", "shift", "c")}
        )
        for pixel in (4102, 4109)
    ]
    alone = [pf.minimize(cost).intervals()["resolution"] for cost in costs]
    result = pf.minimize(sum(costs))
    expected = pf.combine(
        *zip(*((i.value, i.minus, i.plus) for i in alone), strict=True), "linear_variance"
    )
    found = result.intervals()["resolution"]
    assert (found.value, found.minus, found.plus) == pytest.approx(
        (expected.value, expected.minus, expected.plus), abs=0.02 * found.plus
    )
    assert (result.nfree, result.minuit().fval) == (240 - 7, pytest.approx(result.chisqr, abs=1e-3))


@pytest.mark.parametrize("case", [pottery, background, muon, tes])
def test_no_start_values_are_needed(case):
    (model, data, _, keywords), cost, expected = case()
    result = pf.fit(model, data, {"c": {"min": 0}}, **keywords)
    assert result.chisqr == pytest.approx(cost, abs=2e-3)
    for name, (value, error, *_) in expected.items():
        assert result.params[name].value == pytest.approx(value, abs=0.02 * error)
