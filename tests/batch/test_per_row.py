"""Rows with inputs of their own, against single fits and written-out likelihoods."""

import lmfit
import numpy as np
import pytest
from helpers import PEAK_START, X, hidden, peak, peak_model, plain_fit, same_as_single_fits
from lmfit.models import GaussianModel

import poissonfit as pf

ROWS = 6
EDGES = np.linspace(-5, 5, len(X) + 1)
BACKENDS = pytest.mark.parametrize("backend", ["numpy", "compiled"])
LIVE, WIDTHS = np.linspace(0.5, 3, ROWS), np.linspace(0.7, 1.6, ROWS)
XS = X * np.linspace(0.9, 1.1, ROWS)[:, None] + np.linspace(-1, 1, ROWS)[:, None]
MASKS = np.random.default_rng(0).random((ROWS, len(X))) < 0.2


def drawn(expected, seed=1):
    return np.random.default_rng(seed).poisson(np.broadcast_to(expected, (ROWS, len(X))))


def fixed(**values):
    return PEAK_START | {name: {"value": v, "vary": False} for name, v in values.items()}


@BACKENDS
def test_all_at_once_against_iminuit(backend):
    counts = np.ma.masked_array(drawn(LIVE[:, None] * peak(XS, 50, 0, WIDTHS[:, None], 2)), MASKS)
    own = {"x": pf.per_row(XS), "exposure": pf.per_row(LIVE), "backend": backend}
    batch = pf.fit_many(peak_model(), counts, fixed(sigma=pf.per_row(WIDTHS)), **own)
    assert (batch.backend, batch.route) == (backend, "traced")
    assert batch.nfree == pytest.approx((~MASKS).sum(axis=1) - 3)
    assert batch.values["sigma"] == pytest.approx(WIDTHS)
    assert not batch.errors["fwhm"].any()
    for i, used in enumerate(~MASKS):
        minuit = plain_fit(
            lambda a, m, c, i=i, used=used: LIVE[i] * peak(XS[i, used], a, m, WIDTHS[i], c),
            counts.data[i, used],
            {"amplitude": 50, "center": 0.1, "c": 2},
        )
        assert batch.chisqr[i] == pytest.approx(minuit.fval, abs=1e-4)
        for name in minuit.parameters:
            error = minuit.errors[name]
            assert batch.values[name][i] == pytest.approx(minuit.values[name], abs=0.01 * error)
            assert batch.errors[name][i] == pytest.approx(error, rel=0.01)
        height = minuit.errors["amplitude"] / WIDTHS[i] / np.sqrt(2 * np.pi)
        assert batch.errors["height"][i] == pytest.approx(height, rel=0.01)


def with_bin_width(x, amplitude, center, sigma, c):
    return peak(x, amplitude, center, sigma, c) * (x[1] - x[0]) * 6 + 0 * x.mean()


def with_mask_of_x(x, amplitude, center, sigma, c):
    expected = peak(x, amplitude, center, sigma, c)
    expected[x > 2] *= 1.1
    return expected


def black_box(x, amplitude, center, sigma, c):
    return peak(np.array(x.tolist()), hidden(amplitude), center, sigma, c)


@pytest.mark.parametrize("model", [with_bin_width, with_mask_of_x, black_box])
def test_own_x_in_any_style(model):
    counts = drawn([model(x, 50, 0, 1, 2) for x in XS])
    batch = pf.fit_many(model, counts, PEAK_START, x=pf.per_row(XS))
    singles = [pf.fit(model, n, PEAK_START, x=x) for n, x in zip(counts, XS, strict=True)]
    same_as_single_fits(batch, singles)


def test_starts_are_guessed_on_each_rows_own_axis():
    xs = X + 100 * np.arange(ROWS)[:, None]
    batch = pf.fit_many(peak_model(), drawn(peak(X, 80, 1, 0.5, 2)), x=pf.per_row(xs))
    assert batch.values["center"] - 100 * np.arange(ROWS) == pytest.approx(1, abs=0.15)


@BACKENDS
def test_spots_at_their_own_places(backend):
    def spot(x, y, n, x0, y0, c):
        return n / (2 * np.pi) * np.exp(-((x - x0) ** 2 + (y - y0) ** 2) / 2) + c

    corners = 20.0 * np.arange(ROWS)[:, None, None]
    y, x = np.indices((7, 7))[:, None] + corners
    counts = np.random.default_rng(1).poisson(spot(x, y, 500, corners + 3.2, corners + 2.9, 2))
    middle = corners.ravel() + 3
    own = {"x": pf.per_row(x), "y": pf.per_row(y), "x0": middle, "y0": middle}
    batch = pf.fit_many(spot, counts, n=400, c=1, backend=backend, **own)
    assert batch.backend == backend
    singles = [
        pf.fit(spot, counts[i], x=x[i], y=y[i], x0=m, y0=m, n=400, c=1)
        for i, m in enumerate(middle)
    ]
    same_as_single_fits(batch, singles)


@BACKENDS
def test_numbers_of_a_row_with_edges(backend):
    def scaled(x, gain, amplitude, center, sigma, c):
        return peak(x * gain, amplitude, center, sigma, c)

    model, gains = lmfit.Model(scaled, independent_vars=["x", "gain"]), np.linspace(0.8, 1.3, ROWS)
    counts = drawn(peak(X * gains[:, None], 50, 0, WIDTHS[:, None], 2))
    params = fixed(sigma=pf.per_row(WIDTHS))
    batch = pf.fit_many(model, counts, params, edges=EDGES, gain=pf.per_row(gains), backend=backend)
    assert batch.backend == backend
    singles = [
        pf.fit(model, (n, EDGES), fixed(sigma=s), gain=g)
        for n, s, g in zip(counts, WIDTHS, gains, strict=True)
    ]
    same_as_single_fits(batch, singles)


def kinds():
    on, off = drawn(peak(X, 50, 0, 1, 2) + 5), drawn(10.0, 2)
    line = {"amplitude": 40, "center": 0, "sigma": 1, "c": 1}
    per_bin, masked = LIVE[:, None] * (1 + X**2 / 50), np.ma.masked_array(on, MASKS)
    yield pytest.param(
        peak, line, masked, {"off": pf.per_row(off), "ratio": pf.per_row(LIVE / 4)},
        lambda i: pf.OnOff(masked[i], off[i], LIVE[i] / 4), id="off keywords",
    )  # fmt: skip
    yield pytest.param(
        peak, line, pf.OnOff(masked, pf.per_row(off), pf.per_row(LIVE / 4)), {},
        lambda i: pf.OnOff(masked[i], off[i], LIVE[i] / 4), id="OnOff",
    )  # fmt: skip
    exposed = drawn(per_bin * peak(X, 50, 0, 1, 5))
    yield pytest.param(
        peak, line, pf.Histogram(exposed, EDGES, mask=~MASKS, exposure=per_bin), {},
        lambda i: pf.Histogram(exposed[i], EDGES, mask=~MASKS[i], exposure=per_bin[i]),
        id="exposure",
    )  # fmt: skip
    yield pytest.param(
        peak, line, pf.Histogram(2 * masked, variances=4 * on), {"exposure": pf.per_row(LIVE)},
        lambda i: pf.Histogram(2 * masked[i], variances=4 * on[i], exposure=LIVE[i]), id="weights",
    )  # fmt: skip
    passed = np.ma.masked_array(
        np.random.default_rng(1).binomial(20, 0.5 + X / 20, on.shape), MASKS
    )
    yield pytest.param(
        lambda x, a, b: a + b * x, {"a": 0.5, "b": 0.01}, pf.Efficiency(passed, 20), {},
        lambda i: pf.Efficiency(passed[i], 20), id="efficiency",
    )  # fmt: skip
    yield pytest.param(
        pf.shape_only(lambda x, s, c: peak(x, 1, 0, s, c)), {"s": 1, "c": 0.1}, masked, {},
        lambda i: masked[i], id="shape",
    )  # fmt: skip


@pytest.mark.parametrize(("model", "start", "counts", "own", "single"), list(kinds()))
def test_every_kind_of_data(model, start, counts, own, single):
    where = {} if getattr(counts, "edges", None) is not None else {"x": X}
    batch = pf.fit_many(model, counts, start, backend="compiled", **where, **own)
    singles = [pf.fit(model, single(i), start, **where) for i in range(ROWS)]
    same_as_single_fits(batch, singles)
    name = batch.var_names[0]
    assert batch.best_fit == pytest.approx(
        np.array([one.best_fit for one in singles]), rel=1e-3, abs=1e-3
    )
    assert batch.intervals(name)[name].upper == pytest.approx(
        [one.intervals(name)[name].upper for one in singles], rel=1e-3
    )
    assert batch[2].params[name].stderr == pytest.approx(singles[2].params[name].stderr, rel=1e-3)
    assert batch[2].ndata == singles[2].ndata


def test_a_mask_hides_where_the_model_is_negative_and_rows_end_on_the_edge():
    x, counts = np.arange(8.0), np.array([[9, 7, 4, 2, 0, 0, 0, 0], [9, 6, 5, 3, 1, 0, 0, 0]])
    masked = np.ma.masked_array(counts, [x > 5, x > 6])
    batch = pf.fit_many(lambda x, a, b: a + b * x, masked, x=x, a=5, b=-0.1)
    assert (batch.status == pf.Status.AT_LIMIT).all()
    assert batch.values["a"] / batch.values["b"] == pytest.approx([-5, -6], rel=1e-4)


def test_interval_of_an_expression_of_a_rows_own_value():
    counts = drawn(peak(X, 50, 0, WIDTHS[:, None], 2))
    batch = pf.fit_many(peak_model(), counts, fixed(sigma=pf.per_row(WIDTHS)), x=X)
    found = batch.intervals(["amplitude", "height"])
    scale = WIDTHS * np.sqrt(2 * np.pi)
    assert found["height"].upper * scale == pytest.approx(found["amplitude"].upper, rel=1e-3)


def test_bad_inputs_spoil_only_their_row():
    counts, xs, live, widths = drawn(peak(XS, 50, 0, 1, 2)), XS.copy(), np.ones(ROWS), np.ones(ROWS)
    xs[0, 3], live[1], live[2], widths[3] = np.nan, -1, 0, np.nan
    masked = np.ma.masked_array(counts, np.arange(ROWS)[:, None] + 0 * counts == 4)
    own = {"x": pf.per_row(xs), "exposure": pf.per_row(live)}
    batch = pf.fit_many(peak, masked, fixed(sigma=pf.per_row(widths)), **own)
    assert list(batch.status[:5]) == [pf.Status.BAD_INPUT] * 5
    alone = pf.fit(peak, counts[5], fixed(sigma=1), x=XS[5])
    assert batch.chisqr[5] == pytest.approx(alone.chisqr, abs=1e-4)


@pytest.mark.parametrize(
    ("arguments", "said"),
    [
        ({"x": pf.per_row(XS[1:])}, "rows have shape"),
        ({"x": pf.per_row(XS[:, 1:])}, "bins of shape"),
        ({"x": XS}, "per_row"),
        ({"x": X, "exposure": LIVE}, r"per_row\(exposure\)"),
        ({"x": X, "exposure": pf.per_row(LIVE[1:])}, "rows have shape"),
        ({"x": X, "exposure": pf.per_row(XS[:, 1:])}, "its bins have shape"),
        ({"x": X, "off": pf.per_row(XS)}, "both off= and ratio="),
        ({"x": X, "sigma": {"value": pf.per_row(WIDTHS[1:]), "vary": False}}, "rows have shape"),
        ({"x": X, "sigma": {"value": WIDTHS, "vary": False}}, "pf.per_row"),
        ({"edges": pf.per_row(XS)}, "share their edges"),
        ({"x": X, "shared": ["sigam"]}, "Did you mean 'sigma'"),
        ({"x": X, "shared": ["fwhm"]}, "has an expr"),
        ({"x": X, "shared": ["sigma"], "sigma": WIDTHS}, "Give it one"),
    ],
)
def test_mismatches_are_refused(arguments, said):
    with pytest.raises(pf.InputError, match=said):
        pf.fit_many(peak_model(), drawn(5.0), PEAK_START, **arguments)


def test_other_refusals_and_warnings():
    counts = drawn(peak(X, 50, 0, 1, 2))
    with pytest.raises(pf.InputError, match="a single fit has no rows"):
        pf.fit(peak, counts[0], PEAK_START, x=pf.per_row(XS))
    with pytest.raises(pf.InputError, match="masks of their own"):
        pf.fit_many(peak, np.ma.masked_array(counts, MASKS), PEAK_START, x=X, cost="gauss_ml")
    with pytest.warns(pf.FitWarning, match="'sigma' is free, so these are its start values"):
        pf.fit_many(peak, counts, PEAK_START, x=X, sigma=pf.per_row(WIDTHS))
    template = pf.models.TemplateModel((counts[0], EDGES), finite_statistics=True)
    with pytest.raises(pf.InputError, match="finite templates"):
        pf.fit_many(template, counts, edges=EDGES, exposure=pf.per_row(LIVE), amplitude=100)


def test_the_models_own_argument_wins():
    batch = pf.fit_many(
        lambda x, shared, exposure: shared + exposure * x, [[2, 5]], x=[0, 1], shared=1, exposure=1
    )
    assert (batch.values["shared"], batch.values["exposure"]) == pytest.approx((2, 3), rel=1e-3)
    with pytest.raises(pf.InputError, match="unknown"):
        pf.fit_many(GaussianModel(), [[2, 5, 1]], x=[0, 1, 2], shared="width")
