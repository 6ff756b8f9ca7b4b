"""All methods reach the same minimum and report the same errors."""

import numpy as np
import pytest
from helpers import (
    COSTS,
    PEAK_START,
    X,
    fit_flat,
    fit_peak,
    peak_counts,
    peak_model,
    printed,
    value_and_error,
)

import poissonfit as pf

LOCAL = [
    "lm",
    "migrad",
    "leastsq",
    "least_squares",
    "Nelder-Mead",
    "powell",
    "cg",
    "bfgs",
    "lbfgsb",
    "tnc",
    "cobyla",
    "slsqp",
    "newton",
    "dogleg",
    "trust-ncg",
    "trust-exact",
    "trust-krylov",
    "trust-constr",
]
GLOBAL = ["brute", "basinhopping", "ampgo", "shgo", "dual_annealing", "differential_evolution"]


@pytest.mark.filterwarnings("ignore:delta_grad")
@pytest.mark.parametrize("method", LOCAL + GLOBAL)
def test_one_bin_with_every_method(method):
    result = fit_flat([1000], {"value": 700, "min": 1, "max": 3000}, method=method)
    assert value_and_error(result, "c") == printed(1000, 31.62, digits=2)


@pytest.mark.parametrize("cost", COSTS)
@pytest.mark.parametrize("method", ["migrad", "leastsq", "least_squares", "nelder", "lbfgsb"])
def test_peak_with_each_cost(method, cost):
    counts = peak_counts(amplitude=200, c=8)
    if cost == "gauss_ml" and method.startswith("least"):
        with pytest.raises(pf.InputError, match="sum of squares"):
            fit_peak(counts, cost=cost, method=method)
        return
    result, default = fit_peak(counts, cost=cost, method=method), fit_peak(counts, cost=cost)
    assert result.method == method
    assert result.chisqr == pytest.approx(default.chisqr, abs=1e-5)
    assert np.diag(result.covar) == pytest.approx(np.diag(default.covar), rel=1e-3)


def test_a_global_method_does_the_search():
    counts = peak_counts(amplitude=300) + np.where(np.abs(X - 4.2) < 0.3, 6, 0)
    limits = {
        "amplitude": (3, 0, 500),
        "center": (4.2, -5, 5),
        "sigma": (0.2, 0.1, 1.2),
        "c": (20, 0, 40),
    }
    params = {
        name: dict(zip(("value", "min", "max"), v, strict=True)) for name, v in limits.items()
    }
    result = pf.fit(
        peak_model(), counts, params, x=X, method="differential_evolution", fit_kws={"seed": 1}
    )
    assert abs(result.params["center"].value) < 0.1


def test_options_that_cannot_apply_are_refused():
    with pytest.raises(pf.InputError, match="needs min and max for 'amplitude'"):
        pf.fit(peak_model(), peak_counts(), PEAK_START, x=X, method="shgo")
    with pytest.raises(pf.InputError, match="loss"):
        fit_peak(method="least_squares", fit_kws={"loss": "huber"})
    with pytest.raises(pf.InputError, match="does not take"):
        fit_peak(fit_kws={"reduce_fcn": "negentropy"})
    with pytest.raises(pf.InputError, match="max_nfev"):
        fit_peak(max_nfev=0)
