"""The bias that the rows' own parameters give to the shared ones.

It stays as rows are added while the errors shrink (Neyman and Scott, Econometrica 16, 1, 1948), so
many faint rows can put a shared value many standard errors off.
"""

import numpy as np

from poissonfit.batch.arrow import Pooled
from poissonfit.batch.rows import Block, loaded
from poissonfit.common import Array, warn
from poissonfit.objective.objective import Objective
from poissonfit.solvers.levenberg_marquardt import Options
from poissonfit.solvers.linear_algebra import descent_step, diagonal, restricted
from poissonfit.solvers.minimise import minimise

_LEAST_TOYS = 256
_WORTH_A_WARNING, _NO_CHANCE = 1.0, 4.0  # standard errors of the fit, and of the toys' mean


def warn_if_biased(
    objective: Objective, pooled: Pooled, count: int, values: Array, follow: Array, block: Block
) -> None:
    """Fit toys of some of the `count` rows, and see if their cost slopes at the true values."""
    objective, sound, _ = loaded(objective, values, block)
    ((term, _),), found, shared = objective.count_parts(), pooled.estimate, pooled.shared
    if len(term.observed) > 1 or not (term.is_plain and len(rows := sound.nonzero()[0])):
        return
    rows = np.resize(rows, max(len(rows), min(_LEAST_TOYS, 8 * count)))
    truth, toys = values[:, rows], np.arange(len(rows))
    drawn = np.random.default_rng(0).poisson(term.predicted(rows).expected(truth).clip(0, 1e18))
    objective = objective.with_terms([term.for_rows(rows).with_observed([1.0 * drawn])])
    fitted = minimise(objective.pinned(shared, found.values[:, 0]), truth, toys, Options(near=True))
    # The slope's linear part has a mean of zero, and nearly all of the noise.
    linear = (follow[..., rows] * objective.expand(truth, toys, toys < 0).gradient[:, None]).sum(0)
    slopes = (count * (fitted.gradient[shared] - linear) * ~found.at_limit)[:, fitted.converged]
    if slopes.shape[1] < 2:
        return
    curvature = restricted(pooled.total.hessian, ~found.at_limit).repeat(slopes.shape[1], -1)
    moves = descent_step(curvature, slopes, diagonal(curvature)) / found.errors
    bias, noise = moves.mean(axis=1), moves.std(axis=1) / np.sqrt(moves.shape[1])
    if len(off := np.flatnonzero(np.abs(bias) > np.maximum(_WORTH_A_WARNING, _NO_CHANCE * noise))):
        said = ", ".join(f"{objective.names[shared[k]]} by {bias[k]:+.1f}" for k in off)
        warn(
            f"shared: the rows are too faint for their own parameters, which biases {said} "
            "standard errors, roughly. Share or fix more, such as the background, or add up "
            "neighbouring rows."
        )
