"""The first-order bias of a likelihood fit: Cox and Snell, J. R. Stat. Soc. B 30, 248 (1968).

For counts it is b = -V Σ w ∇μ tr(V ∇²μ) / 2, where V is the inverse of the Fisher matrix and w that
of a bin's variance. That holds for binomial and on/off data too, and for Gaussian terms.
"""

from typing import NamedTuple

import numpy as np

from poissonfit.common import Array, InputError, some, warn
from poissonfit.inference.derived import computed
from poissonfit.objective.counts import CountTerm
from poissonfit.objective.objective import Objective
from poissonfit.objective.term import Term
from poissonfit.solvers.linear_algebra import diagonal, eigensystem, units
from poissonfit.tracing.derivatives import Derivatives

_STEP = 0.02  # standard errors, over which the curvature of a quantity is taken
_NEAR_BOUND = 2.0  # standard errors
_NOT_SMALL = 0.4  # of the error


class Bias(NamedTuple):
    """A row for each free and then each derived parameter; and which fits are near a bound."""

    values: Array
    is_near_bound: Array


def require_bias(objective: Objective) -> None:
    if not all(term.is_plain for term, _ in objective.count_parts()):
        raise InputError(
            "bias: the formula does not hold with finite templates, or for iminuit's BinnedNLL. "
            "Measure the bias with toy_study."
        )


def first_order_bias(objective: Objective, best: Array, rows: Array, is_held: Array) -> Bias:
    """Return the bias if `best` were the truth. Parameters marked in `is_held` do not move."""
    information = objective.expand(best, rows, rows < 0).hessian / 2 * ~(is_held | is_held[:, None])
    unit = units(diagonal(information)) * ~is_held
    sizes, axes = eigensystem((information * unit * unit[:, None]).T)
    # The columns of this root of V are one standard error long, and independent.
    root = (axes * unit.T[:, :, None] * np.where(sizes > 0, sizes, np.inf)[:, None] ** -0.5).T
    covariance, pull = np.einsum("njf,nkf->jkf", root, root), np.zeros(best.shape)
    for term, place in objective.parts():
        if counts := term.as_counts():
            pull[place] += _of_counts(counts, best[place], rows, covariance[place[:, None], place])
        elif not term.is_parabola:
            pull[place] += _of_other(term, best[place], rows, root[:, place])
    free = -np.einsum("jkf,kf->jf", covariance, pull) / 2
    names, held = objective.table.derived, objective.held(rows)
    centre = computed(objective, names, best, held)

    def change(move: Array) -> Array:
        return computed(objective, names, best + move, held) - centre

    derived = (change(_STEP * free) - change(-_STEP * free)) / (2 * _STEP)
    derived += sum(change(_STEP * axis) + change(-_STEP * axis) for axis in root) / (2 * _STEP**2)
    room = np.minimum(best - objective.lower, objective.upper - best)
    is_near = is_held | (room < _NEAR_BOUND * np.sqrt(diagonal(covariance)))
    return Bias(np.vstack([np.where(is_held, np.nan, free), derived]), is_near)


def _of_counts(term: CountTerm, best: Array, rows: Array, covariance: Array) -> Array:
    prediction = term.predicted(rows)
    if prediction.tiles:
        pieces = [(bins, tile(best, 2)) for bins, tile in prediction.tiles]
    else:
        pieces = [(slice(None), Derivatives(*prediction.expand(best, 2)))]
    pull, size = np.zeros(best.shape), len(best)
    for bins, found in pieces:
        stack, (j, k) = found.stack(), np.array(found.pairs.pairs, dtype=int).reshape(-1, 2).T
        bend = np.einsum(
            "pfb,pf->fb", stack[1 + size :], covariance[j, k] * (1 + (j != k))[:, None]
        )
        counts, *extra = (array[:, bins] for array in term.observed_in(rows))
        # No bin counts as empty, or its weight would have a floor.
        weight = term.statistic.step_curvature(counts + 1e-300, stack[0], *extra) / 2
        pull += np.einsum(
            "jfb,fb->jf", stack[1 : 1 + size], np.nan_to_num(weight * bend, posinf=0, neginf=0)
        )
    return pull


def _of_other(term: Term, best: Array, rows: Array, root: Array) -> Array:
    """Data that are expected a little way off pull with the curvature of what they measure."""
    places = (best + sign * _STEP * axis for axis in root for sign in (1, -1))
    slopes = (term.asimov(place).expand(best, rows, rows < 0).gradient for place in places)
    return np.asarray(-sum(slopes) / (2 * _STEP**2))


def warn_about_bias(names: list[str], found: Bias, errors: Array) -> None:
    """`names` and `errors` are those of all parameters in `found`."""

    def said(flags: Array) -> tuple[str, str]:
        chosen = ", ".join(n for n, own in zip(names, flags, strict=False) if some(own))
        return f"In {flags.any(axis=0).sum()} rows: " * (flags.shape[1] > 1), chosen

    if some(found.is_near_bound):
        where, chosen = said(found.is_near_bound)
        warn(
            f"{where}The bias formula takes no account of bounds, and one is within two standard "
            f"errors of {chosen}. Measure the bias with toy_study."
        )
    if some(is_large := np.abs(found.values) > _NOT_SMALL * errors + 1e-300):
        where, chosen = said(is_large)
        warn(
            f"{where}The bias of {chosen} is not small beside the error, so its first order is "
            "not enough. Measure it with toy_study."
        )
