"""A derived parameter as a prediction with one bin, which gives it derivatives."""

from collections.abc import Mapping
from typing import Any

from poissonfit.prediction.curve import Curve
from poissonfit.prediction.parameters import ParameterTable
from poissonfit.prediction.prediction import Prediction
from poissonfit.prediction.sampled import Sampled
from poissonfit.prediction.sampling import Bins, Sampling

_ONE_BIN = Bins((1,))


class _Pick:
    is_cumulative = is_built_in = False

    def __init__(self, name: str) -> None:
        self.parameter_names = [name]

    def __call__(
        self, values: Mapping[str, Any], variables: Mapping[str, Any], tracing: bool
    ) -> Any:
        return values[self.parameter_names[0]]


def quantity_prediction(table: ParameterTable, name: str, free: list[str]) -> Prediction:
    """Return the parameter `name` as a function of the parameters `free`."""
    curve = Curve(_Pick(name), table, free, {}, [])
    return Sampled(curve, Sampling(curve, _ONE_BIN), table.start(free))
