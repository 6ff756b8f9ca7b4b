"""Weighted counts: how many events a bin's sum of weights stands for.

A bin's own scale, Σw / Σw², is low when the bin happens to hold a heavy event. Fitting with it
gives such bins too little say, which biases a fit as Neyman's χ² is biased. So each bin takes its
scale from the others. Arrays here have the rows of a batch first, and then the axes of the bins.
"""

import numpy as np

from poissonfit.common import Array, every, some

_WHOLE = 1e-6  # effective counts this near to a whole number show that a bin's weights are equal
_LEAST_POOLED = 4  # filled bins; fewer have no trend, and too little bias to need one
_ALLOWED_PULL = 0.05  # the bias in standard errors that is accepted for a share of the own scale
_FARTHEST = 6.0  # times its spread for exponential weights, that chance takes the own scale
_WIDER = 2.5  # the factor between the windows that are tried
_LEAST_IN_WINDOW = 20  # effective counts
_RIDGE = 1e-3  # on the slopes of the trend, for a window whose bins lie on one side


def own_scales(sums: Array, squares: Array) -> Array:
    """Return each bin's effective counts per unit weight. Empty bins take the median."""
    rows = (sums / np.where(squares > 0, squares, np.nan)).reshape(len(sums), -1)
    known = np.where(np.isnan(rows).all(axis=1, keepdims=True), 1.0, rows)
    return np.where(np.isnan(rows), np.nanmedian(known, 1, keepdims=True), rows).reshape(sums.shape)


def equal_weights(sums: Array, squares: Array) -> Array:
    """Return the bins whose events all have one weight, so that their own scale is exact."""
    effective = effective_counts(sums, squares)
    whole = np.abs(effective - np.rint(effective)) <= _WHOLE * np.minimum(effective, 1e4)
    several = effective > 1 + _WHOLE  # one event says nothing
    evidence, filled = _total(whole & several) > 0.5 * _total(several), squares > 0
    own = np.where(filled, sums / np.where(filled, squares, 1.0), np.nan)
    largest = np.fmax.reduce(own.reshape(len(own), -1), 1).reshape(evidence.shape)
    is_one_scale = _total(own < (1 - _WHOLE) * largest) == 0
    return np.asarray(filled & ((whole & evidence) | is_one_scale))


def pooled_scales(sums: Array, squares: Array) -> Array:
    """Return scales that follow the weights' trend along the axes, but not each bin's luck."""
    effective, own = effective_counts(sums, squares), np.log(own_scales(sums, squares).clip(1e-300))
    filled, exact = effective > 0, equal_weights(sums, squares)
    if every(exact | ~filled) and not some(_total(filled * np.abs(own - own.flat[0])) > _WHOLE):
        return np.asarray(np.exp(own))
    trend = trend_of(own, effective)
    # The level at which the variance of the score equals the curvature of the cost.
    scaled, weight = sums * np.exp(trend) * filled, _total(squares * np.exp(2 * trend) * filled)
    trend += np.log(np.where(weight > 0, _total(scaled), 1.0) / np.where(weight > 0, weight, 1.0))
    spread = np.where(filled, effective, np.inf) ** -0.5
    pull = _total(spread) / np.sqrt(np.maximum(_total(filled), 1))  # of a fit with the own scales
    share = np.where(
        _total(filled) < _LEAST_POOLED, 1.0, _ALLOWED_PULL / np.maximum(pull, _ALLOWED_PULL)
    )
    shift = np.clip((1 - share) * (trend - own), -_FARTHEST * spread, _FARTHEST * spread)
    return np.asarray(np.exp(np.where(filled, own + shift * ~exact, trend)))


def effective_counts(sums: Array, squares: Array) -> Array:
    return np.asarray(sums * sums / np.where(squares > 0, squares, np.inf))


def _total(per_bin: Array) -> Array:
    return np.asarray(per_bin.sum(axis=tuple(range(1, per_bin.ndim)), keepdims=True))


def trend_of(values: Array, weights: Array) -> Array:
    """Predict each bin from its neighbours by a local line, in the window that predicts best."""
    weights = np.sqrt(weights * np.minimum(weights, 1e4))  # so that no few bins decide it all
    total = np.maximum(_total(weights), 1e-300)
    mean = _total(weights * values) / total
    values, others = values - mean, total - weights
    best = -weights * values / np.where(others > 1e-9 * total, others, np.inf)
    lowest = _total(weights * (values - best) ** 2)
    shape, reach = np.array(values.shape[1:]), _WIDER
    while reach < _WIDER * shape.max():
        reaches = np.minimum(np.maximum(np.rint(reach * shape / shape.max()), 2), 2 * shape)
        if some(enough := total * min(np.prod(2 * reaches / shape), 1) >= _LEAST_IN_WINDOW):
            line = _local_line(values, weights, reaches.astype(int))
            error = _total(weights * (values - line) ** 2)
            better = enough & (error < lowest)
            best, lowest = np.where(better, line, best), np.where(better, error, lowest)
        reach *= _WIDER
    return np.asarray(mean + best)


def _local_line(values: Array, weights: Array, reaches: Array) -> Array:
    from scipy.signal import fftconvolve  # slow to import, and needed only here

    halves = np.minimum(reaches, np.array(values.shape[1:]) - 1)
    grid = np.meshgrid(
        *(np.arange(-h, h + 1) / (r + 1) for h, r in zip(halves, reaches, strict=True)),
        indexing="ij",
    )
    window = np.prod([1 - u * u for u in grid], axis=0)
    window[tuple(halves)] = 0.0
    basis, axes = [np.ones(window.shape), *grid], tuple(range(1, values.ndim))

    def around(per_bin: Array, factor: Array) -> Array:
        return np.asarray(fftconvolve(per_bin, (window * factor)[None], "same", axes=axes))

    matrix = np.stack([np.stack([around(weights, a * b) for b in basis], -1) for a in basis], -1)
    right = np.stack([around(weights * values, a) for a in basis], -1)
    # A window without events falls back to the mean.
    inside, floor = np.abs(matrix[..., 0, 0]), 1e-9 * _total(weights) + 1e-300
    for k in range(len(basis)):
        matrix[..., k, k] += floor + _RIDGE * inside * (k > 0)
    return np.asarray(np.linalg.solve(matrix, right[..., None])[..., 0, 0])
