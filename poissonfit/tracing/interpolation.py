"""Tables and splines on tracers: at fitted places, with fitted values, or both."""

from __future__ import annotations

import copy
import functools
from collections.abc import Callable
from typing import Any, cast

import numpy as np
from scipy import interpolate

from poissonfit.common import Array, every
from poissonfit.tracing.elementwise import in_basis
from poissonfit.tracing.linear import linear
from poissonfit.tracing.tables import ChangingPolygon, Polygon, Table
from poissonfit.tracing.tracer import Traced, Tracer, as_operand, tape_in, tape_of, traces, whole


def _looked_up(table: Table, at: Any) -> Tracer:
    tape = at.tape
    position = tape.apply("table", tape.function(table), at.position, tape.literal(0.0))
    return Tracer(tape, position, at.shape)


@traces("numpy", "interp")
def _interpolated(
    function: Any, x: Any, xp: Any, fp: Any, left: Any = None, right: Any = None, period: Any = None
) -> Any:
    tape = tape_of(x, xp, fp, left, right)
    x, xp, fp = (as_operand(tape, value) for value in (x, xp, fp))
    if isinstance(xp, Traced):
        x, xp = _on_fixed_nodes(x, xp)
    if (
        period is not None
        or len(xp) < 3 - (not isinstance(x, Traced))
        or not every(xp[1:] > xp[:-1])
    ):
        raise tape.refuse("interpolates with a period, or between nodes that do not increase")
    if not isinstance(fp, Traced):
        inside = _looked_up(Polygon(xp, fp), x) if isinstance(x, Traced) else function(x, xp, fp)
    elif isinstance(x, Traced):
        inside = _in_fitted_table(x, xp, fp)
    elif len(fp) <= 2 * len(tape.point):
        inside = in_basis(lambda unit: function(x, xp, unit), fp)
    else:
        inside = linear(function, x, xp, fp, among=(2,))
    inside = inside if left is None else np.where(x < xp[0], left, inside)
    return inside if right is None else np.where(x > xp[-1], right, inside)


def _in_fitted_table(at: Traced, nodes: Array, values: Traced) -> Any:
    tape = at.tape
    if (fixed := _as_fixed_shape(values)) is not None:
        now, offset, factor = fixed
        return offset + factor * _looked_up(Polygon(nodes, now), at)
    table = ChangingPolygon(nodes, tape.values(values.position, len(nodes)), whole(at).size)
    return Tracer(tape, tape.steered(table, at.position, values.position), at.shape)


def _as_fixed(array: Traced) -> tuple[Array, Any, Any]:
    if (fixed := _as_fixed_shape(array)) is None:
        raise array.tape.refuse("interpolates in a table that changes its shape and its place")
    return fixed


def _as_fixed_shape(array: Traced) -> tuple[Array, Any, Any] | None:
    """Write an array as offset + factor × its present values, and return those three."""
    tape, size = array.tape, len(array)
    now, moved = (tape.values(array.position, size, share) for share in (0.0, 0.01))
    low, high = int(now.argmin()), int(now.argmax())
    line = moved[low] + (now - now[low]) * (moved[high] - moved[low]) / (now[high] - now[low])
    if not every(np.abs(line - moved) <= 1e-12 * np.abs(moved).max()):
        return None
    factor = (array[high] - array[low]) / (now[high] - now[low])
    return now, array[low] - factor * now[low], factor


def _on_fixed_nodes(x: Any, nodes: Traced) -> tuple[Any, Array]:
    """Move and stretch x in place of the nodes."""
    now, offset, factor = _as_fixed(nodes)
    return (x - offset) / factor, now


@traces("scipy", "interp1d CubicSpline make_interp_spline InterpolatedUnivariateSpline BSpline")
def _made(function: Any, nodes: Any, values: Any, *args: Any, **options: Any) -> Any:
    """Stand in for an interpolator that is made of parameters. It is linear in its values."""
    tape = tape_of(nodes, values, args, options)

    def at(x: Any) -> Any:
        own = as_operand(tape, nodes)
        x, own = _on_fixed_nodes(x, own) if isinstance(own, Traced) else (x, own)

        def of(unit: Array) -> Any:
            made = function(own, unit, *args, **options)
            return made(x) if tape_in(x) is None else cast(Any, interpolator(made))(x)

        if not isinstance(given := as_operand(tape, values), Traced):
            return of(given)
        if len(given) <= 2 * len(tape.point):
            return in_basis(of, given)
        is_linear = function is interpolate.interp1d and options.get("kind", "linear") == "linear"
        if is_linear and not args and every(own[1:] > own[:-1]) and tape_in(x) is not None:
            return _by_interp1d(function(own, own, **options), x, given)
        if tape_in(x) is None:
            return linear(_Interpolation(function, own, x, args, options), given)
        now, offset, factor = _as_fixed(given)
        return factor * of(now) + offset * (of(now + 1) - of(now))

    return at


class _Interpolation:
    def __init__(self, function: Any, nodes: Array, x: Array, args: Any, options: Any) -> None:
        self._function, self._rest = function, (np.array(nodes), np.array(x), args, options)

    def __call__(self, values: Array) -> Any:
        nodes, x, args, options = self._rest
        return self._function(nodes, values, *args, **options)(x)


@traces("scipy", "splev")
def _spline_value(function: Any, x: Any, tck: Any, der: int = 0, ext: int = 0) -> Any:
    knots, coefficients, degree = getattr(tck, "tck", tck)
    if tape_in(coefficients) is not None:
        if tape_in(x) is None and not (der or ext):
            return in_basis(_basis_splines(np.asarray(x, dtype=float), knots, degree), coefficients)
        evaluate = function if tape_in(x) is None else functools.partial(_spline_value, function)
        return in_basis(lambda unit: evaluate(x, (knots, unit, degree), der, ext), coefficients)
    return _looked_up(Table(functools.partial(_spline_slope, copy.deepcopy(tck), der, ext)), x)


def _basis_splines(x: Any, knots: Array, degree: int) -> Callable[[Array], Array]:
    """Return the values at x as a function of the coefficients, from one pass over x."""
    matrix = interpolate.BSpline.design_matrix(np.ravel(x), knots, degree, extrapolate=True).tocsc()
    return lambda unit: (
        matrix[:, (own := unit[: matrix.shape[1]].nonzero()[0])] @ unit[own]
    ).reshape(np.shape(x))


def _spline_slope(tck: Any, der: int, ext: int, at: Any, order: int) -> Any:
    knots, _, degree = getattr(tck, "tck", tck)
    if der + order > degree:
        return 0 * at
    found = interpolate.splev(at, tck, der + order, ext)
    return found * ((knots[0] <= at) & (at <= knots[-1])) if order and ext == 3 else found


def _derivative(spline: Any, at: Any, order: int) -> Any:
    return spline(at, order)


def interpolator(original: Any) -> Callable[[Traced], Any] | None:
    """Return our version of one of SciPy's objects for interpolation, if it is such."""
    if isinstance(original, interpolate.interp1d) and original.y.ndim == 1:
        return functools.partial(_by_interp1d, original)
    if isinstance(original, interpolate.UnivariateSpline):
        inner, degree = (
            original.get_knots(),
            len(original.get_coeffs()) + 1 - len(original.get_knots()),
        )
        knots = np.pad(inner, degree, "edge")
        tck = knots, np.pad(original.get_coeffs(), (0, degree + 1)), degree
        return lambda at: _spline_value(None, at, tck, 0, original.ext)
    if isinstance(original, interpolate.PPoly | interpolate.BSpline) and not np.ndim(original(0.0)):
        return lambda at: _looked_up(
            Table(functools.partial(_derivative, copy.deepcopy(original))), at
        )
    return None


def _by_interp1d(original: Any, at: Traced, fitted: Any = None) -> Any:
    """`fitted` values take the place of the original's own."""
    nodes, values, spline = original.x, original.y, vars(original).get("_spline")
    values = values if fitted is None else fitted
    is_endless = isinstance(original.fill_value, str)
    if spline is not None and spline.k > 1:
        flat = interpolate.BSpline(spline.t, spline.c.ravel(), spline.k)
        inside = _looked_up(Table(functools.partial(_derivative, flat)), at)
    elif vars(original).get("_kind") in ("linear", "slinear"):
        inside = _interpolated(np.interp, at, nodes, values)
        if is_endless:
            slopes = np.diff(values) / np.diff(nodes)
            first, last = slopes[0], slopes[-1]
            inside = (
                inside + first * np.minimum(at - nodes[0], 0) + last * np.maximum(at - nodes[-1], 0)
            )
    else:
        raise at.tape.refuse("interpolates in steps", may_broadcast=True)
    if is_endless:
        return inside
    below, above = np.broadcast_to(original.fill_value, 2)
    return np.select([at < nodes[0], at > nodes[-1]], [below, above], inside)
