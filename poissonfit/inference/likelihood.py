"""The value of the likelihood itself, for information criteria."""

import numpy as np

from poissonfit.common import Array
from poissonfit.objective.counts import CountTerm
from poissonfit.objective.objective import Objective
from poissonfit.objective.term import FIRST_ROW
from poissonfit.statistics.names import likelihood_of


def minus_two_log_likelihood(objective: Objective, values: Array) -> float:
    """Return -2 ln L of the data's own distribution, whichever cost was minimised."""
    total = 0.0
    with np.errstate(all="ignore"):
        for term, place in objective.parts():
            if isinstance(term, CountTerm):
                if term.data.systematics is not None:
                    return np.nan
                likelihood = likelihood_of(term.data)
                term = term.replace(statistic=likelihood)
                total += likelihood._saturated(*term.observed).sum()
            total += term.cost(values[place], FIRST_ROW)[0]
    return float(total)
