"""Measured spectra against fits made with plain iminuit, to 1 % of a standard error."""

import numpy as np
import pytest
from helpers import data_file, peak_model, spectrum
from iminuit import Minuit
from lmfit import Model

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
@pytest.mark.parametrize("case", [pottery, background, muon, rutherford_geiger])
def test_reference_fit(case, host):
    arguments, deviance, reference = case()
    found_deviance, found = host(*arguments)
    assert found_deviance == pytest.approx(deviance, abs=1e-3)
    for name, numbers in reference.items():
        assert found[name][: len(numbers)] == pytest.approx(numbers, abs=0.01 * numbers[1]), name
