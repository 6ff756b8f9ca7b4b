"""Rows that share parameters, against the sum of their costs."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from helpers import PEAK_START, X, careful_minuit, deviance, peak, peak_model, untraceable_peak

import poissonfit as pf

ROWS = 5
AMPLITUDES = np.linspace(20, 60, ROWS)[:, None]
COUNTS = np.random.default_rng(1).poisson(peak(X, AMPLITUDES, 0.2, 1, 1.5))
T = np.arange(64) * 0.2
LIKE = pf.Histogram(0 * T, response=pf.Convolution([0, 1, 5, 9, 5, 2, 1], background="dark"))
DECAY_START = {
    "a1": {"value": 20, "min": 0},
    "a2": {"value": 20, "min": 0},
    "tau1": {"value": 0.7, "min": 0.05},
    "tau2": {"value": 2, "min": 0.05},
}


def decay(x, a1, tau1, a2, tau2):
    return a1 * np.exp(-x / tau1) + a2 * np.exp(-x / tau2)


def decays(rows, scale=30.0, seed=1):
    generator, kernel = np.random.default_rng(seed), LIKE.response.kernel
    amplitudes = scale * generator.random((2, rows, 1))
    light = decay(T, amplitudes[0], 0.5, amplitudes[1], 3.0)
    blurred = [np.convolve(row, kernel / kernel.sum())[: len(T)] for row in light]
    return generator.poisson(np.array(blurred) + 0.3)


def on_the_sum(model, data, start, shared, **where):
    costs = [pf.make_cost(model, own, start, **where) for own in data]
    own = [name for name in costs[0].start if name not in shared]
    renamed = [c.rename(**{name: f"{name}_{i}" for name in own}) for i, c in enumerate(costs)]
    return pf.minimize(sum(renamed[1:], renamed[0]))


def same_as_the_sum(batch, joint):
    assert np.nansum(batch.chisqr) == pytest.approx(joint.chisqr, abs=1e-3)
    for i, row in enumerate(np.flatnonzero(batch.success)):
        names = [name if name in batch.shared else f"{name}_{i}" for name in batch.var_names]
        places = [joint.var_names.index(name) for name in names]
        covariance = joint.covar[np.ix_(places, places)]
        errors = np.sqrt(covariance.diagonal()) + 1e-9
        values = [batch.values[name][row] for name in batch.var_names]
        assert (
            np.abs((values - np.array([joint.params[n].value for n in names])) / errors).max()
            < 0.01
        )
        assert np.abs((batch.covariance[row] - covariance) / errors / errors[:, None]).max() < 0.01


def test_against_iminuit_on_a_written_out_sum():
    def cost(sigma, center, c, *amplitudes):
        return deviance(COUNTS, peak(X, np.array(amplitudes)[:, None], center, sigma, c))

    start = {"sigma": 1, "center": 0.1, "c": 1.5} | {f"a{i}": 40 for i in range(ROWS)}
    minuit = careful_minuit(cost, start).minos("sigma", "a0")
    batch = pf.fit_many(peak_model(), COUNTS, PEAK_START, x=X, shared=["sigma", "center", "c"])
    value, error = batch.shared["sigma"]
    assert value == pytest.approx(minuit.values["sigma"], abs=0.01 * error)
    assert error == pytest.approx(minuit.errors["sigma"], rel=0.005)
    assert batch.errors["fwhm"] == pytest.approx(2.35482 * error, rel=1e-3)
    assert batch.errors["amplitude"] == pytest.approx(minuit.errors[3:], rel=0.005)
    assert batch.nfree == len(X) - 1
    found = batch.intervals(["sigma", "amplitude", "fwhm"])
    for ours, theirs in (("sigma", "sigma"), ("amplitude", "a0")):
        assert found[ours].plus[0] == pytest.approx(minuit.merrors[theirs].upper, rel=0.01)
        assert found[ours].minus[0] == pytest.approx(-minuit.merrors[theirs].lower, rel=0.01)
    assert found["fwhm"].upper == pytest.approx(2.35482 * found["sigma"].upper, rel=1e-3)
    row = batch[0]
    assert row.params["amplitude"].stderr == pytest.approx(minuit.errors["a0"], rel=0.005)
    assert (row.chisqr, row.nfree) == pytest.approx((batch.chisqr[0], batch.nfree))
    assert row.intervals("amplitude")["amplitude"].upper == pytest.approx(
        found["amplitude"].upper[0], rel=1e-3
    )
    assert "shares center, sigma, c" in row.fit_report()
    with pytest.raises(pf.InputError, match="rests on the other rows"):
        row.dumps()


@pytest.mark.parametrize("backend", ["numpy", "compiled"])
def test_two_lifetimes_with_amplitudes_on_their_bounds(backend):
    counts, shared = decays(12, 8.0), ["tau1", "tau2"]
    batch = pf.fit_many(decay, counts, DECAY_START, x=T, like=LIKE, shared=shared, backend=backend)
    assert batch.backend == backend
    assert (batch.status == pf.Status.AT_LIMIT).any()
    data = [pf.Histogram(row, response=LIKE.response) for row in counts]
    same_as_the_sum(batch, on_the_sum(decay, data, DECAY_START, shared, x=T))


def kinds():
    generator, edges = np.random.default_rng(2), np.linspace(-5, 5, len(X) + 1)
    weights = generator.exponential(1, (ROWS, len(X), 40)) * (np.arange(40) < COUNTS[..., None])
    sums, squares, off = weights.sum(-1), (weights**2).sum(-1), generator.poisson(8, COUNTS.shape)
    on, hidden = COUNTS + generator.poisson(4, off.shape), generator.random(off.shape) < 0.2
    yield "black box", untraceable_peak, lambda i: COUNTS[i], {"x": X}
    yield "edges", peak, lambda i: pf.Histogram(COUNTS[i], edges), {}
    yield "weights", peak, lambda i: pf.Histogram(sums[i], edges, squares[i]), {}
    yield "on/off", peak, lambda i: pf.OnOff(on[i], off[i], 0.5), {"x": X}
    yield "masks", peak, lambda i: np.ma.masked_array(COUNTS, hidden)[i], {"x": X}


@pytest.mark.parametrize(
    ("model", "data", "where"), [pytest.param(*k[1:], id=k[0]) for k in kinds()]
)
def test_every_kind_of_data(model, data, where):
    batch = pf.fit_many(model, data(slice(None)), PEAK_START, shared="sigma", **where)
    assert batch.success.all()
    same_as_the_sum(
        batch, on_the_sum(model, map(data, range(ROWS)), PEAK_START, ["sigma"], **where)
    )


def test_bad_rows_are_left_out():
    counts = np.insert(COUNTS.astype(float), [1, 3], [[-1], [np.nan]], axis=0)
    batch = pf.fit_many(peak, counts, PEAK_START, x=X, shared=["sigma", "c"])
    assert list(np.flatnonzero(batch.status == pf.Status.BAD_INPUT)) == [1, 4]
    assert np.isnan(batch.values["sigma"][[1, 4]]).all()
    same_as_the_sum(batch, on_the_sum(peak, COUNTS, PEAK_START, ["sigma", "c"], x=X))


def test_a_row_that_the_start_cannot_describe_still_counts():
    counts, start = np.zeros((600, 3)), {"a": 1, "c": {"value": 0, "min": 0}}
    counts[:, 0], counts[1, 2] = 5, 3
    batch = pf.fit_many(lambda x, a, c: a * (x == 0) + c, counts, start, x=range(3), shared="c")
    assert batch.success.all()
    assert batch.shared["c"] == pytest.approx((3 / 1200, np.sqrt(3) / 1200), rel=0.01)


@pytest.mark.parametrize("start", [None, {"tau1": 5, "tau2": 5}, {"tau1": 0.01, "tau2": 50}])
def test_from_no_start_or_a_bad_one(start):
    counts, where = decays(40), {"x": T, "like": LIKE, "shared": ["tau1", "tau2"]}
    good, found = (pf.fit_many(decay, counts, own, **where) for own in (DECAY_START, start))
    for name, (value, error) in good.shared.items():
        assert found.shared[name][0] == pytest.approx(value, abs=0.5 * error)


def test_a_shared_parameter_that_the_rows_own_can_replace():
    def model(x, scale, a, c):
        return scale * a * np.exp(-(x**2)) + c

    start = {"scale": 1, "a": 10, "c": 1, "product": {"expr": "scale * a"}}
    with pytest.warns(pf.FitWarning, match="do not determine scale"):
        batch = pf.fit_many(model, COUNTS, start, x=X, shared="scale")
    plain = pf.fit_many(model, COUNTS, start | {"scale": {"value": 1, "vary": False}}, x=X)
    assert (batch.status == pf.Status.DEGENERATE).all()
    assert np.isnan([*batch.shared["scale"], *batch.values["a"]]).all()
    for name in ("c", "product"):
        assert batch.values[name] == pytest.approx(plain.values[name], rel=1e-3)
        assert batch.errors[name] == pytest.approx(plain.errors[name], rel=1e-2)


def test_all_shared_and_at_a_bound():
    counts = np.array([[3, 0], [5, 0], [4, 0]])
    start = {"a": 1, "c": {"value": 1, "min": 0}}
    batch = pf.fit_many(
        lambda x, a, c: a * (x == 0) + c, counts, start, x=[0, 1], shared=["a", "c"]
    )
    assert batch.shared["a"] == pytest.approx((4, np.sqrt(12) / 3), rel=2e-3)
    assert batch.at_limit["c"].all()
    assert (batch.status == pf.Status.AT_LIMIT).all()
    assert batch.intervals("c")["c"].upper == pytest.approx(1 / 6, rel=1e-2)


def test_significance_of_own_and_shared_parameters():
    start = PEAK_START | {
        "center": {"value": 0.2, "vary": False},
        "sigma": {"value": 1, "vary": False},
    }
    batch = pf.fit_many(peak, COUNTS, start, x=X, shared="c")
    joint = on_the_sum(peak, COUNTS, start, ["c", "center", "sigma"], x=X)
    assert batch.significance("c", null=1.7)[0] == pytest.approx(
        joint.significance("c", null=1.7), rel=0.01
    )
    assert batch.significance("amplitude", null=15)[0] == pytest.approx(
        joint.significance("amplitude_0", null=15), rel=0.01
    )


def test_blocks_workers_and_pickles_change_nothing(monkeypatch):
    arguments = {"x": T, "like": LIKE, "shared": ["tau1", "tau2"], "backend": "numpy"}
    counts = decays(40).reshape(5, 8, -1)
    whole = pf.fit_many(decay, counts, DECAY_START, **arguments)
    monkeypatch.setattr("poissonfit.api.batches.block_size", lambda objective: 16)
    monkeypatch.setattr("poissonfit.batch.shared._SAMPLE", 8)
    with ThreadPoolExecutor(2) as executor:
        parts = pf.fit_many(decay, counts, DECAY_START, executor=executor, **arguments)
    parts = pickle.loads(pickle.dumps(parts))
    assert np.nanmax(np.abs(parts.values["a1"] - whole.values["a1"]) / whole.errors["a1"]) < 0.01
    assert parts.errors["a1"] == pytest.approx(whole.errors["a1"], rel=0.005, nan_ok=True)
    assert parts.intervals("tau1")["tau1"].upper == pytest.approx(
        whole.intervals("tau1")["tau1"].upper, rel=1e-3
    )


def test_many_faint_rows_warn_of_their_bias():
    """A row's own centre takes one count's worth of its n, so the variance is low by 1 / n."""

    def line(x, n, center, sigma):
        return peak(x, n, center, sigma, 0)

    generator, x = np.random.default_rng(1), np.linspace(-6, 6, 40)
    faint, bright = (generator.poisson(line(x, 0.3 * n, 0, 1), (300, 40)) for n in (12, 1200))
    start = {"n": {"value": 4, "min": 0}, "center": 0, "sigma": 1}
    with pytest.warns(pf.FitWarning, match=r"biases sigma by -[2-4]\.\d standard errors"):
        value, error = pf.fit_many(line, faint, start, x=x, shared="sigma").shared["sigma"]
    assert value == pytest.approx(np.sqrt(1 - 1 / 12), abs=2 * error)
    assert pf.fit_many(line, bright, start, x=x, shared="sigma").success.all()


def test_a_row_with_too_few_bins_is_degenerate():
    x, hidden = np.linspace(0, 20, 100), np.zeros((5, 100), dtype=bool)
    counts = np.random.default_rng(9).poisson(peak(x, 38, 10, 0.5, 1), hidden.shape)
    hidden[0, 1:], counts[0, 0] = True, 2
    masked = np.ma.masked_array(counts, hidden)
    batch = pf.fit_many(peak_model(), masked, x=x, shared=["sigma", "c"])
    assert list(batch.status) == [pf.Status.DEGENERATE] + [pf.Status.CONVERGED] * 4


def test_a_null_that_moves_the_shared_parameter_far_warns():
    counts = np.random.default_rng(1).poisson(100 * np.exp(-T / 2) + 5, (4, len(T)))
    start = {"a": 90, "tau": 2, "c": 5}
    batch = pf.fit_many(
        lambda x, a, tau, c: a * np.exp(-x / tau) + c, counts, start, x=T, shared="tau"
    )
    with pytest.warns(pf.FitWarning, match="no parabola in 'tau'"):
        batch.significance("c")
