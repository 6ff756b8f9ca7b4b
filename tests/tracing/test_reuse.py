"""A trace serves the next fit only if nothing that the function reads has changed."""

import functools
import types

import numpy as np
import pytest
from helpers import hidden
from lmfit import Model
from scipy import stats

import poissonfit as pf
from poissonfit.prediction import sampled

X = np.linspace(0, 10, 50)
COUNTS = np.full(50, 1000) - (abs(X - 5) < 3)  # a deficit, so that the signal ends at zero
START = {"signal": {"value": 0, "min": 0}, "level": 1000}
WIDTH, WIDTHS, SETTINGS, HOLDER = 1.0, np.ones(1), {}, types.SimpleNamespace()
OF_ELEMENTS = np.frompyfunc(lambda at: line(at, WIDTH), 1, 1)


def line(x, width):
    return stats.norm.pdf(x, 5, width)


def helper(x, width=1.0):
    return line(x, width)


def by_an_attribute(x):
    return line(x, by_an_attribute.width)


def changes(path):
    """Yield a line shape, and what sets its width."""
    width = 1.0

    def in_the_closure(new):
        nonlocal width
        width = new

    def in_a_global(new):
        globals()["WIDTH"] = new

    yield lambda x: line(x, width), in_the_closure
    yield lambda x: line(x, WIDTH), in_a_global
    yield lambda x: OF_ELEMENTS(x).astype(float), in_a_global
    yield lambda x: line(x, globals()["WIDTH"]), in_a_global
    yield lambda x: line(x, WIDTHS[0]), WIDTHS.fill
    yield functools.partial(line, width=WIDTHS), WIDTHS.fill
    yield lambda x: line(x, SETTINGS["width"]), lambda new: SETTINGS.update(width=new)
    yield lambda x: line(x, HOLDER.width), functools.partial(setattr, HOLDER, "width")
    yield by_an_attribute, functools.partial(setattr, by_an_attribute, "width")
    yield helper, lambda new: setattr(helper, "__defaults__", (new,))
    yield lambda x: line(x, np.loadtxt(path)), lambda new: np.savetxt(path, [new])


def upper_end(model, params=START, **keywords):
    return pf.fit(model, COUNTS, params, **{"x": X} | keywords).intervals()["signal"].upper


@functools.cache
def right_end(width):
    return upper_end(lambda x, signal, level, shape: level + signal * shape, shape=line(X, width))


def test_a_change_that_an_amplitude_of_zero_hides(tmp_path):
    assert right_end(2.0) > 1.5 * right_end(0.5)
    for shape, set_width in changes(str(tmp_path / "width")):

        def model(x, signal, level):
            return level + signal * shape(x)  # noqa: B023

        for width in (0.5, 2.0, 0.5):
            set_width(width)
            assert upper_end(model) == pytest.approx(right_end(width), rel=1e-6)
            with_signal = pf.fit(model, np.rint(1000 + 900 * line(X, width)), START, x=X)
            assert with_signal.route == "traced"  # which a stale trace would have lost


def with_a_width(x, signal, level, width):
    return level + signal * line(x, width)


@pytest.mark.parametrize("width", [0.5, 2.0])
def test_a_change_of_an_argument(width):
    ends = [
        upper_end(with_a_width, START | {"width": {"value": width, "vary": False}}),
        upper_end(with_a_width, START | {"width": {"expr": str(width)}}),
        upper_end(Model(with_a_width, param_names=list(START), width=width)),
    ]
    assert ends == pytest.approx([right_end(width)] * 3, rel=1e-6)
    stretched = upper_end(
        lambda x, signal, level: level + signal * line(x, 1), x=5 + (X - 5) / width
    )
    assert stretched * width == pytest.approx(right_end(width), rel=1e-6)


def test_an_unchanged_function_is_traced_once(monkeypatch):
    made, record = [], sampled.record_near
    monkeypatch.setattr(sampled, "record_near", lambda *args: made.append(1) or record(*args))
    for counts in (COUNTS, COUNTS + 7):
        pf.fit(
            lambda x, level, slope: level + slope * line(x, 1.234), counts, x=X, level=9, slope=1
        )
    assert len(made) == 1


def by_a_global(x, signal, level):
    return level + signal * line(x, WIDTH)


def hidden_by_a_global(x, signal, level):
    return by_a_global(x, hidden(signal), hidden(level))


def test_a_result_keeps_the_model_that_it_was_fitted_with(monkeypatch):
    monkeypatch.setitem(globals(), "WIDTH", 0.5)
    fits = [pf.fit(by_a_global, COUNTS, START, x=X) for _ in range(2)]
    batch = pf.fit_many(by_a_global, [COUNTS], START, x=X)
    monkeypatch.setitem(globals(), "WIDTH", 2.0)
    ends = [np.squeeze(result.intervals()["signal"].upper) for result in (*fits, batch)]
    assert ends == pytest.approx([right_end(0.5)] * 3, rel=1e-4)
    with pytest.raises(pf.InputError, match="has changed"):
        batch[0]


def test_a_black_box_that_has_changed_behind_an_amplitude_of_zero_is_refused(monkeypatch):
    result = pf.fit(hidden_by_a_global, COUNTS, START, x=X)
    batch = pf.fit_many(hidden_by_a_global, [COUNTS], START, x=X)
    monkeypatch.setitem(globals(), "WIDTH", 3.0)
    for question in (result.intervals, lambda: result.upper_limit("signal"), batch.intervals):
        with pytest.raises(pf.InputError, match="has changed"):
            question()


def test_a_trace_that_was_checked_without_a_signal_is_not_kept():
    def with_the_last_bin(x, signal, level):
        counts = []
        for at in x:
            counts.append(last := level + signal * np.exp(-((at - 5) ** 2)))
        return np.array(counts) + last

    pf.make_cost(with_the_last_bin, COUNTS, x=X, signal=1e-14, level=500)
    assert pf.fit(with_the_last_bin, COUNTS, START, x=X).route == "black box"


class WithACache:
    width = None

    def __call__(self, x, signal, level, width):
        if self.width is None or width != self.width:
            self.width, self.total = width, np.exp(-(((x - 5) / width) ** 2)).sum()
        return level + signal * np.exp(-(((x - 5) / width) ** 2)) / self.total


def test_a_cache_of_the_last_value_does_not_hide_a_derivative():
    truth, cached = {"signal": 600.0, "level": 8.0, "width": 0.8}, WithACache()
    cached(X, **truth)
    ours, plain = (
        pf.forecast(model, truth, x=X).covar
        for model in (cached, lambda x, signal, level, width: WithACache()(x, signal, level, width))
    )
    assert ours == pytest.approx(plain, rel=1e-3)
