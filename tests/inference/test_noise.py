"""Noise and kinks in a model's slopes must not pass for information."""

import numpy as np
import pytest
from derivatives import prediction_of
from helpers import hidden

import poissonfit as pf
from poissonfit.prediction.rough import smoothed

X = np.linspace(0, 10, 150)
TRUTH = {"a": 30_000.0, "b": 20_000.0, "t": 1.5, "u": 3.0}
NODES = np.linspace(0, 30, 1500)


def smooth(x, a, b, t, u):
    return a * np.exp(-x / t) + b * np.exp(-x / u)


def noisy(x, a, b, t, u):
    return smooth(x, a, b, t, u) * (1 + 1e-5 * np.sin(1e7 * hidden(a + b + t + u) * (1 + x)))


def tabulated(x, a, b, t, u):
    return a * np.interp(x / t, NODES, np.exp(-NODES)) + b * np.interp(x / u, NODES, np.exp(-NODES))


def hidden_table(x, a, b, t, u):
    return tabulated(x, a, b, float(f"{t:.17g}"), u)


def assert_errors_of_the_smooth_model(result):
    best = np.array([result.params[name].value for name in TRUTH])
    slopes = np.array([smooth(X, *(best + 1e-20j * unit)).imag / 1e-20 for unit in np.eye(4)])
    errors = np.sqrt(np.linalg.inv(slopes / smooth(X, *best) @ slopes.T).diagonal())
    assert [result.params[name].stderr for name in TRUTH] == pytest.approx(errors, rel=0.1)


def fit_to_a_toy(model, seed):
    return pf.fit(model, np.random.default_rng(seed).poisson(smooth(X, **TRUTH)), TRUTH, x=X)


@pytest.mark.parametrize("model", [tabulated, hidden_table])
def test_errors_along_a_valley_are_those_of_the_smooth_model(model):
    assert_errors_of_the_smooth_model(fit_to_a_toy(model, 0))


@pytest.mark.filterwarnings("ignore:The fit")
def test_a_fine_ripple_gives_the_errors_of_the_smooth_model_or_a_failure():
    """Which fits fail depends on the last digits, and so on the processor."""
    fits = (fit_to_a_toy(noisy, seed) for seed in range(3))
    assert_errors_of_the_smooth_model(next(result for result in fits if result.success))


def test_slopes_are_not_taken_within_a_ripple():
    def decay(x, t):
        return 300 * np.exp(-x / t) * (1 + 1e-5 * np.sin(1e6 * hidden(t) * (1 + x)))

    start, expected = np.array([3.0]), 300 * np.exp(-X / 3)
    wide = smoothed(prediction_of(decay, {"t": 3.0}, x=X), start, 1 / expected)
    slopes = wide.derivatives(start[:, None], 1).arrays[1, 0]
    assert slopes == pytest.approx(expected * X / 9, abs=0.5)


def test_a_black_box_with_a_fine_table_takes_fewer_calls_than_migrad():
    calls, nodes = [], np.linspace(-12, 12, 400)

    def peak(x, a, mu, s, c):
        calls.append(1)
        return c + a * np.interp((x - float(f"{mu:.17g}")) / s, nodes, np.exp(-(nodes**2) / 2))

    counts = np.random.default_rng(0).poisson(peak(X, 20, 5, 1, 0.5))
    assert pf.fit(peak, counts, x=X, a=16, mu=5.3, s=1.3, c=1).success
    assert len(calls) < 130


def test_a_width_behind_an_amplitude_of_zero_is_not_tried_at_huge_values():
    widths = []

    def peak(x, a, s, c):
        widths.append(hidden(s))
        return c + hidden(a) * np.exp(-(((x - 5) / s) ** 2))

    pf.make_cost(peak, np.ones(len(X)), x=X, a=0, s=5, c=2).grad(0, 5, 2)
    assert 5 < max(widths) < 1e4
