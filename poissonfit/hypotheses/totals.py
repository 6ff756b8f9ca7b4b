"""Check the integral that a model states, wherever the range is known."""

import math
from typing import cast

from poissonfit.common import Array, warn
from poissonfit.objective.objective import Objective
from poissonfit.objective.ranges import integrals, stated_totals
from poissonfit.prediction.shapes import Normalised

_OF_ERROR = 0.1  # of the number of events
_OUTSIDE = 10.0  # events; two are expected beyond a histogram that just spans its own


def warn_if_total_is_off(objective: Objective, best: Array) -> None:
    for term, place in objective.count_parts():
        curve, data, values = term.prediction.curve, term.data, best[place]
        if curve.total is None or not data.has_range or data.axes is None:
            continue
        if data.events is not None and not curve.is_shape_only:
            stated = stated_totals(curve, data.events, values)[0]
            found = integrals(curve, data.axes, values)[0]
            if abs(found - stated) > _OF_ERROR * math.sqrt(abs(stated)):
                warn(
                    f"The model returns an integral of {stated:.6g}, which was fitted, but its "
                    f"density has {found:.6g} within the range. Correct the one or the other."
                )
        elif not term.is_plain:
            share = cast(Normalised, term.prediction).sums(values, 0).arrays.item()
            if abs(1 - share) * data.effective_total() > _OUTSIDE:
                warn(
                    f"The bins hold {share:.4g} of the distribution, where BinnedNLL needs all of "
                    "it, so the values are biased. Fit pf.shape_only(pf.cumulative(cdf))."
                )
