"""What the tests of derivatives share, on either back end."""

import numpy as np
import pytest
import scipy.special

import poissonfit as pf

POSITIVE_X = np.linspace(0.3, 4, 25)


UNARY = [
    *(
        getattr(np, name)
        for name in [
            "sqrt",
            "exp",
            "expm1",
            "exp2",
            "log",
            "log1p",
            "log2",
            "log10",
            "sin",
            "cos",
            "tan",
            "arctan",
            "sinh",
            "cosh",
            "tanh",
            "absolute",
            "square",
            "reciprocal",
        ]
    ),
    *(
        getattr(scipy.special, name)
        for name in ["erf", "erfc", "expit", "gamma", "gammaln", "ndtr"]
    ),
    lambda z: np.hypot(z, 0.3),
    lambda z: z**z,
    lambda z: z**-3,
    lambda z: 2.5**z,
    lambda z: z**1.5,
    lambda z: np.clip(z, 0.5, 0.9),
    lambda z: np.where((z > 0.5) & ~(z >= 0.9), z**2, -z),
    lambda z: np.heaviside(z - 0.7, 0.5) * z,
    lambda z: scipy.special.xlogy(z, 2 + z),
    lambda z: scipy.special.voigt_profile(z, z + 1, 0.5 * z),
]


def prediction_of(model, params, **variables):
    size = len(next(iter(variables.values())))
    return pf.make_cost(model, np.ones(size), params, **variables)._live.term.prediction


def check_derivatives(prediction, point, function):
    size = len(point)
    tolerance = {"rel": 1e-5, "abs": 1e-6} if prediction.trace else {"rel": 3e-5, "abs": 1e-5}
    for columns in (1, 3):
        stack, pairs = prediction.expand(np.repeat(point[:, None], columns, axis=1), 2)
        stack = stack[:, -1]
        hessian = np.zeros((size, size, stack.shape[1]))
        pairs.add_to(hessian, stack[1 + size :])
        assert stack[0] == pytest.approx(function(point), rel=1e-10)
        for j, move in enumerate(1e-6 * np.eye(size)):
            assert stack[1 + j] == pytest.approx(
                (function(point + move) - function(point - move)) / 2e-6, **tolerance
            )
            if prediction.trace is not None:
                above, below = (
                    prediction.expand((point + m)[:, None], 1)[0][1:, 0] for m in (move, -move)
                )
                assert hessian[j] == pytest.approx((above - below) / 2e-6, rel=1e-5, abs=1e-6)
