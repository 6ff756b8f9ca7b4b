"""Bins so fine that counts in them say all that single events would.

Toys and expected data need one set of bins that all share. They are cut until splitting them
further would add no information on any combination of the parameters.
"""

import math
from collections.abc import Sequence, Sized

import numpy as np

from poissonfit.common import Array, InputError
from poissonfit.data.checks import shown_edges
from poissonfit.prediction.breaks import fixed_breaks
from poissonfit.prediction.choose import predict_in, refined
from poissonfit.prediction.curve import Curve
from poissonfit.prediction.sampling import Bins

_LOST = 0.002  # of the information on one parameter, which is half of that share of its error
_PARTS = 4  # two would not show a line in the middle of a bin
_TAKEN = 0.9  # of what is lost, that each round goes after
_MOST_ROUNDS = 12  # a step never stops gaining
_MOST_BINS = 100_000
_FLOOR = 1e-6  # of the largest total, spread over the range, so that no expectation is zero


def fine_axes(
    curve: Curve, coarse: tuple[Array, ...], values: Array, is_even: bool
) -> tuple[Array, ...]:
    """Return edges for each axis that serve at each column of `values`.

    With `is_even`, all bins are as fine as the finest, since a signal could be anywhere.
    """
    finite = tuple(axis[np.isfinite(axis)] for axis in coarse)
    breaks = fixed_breaks(curve, Bins(tuple(len(a) - 1 for a in finite), finite), values[:, 0])
    cuts = breaks.cuts if breaks else [np.zeros(0)] * len(coarse)
    axes = list(map(np.union1d, coarse, cuts))
    for _ in range(_MOST_ROUNDS):
        losses = [_losses(curve, axes, k, values) for k in range(len(axes))]
        if sum(loss.sum() for loss in losses) < _LOST:
            break
        for k, loss in enumerate(losses):
            if loss.sum() >= _LOST / len(axes):
                order = np.argsort(-loss)
                worst = order[: np.searchsorted(np.cumsum(loss[order]), _TAKEN * loss.sum()) + 1]
                axes[k] = np.union1d(axes[k], _cut(axes[k], 2)[2 * worst + 1])
        _require_few(axes)
    if is_even:
        widths = [np.diff(np.setdiff1d(a, own)).min() for a, own in zip(axes, cuts, strict=True)]
        counts = [round(np.ptp(a) / width) for a, width in zip(finite, widths, strict=True)]
        _require_few([range(count + 1) for count in counts])
        even = (np.linspace(a[0], a[-1], n + 1) for a, n in zip(finite, counts, strict=True))
        outer = (a[(a < b[0]) | (a > b[-1])] for a, b in zip(axes, finite, strict=True))
        return tuple(map(np.union1d, map(np.union1d, even, outer), cuts))
    # Where only the number of events matters, one bin allows exact answers.
    whole = [axis[[0, -1]] for axis in axes]
    is_counted = not curve.is_shape_only and all(np.isfinite(ends).all() for ends in whole)
    return tuple(whole if is_counted and _is_flat(curve, axes, values) else axes)


def _require_few(axes: Sequence[Sized]) -> None:
    if (bins := math.prod(len(axis) - 1 for axis in axes)) > _MOST_BINS:
        raise InputError(
            f"data: toys and expected data for these events need {bins:,} bins or more; the limit "
            f"is {_MOST_BINS:,}. Narrow the range, or fit events.histogram(bins)."
        )


def _cut(axis: Array, parts: int) -> Array:
    """Of an infinite bin, the parts nearest to the others are cut off."""
    reach, ends = np.ptp(axis[np.isfinite(axis)]) / 2, axis.copy()
    if np.isinf(axis[0]):
        ends[0] = axis[1] - reach
    if np.isinf(axis[-1]):
        ends[-1] = axis[-2] + reach
    inner = ends[:-1, None] + np.diff(ends)[:, None] * (np.arange(parts) / parts)
    return np.concatenate([axis[:1], inner.ravel()[1:], axis[-1:]])


def _scores(curve: Curve, axes: Sequence[Array], values: Array) -> tuple[Array, Array]:
    """Return the expected counts, and derivatives that are combined to carry unit information.

    Their shapes are (fits, bins...) and (combinations, fits, bins...).
    """
    shape = tuple(len(axis) - 1 for axis in axes)
    prediction = refined(predict_in(curve, Bins(shape, tuple(axes)), values[:, :1]), values)[0]
    stack = np.nan_to_num(prediction.expand(values, 1)[0], posinf=0.0, neginf=0.0)
    volumes = np.prod(
        np.meshgrid(*(np.diff(shown_edges(a)) for a in axes), indexing="ij"), axis=0
    ).ravel()
    expected = np.abs(stack[0])
    expected = expected + _FLOOR * max(expected.sum(axis=1).max(), 1.0) * volumes / volumes.sum()
    stack = np.concatenate([expected[None], stack[1:]])  # the total is measured too
    information = np.einsum("jfb,kfb->fjk", stack / expected, stack)
    unit = np.diagonal(information, 0, 1, 2).clip(1e-300) ** -0.5
    strengths, vectors = np.linalg.eigh(information * unit[:, None] * unit[:, :, None])
    vectors = (
        vectors * unit[:, :, None] * np.where(strengths > 1e-8, strengths, np.inf)[:, None] ** -0.5
    )
    scores = np.einsum("fjk,jfb->kfb", vectors, stack)
    return expected.reshape(-1, *shape), scores.reshape(len(scores), -1, *shape)


def _losses(curve: Curve, axes: Sequence[Array], k: int, values: Array) -> Array:
    """Return the information that each slice along axis k loses by not being split."""
    expected, scores = _scores(curve, [*axes[:k], _cut(axes[k], _PARTS), *axes[k + 1 :]], values)
    expected, scores = (np.moveaxis(a, k - len(axes), -1) for a in (expected, scores))
    expected, scores = (a.reshape(*a.shape[:-1], -1, _PARTS) for a in (expected, scores))
    lost = (scores**2 / expected).sum(axis=-1) - scores.sum(axis=-1) ** 2 / expected.sum(axis=-1)
    return np.asarray(lost.reshape(-1, lost.shape[-1]).sum(axis=0) / values.shape[1])


def _is_flat(curve: Curve, axes: Sequence[Array], values: Array) -> bool:
    expected, scores = (
        a.reshape(*a.shape[: a.ndim - len(axes)], -1) for a in _scores(curve, axes, values)
    )
    lost = (scores**2 / expected).sum(axis=-1) - scores.sum(axis=-1) ** 2 / expected.sum(axis=-1)
    return bool(lost.sum() < _LOST * 1e-3)
