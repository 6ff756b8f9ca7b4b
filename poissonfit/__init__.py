"""Fit models to counts by Poisson likelihood, from lmfit and from iminuit."""

import importlib
from typing import TYPE_CHECKING, Any

from poissonfit.adapters.fitting import fit
from poissonfit.adapters.loading import load_modelresult
from poissonfit.adapters.many import BatchResult, fit_many
from poissonfit.adapters.model_reader import cumulative
from poissonfit.adapters.patch import patch_lmfit, unpatch_lmfit
from poissonfit.adapters.result import FitResult
from poissonfit.adapters.toy_study import ToyStudy, toy_study
from poissonfit.adapters.toy_summary import ToySummary
from poissonfit.common import FitWarning, InputError
from poissonfit.data.histogram import Histogram
from poissonfit.inference.count_interval import count_interval
from poissonfit.inference.interval import Interval
from poissonfit.solvers.minimum import Status
from poissonfit.statistics.base import Statistic

if TYPE_CHECKING:
    from poissonfit.adapters.cost import Cost, CostSum, make_cost
    from poissonfit.adapters.joint import JointResult, minimize

# These need iminuit.cost, which imports Numba if it is installed. A plain fit should not wait.
_ON_DEMAND = {
    "Cost": "cost",
    "CostSum": "cost",
    "make_cost": "cost",
    "JointResult": "joint",
    "minimize": "joint",
}

__version__ = "0.1.0"

__all__ = [
    "BatchResult", "ToyStudy", "ToySummary", "fit_many", "toy_study",
    "Cost",
    "CostSum",
    "FitResult",
    "FitWarning",
    "Histogram",
    "InputError",
    "Interval",
    "JointResult",
    "Statistic",
    "Status",
    "count_interval",
    "cumulative",
    "fit",
    "load_modelresult",
    "make_cost",
    "minimize",
    "patch_lmfit",
    "unpatch_lmfit",
]


if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name not in _ON_DEMAND:
            raise AttributeError(f"module 'poissonfit' has no attribute {name!r}")
        return getattr(importlib.import_module(f"poissonfit.adapters.{_ON_DEMAND[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
