"""Bring a parameter that has run away, as the logarithm of an absent signal does, back in reach."""

import numpy as np

from poissonfit.common import Array
from poissonfit.inference.covariance import Estimate
from poissonfit.objective.objective import Objective

_EDGE = 1e-4  # the rise in cost at which a plateau ends
_HALVINGS = 40


def at_edge_of_plateau(objective: Objective, estimate: Estimate, rows: Array) -> Estimate:
    """Return an equally good minimum, from which a profile finds where the cost begins to rise."""
    if not estimate.undetermined.any():
        return estimate
    estimate, start = estimate.take(np.arange(len(rows))), objective.table.start(objective.names)
    for j in np.flatnonzero(estimate.undetermined.any(axis=1)):
        own = np.flatnonzero(estimate.undetermined[j])
        values, unit = estimate.values[:, own], abs(start[j, 0]) or 1.0
        # On this scale, halving finds the edge however many powers of ten away the fit ended.
        flat, risen = np.arcsinh((values[j] - start[j]) / unit), np.zeros(len(own))
        for _ in range(_HALVINGS):
            values[j] = start[j] + unit * np.sinh(middle := (flat + risen) / 2)
            is_flat = objective.cost(values, rows[own]) < estimate.cost[own] + _EDGE
            flat, risen = np.where(is_flat, middle, flat), np.where(is_flat, risen, middle)
        edge = start[j] + unit * np.sinh(flat)
        has_run = (risen != 0) & (
            np.abs(estimate.values[j, own] - edge) > np.abs(edge - start[j]) / 10
        )
        estimate.values[j, own[has_run]] = edge[has_run]
        if len(moved := own[has_run]):
            there = objective.expand(estimate.values[:, moved], rows[moved], moved >= 0)
            estimate.gradient[:, moved], estimate.hessian[..., moved] = (
                there.gradient,
                there.hessian,
            )
    return estimate
