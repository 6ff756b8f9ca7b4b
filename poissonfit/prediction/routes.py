"""Say how a model's derivatives were found, and what kept it from the fastest way."""

from collections.abc import Iterable
from typing import NamedTuple

from poissonfit.prediction.prediction import Prediction

TRACED = "traced"


class Route(NamedTuple):
    name: str
    reason: str


def route_of(predictions: Iterable[Prediction]) -> Route:
    reasons: dict[str, None] = {}
    are_traced = []
    for prediction in predictions:
        own = [reason for sample in prediction.samples() for reason in sample.opaque_calls]
        untraced = [sample.why_untraced for sample in prediction.samples() if sample.trace is None]
        are_traced.append(not untraced)
        reasons |= dict.fromkeys([f"the model {untraced[0]}"] if untraced else own)
    name = TRACED if not reasons else "partly traced" if any(are_traced) else "black box"
    return Route(name, "; ".join(reasons))
