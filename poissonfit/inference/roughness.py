"""Finish the fits of rough models, and find errors that do not depend on their grain."""

import functools

import numpy as np

from poissonfit import work
from poissonfit.common import Array
from poissonfit.inference.covariance import Estimate, verify
from poissonfit.inference.noise import widen_errors
from poissonfit.objective.counts import CountTerm
from poissonfit.objective.objective import Objective
from poissonfit.prediction.prediction import Grain, Prediction
from poissonfit.prediction.rough import smoothed
from poissonfit.solvers.kinks import settle_on_kink
from poissonfit.solvers.levenberg_marquardt import Options, levenberg_marquardt
from poissonfit.solvers.minimum import Status, are_worth_retrying

_NEAR = 0.1  # a predicted fall in cost that leaves the minimum where it is
_OPTIONS = Options(aim=0.03, max_steps=15)  # the cost is too grainy for more


def smooth_errors(
    objective: Objective, result: Estimate, rows: Array, options: Options
) -> Objective:
    """Redo the fits in `result` whose model is rough. Return the objective to go on with."""
    is_rough = any(term.prediction.may_be_rough for term, _ in objective.count_parts())
    if not len(result.values) or not (is_rough or objective.is_grainy):
        return objective
    going_on = objective
    is_due = np.isfinite(result.cost) & are_worth_retrying(result.status) & is_rough
    for column in np.flatnonzero(is_due):
        # The errors of a success must be checked, whatever that takes.
        with work.attempt(np.inf if result.success[column] else options.share(result.cost[column])):
            going_on = _redo(objective, result, rows, np.array([column])) or going_on
    widen_errors(objective, result, rows, result.kinked | objective.is_grainy)
    return going_on


def _redo(objective: Objective, result: Estimate, rows: Array, one: Array) -> Objective | None:
    """Redo one fit if it is rough. Return the smoothed objective if profiles need it too."""
    (column,) = one
    smooth = objective.with_counts_at(
        result.values[:, column], functools.partial(_smoothed, rows[one])
    )
    grain = max(term.prediction.grain for term, _ in smooth.count_parts())
    if result.edges[column] is not None or grain is Grain.SMOOTH:
        return None
    has_stairs = grain is Grain.STAIRS
    if grain is Grain.COARSE_STAIRS:
        result.status[column], result.covariance[:, :, column] = Status.STALLED, np.nan
    elif (found := _finished(smooth, result.take(one), rows[one], has_stairs)) is not None:
        result.put(one, found)
        is_for_all = all(t.predicted(rows) is t.prediction for t, _ in objective.count_parts())
        return smooth if has_stairs and (is_for_all or len(rows) == 1) else None
    return None


def _smoothed(row: Array, term: CountTerm, vector: Array) -> CountTerm:
    if not term.prediction.may_be_rough or term.prediction.grain is not Grain.SMOOTH:
        return term

    def looking_at(bins: slice, prediction: Prediction) -> Prediction | None:
        own = term.replace(observed=[array[:, bins] for array in term.observed])
        expected = prediction.expected(vector[:, None])
        weights = own.per_bin(term.statistic.step_curvature, expected, row)[0] * (bins.step or 1)
        return smoothed(prediction, vector, weights / 2)

    prediction = term.predicted(row)
    if (excerpt := prediction.excerpt) is not None and looking_at(*excerpt) is None:
        return term
    smooth = looking_at(slice(None), prediction)
    return term if smooth is None else term.replace(prediction=smooth, inputs=None)


def _finished(
    smooth: Objective, earlier: Estimate, row: Array, has_stairs: bool
) -> Estimate | None:
    bounds = smooth.lower, smooth.upper
    found = levenberg_marquardt(smooth, earlier.values, row, bounds, _OPTIONS)
    if earlier.success[0] and found.cost[0] > earlier.cost[0] - _NEAR:
        found.values, found.remaining[:] = earlier.values, 0.0
    else:
        found.status[:] = Status.STALLED
        settle_on_kink(smooth, found, 0, row, *bounds)
        if not found.converged[0]:
            if not (has_stairs or earlier.success[0]):
                return None
            return verify(smooth, found, row)  # which withdraws a success that was none
    found.cost, found.gradient, found.hessian = smooth.expand(found.values, row, row >= 0)
    found.status[:], found.kinked[:], found.doubtful[:] = Status.CONVERGED, True, True
    found.evaluations += earlier.evaluations
    # The cost may well fall a little at a probe, so it is not asked whether it levels off.
    estimate = verify(smooth, found, row, probe=False)
    if not estimate.success[0]:  # the first derivatives alone cannot be indefinite
        found.status[:], found.hessian = (
            Status.CONVERGED,
            smooth.expand(found.values, row, row < 0).hessian,
        )
        estimate = verify(smooth, found, row, probe=False)
    return estimate
