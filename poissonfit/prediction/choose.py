"""Choose the prediction that suits a model and its data."""

import copy
import dataclasses
import functools
import math

import numpy as np

from poissonfit.common import Array, InputError
from poissonfit.data.base import Data
from poissonfit.data.checks import holds_whole_numbers
from poissonfit.prediction.cells import Summed, integrated_between_breaks, unbounded
from poissonfit.prediction.curve import Curve
from poissonfit.prediction.instrument import Convolved, Folded
from poissonfit.prediction.pointwise import require_pointwise_near
from poissonfit.prediction.prediction import Prediction
from poissonfit.prediction.pulses import Train
from poissonfit.prediction.sampled import Sampled
from poissonfit.prediction.sampling import (
    Bins,
    EdgeDifferences,
    Quadrature,
    Sampling,
    WholeNumbers,
    gauss_rule,
)
from poissonfit.prediction.shapes import Normalised
from poissonfit.prediction.streamed import MOST_AT_ONCE, Streamed
from poissonfit.prediction.unbinned import EventsAndCells

_AS_INFINITY = 1e30  # times the finite edges; at infinity itself, slopes would be 0 × inf
_SAMPLED = 4  # fits of a block, beside the extreme ones; a call takes longer than a compiled fit


def predict(curve: Curve, data: Data, start: Array, *, masked_too: bool = False) -> Prediction:
    """Return a prediction that is accurate at the `start` column, if any is."""
    if data.events is not None:
        prediction = _unbinned(curve, data, data.events, start)
        if curve.total is not None:
            return prediction
    else:
        prediction = _binned(curve, data, start, masked_too)
    if not curve.is_shape_only:
        return prediction
    weights, totals = data.normalisation([array[None] for array in data.observed()])
    if masked_too and data.used is not None:
        weights, used = np.zeros((1, data.counts.size)), weights
        weights[:, data.used] = used
    return Normalised(prediction, weights, totals)


def _binned(curve: Curve, data: Data, start: Array, masked_too: bool) -> Prediction:
    bins = Bins(data.counts.shape, data.axes, None if masked_too else data.used, data.exposure)
    bins.are_only_shown = masked_too
    bins.total = 0.0 if data.axes is None else data.effective_total()
    if data.response is None:
        return predict_in(curve, bins, start, discrete=data.discrete)
    if (convolution := data.convolution) is not None and convolution.period is not None:
        train = Train.of(curve, data, convolution, predict_in)
        return refined(
            Convolved(train.pulses(start), bins, convolution, train.lead, train.length), start
        )[0]
    own = Bins((data.model_bins,), data.axes)
    own.are_folded, own.total = True, bins.total
    inner = predict_in(curve, own, start, discrete=data.discrete)
    if data.convolution is not None:
        return Convolved(inner, bins, data.convolution)
    return Folded(inner, bins, data.response)


def predict_in(curve: Curve, bins: Bins, start: Array, *, discrete: object = False) -> Prediction:
    """Return the model itself in each bin: at the user's points, or between the edges."""
    if bins.axes is None:
        if curve.function.is_cumulative:
            raise InputError(
                "data: a cumulative model needs bin edges. Pass pf.Histogram(counts, edges)."
            )
        return Sampled(curve, Sampling(curve, bins), start)
    if (cut := _in_plain_cells(curve, bins, start, discrete)) is not None:
        return cut
    is_summed = holds_whole_numbers(discrete, bins.axes)
    if curve.function.is_cumulative:
        if is_summed:  # between the whole numbers, "up to" and "below" mean the same
            bins = copy.copy(bins)
            bins.axes = tuple(np.ceil(axis - 0.25) - 0.5 for axis in bins.axes or ())
        return Sampled(curve, EdgeDifferences(curve, bins), start)
    if discrete:
        points = WholeNumbers(curve, bins) if is_summed else Quadrature(curve, bins, gauss_rule(1))
        sampled = Sampled(curve, points, start)
        require_pointwise_near(curve, points, start[:, 0])
        return sampled
    return refined(integrated_between_breaks(curve, bins, start), start)[0]


def _in_plain_cells(curve: Curve, bins: Bins, start: Array, discrete: object) -> Prediction | None:
    """Return the prediction for edges that descend or are infinite, if they do."""
    assert bins.axes is not None
    if all(-math.inf < axis[0] < axis[-1] < math.inf for axis in bins.axes):
        return None
    plainly = functools.partial(predict_in, discrete=discrete)
    if not all(np.isfinite(axis[[0, -1]]).all() for axis in bins.axes):
        if not curve.function.is_cumulative:
            return unbounded(curve, bins, start, plainly, bool(discrete))
        bins = copy.copy(bins)
        bins.axes = tuple(
            np.clip(axis, *_AS_INFINITY * np.array([-1, 1]) * (1 + np.abs(axis[1:-1]).max()))
            for axis in bins.axes or ()
        )
        if all(axis[0] < axis[-1] for axis in bins.axes):
            return plainly(curve, bins, start)
    return Summed(curve, bins, start, [np.sort(axis) for axis in bins.axes or ()], plainly)


def _unbinned(curve: Curve, data: Data, events: Array, start: Array) -> Prediction:
    if curve.function.is_cumulative:
        raise InputError(
            "model: an unbinned fit needs the density, not pf.cumulative. Pass the density."
        )
    assert data.axes is not None
    cells = Bins(tuple(len(axis) - 1 for axis in data.axes), data.axes)
    cells.total, cells.events = data.ndata, events
    integrals: Prediction
    if curve.total is not None:
        integrals = _stated(curve, events, start, cells.count)
    elif data.has_range:
        integrals = predict_in(curve, cells, start)
    else:
        raise InputError(
            "range: the density must be integrated over one. Pass pf.Events(values, (low, high)), "
            "or let the model return (integral, density)."
        )
    piece = functools.partial(_at_events, curve, events, start)
    if data.ndata > MOST_AT_ONCE:
        return EventsAndCells(Streamed(piece, data.ndata, 1), integrals, cells.count)
    return EventsAndCells(piece(slice(None), None) if data.ndata else None, integrals, cells.count)


def _stated(curve: Curve, events: Array, start: Array, count: int) -> Prediction:
    """Spread the integral that the model returns over the cells. A shape's is a constant."""
    assert curve.total is not None
    own = dataclasses.replace(curve, function=curve.total, judge=None)
    total = _at_events(own, events, start, slice(MOST_AT_ONCE), None, (1,))
    stated = Folded(total, Bins((count,)), np.full((count, 1), (not curve.is_shape_only) / count))
    stated.curve = curve
    return stated


def _at_events(
    curve: Curve,
    events: Array,
    start: Array,
    chosen: slice,
    trace: bool | None,
    shape: tuple[int, ...] | None = None,
) -> Sampled:
    given = curve.variables_at(list(events[:, chosen]), None, ())
    own = dataclasses.replace(curve, given=given, axis_names=[], may_have_windows=False)
    return Sampled(own, Sampling(own, Bins(shape or events[0, chosen].shape)), start, trace)


def refined(prediction: Prediction, values: Array) -> tuple[Prediction, Array]:
    """Return the cheapest prediction that is accurate at `values`, and where even it is not."""
    while True:
        inaccurate, finer = prediction.refine(values)
        if finer is None:
            return prediction, inaccurate
        prediction = finer


def verified(prediction: Prediction, data: Data, values: Array) -> Prediction:
    """Return a prediction that the user's own model bears out at `values`: this one, if it does.

    Otherwise the function is called in place of its trace, or at last left to lmfit altogether.
    """
    if not prediction.curve.needs_checks:
        return prediction
    columns = _telling(values)
    while (vector := _first_wrong(parts := prediction.samples(), columns)) is not None:
        curve = prediction.curve
        if any(part.windows for part in parts):
            slower = curve.without_windows()
        else:
            slower = curve.untraced() if any(part.trace for part in parts) else curve.as_written()
        prediction = predict(slower, data, vector[:, None])
    return prediction


def _first_wrong(parts: list[Sampled], vectors: Array) -> Array | None:
    judges = [part.curve.as_written() if part.curve.judge else part.curve for part in parts]
    for number in range(len(vectors)):
        for part, judge in zip(parts, judges, strict=True):
            if not part.is_right_at(vector := vectors[number], judge):
                return np.asarray(vector)
    return None


def _telling(values: Array) -> Array:
    """Return a few of many fits, as rows: those with an extreme of any parameter, and a sample."""
    if (fits := values.shape[1]) > 2 * (len(values) + _SAMPLED):
        sample = np.linspace(0, fits - 1, _SAMPLED).astype(int)
        values = values[:, np.unique(np.concatenate([values.argmin(1), values.argmax(1), sample]))]
    return values.T.copy()
