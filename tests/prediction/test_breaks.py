"""Sharp windows at fixed places, against integrals in closed form."""

import numpy as np
import pytest
from helpers import ANY_DATA, hidden, plain_fit, value_and_error

import poissonfit as pf

pytestmark = ANY_DATA
EDGES = np.linspace(0, 100, 51)


def overlap(edges, windows):
    """Return how much of each bin lies in the windows."""
    low, high = np.array(windows).T[:, :, None]
    return (np.minimum(edges[1:], high) - np.maximum(edges[:-1], low)).clip(0).sum(axis=0)


def predicted(model, data, **keywords):
    return pf.fit(model, data, {"a": {"value": 1, "vary": False}}, **keywords).best_fit


@pytest.mark.parametrize("wrap", [lambda a: a, hidden])
@pytest.mark.parametrize("edges", [EDGES, np.geomspace(1e-3, 100, 31), np.array([0.0, 100])])
@pytest.mark.parametrize(("middle", "width"), [(37.123, 0.05), (0.0021, 1e-3), (61.99, 0.02)])
def test_a_veto_is_left_out(middle, width, edges, wrap):
    def model(t, a):
        return wrap(a) * np.where(abs(t - middle) < width / 2, 0, 1)

    if width < 0.01 and edges[0] == 0:  # narrower than the scan, until there are the counts for it
        edges = edges / 100
    want = np.diff(edges) - overlap(edges, [(middle - width / 2, middle + width / 2)])
    data = pf.Histogram(np.rint(want), edges)
    assert predicted(model, data) == pytest.approx(want, rel=1e-9, abs=1e-12)


def test_a_dip_in_a_table():
    def model(t, a):
        return a * np.interp(t, [0, 41.1, 41.101, 41.13, 41.131, 100], [1, 1, 0, 0, 1, 1])

    want = np.diff(EDGES) - overlap(EDGES, [(41.1, 41.13)])
    assert predicted(model, (np.rint(want), EDGES)) == pytest.approx(want, rel=1e-6)


@pytest.mark.parametrize(("period", "width"), [(10, 0.02), (0.5, 4e-4)])
def test_a_pulsed_signal(period, width):
    def model(t, s, b):
        return s * ((t - 0.03) % period < width) / (100 / period * width) + b / 100

    random, starts = np.random.default_rng(1), 0.03 + np.arange(0, 100, period)
    on = random.choice(starts, 30) + random.uniform(0, width, 30)
    times = np.r_[on, random.uniform(0, 100, 300)]
    duty, inside = width / period, ((times - 0.03) % period < width).sum()
    best = plain_fit(
        lambda s, b: np.array([s + b * duty, b * (1 - duty)]),
        np.array([inside, 330 - inside]),
        {"s": 30, "b": 300},
    )
    result = pf.fit(model, pf.Events(times, (0, 100)), s={"value": 0.0, "min": 0}, b=200)
    assert value_and_error(result, "s") == pytest.approx((best.values[0], best.errors[0]), rel=1e-3)
    two_bins = pf.fit(
        lambda x, s, b: np.array([s + b * duty, b * (1 - duty)]),
        [inside, 330 - inside],
        x=[0, 1],
        s={"value": 20, "min": 0},
        b=200,
    )
    assert result.upper_limit("s") == pytest.approx(two_bins.upper_limit("s"), rel=2e-3)


def test_with_a_mask_an_exposure_and_a_variable_for_each_bin():
    gain, mask = 1 + np.arange(50) / 50, np.arange(50) % 7 > 0
    want = 3 * gain * (np.diff(EDGES) - overlap(EDGES, [(20.5, 20.53), (28.5, 28.53)]))
    data = pf.Histogram(np.rint(want), EDGES, mask=mask, exposure=3)

    def model(t, a, gain):
        return a * gain * ~((abs(t - 20.515) < 0.015) | (abs(t - 28.515) < 0.015))

    assert predicted(model, data, gain=gain) == pytest.approx(want, rel=1e-9)
    rows = pf.fit_many(model, [np.rint(1000 * want)] * 2, like=data, a=900, gain=gain)
    assert rows.values["a"] == pytest.approx(1000, rel=1e-4)


def test_dead_strips_in_an_image():
    edges = np.linspace(0, 10, 11)

    def model(x, y, a):
        return a * 1000 * (abs(x - 3.37) > 0.01) * (abs(y - 8.61) > 0.002)

    live = (1 - overlap(edges, [strip]) for strip in ((3.36, 3.38), (8.608, 8.612)))
    want = 1000 * np.outer(*live)
    assert predicted(model, (np.rint(want), edges, edges)) == pytest.approx(want, rel=1e-9)


@pytest.mark.parametrize(
    ("model", "axes"),
    [
        (lambda x, y, a: a * (abs(x - y - 0.123) > 0.003), 2),
        (lambda x, a: a + (x % 1e-5 < 1e-8), 1),
    ],
)
def test_windows_that_cannot_be_followed_give_the_warning(model, axes):
    data = pf.Histogram(np.ones([10] * axes), [np.linspace(0, 10, 11)] * axes)
    with pytest.warns(pf.FitWarning, match="could not be integrated"):
        pf.fit(model, data, a=1)


def test_a_decay_after_each_of_many_pulses():
    def model(t, n, c):
        return n / (1000 * 2e-4) * np.exp(-(t % 0.1) / 2e-4) + c

    data = pf.Histogram(np.full(100, 50), np.linspace(0, 100, 101))
    result = pf.fit(model, data, n=2000, c={"value": 20, "vary": False})
    assert result.params["n"].value == pytest.approx(3000, rel=1e-4)


@pytest.mark.parametrize(
    ("starts", "width", "end"),
    [(np.arange(100.0), 1e-4, 100), (np.array([1.1e6, 7.77e6, 2.03e7, 2.9e7]), 600, 3.15e7)],
)
def test_windows_narrower_than_the_scan_are_found_by_their_events(starts, width, end):
    def model(t, rate):
        return (
            rate
            * (t - starts[(np.searchsorted(starts, t, "right") - 1).clip(0)] < width)
            * (t >= starts[0])
        )

    random = np.random.default_rng(2)
    times = random.choice(starts, 60) + random.uniform(0, width, 60)
    result = pf.fit(model, pf.Events(times, (0, end)), rate=1)
    assert result.params["rate"].value == pytest.approx(60 / (len(starts) * width), rel=1e-4)
