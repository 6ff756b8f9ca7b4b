"""However a function is written, every route gives the function's own values and derivatives."""

import functools
import math

import numba
import numpy as np
import pytest
from agreement import NAMES, POINTS, X, assert_agrees
from helpers import careful_minuit, deviance, hidden
from lmfit import Model
from scipy import integrate, interpolate, ndimage, signal, sparse, special, stats

import poissonfit as pf
from benchmarks import styles
from benchmarks.styles import black_box, core, formula, untraced_special_function

NODES = np.linspace(-15, 15, 301)
SPLINE = interpolate.CubicSpline(NODES, core(NODES, 0, 1))
SMOOTHING = interpolate.UnivariateSpline(NODES, core(NODES, 0, 1), s=0, k=4)
LINES = interpolate.interp1d(NODES, core(NODES, 0, 1), bounds_error=False, fill_value=0)
MATRIX = core(X[:, None], X, 0.3)
SPARSE = sparse.csr_matrix(np.triu(MATRIX))
PLANE, GROUPS = np.c_[X, np.sin(7 * X), np.cos(X)], np.arange(300) // 5
COMPILED = numba.njit(lambda x, mu, s: np.exp(-0.5 * ((x - mu) / s) ** 2))


def two_sided(x, a, mu, s, c):
    t = (x - mu) / s
    y = np.zeros(len(x))
    y[t > -1] = np.exp(-(t[t > -1] ** 2) / 2)
    y[t <= -1] = np.exp(0.5 + (x[t <= -1] - mu) / s)
    return a * y + c


def in_place(x, a, mu, s, c):
    y = alias = np.full_like(x, 1.0)
    y *= a
    y[::2] += c
    np.multiply(y, core(x, mu, s), out=y)
    y += c
    return 2 * alias


def over_lines(x, a, mu, s, c):
    heights, centres = np.array([a, a / 2, 3]), np.asarray([mu, mu + 1, -2])
    return (
        (heights * core(x[:, None], centres, s)).sum(axis=1)
        + core(x, centres[:, None], s).T @ heights
        + c
    )


def either_way(x, a, mu, s, c):
    from scipy.stats import cauchy

    return formula(x, a, mu, s, c) if mu > 0 and s > 1.2 else c + a * cauchy.pdf(x, mu, s)


def by_fourier(x, a, mu, s, c):
    spectrum = np.fft.rfft(core(x, mu, s)) * np.fft.rfft(np.exp(-np.arange(len(x)) * c))
    return a * np.fft.irfft(spectrum, len(x)) + 1


def side_by_side(x, a, mu, s, c):
    return c + a * np.concatenate([core(x[x < mu], mu, s), core(x[x >= mu], mu, 2 * s)])


def out_of_order(x, a, mu, s, c):
    return c + a * np.concatenate([core(x[x >= mu], mu, s), core(x[x < mu], mu, 2 * s)])


def written_by_numpy(x, a, mu, s, c):
    y = np.ones_like(x)
    np.copyto(y, core(x, mu, s), where=x > -3)
    np.putmask(y, x < mu, core(x, mu, 2 * s))
    y[np.flatnonzero(x > 3 * s)] = 0.1
    return a * y + c


def through_a_like(x, a, mu, s, c):
    y, tail = np.empty_like(t := (x - mu) / s), t < -1
    y[tail], y[~tail] = np.exp(0.5 + t[tail]), np.exp(-(t[~tail] ** 2) / 2)
    return a * y + c


def by_an_inverse(x, mu, s):
    covariance, offsets = np.array([[s, 0.2, mu], [0.2, 2, 0.1], [mu, 0.1, 1]]), PLANE - mu
    squares = np.einsum("ni,ij,nj->n", offsets, np.linalg.inv(covariance), offsets)
    return np.exp(-squares / 2) / np.linalg.det(covariance)


def with_a_hidden_part(x, a, mu, s, c):
    return a * hidden_core(x, mu, s) + c * np.exp(-x / a)


def hidden_core(x, mu, s):
    return core(x, float(f"{mu:.17g}"), s)


def through_a_view(x, a, mu, s, c):
    y = np.ones_like(x)
    part = y[10:50]
    part[:] = formula(x[10:50], a, mu, s, c)
    return y


BUFFER, KEPT = np.empty(len(X)), {}


def through_a_buffer(x, a, mu, s, c):
    np.subtract(x, mu, out=BUFFER)
    return formula(BUFFER, a, 0, s, c)


def with_a_memory(x, a, mu, s, c):
    if type(s) is np.float64:
        KEPT["s"] = s
    return formula(x, a, mu, KEPT.get("s", POINTS[0, 2]), c)


def spoils_other_rows(x, a, mu, s, c):
    return c + a * special.hyp1f1(2, 3, -(((x - mu) / s) ** 2)) * (1 + np.max(s))


class Peak:
    def __call__(self, x, a, mu, s, c):
        return c + a / math.pow(s, 1.5) * stats.t(4, mu, s).pdf(x)


def shapes():
    """Yield functions of (x, mu, s) that are traced."""
    yield lambda x, mu, s: core(x, mu, s) / core(x, mu, s).max()
    yield lambda x, mu, s: core(x, mu, s) / integrate.trapezoid(core(x, mu, s), x)
    yield lambda x, mu, s: np.cumsum(core(x, mu, s))[::-1] / np.mean(core(x, mu, s))
    yield lambda x, mu, s: np.diff(special.erf((np.append(x, 5.2) - mu) / s))
    yield lambda x, mu, s: np.concatenate([core(x[:30], mu, s), core(x[30:], mu, 2 * s)])
    yield lambda x, mu, s: np.convolve(core(x, mu, 1), core(x[20:41], 0, s), "same")
    yield lambda x, mu, s: signal.fftconvolve(core(x, mu, s), np.ones(5), mode="same")
    yield lambda x, mu, s: ndimage.gaussian_filter1d(core(x, mu, 0.5), 3 * s)
    yield lambda x, mu, s: interpolate.CubicSpline([-5, -1, 2, 5], [s, 1, mu, 2])(x)
    yield lambda x, mu, s: interpolate.CubicSpline(NODES * s + mu, s * core(NODES, 0, 1))(x)
    yield lambda x, mu, s: np.polynomial.Polynomial([s, mu, 1])(x)
    yield lambda x, mu, s: MATRIX @ core(x, mu, s)
    yield lambda x, mu, s: MATRIX.T.dot(core(x, mu, s)) + core(x, mu, 2) @ np.tril(MATRIX)
    yield lambda x, mu, s: SPARSE * core(x, mu, s) + core(x, mu, 2) @ SPARSE + SPARSE.T.dot(x * s)
    yield by_an_inverse
    yield lambda x, mu, s: core(x, mu, s) + special.logsumexp([x, -x], 0, [[s], [2]])
    yield lambda x, mu, s: np.vectorize(lambda at: math.exp(s * (at - mu)) if at < mu else 1.0)(x)
    yield lambda x, mu, s: ndimage.gaussian_filter(
        core(x, 0, 2).reshape(3, 4, 5), (s, 0, 1 + mu), mode=("wrap", "reflect", "constant")
    ).ravel()
    yield lambda x, mu, s: np.bincount(GROUPS, core(NODES[1:], mu, s))
    yield lambda x, mu, s: np.histogram(NODES, 60, (-4, 4), weights=core(NODES, mu, s))[0]
    yield lambda x, mu, s: np.add.reduceat(core(NODES, mu, s), np.arange(0, 300, 5))
    yield lambda x, mu, s: ndimage.gaussian_filter(
        core(x, mu, 2).reshape(6, 10), s, mode="nearest", truncate=3.3
    ).ravel()
    yield lambda x, mu, s: np.polynomial.Legendre([3, mu, s], domain=[-6, 9])(x - mu)
    yield lambda x, mu, s: special.softmax(-((x - mu) ** 2) / s) + special.logsumexp([x, s * x], 0)
    yield lambda x, mu, s: special.eval_hermite(3, (x - mu) / 9) + special.exprel(s * x / 300)
    yield (
        lambda x, mu, s: special.j1(s * x / 200) + special.i1e(mu * x / 50) + special.i1(s * x / 99)
    )
    yield lambda x, mu, s: stats.t.cdf(x, 4, mu, s) + stats.multivariate_normal.pdf(x, mu, s)
    yield lambda x, mu, s: stats.multivariate_normal(
        [mu, 0, s], [[s, 0.2, mu], [0.2, 2, 0.1], [mu, 0.1, 1]]
    ).pdf(PLANE)
    yield lambda x, mu, s: SPLINE((x - mu) / s) + SMOOTHING(x - mu)
    yield lambda x, mu, s: interpolate.splev(
        x, (np.r_[[-5] * 4, 0, [5] * 4], [s, 1, mu * mu, s, 2, 0, 0, 0, 0], 3)
    )
    yield lambda x, mu, s: np.interp(x, [-5, 0, 5], [s, mu**2, 1])
    yield (
        lambda x, mu, s: (
            np.polyval([s, mu, 2], x / 5) + np.polynomial.chebyshev.chebval(x / 5, [3, mu, s])
        )
    )
    yield lambda x, mu, s: np.real(special.wofz((x - mu + 0.5j * s) / s))
    yield lambda x, mu, s: abs(1 / (x - mu + 1j * s) + 0.2 * np.exp(1j * s)) ** 2
    yield lambda x, mu, s: np.piecewise(
        x, [x < mu], [lambda x: core(x, mu, s), lambda x: core(x, mu, 2)]
    )
    yield lambda x, mu, s: np.sinc((x - mu) / s) ** 2 + np.nan_to_num(np.logaddexp(x, mu))
    yield lambda x, mu, s: COMPILED(x, mu, s)
    yield lambda x, mu, s: stats.truncnorm.pdf(x, -9, 9, mu, s) + stats.skewnorm.cdf(x, mu, 0, s)
    yield lambda x, mu, s: stats.gamma.pdf(x, 2 + s, -6, 1 + mu) + stats.lognorm(s, -6).sf(x)
    yield lambda x, mu, s: stats.exponnorm.pdf(x, s, mu) + stats.expon.pdf(x, -6, scale=s)
    yield (
        lambda x, mu, s: (
            stats.poisson.pmf(np.arange(60), 9 * s) + stats.binom.pmf(np.arange(60), 50, 0.5 + mu)
        )
    )


def scaled(shape):
    return lambda x, a, mu, s, c: a * shape(x, mu, s) + c


TRACED = [
    *styles.TRACED,
    side_by_side,
    written_by_numpy,
    through_a_like,
    two_sided,
    in_place,
    over_lines,
    either_way,
    by_fourier,
    Peak(),
]
TRACED += map(scaled, shapes())
OTHERS = {
    with_a_hidden_part: "partly traced",
    out_of_order: "black box",
    through_a_view: "black box",
    through_a_buffer: "black box",
    with_a_memory: "black box",
    spoils_other_rows: "black box",
    untraced_special_function: "black box",
    black_box: "black box",
}


@pytest.mark.parametrize("function", [*TRACED, *OTHERS])
def test_idioms(function):
    assert_agrees(function, OTHERS.get(function, "traced"))


def random_function(seed):
    """Return a function of smooth steps, each on some of the earlier values."""
    generator = np.random.default_rng(seed)

    def written(u, v):
        y = np.array(u + 0 * X)
        y[5:40] = (v + 0 * X)[20:55]
        return y

    operations = [
        lambda u, v: u * v,
        lambda u, v: u - v / (1 + u * u),
        lambda u, v: np.sin(u) + special.erfcx(np.tanh(v)),
        lambda u, v: np.hypot(1 + u * u, v) / np.sum(2 + np.cos(u + X)),
        lambda u, v: np.convolve(u + 0 * X, [0.2, 0.5, 0.3], "same") + v,
        lambda u, v: np.roll(u * X / 5, 7) + np.mean(v + 0 * X),
        lambda u, v: np.where(X > 1, u, v),
        lambda u, v: u if np.sum(v + 0 * X) > 0 else v * 0.5,
        lambda u, v: stats.logistic.cdf(u, v),
        written,
    ]
    steps = [
        (operations[generator.integers(10)], *generator.integers(k, size=2)) for k in range(5, 13)
    ]

    def function(x, a, mu, s, c):
        values = [x / 5, a / 20, mu, s, core(x, mu, c)]
        for operation, first, second in steps:
            values.append(run(operation, values[first], values[second]))
        return 30 + a + c * s + sum(values[-3:]) + 0 * x

    return function


def run(operation, *arguments):
    return operation(*arguments)


@pytest.mark.parametrize("seed", range(25))
def test_random_functions(seed):
    function = random_function(seed)
    assert_agrees(function, "traced")
    assert_agrees(lambda x, a, mu, s, c: function(x, hidden(a), hidden(mu), s, c), "partly traced")
    assert_agrees(lambda x, a, mu, s, c: function(x, float(f"{a:.17g}"), mu, s, c), "black box")


@pytest.mark.parametrize(
    "function", [two_sided, either_way, with_a_hidden_part, *styles.STYLES[-2:]]
)
def test_fits_agree_with_iminuit(function):
    rows = np.random.default_rng(1).poisson([function(X, *point) for point in POINTS[:2]] * 10)
    starts = {name: np.tile(POINTS[:2, j], 10) for j, name in enumerate(NAMES)}
    for row, point in enumerate(POINTS[:2]):
        start = dict(zip(NAMES, point, strict=True))
        reference = careful_minuit(lambda *p, row=row: deviance(rows[row], function(X, *p)), start)
        result, batch = (
            pf.fit(function, rows[row], start, x=X),
            pf.fit_many(function, rows, starts, x=X, workers=1),
        )
        for name in NAMES:
            error, own = reference.errors[name], result.params[name]
            assert [own.value, batch.values[name][row]] == pytest.approx(
                [reference.values[name]] * 2, abs=0.01 * error
            )
            assert [own.stderr, batch.errors[name][row]] == pytest.approx([error] * 2, rel=0.01)


@pytest.mark.parametrize(
    "shape",
    [
        lambda x, mu, s: np.interp((x - mu) / s, NODES, core(NODES, 0, 1)),
        lambda x, mu, s: np.interp(x, mu + s * NODES, core(NODES, 0, 1)),
        lambda x, mu, s: np.interp(x, mu + s * NODES, s * core(NODES, 0, 1)) / s,
        lambda x, mu, s: interpolate.interp1d(mu + s * NODES, core(NODES, 0, 1))(x),
        lambda x, mu, s: LINES((x - mu) / s),
        lambda x, mu, s: np.interp(x - mu, NODES, core(NODES, 0, s)),
        lambda x, mu, s: interpolate.interp1d(NODES, core(NODES, 0, s))(x - mu),
    ],
)
def test_a_table_has_the_errors_of_the_curve_through_it(shape):
    start = dict(zip(NAMES, POINTS[0], strict=True))
    for counts in np.random.default_rng(2).poisson(formula(X, *POINTS[2]), (4, len(X))):
        table, curve = (pf.fit(f, counts, start, x=X) for f in (scaled(shape), formula))
        assert table.route == "traced"
        batch = pf.fit_many(scaled(shape), [counts] * 6, start, x=X, workers=1)
        for name, smooth in curve.params.items():
            assert table.params[name].value == pytest.approx(smooth.value, abs=0.2 * smooth.stderr)
            assert table.params[name].stderr == pytest.approx(smooth.stderr, rel=0.05)
            assert batch.values[name] == pytest.approx(smooth.value, abs=0.2 * smooth.stderr)
            assert batch.errors[name] == pytest.approx(smooth.stderr, rel=0.05)


def test_numba_stats():
    from numba_stats import bernstein, cruijff, crystalball, truncexpon, voigt

    def function(x, a, mu, s, c):
        peaks = crystalball.pdf(x, 1.5, 3.0, mu, s) + voigt.pdf(x, c, mu, s)
        peaks += cruijff.density(x, 0.1, c, mu, s, 2)
        return a * (peaks + truncexpon.cdf(x, -6.0, 6.0, -6.0, s)) + bernstein.density(
            x, np.array([c, s, 1.0]), -5.0, 5.0
        )

    assert_agrees(function, "traced")


def test_the_reason_names_the_users_line():
    counts = np.random.default_rng(1).poisson(formula(X, *POINTS[0]))
    start = dict(zip(NAMES, POINTS[0], strict=True))
    result = pf.fit(untraced_special_function, counts, start, x=X)
    assert result.route_reason.startswith(
        "the model calls hyp1f1, at `return c + a * special.hyp1f1("
    )
    assert result.route_reason in result.fit_report()
    parts = Model(hidden_core) * Model(lambda x, a: a) + Model(lambda x, c: c)
    assert pf.fit(parts, counts, start, x=X).route_reason.startswith(
        "hidden_core converts a parameter to text"
    )
    assert pf.fit(formula, counts, start, x=X).route_reason == ""


def test_a_black_box_takes_half_the_calls_of_migrad():
    calls, start = [], dict(zip(NAMES, POINTS[0], strict=True))

    @functools.wraps(black_box)
    def counted(*args, **options):
        calls.append(1)
        return black_box(*args, **options)

    pf.fit(counted, np.random.default_rng(1).poisson(formula(X, *POINTS[2])), start, x=X)
    assert len(calls) < 63  # MIGRAD and HESSE take 125


def test_a_log_of_the_calls_holds_numbers():
    log = []
    pf.make_cost(lambda x, c: log.append(c) or c, [1, 2], x=[0, 1], c=3)
    assert np.array(log, dtype=float) == pytest.approx(3, rel=1e-3)


def unless_absent(x, a, mu, s, c):
    return c + (a * core(x, mu, s) if a > 0 else 0 * x)


@pytest.mark.parametrize("height", [20, -3])
def test_a_start_or_an_end_at_a_fork(height):
    counts = np.random.default_rng(1).poisson(formula(X, height, 0, 1, 9))
    start = {"a": {"value": 0, "min": 0}, "c": 8}
    start |= {"mu": {"value": 0, "vary": False}, "s": {"value": 1, "vary": False}}
    forked, plain = (pf.fit(f, counts, start, x=X) for f in (unless_absent, formula))
    assert (forked.route, forked.success, forked.at_limit) == ("traced", True, plain.at_limit)
    assert forked.covar == pytest.approx(plain.covar, rel=1e-3)
    assert forked.chisqr == pytest.approx(plain.chisqr)


def test_a_compiled_ufunc_as_the_model():
    def line(x, a, c):
        return a * math.exp(-x * x / 2) + c

    counts = np.random.default_rng(1).poisson(formula(X, 20, 0, 1, 3))
    ours = pf.fit(numba.vectorize(line), counts, x=X, a=9, c=1)
    plain = careful_minuit(lambda a, c: deviance(counts, formula(X, a, 0, 1, c)), {"a": 9, "c": 1})
    assert ours.chisqr == pytest.approx(plain.fval)
