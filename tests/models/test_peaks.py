"""The peaks with tails, against SciPy's distributions."""

import numpy as np
import pytest
from scipy import stats

import poissonfit as pf

X = np.linspace(-60, 30, 500)


@pytest.mark.parametrize(("beta", "m"), [(0.5, 1.2), (2, 3), (1, 80)])
def test_crystal_ball(beta, m):
    found = pf.models.CrystalBallModel().eval(x=X, amplitude=7, center=3, sigma=2, beta=beta, m=m)
    assert found == pytest.approx(7 * stats.crystalball.pdf(X, beta, m, 3, 2), rel=1e-10)


@pytest.mark.parametrize("length", [0.01, 2, 50])
def test_detector_peak(length):
    shape = {"center": 3, "sigma": 2, "tail_fraction": 0.3, "tail_length": length, "step": 0.01}
    line = 0.7 * stats.norm.pdf(X, 3, 2) + 0.3 * stats.exponnorm.pdf(-X, length / 2, -3, 2)
    step = 0.01 * stats.norm.pdf(0, 0, 2) * stats.norm.sf(X, 3, 2)
    found = pf.models.DetectorPeakModel().eval(x=X, amplitude=7, **shape)
    assert found == pytest.approx(7 * (line + step), rel=1e-8)


@pytest.mark.parametrize("kind", [pf.models.CrystalBallModel, pf.models.DetectorPeakModel])
def test_from_a_guess_to_a_file_and_a_compiled_batch(kind):
    model = kind(prefix="p_")
    truth = model.make_params(amplitude=5e4, center=3, sigma=2)
    counts = np.random.default_rng(1).poisson(model.eval(truth, x=X))
    result = pf.fit(model, counts, start := model.guess(counts, x=X), x=X)
    assert result.params["p_amplitude"].value == pytest.approx(
        5e4, abs=3 * result.params["p_amplitude"].stderr
    )
    result.save("peak.json")
    assert pf.load_modelresult("peak.json").best_fit == pytest.approx(result.best_fit)
    batch = pf.fit_many(model, [counts], start, x=X, backend="compiled")
    assert (batch.backend, batch.chisqr[0]) == ("compiled", pytest.approx(result.chisqr))
