"""Bounded least squares for models that are linear in their free parameters."""

import numpy as np
from scipy.optimize import lsq_linear, nnls

from poissonfit.common import Array, InputError
from poissonfit.objective.objective import Objective
from poissonfit.objective.term import FIRST_ROW
from poissonfit.solvers.linear_algebra import SINGULAR, eigensystem, units

# The test of linearity. Its numbers are uneven, so that no symmetry of a model can hide a bend.
_REACH = 0.3, 3  # the range of random moves, in units of the start value
_MOVES = [1, -1, 10, -10]  # the multiples of those that are tried
_BETWEEN = 0.37  # where the middle point lies
_ROUNDING = 1e-9  # of the model; a larger departure from the line is a bend

_FAR_BOUND = 1e6  # standard errors; NNLS counts from the lower bound, and would lose its digits
_BVLS_TOLERANCE = 1e-14  # as exact as it can be


def require_linear(objective: Objective, start: Array) -> None:
    """Refuse a model that a straight line through three points shows to bend."""
    reach = np.maximum(np.abs(start), 1.0) * np.random.default_rng(0).uniform(
        *_REACH, (len(start), len(_MOVES))
    )
    ends = np.clip(start + reach * _MOVES, objective.lower, objective.upper)
    # Each parameter alone, and then all together, which shows products.
    lines = [np.where(np.arange(len(start))[:, None] == j, ends, start) for j in range(len(start))]
    for name, far in zip([*objective.names, None], [*lines, ends], strict=True):
        for term, place in objective.count_parts():
            if term.prediction.is_linear:
                continue
            first, middle, last = (
                term.prediction.expected(v[place])
                for v in (start, start + _BETWEEN * (far - start), far)
            )
            if not (
                np.abs((1 - _BETWEEN) * first + _BETWEEN * last - middle)
                <= _ROUNDING * (np.abs(first) + np.abs(last)).max()
            ).all():
                where = f"in {name!r}" if name else "in its parameters together"
                raise InputError(
                    "method: 'linear_iwls' needs a model that is linear in its free parameters, "
                    f"and this one is not linear {where}. Fix the other parameters, or use 'iwls'."
                )


def solve_linear(frozen: Objective, near: Array) -> Array:
    """Return the minimum, within the bounds, of an objective that is exactly quadratic."""
    cost, gradient, hessian = frozen.expand(near, FIRST_ROW, np.zeros(1, dtype=bool))
    if cost[0] == np.inf:
        return near
    unit = units(np.diag(hessian[:, :, 0]))
    strengths, axes = eigensystem(hessian[:, :, 0] * unit * unit[:, None])
    root = np.sqrt(np.maximum(strengths, SINGULAR))
    design, target = (
        (axes * root).T,
        -(axes.T @ (gradient[:, 0] * unit)) / root * (strengths > SINGULAR),
    )
    low, high = ((bound - near)[:, 0] / unit for bound in (frozen.lower, frozen.upper))
    if (high == np.inf).all() and (low > -_FAR_BOUND).all():
        step = low + nnls(design, target - design @ low)[0]
    else:
        step = lsq_linear(design, target, (low, high), method="bvls", tol=_BVLS_TOLERANCE).x
    inside = near + (step * unit)[:, None]
    return np.where(
        step[:, None] <= low[:, None],
        frozen.lower,
        np.where(step[:, None] >= high[:, None], frozen.upper, inside),
    )
