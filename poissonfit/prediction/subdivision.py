"""Cut bins into cells until a rule of integration is accurate in each."""

import numpy as np

from poissonfit.common import Array
from poissonfit.prediction.curve import Curve
from poissonfit.prediction.sampling import Bins, Cells, checking_rule, gauss_rule, place

ACCURACY = 1e-6
LEAST_CELLS = 256
UNDERFLOW = 1e-290
_PARTS, _MOST_LEVELS = 4, 40


def density_at(curve: Curve, bins: Bins, vector: Array, x: Array, owners: Array) -> Array:
    """Evaluate a one-dimensional density at points inside the bins at positions `owners`."""
    variables = curve.variables_at([x], bins.numbers[owners], bins.shape)
    return curve.flat(vector, variables, x.shape)


def landmarks(curve: Curve, bins: Bins, vector: Array) -> tuple[Array, Array]:
    """Return the parameter values that lie inside a bin, and those bins.

    A line too narrow for any node to see, or a step, usually sits at a parameter's value.
    """
    (lower,), (upper,) = bins.corners
    x = np.array(sorted(set(map(float, curve.resolve(vector).values()))))
    owners = upper[:-1].searchsorted(x)
    inside = (lower[owners] < x) & (x < upper[owners])
    return x[inside], owners[inside]


def subdivide(
    curve: Curve, bins: Bins, vector: Array, order: int, aim: float, cells: Cells | None = None
) -> tuple[Array, bool, list[Cells]]:
    """Return each bin's integral, whether all are accurate, and the cells of each level."""
    count = bins.count
    (nodes, weights), (check_nodes, check_weights) = (
        rule(order) for rule in (gauss_rule, checking_rule)
    )
    nodes = np.concatenate([nodes, check_nodes])
    (lower,), (upper,) = bins.corners
    cuts, cut_bins = landmarks(curve, bins, vector)
    if not curve.function.is_built_in and (pieces := LEAST_CELLS // count) > 1:
        cuts = np.r_[cuts, np.linspace(lower, upper, pieces + 1)[1:-1].ravel()]
        cut_bins = np.r_[cut_bins, np.tile(np.arange(count), pieces - 1)]
    lower, upper = np.sort(np.r_[lower, cuts]), np.sort(np.r_[upper, cuts])
    owners = np.sort(np.r_[np.arange(count), cut_bins])
    lower, upper, owners = cells or (lower, upper, owners)
    (total, size, error), kept = np.zeros((3, count)), []
    for level in range(_MOST_LEVELS):
        x = place(nodes, lower, upper)
        y = density_at(curve, bins, vector, x.ravel(), np.tile(owners, len(nodes)))
        y = y.reshape(x.shape) * (upper - lower)
        part = weights @ y[:order]
        doubt = np.abs(check_weights @ y[order:] - part)
        scale = bins.at_stake(size + np.bincount(owners, np.abs(part), count))
        resolution = np.minimum(
            np.spacing(np.maximum(np.abs(lower), np.abs(upper))) / (upper - lower), 1.0
        )
        # The nodes themselves are rounded, and no subdivision removes that noise.
        allowed = aim * scale[owners] + resolution * np.ptp(y, axis=0) + UNDERFLOW
        split = (doubt > allowed) & (resolution < 1e-2)
        if level == _MOST_LEVELS - 1 or split.sum() > 1000 + 4 * count:
            split[:] = False
        for sums, terms in ((total, part), (size, np.abs(part)), (error, doubt)):
            sums += np.bincount(owners[~split], terms[~split], count)
        kept.append(Cells(lower[~split], upper[~split], owners[~split]))
        if not split.any():
            break
        ends = np.linspace(lower[split], upper[split], _PARTS + 1)
        lower, upper = ends[:-1].ravel(), ends[1:].ravel()
        owners = np.tile(owners[split], _PARTS)
    return total, not (error > ACCURACY * bins.at_stake(size) + 1e6 * UNDERFLOW).any(), kept
