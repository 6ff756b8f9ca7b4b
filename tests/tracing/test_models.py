"""Every kind of model, and traced derivatives against lmfit's own values."""

import functools
import math
import operator
from typing import Annotated

import lmfit
import mpmath
import numpy as np
import pytest
import scipy.special
import scipy.stats
from derivatives import POSITIVE_X, UNARY, check_derivatives, prediction_of
from helpers import (
    PEAK_START,
    A,
    X,
    careful_minuit,
    deviance,
    fit_peak,
    hidden,
    peak,
    peak_counts,
    peak_model,
    printed,
    reference_peak,
    untraceable_peak,
)
from lmfit import Model, models
from lmfit.lineshapes import gaussian
from lmfit.model import CompositeModel

import poissonfit as pf
from poissonfit.tracing.voigt import voigt_series

TRACED = [
    *(
        getattr(models, f"{name}Model")()
        for name in (
            "Constant",
            "Linear",
            "Quadratic",
            "Gaussian",
            "Lorentzian",
            "SplitLorentzian",
            "Voigt",
            "PseudoVoigt",
            "Moffat",
            "Pearson7",
            "StudentsT",
            "BreitWigner",
            "Lognormal",
            "DampedOscillator",
            "ExponentialGaussian",
            "SkewedGaussian",
            "SkewedVoigt",
            "Doniach",
            "PowerLaw",
            "Exponential",
            "Sine",
        )
    ),
    models.PolynomialModel(3),
    *(models.StepModel(form=form) for form in ("linear", "erf", "atan", "logistic")),
    models.RectangleModel(form="erf"),
    models.ExpressionModel("a * exp(-x / tau) + gaussian(x, b, 1.1, max(tau, 0.1))"),
    models.GaussianModel(prefix="a_") * models.LinearModel() / models.ExponentialModel(prefix="b_"),
    models.Pearson4Model(),
    *(models.ThermalDistributionModel(form=form) for form in ("maxwell", "fermi")),
    models.DampedHarmonicOscillatorModel(),
    *(getattr(models, n)() for n in ("FermiModel", "BoseModel") if hasattr(models, n)),
    pf.models.CrystalBallModel(),
    pf.models.DetectorPeakModel(),
    models.SplineModel(np.arange(5.0)),
]


@pytest.mark.parametrize("model", TRACED, ids=str)
def test_built_in_models_and_their_derivatives(model):
    params = model.make_params()
    names = [name for name, p in params.items() if p.vary]
    point = np.linspace(0.63, 0.94, len(names)) + 2 * (np.array(names) == "m")

    def function(values):
        for name, value in zip(names, values, strict=True):
            params[name].value = value
        params.update_constraints()
        return model.eval(params, x=POSITIVE_X.copy())

    function(point)
    with np.errstate(all="ignore"):
        prediction = prediction_of(model, params, x=POSITIVE_X)
        has_own_eval = type(model) is models.SplineModel and "eval" in vars(
            type(model)
        )  # lmfit 1.3.2
        assert prediction.is_traced != has_own_eval
        check_derivatives(prediction, point, function)


@pytest.mark.parametrize("operation", UNARY)
def test_derivatives_of_each_operation(operation):
    def function(x, a, b):
        return operation(a * x / 4 + b * b)

    with np.errstate(all="ignore"):
        prediction = prediction_of(function, {"a": 0.8, "b": 0.45}, x=POSITIVE_X)
        assert prediction.trace is not None
        check_derivatives(prediction, np.array([0.8, 0.45]), lambda p: function(POSITIVE_X, *p))


@pytest.mark.parametrize("s", [0.3 + 0.2j, 6 + 0.01j, 37 + 1j, 39 + 1j, 1e5 + 3j])
def test_voigt_derivatives_hold_in_the_far_wings(s):
    def exact(s):
        z = s / mpmath.sqrt(2)
        return mpmath.exp(-z * z) * mpmath.erfc(-1j * z) / mpmath.sqrt(2 * mpmath.pi)

    with mpmath.workdps(60):
        reference = [complex(mpmath.diff(exact, mpmath.mpc(s), n)) for n in range(5)]
    found = [term[0] for term in voigt_series(np.array([s.real]), s.imag, 1.0, 4)]
    assert found[:3] == pytest.approx(reference[:3], rel=1e-8, abs=0)
    assert found[3:] == pytest.approx(reference[3:], rel=1e-3, abs=0)


def accumulating(x, amplitude, center, sigma, c):
    total = np.zeros_like(x)
    total += gaussian(x, amplitude, center, max(sigma, 1e-3))
    total += math.sqrt(c * c)
    return total


def with_scipy(x, amplitude, center, sigma, c):
    return amplitude * scipy.stats.norm.pdf(x, center, sigma) + c


def branching(x, amplitude, center, sigma, c):
    return peak(x, amplitude, center, sigma if sigma > 0 else -sigma, c)


def aliasing(x, amplitude, center, sigma, c):
    total = alias = np.zeros_like(x)
    total += peak(x, amplitude, center, sigma, 0)
    return alias + c


def shifting_x(x, amplitude, center, sigma, c):
    x -= center
    return list(peak(x, amplitude, 0, sigma, c))


class OwnEval(Model):
    def eval(self, params=None, **keywords):
        return peak(keywords["x"], **params.valuesdict())


@pytest.mark.parametrize(
    "model",
    [
        peak_model(),
        peak,
        untraceable_peak,
        accumulating,
        with_scipy,
        branching,
        aliasing,
        shifting_x,
        functools.partial(peak),
        OwnEval(lambda x, amplitude, center, sigma, c: 0 * x),
        models.ExpressionModel("gaussian(x, amplitude, center, sigma) + c"),
        CompositeModel(
            models.GaussianModel(), models.ConstantModel(), lambda a, b: np.asarray(a, float) + b
        ),
    ],
)
@pytest.mark.parametrize("amplitude", [40, 0])
def test_one_peak_written_in_many_ways(model, amplitude):
    result = pf.fit(model, peak_counts(), PEAK_START | {"amplitude": amplitude}, x=X)
    reference = reference_peak(peak_counts())
    for name in reference.parameters:
        assert result.params[name].value == pytest.approx(
            reference.values[name], abs=1e-3 * reference.errors[name]
        )
        assert result.params[name].stderr == pytest.approx(reference.errors[name], rel=2e-3)


def test_common_idioms_are_traced():
    assert prediction_of(accumulating, PEAK_START, x=X).trace is not None


def test_convolution_with_points():
    def blur(a, b):
        return np.convolve(a, np.ones(5) / 5, "same") + b

    counts = peak_counts()
    result = pf.fit(
        CompositeModel(models.GaussianModel(), models.ConstantModel(), blur),
        counts,
        PEAK_START,
        x=X,
    )
    start = {"amplitude": 50, "center": 0, "sigma": 1, "c": 0.5}
    reference = careful_minuit(lambda *p: deviance(counts, blur(peak(X, *p[:3], 0), p[3])), start)
    assert result.covar == pytest.approx(np.array(reference.covariance), rel=0.01, abs=1e-5)


def test_a_closure_may_change_between_fits():
    state = {"shape": np.ones(8), "factor": 3.0}

    def model(x, c):
        return c * state["shape"] * state["factor"]

    first = pf.fit(model, A, x=np.arange(8), c=1)
    state.update(shape=np.arange(1.0, 9), factor=5.0)
    assert pf.fit(model, A, x=np.arange(8), c=1).params["c"].value == printed(12 / 36 / 5)
    assert first.best_fit == pytest.approx(1.5)
    assert first.intervals()["c"].upper == printed(1.9756 / 3)


def test_a_changed_closure_of_an_untraced_model_is_noticed():
    factor = [1.0]
    result = pf.fit(lambda x, c: hidden(c) * factor[0], A, x=np.arange(8), c=1)
    factor[0] = 2.0
    with pytest.raises(pf.InputError, match="has changed"):
        result.intervals()


def test_prefixes_fixed_and_derived_parameters():
    model = (
        models.GaussianModel(prefix="a_")
        + models.GaussianModel(prefix="b_")
        + models.ConstantModel()
    )
    params = model.make_params(a_amplitude=100, a_center=-1, b_amplitude=50, c=1)
    params.add("gap", 2.5, vary=False)
    params["b_center"].expr, params["b_sigma"].expr = "a_center + gap", "sqrt(a_sigma**2 + 0.1)"

    def exact(a, center, sigma, b, c):
        return peak(X, a, center, sigma, c) + peak(X, b, center + 2.5, np.sqrt(sigma**2 + 0.1), 0)

    counts = np.random.default_rng(7).poisson(exact(120, -1.2, 0.6, 60, 2))
    result = pf.fit(model, counts, params, x=X)
    start = {name: params[name].value for name in result.var_names}
    reference = careful_minuit(lambda *p: deviance(counts, exact(*p)), start)
    assert result.covar == pytest.approx(np.array(reference.covariance), rel=0.01, abs=1e-6)
    assert result.params["b_center"].stderr == pytest.approx(reference.errors["a_center"], rel=1e-3)
    assert result.params["a_fwhm"].stderr == pytest.approx(
        2.35482 * reference.errors["a_sigma"], rel=1e-3
    )
    assert (result.params["gap"].value, result.params["gap"].stderr) == (2.5, 0)


def test_several_independent_variables_and_options():
    def model(x, t, rate, unit="s"):
        return rate * x * t * {"s": 1, "min": 60}[unit]

    x, t = np.arange(1.0, 9), np.arange(8.0, 0, -1)
    for function in (model, Model(model, independent_vars=["x", "t"])):
        assert pf.fit(function, A, x=x, t=t, rate=1).params["rate"].value == pytest.approx(
            12 / (x @ t)
        )
        assert pf.fit(function, A, x=x, t=t, rate=1, unit="min").params[
            "rate"
        ].value == pytest.approx(0.2 / (x @ t))
    binned = pf.fit(model, (A, np.arange(9) + 0.5), t=t, rate=1)
    assert binned.params["rate"].value == pytest.approx(12 / (x @ t))


def test_annotated_limits_are_bounds():
    def model(x, c: Annotated[float, 2:]):
        return c

    for params in ({"c": 3}, lmfit.create_params(c=3)):
        result = pf.fit(model, A, params, x=np.arange(8))
        assert (result.params["c"].value, result.at_limit) == (2, ["c"])


def test_a_model_that_replaces_its_residual_is_refused():
    class Robust(Model):
        def _residual(self, *args, **keywords):
            return np.arctan(super()._residual(*args, **keywords))

    with pytest.raises(pf.InputError, match="_residual"):
        pf.fit(
            CompositeModel(Robust(peak), models.LinearModel(), operator.add),
            A,
            PEAK_START,
            x=np.arange(8),
        )


def test_the_peak_workload_has_analytic_derivatives():
    assert fit_peak().nfev < 12
