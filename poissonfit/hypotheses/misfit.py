"""Notice a model that cannot describe its data, without toys and in a small part of a fit's time.

The chance of the deviance is the saddle-point approximation to a sum over bins, from a table of
each Poisson mean's cumulant generating function. Unlike moments, that holds far out in the tail
and at any number of counts.
"""

import functools
import math
from collections.abc import Sequence

import numpy as np
from scipy.stats import poisson

from poissonfit.common import Array, every, some
from poissonfit.data.checks import shown_edges
from poissonfit.objective.counts import CountTerm
from poissonfit.objective.objective import Objective
from poissonfit.objective.term import FIRST_ROW
from poissonfit.prediction.curve import Curve
from poissonfit.solvers.levenberg_marquardt import Options
from poissonfit.solvers.minimise import minimise
from poissonfit.statistics.poisson import POISSON

GROSS = 1e-6  # the p-value below which a misfit is gross,
_TIMES_EXPECTED = 2.0  # if the deviance is also this many times its expectation
_LEAST_DEVIANCE = 23.0  # which takes at least this, even with one degree of freedom
_OFF = 1.2  # the factor in the total that is worth naming
_MASS_FUNCTION = (
    "The model jumps at whole numbers, as a mass function does, so it is no density. Pass "
    "pf.Histogram(counts, edges, discrete=True)."
)
_LOG_MEANS = np.arange(-16.0, 5.1, 0.25)  # beyond these, a bin adds nothing or is chi-square
_TILTS = 0.5 - np.geomspace(0.45, 1e-3, 60)


def misfit(
    objective: Objective, best: Array, expected: Sequence[Array], level: float = GROSS
) -> str | None:
    """Return what to say about a gross misfit. `expected` has the counts of each data set."""
    parts = objective.count_parts()
    if any(term.statistic != term.data.likelihood for term, _ in parts):
        if _gross(objective, best, expected, level) is None:
            return None
        # Another cost may miss by its bias alone.
        objective = objective.with_counts(lambda term: term.replace(statistic=term.data.likelihood))
        best = minimise(objective, best, FIRST_ROW, Options(aim=0.1, max_steps=30)).values
        expected = [term.prediction.expected(best[place])[0] for term, place in parts]
    return _gross(objective, best, expected, level)


def is_plainly_fine(objective: Objective, cost: float, expected: Sequence[Array]) -> bool:
    """Return True for nearly every good fit of one data set, from what is at hand."""
    if len(expected) != 1 or len(objective.terms) != 1:
        return False
    ((term, _),) = objective.count_parts()
    if term.statistic != term.data.likelihood or term.why_no_goodness():
        return False
    highest = term.statistic.traits.highest
    rarer = expected[0] if highest == math.inf else np.minimum(expected[0], highest - expected[0])
    return _is_usual(cost, rarer * term.data.counts_per_unit(), len(objective.names))


def _is_usual(deviance: float, means: Array, free: int) -> bool:
    """A bin that expects half a count or more expects a deviance of 1 or more."""
    return not deviance > max(
        _LEAST_DEVIANCE, _TIMES_EXPECTED * (int(np.count_nonzero(means >= 0.5)) - free)
    )


def _gross(
    objective: Objective, best: Array, expected: Sequence[Array], level: float
) -> str | None:
    parts = objective.count_parts()
    found = [
        term.deviances(best[place], own) for (term, place), own in zip(parts, expected, strict=True)
    ]
    totals = [float(np.add.reduce(deviances)) for deviances, _ in found]
    others = [(t, place) for t, place in objective.other_parts() if t.why_no_goodness() is None]
    tension = sum(float(term.cost(best[place], FIRST_ROW)[0]) for term, place in others)
    if not sum(totals) + tension > _LEAST_DEVIANCE:
        return None
    # Whatever their number, the parameters of a sum may all have gone to other parts.
    free = len(best) if len(parts) == 1 and not parts[0][0].why_no_goodness() else 0
    for number, ((term, _), (_, means), total) in enumerate(zip(parts, found, totals, strict=True)):
        if (usual := _if_gross(total, means, free * (not others), level)) is not None:
            is_mass = _is_mass_function(term, best[parts[number][1], 0])
            where = "the data" if len(parts) == 1 else f"data set {number}"
            return _message(where, total, usual) + (
                _MASS_FUNCTION if is_mass else _cause(term, expected[number])
            )
    if len(parts) + len(others) > 1:
        normal = np.full(int(sum(term.ndata for term, _ in others)), np.inf)
        means = np.concatenate([*(means for _, means in found), normal])
        if (usual := _if_gross(sum(totals) + tension, means, len(best), level)) is not None:
            advice = "The parts of the sum disagree; see result.parts."
            return _message("all data at once", sum(totals) + tension, usual) + advice
    return None


def _message(where: str, deviance: float, usual: float) -> str:
    return (
        f"The model cannot describe {where}: the deviance is {deviance:.4g}, where about "
        f"{usual:.3g} is expected, so the values and errors mean little. "
    )


def _if_gross(deviance: float, means: Array, free: int, level: float) -> float | None:
    """Return the expected deviance if the observed one is grossly above it."""
    if _is_usual(deviance, means, free):
        return None
    places = (np.log(np.maximum(means, 1e-300)) - _LOG_MEANS[0]) / (_LOG_MEANS[1] - _LOG_MEANS[0])
    tally = np.bincount(
        np.ceil(places.clip(0, len(_LOG_MEANS) - 1)).astype(int), minlength=len(_LOG_MEANS)
    )
    averages, table = _table()
    # Parameters take their degrees of freedom only from bins that hold some counts.
    total, taken = tally @ averages, min(free, int(np.count_nonzero(means >= 0.5)) - 1)
    share = 1 - max(taken, 0) / total
    if not deviance > _TIMES_EXPECTED * share * total:
        return None
    generating, _, curvature = share * (table @ tally)
    k = int(np.argmin(exponents := generating - _TILTS * deviance))
    width = max(_TILTS[k] * math.sqrt(2 * math.pi * curvature[k]), 1.0)
    return float(share * total) if exponents[k] - math.log(width) < math.log(level) else None


@functools.cache
def _table() -> tuple[Array, Array]:
    """Return each mean's expected deviance, and K(t) with two derivatives, by tilt and mean."""
    means, counts = np.exp(_LOG_MEANS), np.arange(1500.0)[:, None]
    deviances, chances = POISSON.value(counts + 0 * means, means), poisson.logpmf(counts, means)
    table = np.empty((3, len(_TILTS), len(means)))
    for k, tilt in enumerate(_TILTS):
        tilted = np.exp(chances + tilt * deviances)
        total = tilted.sum(axis=0)
        mean = (tilted * deviances).sum(axis=0) / total
        table[:, k] = np.log(total), mean, (tilted * (deviances - mean) ** 2).sum(axis=0) / total
    table[:, :, -1] = -np.log1p(-2 * _TILTS) / 2, 1 / (1 - 2 * _TILTS), 2 / (1 - 2 * _TILTS) ** 2
    return (np.exp(chances) * deviances).sum(axis=0), table


def cause_of_failure(objective: Objective, values: Array) -> str:
    """Return what the data and the last values say about a fit that found no minimum."""
    for term, place in objective.count_parts():
        own = values[place]
        if _is_mass_function(term, own[:, 0]):
            return f" {_MASS_FUNCTION}"
        expected = term.prediction.expected(own)
        if every(term.bin_costs(expected, FIRST_ROW) < np.inf):
            deviances, means = term.deviances(own, expected[0])
            if _if_gross(float(deviances.sum()), means, 0, GROSS) is not None:
                return f" The model is still far from the data. {_cause(term, expected[0])}"
    return ""


def _is_mass_function(term: CountTerm, vector: Array) -> bool:
    data, curve = term.data, term.prediction.curve
    if data.axes is None or len(data.axes) > 1 or data.discrete or curve.given:
        return False
    whole = np.unique(np.ceil(np.sort(shown_edges(data.axes[0]))[:-1]))
    try:
        at, below, above = (
            np.nan_to_num(curve.flat(vector, curve.variables_at([x], None, ()), x.shape))
            for x in (whole, whole - 1e-6, whole + 1e-6)
        )
    except Exception:  # these are our points, not the user's
        return False
    return some(at > _OFF * np.maximum(below, above).clip(0))


def _cause(term: CountTerm, expected: Array) -> str:
    data, curve = term.data, term.prediction.curve
    if data.events is None:
        measured = data.measured(data.observed())
    else:
        measured, expected = np.array([float(data.ndata)]), expected[data.ndata :]
    causes = []
    seen, total = float(np.nansum(measured)), float(expected.sum())
    if seen > 0 and total > 0 and not 1 / _OFF < seen / total < _OFF:
        causes.append(
            f"The data total {seen:.6g} and the model {total:.6g}: a normalised shape needs a "
            "parameter for its total"
            + (", and with edges the model is a density." if data.axes else ".")
        )
    if (
        data.axes is not None
        and len(data.axes) == 1
        and data.response is None
        and not curve.function.is_cumulative
    ):
        widths = np.abs(np.diff(shown_edges(data.axes[0])))
        density = expected / (widths if data.events is not None else data.in_use(widths))
        if _only_rises(
            density if data.exposure is None else density / data.in_use(data.exposure), curve
        ):
            causes.append("If the model is a CDF, mark it with pf.cumulative.")
    if data.convolution is not None and len(data.convolution.kernel) != data.counts.shape[-1]:
        causes.append(
            f"The response has a length of {len(data.convolution.kernel)} bins, and the data "
            f"{data.counts.shape[-1]}: check that their bins have one width, and check its origin."
        )
    elif data.response is not None:
        causes.append("Check that the response has the bins, the order and the origin of the data.")
    return " ".join(
        [
            *causes,
            "Look at result.plot(): a component may be missing, or the start values too far off.",
        ]
    )


def _only_rises(density: Array, curve: Curve) -> bool:
    return not curve.function.is_built_in and every(np.diff(density) >= -1e-6 * np.abs(density[1:]))
