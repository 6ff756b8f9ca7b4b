"""Find the range of events from a model that states its integral over it."""

import contextlib
import functools
from collections.abc import Callable, Sequence

import numpy as np
from scipy.optimize import least_squares

from poissonfit import work
from poissonfit.common import Array, InputError
from poissonfit.prediction.choose import predict_in, refined
from poissonfit.prediction.curve import Curve
from poissonfit.prediction.pointwise import away_from
from poissonfit.prediction.sampling import Bins, gauss_rule

_SAME = 1e-4  # relative, between the stated integral and ours
_ASIDE = 0.03, 0.1  # of the values, since a range must hold for others too
_OPEN = (False, False), (False, True), (True, False)
_WORK = 500  # calls of the model, for each attempt in one dimension
_FARTHEST = 100.0  # spans of the events, for an end that is not infinite


def stated_totals(curve: Curve, events: Array, values: Array) -> Array:
    if curve.total is None or curve.is_shape_only:
        return np.ones(values.shape[1])
    variables = curve.variables_at(list(events), None, ())
    return np.array([float(curve.total(curve.resolve(v), variables, False)) for v in values.T])


def integrals(curve: Curve, axes: Sequence[Array], values: Array) -> Array:
    bins = Bins(tuple(len(axis) - 1 for axis in axes), tuple(axes))
    prediction = refined(predict_in(curve, bins, values[:, :1]), values)[0]
    return np.asarray(prediction.expected(values).sum(axis=1))


def axes_that_hold(
    curve: Curve, events: Array, axes: Sequence[Array], values: Array
) -> list[Array]:
    """Return edges between which the density has its stated integral. `axes` are infinite."""
    best = values[:, 0]
    aside = (away_from(best, curve.table, curve.names, share) for share in _ASIDE)
    values = np.column_stack([best, *aside])
    totals = stated_totals(curve, events, values)
    attempts: list[Callable[[], list[Array]]] = [
        lambda: list(map(_widened, axes)),
        lambda: list(axes),
    ]
    attempts += [
        functools.partial(_solved, curve, events, axes, values, totals, own) for own in _OPEN
    ]
    for attempt in attempts:
        # The model may mean nothing out there, or oscillate for ever.
        with contextlib.suppress(Exception), work.Budget(_WORK * len(axes) ** 3), work.attempt():
            if np.abs(integrals(curve, own := attempt(), values) / totals - 1).max() < _SAME:
                return own
    raise InputError(
        "range: toys and expected data need the range of the events, and we found none over which "
        "the density has its stated integral. Fit pf.Events(values, range)."
    )


def _widened(axis: Array) -> Array:
    """Finite bins are much quicker, so an axis is first tried at three times its length."""
    low, high = axis[1], axis[-2]
    return np.linspace(2 * low - high, 2 * high - low, 3 * len(axis))


def _solved(
    curve: Curve,
    events: Array,
    axes: Sequence[Array],
    values: Array,
    totals: Array,
    is_open: Sequence[bool],
) -> list[Array]:
    """Move the ends that are not open outward from the events, in one dimension."""
    (points,), (axis,) = events, axes
    ends, closed = np.array([points.min(), points.max()]), ~np.array(is_open)
    inner = np.linspace(ends[0], ends[1], len(axis))
    known = integrals(curve, [np.union1d(inner, axis[[0, -1]][~closed])], values)
    outward, (nodes, weights) = (np.ptp(ends) * np.array([-1, 1]))[closed], gauss_rule(24)

    def misses(margins: Array) -> Array:
        widths = (margins * outward)[:, None]
        x = (ends[closed, None] + widths * nodes).ravel()
        beyond = curve.rows(values, curve.variables_at([x], None, ()), x.shape)
        return np.asarray((known + beyond @ (np.abs(widths) * weights).ravel()) / totals - 1)

    start = np.full(closed.sum(), 0.1 / len(points))
    found = least_squares(misses, start, bounds=(0, _FARTHEST), x_scale=start, gtol=1e-15)
    ends[closed] += found.x * outward
    return [np.union1d(np.linspace(ends[0], ends[1], len(axis)), axis[[0, -1]][~closed])]
