"""Weighted counts: how many events a bin's sum of weights stands for.

A bin's own scale, Σw / Σw², is low when the bin happens to hold a heavy event. Fitting with it
gives such bins too little say, which biases a fit as Neyman's χ² is biased. So each bin takes its
scale from the others. Arrays here have the rows of a batch first, and then the axes of the bins.
"""

import numpy as np
from scipy.ndimage import distance_transform_edt

from poissonfit.common import Array, every, some

_WHOLE = 1e-6  # effective counts this near to a whole number show that a bin's weights are equal
_NEARLY_WHOLE, _MOST_OFF_WHOLE = 5e-4, 0.05  # or equal to 2 %, which is as good for a scale
_LEAST_SHOWN = 3  # such bins, for chance not to explain them
_LEAST_POOLED = 4  # filled bins; fewer have no trend, and too little bias to need one
_ALLOWED_PULL = 0.05  # the bias in standard errors that is accepted for a share of the own scale
_FARTHEST = 100.0  # between logarithms, to keep their exponentials finite
_CLEARLY = 2.0  # standard errors, by which a narrower window must do better
_WIDER = 2.5  # the factor between the windows that are tried
_LEAST_IN_WINDOW = 20  # effective counts
_OUTER = 5  # filled bins, whose scales must all rise or all fall for that to be continued
_RIDGE = 1e-3  # on the slopes of the trend, for a window whose bins lie on one side


def own_scales(sums: Array, squares: Array) -> Array:
    """Return each bin's effective counts per unit weight. Empty bins take the median."""
    rows = (sums / np.where(squares > 0, squares, np.nan)).reshape(len(sums), -1)
    known = np.where(np.isnan(rows).all(axis=1, keepdims=True), 1.0, rows)
    return np.where(np.isnan(rows), np.nanmedian(known, 1, keepdims=True), rows).reshape(sums.shape)


def equal_weights(sums: Array, squares: Array, within: float = _WHOLE) -> Array:
    """Return the rows in which each bin's events have one weight, so that its own scale is exact.

    It must hold for every bin: where some hold a mixture, the others lack one only by luck.
    """
    effective, filled = effective_counts(sums, squares), squares > 0
    broken = np.abs(effective - np.rint(effective)) > np.minimum(
        within * effective, _MOST_OFF_WHOLE
    )
    several = _total(effective > 1 + _WHOLE)  # one event says nothing
    is_shown = (_total(broken) == 0) & (several >= np.minimum(_LEAST_SHOWN, _total(filled) / 2))
    own = np.where(filled, sums / np.where(filled, squares, 1.0), np.nan)
    largest = np.fmax.reduce(own.reshape(len(own), -1), 1).reshape(several.shape)
    return np.asarray(is_shown | (_total(own < (1 - _WHOLE) * largest) == 0))


def pooled_scales(sums: Array, squares: Array) -> Array:
    """Return scales that follow the weights' trend along the axes, but not each bin's luck."""
    effective, own = effective_counts(sums, squares), np.log(own_scales(sums, squares).clip(1e-300))
    filled, exact = effective > 0, equal_weights(sums, squares, _NEARLY_WHOLE)
    if every(exact) and not some(_total(filled * np.abs(own - own.flat[0])) > _WHOLE):
        return np.asarray(np.exp(own))
    trend = trend_of(own, effective)
    # The level at which the variance of the score equals the curvature of the cost.
    scaled, weight = sums * np.exp(trend) * filled, _total(squares * np.exp(2 * trend) * filled)
    trend += np.log(np.where(weight > 0, _total(scaled), 1.0) / np.where(weight > 0, weight, 1.0))
    # Many light events look precise, so a scale's luck is taken from its distance to the trend too.
    luck = np.maximum(np.where(filled, effective, np.inf) ** -0.5, filled * np.abs(trend - own))
    pull = _total(luck) / np.sqrt(np.maximum(_total(filled), 1))  # of a fit with the own scales
    share = np.where(
        _total(filled) < _LEAST_POOLED, 1.0, _ALLOWED_PULL / np.maximum(pull, _ALLOWED_PULL)
    )
    for row in np.flatnonzero(exact.ravel() & (_total(~filled).ravel() > 0)):
        trend[row] = _between(own[row], filled[row]) if some(filled[row]) else trend[row]
    return np.asarray(np.exp(np.where(filled, own + (1 - share) * (trend - own) * ~exact, trend)))


def _between(scales: Array, filled: Array) -> Array:
    """Carry exact logarithms of scales into the empty bins, and on along their trend at an end."""
    if scales.ndim > 1:
        nearest = distance_transform_edt(~filled, return_distances=False, return_indices=True)
        return np.asarray(scales[tuple(nearest)])
    bins, known = np.arange(len(scales)), np.flatnonzero(filled)
    found: Array = np.interp(bins, known, scales[known])
    for outer, beyond in (
        (known[:_OUTER], bins < known[0]),
        (known[::-1][:_OUTER], bins > known[-1]),
    ):
        slopes = np.diff(scales[outer]) / np.diff(outer)
        if len(slopes) > 1 and (every(slopes > 0) or every(slopes < 0)):
            most = np.ptp(scales[known])
            found[beyond] += np.clip(slopes[0] * (bins[beyond] - outer[0]), -most, most)
    return found


def effective_counts(sums: Array, squares: Array) -> Array:
    return np.asarray(sums * sums / np.where(squares > 0, squares, np.inf))


def _total(per_bin: Array) -> Array:
    return np.asarray(per_bin.sum(axis=tuple(range(1, per_bin.ndim)), keepdims=True))


def trend_of(scales: Array, effective: Array) -> Array:
    """Predict each bin's logarithm of its scale from the others, in the window that does best.

    Rare heavy events carry the variance. So a window pools sums rather than scales, and is judged
    by the likelihood of a variance, for which too low a one is much the worse fault.
    """
    filled, shape = effective > 0, np.array(scales.shape[1:])
    weights = np.sqrt(effective * np.minimum(effective, 1e4))  # so that no few bins decide it all
    total = np.maximum(_total(weights), 1e-300)
    mean = _total(weights * scales) / total
    scales = scales - mean
    candidates = [_pooled(0 * scales, scales, weights, np.ones(2 * shape - 1))]
    reach = _WIDER ** np.ceil(np.log(shape.max()) / np.log(_WIDER))
    while reach > 2:
        reaches = np.minimum(np.maximum(np.rint(reach * shape / shape.max()), 2), 2 * shape)
        if some(enough := total * min(np.prod(2 * reaches / shape), 1) >= _LEAST_IN_WINDOW):
            window, grid = _window(reaches.astype(int), shape)
            line = _local_line(scales, weights, window, grid)
            candidates.append(np.where(enough, _pooled(line, scales, weights, window), np.nan))
        reach /= _WIDER
    best = candidates[0]
    for candidate in candidates[1:]:
        old, new = (np.exp(guess - scales) - (guess - scales) for guess in (best, candidate))
        gains = filled * (old - new)
        best = np.where(_total(gains) > _CLEARLY * np.sqrt(_total(gains**2)), candidate, best)
    return np.asarray(mean + best)


def _window(reaches: Array, shape: Array) -> tuple[Array, list[Array]]:
    """Return a window's height and its coordinates, around a bin in the middle."""
    halves = np.minimum(reaches, shape - 1)
    steps = (np.arange(-h, h + 1) / (r + 1) for h, r in zip(halves, reaches, strict=True))
    grid = list(np.meshgrid(*steps, indexing="ij"))
    return np.prod([1 - u * u for u in grid], axis=0), grid


def _around(per_bin: Array, window: Array) -> Array:
    """Return each bin's sum over the others in a window."""
    from scipy.signal import fftconvolve  # slow to import, and needed only here

    window = window.copy()
    window[tuple(np.array(window.shape) // 2)] = 0.0
    return np.asarray(fftconvolve(per_bin, window[None], "same", axes=range(1, per_bin.ndim)))


def _pooled(line: Array, scales: Array, weights: Array, window: Array) -> Array:
    """Shift a line to where the others' sum of weights equals their sum of squares."""
    excess = np.exp(np.clip(line - scales, -_FARTHEST, _FARTHEST))
    sums, squares = weights * excess, weights * excess**2
    # A window without events falls back to the whole.
    top, bottom = (np.abs(_around(a, window)) + 1e-9 * _total(a) + 1e-300 for a in (sums, squares))
    return np.asarray(line + np.log(top / bottom))


def _local_line(values: Array, weights: Array, window: Array, grid: list[Array]) -> Array:
    basis = [np.ones(window.shape), *grid]
    matrix = np.stack(
        [np.stack([_around(weights, window * a * b) for b in basis], -1) for a in basis], -1
    )
    right = np.stack([_around(weights * values, window * a) for a in basis], -1)
    # A window without events falls back to the mean.
    inside, floor = np.abs(matrix[..., 0, 0]), 1e-9 * _total(weights) + 1e-300
    for k in range(len(basis)):
        matrix[..., k, k] += floor + _RIDGE * inside * (k > 0)
    return np.asarray(np.linalg.solve(matrix, right[..., None])[..., 0, 0])
