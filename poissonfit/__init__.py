"""Fit models to counts by Poisson likelihood, from lmfit and from iminuit."""

from poissonfit.adapters.cost import Cost, CostSum, make_cost
from poissonfit.adapters.fitting import fit, minimize
from poissonfit.adapters.joint import JointResult
from poissonfit.adapters.loading import load_modelresult
from poissonfit.adapters.model_reader import cumulative
from poissonfit.adapters.patch import patch_lmfit, unpatch_lmfit
from poissonfit.adapters.result import FitResult
from poissonfit.adapters.many import BatchResult, fit_many
from poissonfit.adapters.toy_study import ToyStudy, toy_study
from poissonfit.adapters.toy_summary import ToySummary
from poissonfit.common import FitWarning, InputError
from poissonfit.data.histogram import Histogram
from poissonfit.inference.count_interval import count_interval
from poissonfit.inference.interval import Interval
from poissonfit.solvers.minimum import Status
from poissonfit.statistics.base import Statistic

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
