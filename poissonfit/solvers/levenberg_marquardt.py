"""Levenberg-Marquardt for any cost, after Fowler (2014), section 4.1.

Far from the minimum the curvature matrix is Fowler's Eq. 7 with each count at its expectation,
which is positive even for an empty histogram. Within about a standard error it is the full
Hessian: Eq. 7 plus the model's second derivatives. That converges quadratically, and leaves the
matrix from which the covariance follows. Damping sets in at the first step that disappoints.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from poissonfit import work
from poissonfit.common import Array, every, some
from poissonfit.objective.objective import Objective
from poissonfit.objective.term import Expansion, Stepped
from poissonfit.prediction.steps import hasty
from poissonfit.solvers.linear_algebra import diagonal
from poissonfit.solvers.minimum import Minimum, Status
from poissonfit.solvers.plain_steps import Reached, take_plain_steps
from poissonfit.solvers.steps import Point, bounded_step, is_good, near_fall

TOLERANCE = 1e-3  # distance to the minimum, in standard errors

# Which curvature to use.
# Where the full Hessian takes many calls of the model, it waits for this fall, or so many steps.
_ONE_MORE_STEP, _CHEAP_STEPS = 1e-3, 8
_LAST_STEP = 2e-5  # a fall that a single fit then takes on trust

# Judging a step.
_ROUNDING = 1e-7  # a change in cost that means nothing
_RELATIVE_ROUNDING = 1e-12  # and the share of the cost that adds to it

# Lowering the damping, which is in units of the Hessian's diagonal.
_RELIEF = 0.1  # its factor after a good step
_NEGLIGIBLE = 1e-4  # below this it is dropped, for it would only spoil the quadratic convergence,
_STILL_FALLING = 0.1  # unless the step was to gain more cost than this, as along a curved valley;
_NEGLIGIBLE_IN_VALLEYS = 1e-14  # then it is kept down to here
_AFTER_FALSE_ARRIVAL = 1e-3  # its factor where only the damping made the step look like the last

# Raising it.
_LEAST_WHEN_NEAR = 1e-9  # from which it starts with the full Hessian, whose weak directions matter
_LEAST_WHEN_FAR = 1e-3  # from which it starts otherwise
_LEAST_WHEN_IDLE = 1e-4  # to which it jumps after two steps without progress
_AFTER_POOR_STEP = 2.0  # its factor where the cost fell, but too little
_AFTER_REJECTION = 3.0  # its factor, to the power of the rejections in a row,
_MOST_REJECTIONS = 8  # counted up to this many

# Ending.
MOST_STEPS = 400
_GRAIN = 0.07  # standard errors, within which a kink of a table may stop a fit
_PATIENCE = 25  # steps in a row without progress
_FAIR_CHANCE = 15  # steps before a fit at an implausible cost is said to crawl
_CRAWLING = 0.01  # the share of the cost that it then no longer gains in a step
_INVALID_TRIALS = 8  # after which the fit is taken to be on the edge of the valid region
_MOST_SPACING = 1e-2  # the fall in cost that the rounding of parameters may excuse
USUAL_STEPS = 12  # a fit that takes more gets a closer look,
_USUAL_CURVATURES = 0.03, 30  # as does one whose Hessian, over the expected one, is outside these

_CONVERGED = Status.CONVERGED.value

Stepper: TypeAlias = Callable[[Point, Array], tuple[Array, Array, Array]]


class Options(NamedTuple):
    """Settings of one minimisation. `watch` sees each trial, and returns True to abort."""

    aim: float = TOLERANCE
    max_steps: int = MOST_STEPS
    may_go_on: bool = False  # past those, if it crawls at a plausible cost
    near: bool = False  # the start is close to the minimum
    damping: float = 0.0
    watch: Callable[[Array], bool] | None = None
    implausible: float = math.inf  # a cost above which the model does not describe the data
    is_thrifty: bool = False  # a fit that crawls up there ends, so that other starts get their turn

    def share(self, cost: float) -> float:
        """Return the share of the budget of work that a fit at this cost deserves."""
        return 1.0 if cost > self.implausible else work.AMPLE


def levenberg_marquardt(
    objective: Objective,
    start: Array,
    rows: Array,
    bounds: tuple[Array, Array],
    options: Options,
    stepper: Stepper = bounded_step,
) -> Minimum:
    """Minimise from each column of `start`. All arguments have one column for each fit."""
    if objective.is_traced:
        return _descend(objective, start, rows, bounds, options, stepper)
    with hasty():
        loose = options._replace(aim=max(options.aim, TOLERANCE))
        return _descend(objective, start, rows, bounds, loose, stepper)


def _descend(
    objective: Objective,
    start: Array,
    rows: Array,
    bounds: tuple[Array, Array],
    options: Options,
    stepper: Stepper,
) -> Minimum:
    fits, tried = len(rows), None
    near = _near if options.near or objective.is_traced else _near_by_calls
    is_plain = stepper is bounded_step and not (options.damping or options.watch)
    most = min(options.max_steps, _INVALID_TRIALS) - 1
    if is_plain and (
        stepped := objective.stepped(start, rows, bounds, options.near, options.aim**2, most)
    ):
        return _after_kernel(objective, stepped, rows, bounds, options)
    if fits == 1 and is_plain:
        trusts = near is _near_by_calls and options.aim <= TOLERANCE
        aim = max(options.aim, TOLERANCE) if objective.is_grainy else options.aim
        reached = take_plain_steps(
            objective.for_one_fit(rows),
            start[:, 0],
            bounds,
            is_exact=options.near,
            enough=_LAST_STEP if trusts else aim**2,
            most=most,
            near=near,
        )
        if reached.step is not None:
            return _arrived(reached, options, goes_on=trusts)
        if reached.tried and reached.is_exact and reached.fall < _GRAIN**2 and objective.is_grainy:
            return _arrived(reached, options, goes_on=False)
        steps, values, exact = reached.steps, reached.vector[:, None], np.array([reached.is_exact])
        here, tried = (
            Expansion.of_one(reached.here),
            reached.tried and Expansion.of_one(reached.tried),
        )
        far_scale = reached.far_scale[:, None]
    else:
        steps, values, exact = 0, start, np.full(fits, options.near)
        here = objective.expand(start, rows, exact)
        far_scale = diagonal(here.hessian)
    point = Point.at(values, bounds, rows, here, exact, far_scale, options.damping)
    return _damped(objective, point, options, stepper, near, steps, tried)


def _after_kernel(
    objective: Objective,
    stepped: Stepped,
    rows: Array,
    bounds: tuple[Array, Array],
    options: Options,
) -> Minimum:
    """Record the fits that its plain steps have finished, and go on with the others."""
    values, here, exact, far_scale, evaluations, fall, step, has_arrived = stepped
    gradient = np.zeros(step.shape)  # after the next step, unless a bound holds a parameter
    if len(held := np.flatnonzero(~np.logical_and.reduce(step != 0))):
        change = np.einsum("jkf,kf->jf", here.hessian[:, :, held], step[:, held])
        gradient[:, held] = here.gradient[:, held] + change
    result = Minimum(
        values,
        here.cost,
        gradient,
        here.hessian,
        fall,
        np.full(len(rows), _CONVERGED, dtype=np.int8),
        evaluations,
        ~_are_usual(here.hessian, far_scale) | options.near,
        np.zeros(len(rows), dtype=bool),
        np.empty(len(rows), dtype=object),
    )
    if len(rest := np.flatnonzero(~has_arrived)):
        point = Point.at(values, bounds, rows, here, exact, far_scale, 0.0).take(rest)
        point.column = np.arange(len(rest))
        found = _damped(objective, point, options, bounded_step, _near, 0, None)
        found.evaluations += evaluations[rest] - 1
        found.doubtful |= found.evaluations >= USUAL_STEPS
        result.put(rest, found)
    return result


def _damped(
    objective: Objective,
    point: Point,
    options: Options,
    stepper: Stepper,
    near: Callable[[int, Any], Any],
    steps: int,
    tried: Expansion | None,
) -> Minimum:
    """Go on from a point that took so many `steps`. `tried` is the expansion after the next."""
    result = Minimum.unsolved(point.values, Status.INFEASIBLE)
    if not every(valid := point.cost < np.inf):
        point = point.take(valid.nonzero()[0])

    last_step, aborted = options.max_steps, False
    while len(point.rows):
        steps += 1
        trial, fall, remaining = stepper(point, point.damping)
        ended = (
            remaining <= (options.aim if steps < USUAL_STEPS else max(options.aim, TOLERANCE)) ** 2
        )
        if is_grainy := objective.is_grainy:  # which a black box shows only near its minimum
            ended |= (remaining <= _GRAIN**2) & (point.damping > 0)
        if some(ended):
            ended &= point.exact
        if steps >= _INVALID_TRIALS:  # no fit can be stuck sooner
            ended |= _stuck(point, stepper)
        is_last: Array | bool = steps >= last_step
        if steps >= _INVALID_TRIALS and not is_last:
            is_last = _given_up(point, fall, options, steps)
        if is_last is not False:
            ended |= is_last
        if some(ended):
            enough = options._replace(aim=max(options.aim, _GRAIN)) if is_grainy else options
            ended = _record(result, point, stepper, trial, remaining, ended, enough, steps, is_last)
            if aborted:
                result.status[point.column] = Status.ABORTED
            if every(ended):
                break
            going = (~ended).nonzero()[0]
            point, trial, fall = point.take(going), trial.take(going, 1), fall[going]
        exact = fall < near(steps, point.cost)
        _move(point, trial, fall, exact, tried or objective.expand(trial, point.rows, exact))
        tried = None
        if options.watch is not None and any(map(options.watch, trial.T)):
            last_step, aborted = 0, True
    return result


def _near(step: int, cost: Any) -> Any:
    return near_fall(cost)


def _near_by_calls(step: int, cost: Any) -> Any:
    return _ONE_MORE_STEP if step <= _CHEAP_STEPS else _near(step, cost)


def _arrived(reached: Reached, options: Options, *, goes_on: bool) -> Minimum:
    """Return the minimum. It `goes_on` by a last step that is too short to need a look."""
    (cost, gradient, hessian), fall, vector = reached.here, reached.fall, reached.vector
    if goes_on:
        vector, cost, fall = vector + reached.step, cost - fall, 0.0
    low, high = _USUAL_CURVATURES
    ratios = (hessian.diagonal() / reached.far_scale).tolist()
    is_usual = low < min(ratios) and max(ratios) < high and not math.isnan(sum(ratios))
    return Minimum(
        vector[:, None].copy(),
        np.array([cost]),
        np.zeros((len(gradient), 1)),
        hessian[:, :, None],
        np.array([fall]),
        np.array([_CONVERGED], dtype=np.int8),
        np.array([reached.steps + 1]),
        np.array([options.near or not is_usual]),
        np.zeros(1, dtype=bool),
        np.empty(1, dtype=object),
    )


def _are_usual(hessian: Array, far_scale: Array) -> Array:
    ratio, (low, high) = diagonal(hessian) / far_scale, _USUAL_CURVATURES
    return np.asarray(np.logical_and.reduce((ratio > low) & (ratio < high)))


def _given_up(point: Point, fall: Array, options: Options, steps: int) -> Array | bool:
    if work.is_spent(work.AMPLE):
        return True
    if work.is_spent():
        return point.cost > options.implausible
    if options.is_thrifty and steps >= _FAIR_CHANCE:
        return (point.cost > options.implausible) & (fall < _CRAWLING * point.cost)
    return False


def _stuck(point: Point, stepper: Stepper) -> Array:
    stuck: Array = point.idle >= _PATIENCE
    if stepper is bounded_step:  # which cannot follow the edge of the valid region
        stuck |= point.invalid >= _INVALID_TRIALS
    return stuck


def _move(point: Point, trial: Array, fall: Array, exact: Array, there: Expansion) -> None:
    """Move to the trial point if it is no worse, and adapt the damping."""
    cost, gradient, hessian = there
    far_scale = point.far_scale
    if not every(exact):
        far_scale = (
            np.where(exact, far_scale, diagonal(hessian)) if some(exact) else diagonal(hessian)
        )
    fell = point.cost - cost
    if not every(is_good(fell, fall)) or np.count_nonzero(point.damping):
        rejected = _adapt_damping(point, fell, fall).nonzero()[0]
        if len(rejected):
            far_scale = far_scale.copy()
            new = trial, cost, gradient, hessian, exact, far_scale
            old = (
                point.values,
                point.cost,
                point.gradient,
                point.hessian,
                point.exact,
                point.far_scale,
            )
            for kept, earlier in zip(new, old, strict=True):
                kept[..., rejected] = earlier[..., rejected]
    point.values, point.cost, point.gradient, point.hessian = trial, cost, gradient, hessian
    point.exact, point.far_scale = exact, far_scale


def _adapt_damping(point: Point, fell: Array, fall: Array) -> Array:
    """Set the damping by how well the fall in cost was predicted. Return the rejected steps."""
    rounding = _ROUNDING + _RELATIVE_ROUNDING * np.abs(point.cost)
    accepted, good, damping = fell > -rounding, is_good(fell + rounding, fall), point.damping
    in_valley = (fall > _STILL_FALLING) & (damping > _NEGLIGIBLE_IN_VALLEYS)
    lowered = _RELIEF * damping * ((damping > _NEGLIGIBLE) | in_valley)
    idle = (point.idle + 1) * (fell <= rounding)
    far = _LEAST_WHEN_FAR * (damping == 0) + _LEAST_WHEN_IDLE * (idle > 1)
    least = np.where(point.exact & (idle <= 1), _LEAST_WHEN_NEAR, far)
    rejection = _AFTER_REJECTION ** np.minimum(idle, _MOST_REJECTIONS)
    raised = np.maximum(damping, least) * np.where(accepted, _AFTER_POOR_STEP, rejection)
    point.damping = np.where(good, lowered, raised)
    point.idle = idle * (point.damping > 0)
    point.invalid = point.invalid + (fell == -np.inf)
    return ~accepted


def _record(
    result: Minimum,
    point: Point,
    stepper: Stepper,
    trial: Array,
    remaining: Array,
    candidates: Array,
    options: Options,
    steps: int,
    is_last: Array | bool,
) -> Array:
    """Store the candidates that have really ended, and return which those are."""
    here, chosen = point, np.arange(len(candidates))
    if not every(candidates):
        chosen = candidates.nonzero()[0]
        here, trial, remaining = point.take(chosen), trial.take(chosen, 1), remaining[chosen]
    if np.count_nonzero(here.damping):  # which shortens the step, and would fake an arrival
        trial, _, remaining = stepper(here, 0 * here.damping)
    over = here.exact & (remaining <= max(options.aim, TOLERANCE) ** 2)
    status: Array | int = _CONVERGED
    if not every(over):
        # Parameters far from zero may be unable to come closer than their own rounding.
        spacing = (np.spacing(np.abs(here.values)) ** 2 * here.scale).sum(axis=0)
        over |= here.exact & (remaining <= np.minimum(spacing, _MOST_SPACING))
        stuck = _stuck(here, stepper)
        status = np.where(over, _CONVERGED, np.where(stuck, Status.STALLED, Status.TOO_MANY_STEPS))
        over |= stuck | np.broadcast_to(is_last, candidates.shape)[chosen]
        point.damping[chosen] *= _AFTER_FALSE_ARRIVAL
    usual = _are_usual(here.hessian, here.far_scale) & (steps < USUAL_STEPS and not options.near)
    column = here.column if len(chosen) < len(result.cost) else slice(None)
    result.values[:, column], result.cost[column] = here.values, here.cost
    gradient = here.gradient + np.add.reduce(here.hessian * (trial - here.values), 1)
    result.gradient[:, column], result.hessian[:, :, column] = gradient, here.hessian
    result.remaining[column], result.evaluations[column] = remaining, steps
    result.status[column], result.doubtful[column] = status, ~usual
    candidates[chosen] = over
    return candidates
