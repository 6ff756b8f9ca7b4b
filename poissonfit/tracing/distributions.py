"""The distributions of scipy.stats and numba_stats, on tracers.

SciPy's public methods check and convert their arguments. We do that part, and run the formula that
each distribution supplies to them.
"""

from __future__ import annotations

import functools
import types
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special, stats

from poissonfit.tracing.elementwise import in_basis
from poissonfit.tracing.tracer import Traced, apply, as_operand, tape_in, traces

# Each method's values below and above the support.
_OUTSIDE = {
    **dict.fromkeys(("pdf", "pmf"), (0.0, 0.0)),
    **dict.fromkeys(("logpdf", "logpmf"), (-np.inf, -np.inf)),
    "cdf": (0.0, 1.0),
    "sf": (1.0, 0.0),
    "logcdf": (-np.inf, 0.0),
    "logsf": (0.0, -np.inf),
}


def _normal_mass(low: Any, high: Any) -> Any:
    """Take the difference in the tail in which it does not cancel."""
    sign = np.where(low > 0, -1.0, 1.0)
    return sign * (special.ndtr(sign * high) - special.ndtr(sign * low))


# Where SciPy's formula is compiled code, or sorts its arguments into cases.
_FORMULAS: dict[tuple[str, str], Callable[..., Any]] = {
    ("truncnorm", "pdf"): lambda z, a, b: (
        np.exp(-z * z / 2) / np.sqrt(2 * np.pi) / _normal_mass(a, b)
    ),
    ("truncnorm", "cdf"): lambda z, a, b: _normal_mass(a, z) / _normal_mass(a, b),
    ("skewnorm", "cdf"): lambda z, a: special.ndtr(z) - 2 * special.owens_t(z, a),
    ("chi2", "cdf"): lambda z, df: special.gammainc(df / 2, z / 2),
    ("beta", "pdf"): lambda z, a, b: np.exp(
        special.xlogy(a - 1, z) + special.xlog1py(b - 1, -z) - special.betaln(a, b)
    ),
    ("binom", "pmf"): lambda k, n, p: (
        np.exp(special.xlogy(k, p) + special.xlog1py(n - k, -p) - special.betaln(k + 1, n - k + 1))
        / (n + 1)
    ),
    ("nbinom", "pmf"): lambda k, n, p: (
        np.exp(n * np.log(p) + special.xlog1py(k, -p) - special.betaln(k + 1, n)) / (n + k)
    ),
}


def is_distribution(value: Any) -> bool:
    return isinstance(getattr(value, "dist", value), stats.rv_continuous | stats.rv_discrete)


class Distribution:
    """Stands in for a distribution, frozen or not. `traceable` rebinds a function's names."""

    def __init__(
        self, original: Any, traceable: Callable[[Any], Any], *args: Any, **options: Any
    ) -> None:
        self._original, self._traceable = original, traceable
        self._family = getattr(original, "dist", original)
        is_frozen = original is not self._family
        self._frozen = (original.args, original.kwds) if is_frozen else (args, options)

    def __call__(self, *args: Any, **options: Any) -> Any:
        is_traced = tape_in(args, options) is not None
        original = self._family if is_traced else self._family(*args, **options)
        return Distribution(original, self._traceable, *args, **options)

    def __getattr__(self, name: str) -> Any:
        if name in _OUTSIDE:
            return functools.partial(self._evaluate, name)
        if (tape := tape_in(self._frozen)) is not None and not name.startswith("_"):
            raise tape.refuse(f"calls {name} of a distribution")
        value = getattr(self._family if name.startswith("_") else self._original, name)
        if name.startswith("_") and isinstance(value, types.MethodType):
            return functools.partial(
                self._traceable(value.__func__), Distribution(self._family, self._traceable)
            )
        return value

    def _evaluate(self, method: str, x: Any, *args: Any, **options: Any) -> Any:
        args, options, family = (*self._frozen[0], *args), self._frozen[1] | options, self._family
        if (tape := tape_in(x, args, options)) is None:
            return getattr(family, method)(x, *args, **options)
        names = (family.shapes or "").replace(",", " ").split()
        given = dict(zip([*names, "loc", "scale"], args, strict=False)) | options
        x, *shapes = (
            np.array(v) if isinstance(v, list | tuple) else v
            for v in (x, *map(given.__getitem__, names))
        )
        loc, scale = given.get("loc", 0.0), given.get("scale", 1.0)
        is_discrete = isinstance(family, stats.rv_discrete)
        if is_discrete and (tape_in(x, loc) is not None or not method.endswith("pmf")):
            raise tape.refuse(f"calls {family.name}.{method}", may_broadcast=True)
        z, hook = (x - loc) / scale, Distribution(family, self._traceable).__getattr__
        value = (_FORMULAS.get((family.name, method)) or hook(f"_{method}"))(z, *shapes)
        if method.endswith("pdf"):
            value = value / scale if method == "pdf" else value - np.log(scale)
        if is_discrete:
            value = np.where(z == np.floor(z), value, _OUTSIDE[method][0])
        ends = hook("_get_support")(*shapes)
        for end, is_beyond, outside in zip(
            ends, (np.less, np.greater), _OUTSIDE[method], strict=True
        ):
            if isinstance(end, Traced) or np.isfinite(end).any():
                is_zero = not isinstance(end, Traced) and not np.any(end)
                value = np.where(
                    is_beyond(x, loc if is_zero else loc + end * scale), outside, value
                )
        return value + apply(
            tape, "nan_unless", np.logical_and(hook("_argcheck")(*shapes), scale > 0)
        )


@traces("scipy", "Normal")
def _normal(kind: Any, *, mu: Any = 0.0, sigma: Any = 1.0) -> Any:
    return types.SimpleNamespace(
        pdf=lambda x: np.exp(-0.5 * ((x - mu) / sigma) ** 2) / (sigma * np.sqrt(2 * np.pi)),
        cdf=lambda x: special.ndtr((x - mu) / sigma),
        ccdf=lambda x: special.ndtr((mu - x) / sigma),
    )


class MultivariateNormal:
    """Stands in for SciPy's, frozen or not."""

    def __init__(self, *args: Any, **options: Any) -> None:
        self._args, self._options = args, options

    def __call__(self, *args: Any, **options: Any) -> Any:
        is_traced = tape_in(args, options) is not None
        return (MultivariateNormal if is_traced else stats.multivariate_normal)(*args, **options)

    def __getattr__(self, name: str) -> Any:
        if (tape := tape_in(self._args, self._options)) is not None:
            raise tape.refuse(f"calls {name} of a distribution")
        return getattr(stats.multivariate_normal, name)

    def pdf(self, x: Any, *args: Any, **options: Any) -> Any:
        return np.exp(self.logpdf(x, *args, **options))

    def logpdf(self, x: Any, *args: Any, **options: Any) -> Any:
        args, options = (*self._args, *args), self._options | options
        if (tape := tape_in(x, args, options)) is None:
            return stats.multivariate_normal.logpdf(x, *args, **options)
        given = dict(zip(("mean", "cov"), args, strict=False)) | options
        x, mean, cov = (as_operand(tape, a) for a in (x, given["mean"], given.get("cov", 1.0)))
        size = mean.size
        offsets = [x - mean.ravel()[0]] if size == 1 else [x[..., k] - mean[k] for k in range(size)]
        rows = list(map(list, cov if cov.ndim == 2 else cov * np.eye(size)))
        total = size * np.log(2 * np.pi)
        for k in range(size):  # each coordinate, given the earlier ones
            total = total + np.log(variance := rows[k][k]) + offsets[k] ** 2 / variance
            for j in range(k + 1, size):
                offsets[j] = offsets[j] - (share := rows[j][k] / variance) * offsets[k]
                rows[j][k + 1 :] = [rows[j][i] - share * rows[i][k] for i in range(k + 1, size)]
        return -0.5 * total


@traces("scipy", "apply_where")
def _apply_where(
    function: Any, condition: Any, args: Any, yes: Any, no: Any = None, *, fill_value: Any = None
) -> Any:
    args = args if isinstance(args, tuple | list) else (args,)
    return np.where(condition, yes(*args), fill_value if no is None else no(*args))


@traces("scipy", "_lazywhere")
def _lazywhere(
    function: Any, condition: Any, args: Any, f: Any, fillvalue: Any = None, f2: Any = None
) -> Any:
    return _apply_where(function, condition, args, f, f2, fill_value=fillvalue)


# Those of numba_stats that take the arguments of SciPy's, in the same order.
_AS_IN_SCIPY = (
    "binom chi2 crystalball expon exponnorm gamma laplace lognorm norm poisson skewnorm t uniform"
)


def of_numba_stats(function: Any, traceable: Callable[[Any], Any]) -> Callable[..., Any] | None:
    """Return our version of one of its functions, which takes all arguments by position."""
    family, method = function.__globals__["__name__"].rpartition(".")[2], function.__name__
    if family == "bernstein":
        return lambda x, beta, *ends: in_basis(
            lambda unit: function(np.asarray(x), unit, *ends), beta
        )
    if (family, method) == ("voigt", "pdf"):
        return lambda x, gamma, loc, scale: special.voigt_profile(x - loc, scale, gamma)
    if family in _AS_IN_SCIPY.split() and method in _OUTSIDE:
        return Distribution(getattr(stats, family), traceable).__getattr__(method)  # type: ignore[no-any-return]
    if family.removeprefix("trunc") in _AS_IN_SCIPY.split() and method in ("pdf", "cdf"):
        whole = Distribution(getattr(stats, family.removeprefix("trunc")), traceable)
        return functools.partial(_truncated, whole, method)
    if (compiled := function.__globals__.get(f"_{method}")) is None:
        return None
    return lambda x, *args: traceable(compiled)(
        np.ravel(x) * 1.0, *(a * 1.0 for a in args)
    ).reshape(np.shape(x))


def _truncated(whole: Distribution, method: str, x: Any, low: Any, high: Any, *args: Any) -> Any:
    below = whole.cdf(low, *args)
    mass = whole.cdf(high, *args) - below
    if method == "pdf":
        return np.where((low <= x) & (x < high), whole.pdf(x, *args) / mass, 0.0)
    return (whole.cdf(np.clip(x, low, high), *args) - below) / mass
