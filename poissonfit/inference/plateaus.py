"""Bring a parameter that has run away, as the logarithm of an absent signal does, back in reach."""

import numpy as np

from poissonfit.common import Array
from poissonfit.inference.covariance import Estimate
from poissonfit.inference.profile import held_minimum
from poissonfit.objective.objective import Objective

_EDGE = 1e-4  # the rise in cost at which a plateau ends
_HALVINGS = 40
_FAR, _FINE = 5.0, 0.1  # e-folds from the start, and to which a joint edge is located
_TOGETHER = 2e-3  # `_EDGE` for such an edge; above the error of those fits


def at_edge_of_plateau(objective: Objective, estimate: Estimate, rows: Array) -> Estimate:
    """Return an equally good minimum, from which a profile finds where the cost begins to rise."""
    if not estimate.undetermined.any():
        return estimate
    estimate, start = estimate.take(np.arange(len(rows))), objective.table.start(objective.names)
    for j in np.flatnonzero(estimate.undetermined.any(axis=1)).tolist():
        own = np.flatnonzero(estimate.undetermined[j])
        edge = _edge(objective, estimate.take(own), rows[own], j, start[j, 0])
        has_run = np.abs(estimate.values[j, own] - edge[j]) > np.abs(edge[j] - start[j]) / 10
        if len(moved := own[has_run]):
            estimate.values[:, moved] = edge[:, has_run]
            there = objective.expand(estimate.values[:, moved], rows[moved], moved >= 0)
            estimate.gradient[:, moved], estimate.hessian[..., moved] = there[1:]
    return estimate


def _edge(objective: Objective, estimate: Estimate, rows: Array, j: int, start: float) -> Array:
    """Return the flat point at which parameter j is nearest its start, if the cost ever rises.

    Others that ran away with it, as a total does with a lifetime, are fitted on the way.
    """
    unit, ended, edge = abs(start) or 1.0, estimate.values, estimate.values.copy()
    # On this scale, halving finds the edge however many powers of ten away the fit ended.
    flat, risen = np.arcsinh((ended[j] - start) / unit), np.zeros(len(rows))
    has_company = (estimate.undetermined.sum(axis=0) > 1) & (np.abs(flat) > _FAR)
    only_j = np.arange(len(ended))[:, None] == np.full(len(rows), j)
    for _ in range(_HALVINGS):
        values = edge.copy()
        values[j] = start + unit * np.sinh(middle := (flat + risen) / 2)
        is_flat = objective.cost(values, rows) < estimate.cost + _EDGE
        if len(own := np.flatnonzero(has_company & ~is_flat & (np.abs(flat - risen) > _FINE))):
            found = held_minimum(objective, values[:, own], rows[own], only_j[:, own])
            values[:, own] = found.values
            is_flat[own] = np.abs(found.cost - estimate.cost[own]) < _TOGETHER
        flat, risen = np.where(is_flat, middle, flat), np.where(is_flat, risen, middle)
        edge = np.where(is_flat, values, edge)
    return np.where(risen != 0, edge, ended)
