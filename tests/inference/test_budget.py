"""Every fit ends: its work is counted in calls of the model."""

import io
import sys

import numpy as np
import pytest
from iminuit import Minuit
from lmfit.model import CompositeModel
from lmfit.models import BoseModel, ConstantModel, GaussianModel
from scipy import stats
from scipy.special import xlogy

import poissonfit as pf
from poissonfit import progress
from poissonfit.prediction.curve import Curve

COUNTS, EDGES = np.histogram(np.random.default_rng(1).normal(4, 2, 1000), 20)
X = (EDGES[1:] + EDGES[:-1]) / 2
POOR = {"a": 2, "mu": 0, "s": 2, "b": 2}
ANY_MISFIT = pytest.mark.filterwarnings("ignore::poissonfit.MisfitWarning")
HOPELESS = 8000  # calls, of which a second holds about as many


@pytest.fixture
def calls(monkeypatch):
    made, resolve = [], Curve.resolve
    monkeypatch.setattr(Curve, "resolve", lambda *args: made.append(1) or resolve(*args))
    return made


def peak(x, a, mu, s, b):
    return a * stats.norm.pdf(x, float(f"{mu:.17g}"), s) + b


def test_a_poor_start_takes_at_most_five_times_the_calls_of_migrad(calls):
    def deviance(a, mu, s, b):
        y = peak(X, a, mu, s, b)
        return 2 * np.sum(y - COUNTS + xlogy(COUNTS, COUNTS / y)) if np.all(y > 0) else 1e15

    minuit = Minuit(deviance, **POOR).migrad().hesse()
    assert pf.fit(peak, COUNTS, POOR, x=X).chisqr == pytest.approx(minuit.fval, abs=0.01)
    assert len(calls) < 5 * minuit.nfcn


def test_a_poor_guess_with_edges(calls):
    edges, model = np.linspace(0, 10, 61), BoseModel()
    x = (edges[1:] + edges[:-1]) / 2
    y = np.random.default_rng(3).poisson(model.eval(x=x, amplitude=50, center=-1, kt=3))
    with pytest.warns(pf.FitWarning, match="start values"):
        pf.fit(model, (y, edges), model.guess(y, x=x))
    assert len(calls) < HOPELESS


def test_a_mass_function_taken_for_a_density(calls):
    data = np.histogram(np.random.default_rng(2).poisson(2.3, 1000), np.arange(11) - 0.5)
    with pytest.warns(pf.FitWarning, match="discrete=True"):
        pf.fit(lambda k, n, lam: n * stats.poisson.pmf(k, lam), data, n=900, lam=2)
    assert len(calls) < HOPELESS


@ANY_MISFIT
def test_a_cdf_taken_for_a_density(calls):
    def cdf(x, s, b, mu, sigma, tau):
        return s * stats.norm.cdf(x, mu, sigma) + b * stats.expon.cdf(x, 0, tau)

    random = np.random.default_rng(1)
    data = np.histogram(
        np.r_[random.normal(1, 0.1, 1000), random.exponential(size=1000)], 20, (0, 2)
    )
    start = {"s": 300, "b": 1500, "sigma": 0.2, "tau": 2}
    with pytest.warns(pf.FitWarning):
        result = pf.fit(cdf, data, {k: {"value": v, "min": 0} for k, v in start.items()}, mu=0)
    assert (result.success, "pf.cumulative" in result.message) == (False, True)
    assert len(calls) < HOPELESS


def test_max_nfev_takes_the_place_of_the_budget(calls):
    with pytest.warns(pf.FitWarning):
        result = pf.fit(peak, COUNTS, POOR, x=X, max_nfev=250)
    assert result.nfev == 250
    assert len(calls) > HOPELESS


def test_iter_cb_sees_the_restarts_and_can_stop_them():
    seen = []
    result = pf.fit(peak, COUNTS, POOR, x=X, iter_cb=lambda p, *a, x: seen.append(p["mu"].value))
    assert seen[-1] == pytest.approx(result.params["mu"].value, abs=1e-3)
    assert len(seen) > 0.7 * result.nfev  # each try's last evaluation leads to no further step
    late = len(seen) - 2
    stopped = pf.fit(peak, COUNTS, POOR, x=X, iter_cb=lambda p, number, *a, x: number >= late)
    assert (stopped.status, stopped.covar) == (pf.Status.ABORTED, None)


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.mark.parametrize(("stream", "is_shown"), [(Terminal, True), (io.StringIO, False)])
def test_progress_is_shown_only_where_someone_watches(stream, is_shown, monkeypatch):
    monkeypatch.setattr(progress, "_LONG", -1.0)
    monkeypatch.setattr(sys, "stderr", stream())
    pf.fit(lambda x, c: c, [1, 2], x=[0, 1], c=1)
    pf.fit_many(lambda x, c: c, [[1, 2]], x=[0, 1], c=1)
    assert [word in sys.stderr.getvalue() for word in ("evaluations", "row")] == [is_shown] * 2
    pf.fit_many(lambda x, c: c, [[1, 2]], x=[0, 1], c=1, progress=True)
    assert "row" in sys.stderr.getvalue()


@ANY_MISFIT
def test_a_mass_function_on_a_background():
    data = np.histogram(np.random.default_rng(2).poisson(2.3, 1000), np.arange(11) - 0.5)
    with pytest.warns(pf.FitWarning):
        result = pf.fit(
            lambda k, n, lam, b: n * stats.poisson.pmf(k, lam) + b, data, n=900, lam=2, b=1
        )
    assert "discrete=True" in result.message


def test_one_very_narrow_line_does_not_slow_the_other_rows_of_a_batch(calls):
    edges, widths = np.linspace(-5, 5, 41), np.r_[np.ones(63), 0.003]
    shares = np.diff(stats.norm.cdf(edges, 0.002, widths[:, None]))
    counts = np.random.default_rng(1).poisson(2000 * shares + 10)
    params = {"amplitude": 2000, "center": {"value": 0.002, "vary": False}, "sigma": 1, "c": 40}
    model = CompositeModel(GaussianModel(), ConstantModel(), lambda a, b: abs(a) + b)  # a kink
    batch = pf.fit_many(model, counts, params, edges=edges, workers=1)
    found = batch.intervals("sigma")["sigma"]
    together, _ = len(calls), calls.clear()
    for row in (0, 63):
        alone = pf.fit(model, (counts[row], edges), params).intervals("sigma")["sigma"]
        assert (found.value[row], found.upper[row]) == pytest.approx(
            (alone.value, alone.upper), 1e-3
        )
    assert 0 < together < 8 * len(calls)  # it would be 64 times, were all rows to go that way
