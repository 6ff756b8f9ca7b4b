"""Find a valid point from a start at which the expectation is negative or zero."""

import functools

import numpy as np

from poissonfit import work
from poissonfit.common import Array
from poissonfit.objective.counts import CountTerm
from poissonfit.objective.objective import Objective
from poissonfit.solvers.levenberg_marquardt import Options, levenberg_marquardt
from poissonfit.statistics.squares import squares

# How hard to push, and for how many steps. Short runs first keep most of the user's start.
_STAGES = [(0.0, 3), (1.0, 8), (1e2, 30), (1e5, 60), (1e9, 60)]
_AIM = 0.1  # standard errors; any valid point will do
# Shares of the way to an expectation that is well inside the valid range.
_MARGIN = 0.01  # from each end of the range, where the push sets in
_INWARD = 0.1  # from the measured value, where the pull aims


def _softened(term: CountTerm, push: float) -> CountTerm:
    """Return least squares that pulls toward the data, and pushes into the valid range."""
    inside, statistic = term.data.smoothed(term.observed), term.statistic
    measured = np.nan_to_num(term.data.measured(term.observed))
    weight = term.data.likelihood.step_curvature(term.observed[0], inside, *term.observed[1:]) / 2
    ends = [
        e + _MARGIN * (inside - e) if np.isfinite(e) else e + 0 * inside
        for e in (statistic.traits.lowest, statistic.traits.highest)
    ]
    target = measured + _INWARD * (inside - measured) if term.is_sum_of_squares else inside
    return term.replace(
        statistic=squares(push), observed=[target, np.where(weight > 0, weight, 1 / inside), *ends]
    )


def recover(objective: Objective, start: Array, rows: Array, bounds: tuple[Array, Array]) -> Array:
    """Return new start values, which are valid wherever a valid point was found."""
    values, waiting = start.copy(), np.arange(len(rows))
    with work.attempt():
        for push, steps in _STAGES:
            values[:, waiting] = levenberg_marquardt(
                objective.rough().with_counts(functools.partial(_softened, push=push)),
                values[:, waiting],
                rows[waiting],
                (bounds[0][:, waiting], bounds[1][:, waiting]),
                Options(aim=_AIM, max_steps=steps),
            ).values
            exact = np.zeros(len(waiting), dtype=bool)
            waiting = waiting[
                objective.expand(values[:, waiting], rows[waiting], exact).cost == np.inf
            ]
            if not len(waiting):
                break
    return values
