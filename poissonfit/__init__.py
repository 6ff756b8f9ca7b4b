"""Fit models to counts by Poisson likelihood, from lmfit and from iminuit."""

import importlib
from typing import TYPE_CHECKING, Any

from poissonfit import models
from poissonfit.adapters.marks import cumulative, log_density, shape_only
from poissonfit.api.batches import fit_many, toy_study
from poissonfit.api.fit import fit
from poissonfit.api.guess import guess
from poissonfit.api.load import load_modelresult
from poissonfit.api.patch import patch_lmfit, unpatch_lmfit
from poissonfit.api.questions import compare, forecast
from poissonfit.common import FitWarning, InputError, MisfitWarning
from poissonfit.data.efficiency import Efficiency
from poissonfit.data.events import Events
from poissonfit.data.histogram import Histogram
from poissonfit.data.on_off import OnOff
from poissonfit.data.per_row import per_row
from poissonfit.data.response import Convolution
from poissonfit.hypotheses.comparison import Comparison
from poissonfit.hypotheses.detection import DetectionLimit
from poissonfit.hypotheses.limits import Computed
from poissonfit.inference.combine import combine
from poissonfit.inference.count_interval import count_interval
from poissonfit.inference.goodness import GoodnessOfFit
from poissonfit.inference.interval import Interval
from poissonfit.results.batch import BatchResult
from poissonfit.results.joint import FitPart, JointResult
from poissonfit.results.single import FitResult
from poissonfit.results.toy_study import ToyStudy
from poissonfit.results.toy_summary import ToySummary
from poissonfit.solvers.minimum import Status
from poissonfit.statistics.base import Statistic
from poissonfit.statistics.constant_bias import ConstantBias, constant_bias

if TYPE_CHECKING:
    from poissonfit.api.costs import make_cost, minimize
    from poissonfit.costs.cost import Cost, CostSum

# These need iminuit.cost, which imports Numba if it is installed. A plain fit should not wait.
_ON_DEMAND = {
    "Cost": "costs.cost",
    "CostSum": "costs.cost",
    "make_cost": "api.costs",
    "minimize": "api.costs",
}

__version__ = "0.1.0"

__all__ = [
    "BatchResult",
    "Comparison",
    "Computed",
    "ConstantBias",
    "Convolution",
    "Cost",
    "CostSum",
    "DetectionLimit",
    "Efficiency",
    "Events",
    "FitPart",
    "FitResult",
    "FitWarning",
    "GoodnessOfFit",
    "Histogram",
    "InputError",
    "Interval",
    "JointResult",
    "MisfitWarning",
    "OnOff",
    "Statistic",
    "Status",
    "ToyStudy",
    "ToySummary",
    "combine",
    "compare",
    "constant_bias",
    "count_interval",
    "cumulative",
    "fit",
    "fit_many",
    "forecast",
    "guess",
    "load_modelresult",
    "log_density",
    "make_cost",
    "minimize",
    "models",
    "patch_lmfit",
    "per_row",
    "shape_only",
    "toy_study",
    "unpatch_lmfit",
]


if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name not in _ON_DEMAND:
            raise AttributeError(f"module 'poissonfit' has no attribute {name!r}")
        return getattr(importlib.import_module(f"poissonfit.{_ON_DEMAND[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
