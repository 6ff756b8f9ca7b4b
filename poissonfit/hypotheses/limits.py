"""Feldman-Cousins intervals, upper limits and significance.

Feldman and Cousins, Phys. Rev. D 57, 3873 (1998). The asymptotic forms are those of Cowan,
Cranmer, Gross and Vitells, Eur. Phys. J. C 71, 1554 (2011).
"""

import math

import numpy as np
from scipy.special import log_ndtr, ndtr, ndtri

from poissonfit.common import Array, warn
from poissonfit.hypotheses.inversion import NOISY, SMOOTH, grid_for, outermost
from poissonfit.hypotheses.ratios import (
    CLEAR_SIGNAL,
    RatioTest,
    deficit,
    excess,
    square,
)
from poissonfit.hypotheses.roots import Chance, Hypothesis, held_at
from poissonfit.inference.derived import gradients
from poissonfit.inference.interval import Interval
from poissonfit.objective.objective import Objective
from poissonfit.objective.term import FIRST_ROW

_LEAST_IN_TAIL, _MOST_OWN_TOYS = 5, 100_000  # toys that must pass the data at a limit
_NO_RISE = 0.02  # standard deviations between the best fit and a limit
_LEAST_OBSERVED = 2.5  # with 2 counts on a background of 3, the asymptotic limit is 13 % too low


class Computed(float):
    """A float that also says how it was found.

    Attributes
    ----------
    method : str
        ``"asymptotic"``, ``"toys"``, or ``"exact"`` if all outcomes were enumerated.
    error : float
        The Monte Carlo uncertainty, or 0 if no toys were used.
    pvalue : float
        For a significance, its one-sided p-value; for a limit, 1 - cl.

    Examples
    --------
    >>> result = pf.fit(lambda x, s: s, [0], x=[0], s={"value": 1, "min": 0})
    >>> limit = result.upper_limit("s", cl=0.9, method="toys")
    >>> print(f"{limit:.2f}", limit.method)
    2.30 exact
    """

    method: str
    error: float
    pvalue: float


def computed(value: float, method: str, error: float, pvalue: float) -> Computed:
    own = Computed(value)
    own.method, own.error, own.pvalue = method, float(error), float(pvalue)
    return own


def feldman_cousins(test: RatioTest, sigma: float, cl: float) -> Interval:
    """Return the values that a likelihood-ratio test, calibrated at each of them, accepts."""
    lower, upper = (
        outermost(test, lambda h: test.chance(h, h, square), 1 - cl, sigma, side, grid_for(test))
        for side in (0, 1)
    )
    test.warn_if_unsettled()
    return Interval(
        test.best,
        lower.value,
        upper.value,
        lower.at_limit,
        upper.at_limit,
        cl,
        "feldman_cousins",
        lower.error,
        upper.error,
    )


def significance(test: RatioTest, by_toys: bool) -> Computed:
    """Return the signed number of standard deviations between the fit and the null."""
    null = test.at_null
    warn_if_in_doubt(test)
    if not by_toys or math.isinf(null.root):
        warn_if_hidden(test)
        if math.isfinite(null.root) and abs(null.root) > 1:
            warn_if_few_counts(test, test.estimate.values, 3)
        z = null.root / test.error_factor + 0.0
        return computed(z, "asymptotic", 0.0, ndtr(-abs(z)))
    chance = test.chance(null, null, excess if null.root >= 0 else deficit, is_step=False)
    if not test.used_toys and chance.value < 1e-8:
        warn(
            "The p-value is below the 1e-8 that enumeration resolves; this is the asymptotic "
            "significance."
        )
        return significance(test, by_toys=False)
    if test.used_toys and chance.value * test.toys < 1:
        warn(
            f"None of {test.toys} toys was as extreme, so the significance is at least this. "
            "Use more toys."
        )
    z = max(float(-ndtri(min(chance.value, 1.0))), 0.0)
    error = chance.error * math.sqrt(2 * math.pi) * math.exp(z * z / 2)
    return computed(math.copysign(z, null.root) + 0.0, test.method(by_toys), error, chance.value)


class _TooFewToysError(Exception):
    """CLs is a ratio of two tails, and after a deficit both are small. It says how many do."""


def upper_limit(test: RatioTest, cl: float, by_toys: bool, cls: bool, is_free: bool) -> Computed:
    """Return the largest value that a one-sided test accepts. `is_free`: to choose the toys."""
    while True:
        try:
            return _upper_limit(test, cl, by_toys, cls)
        except _TooFewToysError as error:
            (needed,) = error.args
        if is_free and needed <= _MOST_OWN_TOYS:
            test.toys = needed
            continue
        warn(
            f"After this deficit, CLs needs {needed:,} toys or more, so this is the asymptotic "
            "limit. Pass that many as toys=."
        )
        by_toys = test.used_toys = False


def _upper_limit(test: RatioTest, cl: float, by_toys: bool, cls: bool) -> Computed:
    null = test.at_null
    # Data that are far above the null never look like a downward fluctuation of it.
    near_null = null.root < CLEAR_SIGNAL
    if near_null and cls:
        warn_if_in_doubt(test)
    # Expected data are those of the null, or of the bound that keeps the fit from following.
    is_bounded = near_null and test.is_null_lowest
    floor = null.values if is_bounded or (cls and near_null) else None
    if not (cls or is_bounded or by_toys) and test.is_best_lowest:
        floor, is_bounded = test.estimate.values, True
    asimov = None if floor is None or by_toys else (test.simulable.asimov(floor), floor)

    def by_simulation(h: Hypothesis) -> Chance:
        with_signal = test.chance(h, h, deficit)
        without = test.chance(h, null, deficit) if cls and near_null else Chance(1.0)
        if without.error and without.value * (1 - cl) * test.toys < _LEAST_IN_TAIL:
            raise _TooFewToysError(math.ceil(3 * _LEAST_IN_TAIL / (without.value * (1 - cl))))
        ratio = with_signal.value / max(without.value, 1e-12)
        return Chance(
            ratio, math.hypot(with_signal.error, ratio * without.error) / max(without.value, 1e-12)
        )

    def chance(h: Hypothesis) -> Chance:
        if cls and h.target <= null.target:
            return Chance(1.0)
        if by_toys:
            return by_simulation(h)
        expected = math.inf if asimov is None else expected_root(test, *asimov, h)
        return Chance(by_formula(test, h, expected, is_bounded=is_bounded, cls=cls))

    grid = SMOOTH if not by_toys or grid_for(test) is not NOISY else NOISY
    end = outermost(test, chance, 1 - cl, float(ndtri(cl)), 1, grid)
    if math.isnan(end.value):
        warn(
            f"The upper limit of {test.name!r} could not be found, and is NaN. Check that null= "
            "is near the fitted value, and bound the parameters that are poorly determined."
        )
    elif not cls and test.is_best_lowest and _is_no_signal(test, end.value):
        warn(
            f"After this deficit the plain limit excludes every value of {test.name!r} that is "
            "above its lowest. Quote the CLs limit, or a Feldman-Cousins interval."
        )
    elif end.at_limit:
        warn(
            f"The upper limit of {test.name!r} is its bound, not a limit from the data. Raise "
            "the bound."
        )
    elif not by_toys and math.isfinite(end.value):
        if near_null:
            warn_if_hidden(test)
        warn_if_few_counts(test, test.hypothesis(end.value).values, 5)
    return computed(end.value, test.method(by_toys), end.error, 1 - cl)


def by_formula(
    test: RatioTest, h: Hypothesis, expected: float, *, is_bounded: bool, cls: bool
) -> float:
    """Return the p-value or CLs of a hypothesis that is `expected` deviations from the null."""
    root = max(-h.root, 0.0) / test.error_factor
    if root > expected > 0 and is_bounded:
        root = (root**2 + expected**2) / (2 * expected)
    return math.exp(min(log_ndtr(-root) - (log_ndtr(expected - root) if cls else 0.0), 0.0))


def _is_no_signal(test: RatioTest, limit: float) -> bool:
    return limit == test.best or (limit < math.inf and -test.hypothesis(limit).root < _NO_RISE)


def expected_root(test: RatioTest, asimov: Objective, null: Array, h: Hypothesis) -> float:
    """Return how many standard deviations lie between the null and a hypothesis."""
    found = held_at(asimov, null, FIRST_ROW, test.name, h.target, h.values, test.pin)
    rise = float(found.cost[0] - asimov.cost(null, FIRST_ROW)[0])
    return math.sqrt(max(rise, 0.0)) / test.error_factor


def warn_if_in_doubt(test: RatioTest) -> None:
    if math.isinf(test.at_null.root) and not all(
        np.isfinite(term.prediction.expected(test.at_null.values[place])).all()
        for term, place in test.objective.count_parts()
    ):
        warn(
            f"The model is not finite at {test.name} = {test.null:g}, so that is not the absence "
            "of a signal. Pass null=, or test an expr that is proportional to the signal."
        )
    if doubt := test.at_null.doubt:
        warn(f"The fit with {test.name} = {test.null:g} {doubt}.")


def warn_if_hidden(test: RatioTest) -> None:
    if test.hidden:
        warn(
            f"Without a signal, nothing determines {', '.join(test.hidden)}. The asymptotic form "
            "ignores that look-elsewhere effect. Set vary=False there, or use method='toys'."
        )
    elif test.pin and len(test.pin.numbers) > 1:
        names = " and ".join(test.objective.names[j] for j in test.pin.numbers)
        warn(
            f"{test.name} = {test.null:g} fixes {names} at once, and chance can move any of them. "
            "The asymptotic form ignores that look-elsewhere effect. Use method='toys'."
        )


def warn_if_few_counts(
    test: RatioTest, values: Array, least: float, is_observed: bool = True
) -> None:
    if test.signal is not None:
        direction = np.eye(len(values))[test.signal]
    else:
        slopes = gradients(test.objective, [test.name], values, test.scale)[1][0]
        direction = (slopes * test.scale**2)[:, 0]
    objective = test.simulable if is_observed else test.simulable.asimov(values)
    if (counts := few_counts(objective, values, direction, least)) is not None:
        warn(
            f"Only about {counts:.1f} counts bear on {test.name!r}, which is too few for the "
            "asymptotic form. Use method='toys'."
        )


def few_counts(objective: Objective, values: Array, direction: Array, least: float) -> float | None:
    """Count as a single bin would that had the same skewness in this score, if those are few."""
    second = third = observed = 0.0
    for term, place in objective.count_parts():
        if direction[place].any():
            stack = term.prediction.expand(values[place], 1)[0]
            slope = np.abs(np.tensordot(direction[place], stack[1:], 1))
            weight = term.per_bin(term.statistic.step_curvature, stack[0], FIRST_ROW) / 2
            expected = term.data.asimov(stack[0, 0])[0]
            second += (weight * slope**2).sum()
            third += (weight**2 * slope**3 / term.data.counts_per_unit()).sum()
            is_telling = (expected > 0) & (not term.data.is_signed)
            ratios = np.where(is_telling, term.observed[0] / expected, 1.0)
            observed += (weight * slope**2 * ratios).sum()
    # A deep deficit is as far from normal as a small expectation is.
    if second**3 < least * third**2 or second**2 * observed < _LEAST_OBSERVED * third**2:
        return second**2 * min(second, observed) / third**2
    return None
