"""Turn a test into an interval's end: the outermost value that it does not reject."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.stats import norm

from poissonfit.common import warn
from poissonfit.hypotheses.ratios import RatioTest
from poissonfit.hypotheses.roots import Chance, Hypothesis
from poissonfit.inference.intervals import profile_ends
from poissonfit.objective.term import FIRST_ROW
from poissonfit.progress import Progress


class End(NamedTuple):
    value: float
    at_limit: bool = False
    error: float = 0.0


class Grid(NamedTuple):
    """Trial values lie where the profile's root is a multiple of `step`, out to `reach` beyond."""

    step: float
    reach: float
    halvings: int


_NO_ROOT = 0.01  # at which a hypothesis cannot be told from the best fit
SMOOTH, NOISY = Grid(0.5, 0.0, 14), Grid(0.3, 0.75, 3)


def grid_for(test: RatioTest) -> Grid:
    """Discrete outcomes leave islands of accepted values, so scan as finely as is affordable."""
    enumerated = test.outcomes(test.estimate.values)
    return (
        NOISY
        if enumerated is None
        else Grid(float(np.clip(len(enumerated[1]) / 1e4, 0.01, 0.2)), 1.0, 14)
    )


def outermost(
    test: RatioTest,
    chance: Callable[[Hypothesis], Chance],
    alpha: float,
    sigma: float,
    side: int,
    grid: Grid,
) -> End:
    """Walk in from beyond the profile's end at `sigma`; `side` is 0 (lower) or 1 (upper)."""
    with Progress(test.resources.progress, None, "test") as progress:

        def tried(hypothesis: Hypothesis) -> Chance:
            progress.update(1)
            return chance(hypothesis)

        top = sigma + grid.reach
        while True:
            levels = np.linspace(0, top, min(math.ceil(top / grid.step), 400) + 1)[1:].tolist()
            ends = profile_ends(test.objective, test.estimate, FIRST_ROW, [test.name], levels)
            targets, flags, starts = (
                a[..., 0, :, side, 0] for a in (ends.end, ends.at_limit, ends.values)
            )
            numbers = [
                n for n in np.flatnonzero(np.isfinite(targets))[::-1] if not (n and flags[n - 1])
            ]
            if not numbers:
                return End(float(targets[-1]))
            outer = test.hypothesis(targets[numbers[0]], starts[:, numbers[:1]])
            rejected = tried(outer)
            if rejected.value <= alpha:
                break
            if flags[-1] or not np.isfinite(targets[-1]) or top > 100:
                return End(float(targets[-1]) if top <= 100 else math.nan, bool(flags[-1]))
            top *= 1.4

        inner, accepted = Hypothesis(test.best, test.estimate.values, 0.0), Chance(1.0)
        for number in numbers[1:]:
            hypothesis = test.hypothesis(targets[number], starts[:, [number]])
            if (found := tried(hypothesis)).value > alpha:
                inner, accepted = hypothesis, found
                break
            outer, rejected = hypothesis, found
        while math.isinf(inner.target):  # as the logarithm of a yield that is zero
            reach = math.copysign(abs(outer.target) + 1, inner.target)
            hypothesis = test.hypothesis(outer.target + reach, outer.values)
            if (found := tried(hypothesis)).value > alpha and abs(hypothesis.root) > _NO_ROOT:
                inner, accepted = hypothesis, found
            elif abs(hypothesis.root) > _NO_ROOT and math.isfinite(hypothesis.root):
                outer, rejected = hypothesis, found
            else:
                return End(inner.target)
        per_sigma = abs(outer.target - inner.target) / max(abs(outer.root - inner.root), 1e-9)
        for _ in range(grid.halvings):
            middle = test.hypothesis((inner.target + outer.target) / 2, inner.values)
            if (found := tried(middle)).value > alpha:
                inner, accepted = middle, found
            else:
                outer, rejected = middle, found

    if doubt := inner.doubt or outer.doubt:
        warn(f"The fit with {test.name} = {outer.target:.3g} {doubt}.")
    width = outer.target - inner.target
    value = inner.target + width * (accepted.value - alpha) / (accepted.value - rejected.value)
    noise = max(accepted.error / accepted.value, rejected.error / max(rejected.value, alpha))
    # The p-value falls by about the normal hazard rate, relatively, for each sigma.
    error = (
        math.hypot(noise * per_sigma * norm.sf(sigma) / norm.pdf(sigma), width / math.sqrt(12))
        if noise
        else 0.0
    )
    return End(float(value), False, float(error))
