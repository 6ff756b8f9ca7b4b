"""Choose the prediction that suits a model and its data."""

from poissonfit.common import Array, InputError
from poissonfit.prediction.curve import Curve
from poissonfit.prediction.integration import Integrated
from poissonfit.prediction.prediction import Prediction, Sampled
from poissonfit.prediction.sampling import Bins, EdgeDifferences, Sampling


def predict(curve: Curve, bins: Bins, start: Array) -> Prediction:
    """Return a prediction that is accurate at the `start` column, if any is."""
    if bins.axes is None:
        if curve.function.is_cumulative:
            raise InputError(
                "data: a cumulative model needs bin edges. Pass pf.Histogram(counts, edges)."
            )
        return Sampled(curve, Sampling(curve, bins), start)
    if curve.function.is_cumulative:
        return Sampled(curve, EdgeDifferences(curve, bins), start)
    return refined(Integrated(curve, bins, start), start)[0]


def refined(prediction: Prediction, values: Array) -> tuple[Prediction, Array]:
    """Return the cheapest prediction that is accurate at `values`, and where even it is not."""
    while True:
        inaccurate, finer = prediction.refine(values)
        if finer is None:
            return prediction, inaccurate
        prediction = finer
