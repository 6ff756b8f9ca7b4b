"""What a parameter's null means: a sign that the data cannot know, or a zero that is no absence."""

import numpy as np

from poissonfit.common import Array, warn
from poissonfit.hypotheses.ratios import RatioTest
from poissonfit.inference.covariance import Estimate
from poissonfit.inference.estimate import estimate
from poissonfit.inference.intervals import first_scale
from poissonfit.objective.objective import Objective
from poissonfit.objective.term import FIRST_ROW
from poissonfit.solvers.levenberg_marquardt import Options

_SAME = 1e-9  # relative, between a model and its mirror image
_DEEP_DEFICIT = 5.0  # standard deviations
_FAR = 30.0  # times the larger of 1 and the error, at which an exponential has vanished
_NO_CHANGE, _SOME_CHANGE = 1e-4, 0.05  # in standard deviations of the data, squared


def folded(objective: Objective, found: Estimate, name: str) -> tuple[Objective, Estimate]:
    """Return the fit with a bound at zero on what enters only squared, as a width may.

    Its sign is an accident of the search, and its size cannot go below zero.
    """
    changed, values, scale = {}, found.values.copy(), first_scale(found)
    for used in objective.used_by(name):
        j, s = objective.names.index(used), objective.table.settings[used]
        size = abs(values[j, 0])
        if s.min < 0 and size < s.max and _is_even(objective, values, j, size + scale[j, 0]):
            changed[used], values[j] = s._replace(min=0.0, value=abs(s.value)), size
    if not changed:
        return objective, found
    bounded = objective.with_settings(changed)
    again, bounded, _ = estimate(bounded, values, FIRST_ROW, Options(near=True), restart=False)
    return bounded, again


def _is_even(objective: Objective, values: Array, j: int, size: float) -> bool:
    points = values.repeat(3, axis=1)
    points[j] = size, -size, 0.0
    has_effect = False
    try:
        for term, place in objective.parts():
            counts = term.as_counts()
            own = points[place]
            up, down, zero = (
                counts.prediction.expected(own) if counts else term.cost(own, FIRST_ROW.repeat(3))
            )
            if not np.allclose(up, down, rtol=_SAME, atol=0):
                return False
            has_effect |= not np.allclose(up, zero, rtol=1e3 * _SAME, atol=0)
    except (ArithmeticError, ValueError):  # these are our values, not the user's
        return False
    return has_effect


def warn_unless_absence(test: RatioTest) -> None:
    """CLs measures from the null, so that must be where there is no signal."""
    if test.null != 0 or test.is_null_lowest:
        return
    if (root := test.at_null.root / test.error_factor) < -_DEEP_DEFICIT:
        warn(
            f"CLs never goes below {test.name} = 0, which the data lie {-root:.0f} σ under. "
            "If that is not the absence of a signal, pass null= or cls=False."
        )
    elif test.signal is not None and _vanishes_below(test, test.signal):
        warn(
            f"CLs takes {test.name} = 0 for no signal, but the model changes on below that and "
            "then levels off, as with a logarithm. Take the limit of an expr that is proportional "
            "to the signal, or pass cls=False."
        )


def _vanishes_below(test: RatioTest, j: int) -> bool:
    objective, points = test.objective, test.at_null.values.repeat(3, axis=1)
    points[j] -= _FAR * max(test.scale[j, 0], 1.0) * np.arange(3)
    points = np.maximum(points, objective.lower)
    first = second = 0.0
    try:
        for term, place in test.simulable.count_parts():
            expected = term.prediction.expected(points[place])
            weight = term.per_bin(term.statistic.step_curvature, expected[:1], FIRST_ROW) / 2
            first, second = np.array([first, second]) + (
                weight * np.diff(expected, axis=0) ** 2
            ).sum(1)
    except (ArithmeticError, ValueError):  # these are our values, not the user's
        return False
    return bool(first > _SOME_CHANGE and second < _NO_CHANGE and points[j, 2] < points[j, 1])
