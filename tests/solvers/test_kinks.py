"""Costs that are not smooth at their minimum."""

import numpy as np
import pytest
from helpers import X, careful_minuit, deviance, ends, flat, printed
from lmfit.models import ConstantModel, StepModel
from scipy.optimize import brentq

import poissonfit as pf


@pytest.mark.parametrize("points", [50, 200, 2000])
@pytest.mark.parametrize("seed", range(8))
def test_tabulated_line_has_the_errors_of_the_line_itself(points, seed):
    grid, start = np.linspace(-9, 9, points), {"a": 10, "m": 0.1, "s": 1, "c": 1}
    counts = np.random.default_rng(seed).poisson(11 * np.exp(-X * X / 2) + 1)
    smooth = pf.fit(
        lambda x, a, m, s, c: a * np.exp(-0.5 * ((x - m) / s) ** 2) + c, counts, start, x=X
    )
    table = pf.fit(
        lambda x, a, m, s, c: a * np.interp((x - m) / s, grid, np.exp(-grid * grid / 2)) + c,
        counts,
        start,
        x=X,
    )
    assert table.success
    assert np.sqrt(np.diag(table.covar)) == pytest.approx(np.sqrt(np.diag(smooth.covar)), rel=0.2)
    if points > 50:
        assert table.intervals("m")["m"].upper == pytest.approx(
            smooth.intervals("m")["m"].upper, abs=0.1 * smooth.params["m"].stderr
        )


@pytest.mark.parametrize("seed", range(6))
def test_linear_ramp(seed):
    def ramp(amplitude, center, sigma, c):
        return amplitude * np.clip((X - center) / sigma + 0.5, 0, 1) + c

    start = {"amplitude": 30, "center": 0.1, "sigma": 2, "c": 5}
    counts = np.random.default_rng(seed).poisson(ramp(**start))
    result = pf.fit(StepModel() + ConstantModel(), counts, start, x=X)
    reference = careful_minuit(
        lambda *p: deviance(counts, ramp(*p)), {n: result.params[n].value for n in start}
    )
    assert result.success
    assert result.chisqr <= reference.fval + 1e-3
    assert np.isfinite(ends(result.intervals("sigma")["sigma"])).all()


def test_on_off_with_its_minimum_at_zero_signal():
    data = pf.OnOff([0, 3, 2, 4], [0, 2, 3, 3], 1)
    result, cost = (entry(flat, data, x=np.arange(4), c=0.5) for entry in (pf.fit, pf.make_cost))
    assert (result.success, result.params["c"].value) == (True, printed(0))
    assert "not smooth" in result.fit_report()
    exact = [brentq(lambda c: cost(c) - cost(0) - 1, 0, far) for far in (-9, 9)]
    assert ends(result.intervals()["c"]) == pytest.approx(exact, abs=1e-3)


def test_a_wall_of_nan_is_no_minimum():
    with pytest.warns(pf.FitWarning, match="stalled"):
        pf.fit(lambda x, c: np.where(c + 0 * x > 1.2, np.nan, c), [1, 2, 3], x=np.arange(3), c=1)
