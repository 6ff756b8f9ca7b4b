"""Values, slopes and standard errors of ``expr`` parameters."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import TypeAlias

import numpy as np

from poissonfit.common import Array, some
from poissonfit.inference.covariance import Estimate
from poissonfit.objective.objective import Objective
from poissonfit.prediction.differences import Parabolas, parabolas
from poissonfit.solvers.linear_algebra import diagonal

_STEP = 1e-4  # standard errors
_LOST, _WIDE_STEP = 1e-12, 1.0  # a change relative to the value, and the step to take then
_LEAST_STEP = 1e-11  # of the value, to stay clear of its rounding
_ROUGH_ERROR = 1e-3  # of the value, for a parameter that has none
_MANY_FITS = 256  # from which the work on arrays outweighs that of the calls
_FLAT = 20  # a second-order change this many times the linear one leaves it no meaning
_MISLEADING = 3.0  # times its error, by which a parameter at a limit could move a quantity
_ROUNDING = 1e-14  # of an expression's value
TINY = 1e-30  # a scale for a parameter whose value is zero too

Held: TypeAlias = Mapping[str, Array] | None  # fixed parameters with a value for each fit


def computed(objective: Objective, wanted: Sequence[str], points: Array, held: Held) -> Array:
    """Return quantities at `points`, whose columns cycle through the fits of `held`."""
    if not held:
        return objective.table.compute(wanted, objective.names, points)
    own = np.array([np.resize(values, points.shape[1]) for values in held.values()])
    return objective.table.compute(wanted, [*objective.names, *held], np.vstack([points, own]))


def _parabolas(
    objective: Objective, wanted: Sequence[str], values: Array, scale: Array, held: Held
) -> Parabolas:
    def over(share: float) -> Parabolas:
        return parabolas(
            lambda points: computed(objective, wanted, points, held).T,
            values,
            slice(None),
            np.maximum(share * scale, _LEAST_STEP * np.abs(values)),
            (objective.lower, objective.upper),
        )

    def change(found: Parabolas) -> Array:
        return np.asarray(np.abs(found.rises).max(axis=(0, 1), initial=0.0) / np.abs(found.centre))

    found = over(_STEP)
    if some(is_lost := change(found) < _LOST):  # in the rounding of a large offset, as in a date
        wide = over(_WIDE_STEP)
        is_lost &= change(wide) < _LOST / _STEP
        found.first[:, is_lost], found.second[:, is_lost] = wide.first[:, is_lost], 0.0
    return found


def gradients(
    objective: Objective, wanted: Sequence[str], values: Array, scale: Array, held: Held = None
) -> tuple[Array, Array]:
    """Return quantities (wanted, fits) and their gradients (wanted, parameters, fits).

    Expressions are cheap and may call anything, so these are differences over a small part of
    `scale`, the parameters' rough errors.
    """
    found = _parabolas(objective, wanted, values, scale, held)
    return found.centre.T, found.first.transpose(2, 0, 1)


def derived_with_errors(
    objective: Objective, estimate: Estimate, held: Held = None
) -> tuple[Array, Array]:
    """Return every derived parameter and its error.

    The error is NaN if it rests mostly on limits, or where the expression has no slope: there, as
    at a bound, only an interval means anything.
    """
    table, play = objective.table, 0.0 * estimate.at_limit
    if some(estimate.at_limit):  # how far each could leave its limit, were the others held
        rise = np.maximum(np.abs(estimate.gradient), np.abs(diagonal(estimate.hessian) / 2) ** 0.5)
        play = np.where(estimate.at_limit & (rise > 0), 1 / rise, 0.0)
    if len(estimate.cost) < _MANY_FITS or not all(map(objective.used_by, table.derived)):
        return _with_errors(objective, estimate, table.derived, held, play)
    parts = []
    for name in table.derived:  # each in its own few parameters
        own = np.flatnonzero(objective.uses(name))
        narrow = Objective([], table, [objective.names[j] for j in own])
        flags = {key: getattr(estimate, key)[own] for key in ("values", "at_limit", "undetermined")}
        part = dataclasses.replace(
            estimate, covariance=estimate.covariance[own[:, None], own], **flags
        )
        parts.append(_with_errors(narrow, part, [name], held, play[own]))
    values, errors = map(np.concatenate, zip(*parts, strict=True))
    return values, errors


def _with_errors(
    objective: Objective, estimate: Estimate, names: Sequence[str], held: Held, play: Array
) -> tuple[Array, Array]:
    scale = errors = estimate.errors
    if some(missing := np.isnan(errors)):
        rough = _ROUGH_ERROR * (np.abs(estimate.values) + play) + TINY
        scale = np.where(missing, rough, errors)
        errors = np.where(missing, 0.0, errors)
    found = _parabolas(objective, names, estimate.values, scale, held)
    variances = np.einsum("jfd,jkf,kfd->df", found.first, estimate.covariance, found.first)
    # What each order adds over one standard error, were the parameters independent.
    linear, quadratic = (
        np.einsum("jfd,jf->df", np.abs(part), errors**k)
        for k, part in ((1, found.first), (2, found.second))
    )
    is_flat = _FLAT * linear <= quadratic
    if some(is_flat):
        rounding = _ROUNDING * np.abs(found.centre.T) / _STEP**2
        is_flat &= (quadratic > rounding) | (linear == 0)
    if some(missing):
        is_flat |= np.einsum("jfd,jf->df", np.abs(found.first), play) > _MISLEADING * variances**0.5
    if some(missing) or some(is_flat):
        for row, name in enumerate(names):
            if (uses := objective.uses(name)).any():
                is_held = missing[uses].any(axis=0) & (variances[row] == 0)
                variances[row, is_flat[row] | is_held | estimate.undetermined[uses].any(axis=0)] = (
                    np.nan
                )
    return found.centre.T, np.sqrt(np.maximum(variances, 0.0))
