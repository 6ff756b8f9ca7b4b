"""The steps of a single fit for as long as they need neither damping nor bounds.

Most fits take no others. They are those of Levenberg-Marquardt, without its arrays over fits.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

from poissonfit.common import Array
from poissonfit.objective.term import ExpandOne, OneExpansion
from poissonfit.solvers.linear_algebra import solve_one
from poissonfit.solvers.steps import crosses, is_good


class Reached(NamedTuple):
    """Where the plain steps ended. `step` is the next one if they arrived, and gains `fall`.

    Otherwise `tried` is the expansion after the next one, if that disappointed.
    """

    vector: Array
    here: OneExpansion
    is_exact: bool
    far_scale: Array
    steps: int
    fall: float
    step: Array | None = None
    tried: OneExpansion | None = None


def take_plain_steps(
    expand: ExpandOne,
    vector: Array,
    bounds: tuple[Array, Array],
    *,
    is_exact: bool,
    enough: float,
    most: int,
    near: Callable[[int, float], float],
) -> Reached:
    """Step until the predicted fall is `enough`, or a step gains too little of it.

    `near` is the fall below which the full Hessian is used, given the step's number and the cost.
    """
    ranges = enumerate(zip(bounds[0].ravel().tolist(), bounds[1].ravel().tolist(), strict=True))
    limits = [(j, low, high) for j, (low, high) in ranges if low > -math.inf or high < math.inf]
    cost, gradient, hessian = here = expand(vector, is_exact)
    far_scale, steps, fall, step, tried = hessian.diagonal(), 0, 0.0, None, None
    while steps < most:
        ascent, is_plain = solve_one(hessian, gradient)
        values, ups = vector.tolist(), ascent.tolist()
        for j, low, high in limits:
            is_plain &= low < values[j] < high and not crosses(values[j], -ups[j], low, high)
        if not (is_plain and (gain := 0.5 * float(gradient.dot(ascent))) < math.inf):
            break
        fall = gain
        if is_exact and fall <= enough:
            step = -ascent
            break
        trial, is_near = vector - ascent, fall < near(steps + 1, cost)
        there = expand(trial, is_near)
        if not is_good(cost - there[0], fall):
            tried = there
            break
        vector, is_exact, steps = trial, is_near, steps + 1
        cost, gradient, hessian = here = there
        far_scale = far_scale if is_exact else hessian.diagonal()
    return Reached(vector, here, is_exact, far_scale, steps, fall, step, tried)
