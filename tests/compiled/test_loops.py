"""The kernel of a long sum, which has each kind of component once."""

import numpy as np
import pytest
from lmfit.models import GaussianModel, LinearModel

import poissonfit as pf
from poissonfit.compiled import term


def test_any_number_of_peaks_shares_one_kernel_and_agrees_with_numpy():
    kernels = []
    for count in (6, 9):
        edges = np.linspace(0, 10 * count, 151)
        model = sum((GaussianModel(prefix=f"p{k}_") for k in range(count)), LinearModel())
        params = model.make_params(slope=0.1, intercept=20)
        for k in range(count):
            params[f"p{k}_amplitude"].set(900)
            params[f"p{k}_center"].set(10 * k + 5)
            params[f"p{k}_sigma"].set(1.5, expr="p0_sigma" if k else None)
        counts = np.random.default_rng(1).poisson(
            model.eval(params, x=edges[1:]) * edges[1], (5, 150)
        )
        compiled, plain = (
            pf.fit_many(model, counts, params, edges=edges, backend=b)
            for b in ("compiled", "numpy")
        )
        assert (compiled.backend, compiled.success.all()) == ("compiled", True)
        assert compiled.chisqr == pytest.approx(plain.chisqr, abs=1e-6)
        assert compiled.covariance == pytest.approx(plain.covariance, rel=1e-6, abs=1e-9)
        kernels.append(len(term._kernels))
    assert kernels[0] == kernels[1]
