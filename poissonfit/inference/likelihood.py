"""The value of the likelihood itself, for information criteria."""

import numpy as np

from poissonfit.common import Array
from poissonfit.objective.objective import Objective
from poissonfit.objective.term import FIRST_ROW


def minus_two_log_likelihood(objective: Objective, values: Array) -> float:
    """Return -2 ln L of the data's own distribution, whichever cost was minimised."""
    total = 0.0
    with np.errstate(all="ignore"):
        for term, place in objective.parts():
            if counts := term.as_counts():
                if counts.data.systematics is not None:
                    return np.nan
                term = counts.replace(statistic=counts.data.likelihood)
                total += counts.data.likelihood.saturated(*counts.observed).sum()
            total += term.cost(values[place], FIRST_ROW)[0]
    return float(total)
