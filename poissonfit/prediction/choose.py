"""Choose the prediction that suits a model and its data."""

import dataclasses

import numpy as np

from poissonfit.common import Array, InputError
from poissonfit.data.base import Data
from poissonfit.data.events import Events
from poissonfit.data.histogram import Histogram
from poissonfit.data.response import Convolution
from poissonfit.prediction.curve import Curve
from poissonfit.prediction.instrument import Convolved, Folded
from poissonfit.prediction.integration import Integrated
from poissonfit.prediction.prediction import Prediction, Sampled
from poissonfit.prediction.sampling import Bins, EdgeDifferences, Quadrature, Sampling, gauss_rule
from poissonfit.prediction.unbinned import EventsAndCells


def predict(curve: Curve, data: Data, start: Array, *, masked_too: bool = False) -> Prediction:
    """Return a prediction that is accurate at the `start` column, if any is."""
    if isinstance(data, Events):
        return _unbinned(curve, data, start)
    bins = Bins(data, masked_too=masked_too)
    if data.response is not None:
        inner = predict(
            curve, Histogram(np.zeros(data._model_bins), data._axes, discrete=data.discrete), start
        )
        is_convolution = isinstance(data.response, Convolution)
        return (Convolved if is_convolution else Folded)(inner, bins, data.response)
    if bins.axes is None:
        if curve.function.is_cumulative:
            raise InputError(
                "data: a cumulative model needs bin edges. Pass pf.Histogram(counts, edges)."
            )
        return Sampled(curve, Sampling(curve, bins), start)
    if curve.function.is_cumulative:
        return Sampled(curve, EdgeDifferences(curve, bins), start)
    if data.discrete:
        return Sampled(curve, Quadrature(curve, bins, gauss_rule(1)), start)
    return refined(Integrated(curve, bins, start), start)[0]


def _unbinned(curve: Curve, data: Events, start: Array) -> Prediction:
    if curve.function.is_cumulative:
        raise InputError(
            "model: an unbinned fit needs the density, not pf.cumulative. Pass the density."
        )
    assert data._axes is not None
    cells = predict(
        curve, Histogram(np.zeros([len(axis) - 1 for axis in data._axes]), data._axes), start
    )
    if not data._ndata:
        return EventsAndCells(None, cells)
    at_events = dataclasses.replace(
        curve, given=curve.variables_at(list(data._points), None, ()), axis_names=[]
    )
    return EventsAndCells(predict(at_events, Histogram(np.zeros(data._ndata)), start), cells)


def refined(prediction: Prediction, values: Array) -> tuple[Prediction, Array]:
    """Return the cheapest prediction that is accurate at `values`, and where even it is not."""
    while True:
        inaccurate, finer = prediction.refine(values)
        if finer is None:
            return prediction, inaccurate
        prediction = finer
