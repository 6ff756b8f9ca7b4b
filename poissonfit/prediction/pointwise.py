"""Refuse a model that mixes points where each must stand for itself, as in an integral."""

import functools

import numpy as np

from poissonfit.common import Array, InputError, some
from poissonfit.prediction.curve import Curve
from poissonfit.prediction.parameters import ParameterTable
from poissonfit.prediction.sampling import Sampling

_MIXED = 1e-5  # of the largest value; loose enough for a model in single precision
_MOST_COMPARED = 500
_AWAY = 0.37  # uneven, so that it is no special value of any model


def require_pointwise(
    curve: Curve, sampling: Sampling, vector: Array, together: Array | None = None
) -> None:
    """Refuse a model, such as a convolution, whose value at one x depends on the others.

    `together` are its values at all points, if they are at hand.
    """
    if sampling.may_mix_points:
        return
    count = sampling.points
    chosen = sampling.position.argsort()[_ranks(count)]
    chosen = np.roll(np.sort(chosen), 1) if count < 12 else chosen  # few may stay in order
    variables = {
        name: value[..., chosen] if np.shape(value)[-1:] == (count,) else value
        for name, value in sampling.variables.items()
    }
    if together is None:
        together = curve.flat(vector, sampling.variables, sampling.shape)
    alone, together = curve.flat(vector, variables, chosen.shape), together[chosen]
    if alone.tobytes() == together.tobytes():
        return
    size = np.abs(together[np.isfinite(together)]).max(initial=0.0)
    if some(np.abs(alone - together) > _MIXED * size):
        raise InputError(
            "model: its value at one point depends on the other points, as in a convolution "
            "or a normalisation by the sum, so it cannot be integrated over bins, nor "
            "continued for period=. Normalise it by a formula, and use numbers for x[0] and the "
            "like. Without period=, you can also pass the counts with x= set to the bin centres."
        )


@functools.lru_cache(maxsize=16)
def _ranks(count: int) -> Array:
    """Those near one end differ from the whole in their mean, both extremes and their number."""
    ranks = np.arange(count)[
        slice(count // 8, count // 2) if count >= 12 else slice(max(2, count // 2))
    ]
    return np.random.default_rng(0).permutation(ranks)[:_MOST_COMPARED].copy()


def require_pointwise_near(curve: Curve, sampling: Sampling, vector: Array) -> None:
    """Look beside `vector` too: mixing can vanish at a start value, and hold the fit there."""
    require_pointwise(curve, sampling, vector)
    if curve.needs_checks:
        try:
            require_pointwise(curve, sampling, away_from(vector, curve.table, curve.names))
        except InputError:
            raise
        except Exception:  # these are our values, not the user's
            return


def away_from(
    vector: Array, table: ParameterTable, names: list[str], share: float = _AWAY**4
) -> Array:
    """Return values nearby, since a fault could hide behind an amplitude of zero."""
    moved = []
    for number, (name, value) in enumerate(zip(names, vector.tolist(), strict=True)):
        # Each by another share, or a difference or a ratio of two might stay the same.
        step, s = (share * abs(value) or _AWAY) / (1 + _AWAY * (number % 7)), table.settings[name]
        above = step if 2 * step < s.max - value else (s.max - value) / 2
        moved.append(value + (above if above > 0 else -min(step, (value - s.min) / 2)))
    return np.array(moved)
