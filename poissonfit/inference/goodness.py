"""The distribution of a goodness-of-fit statistic, given the fitted parameters.

At low counts the deviance moves with the fitted total, so its plain spread is far wider than that
among data sets which give the same fit. Following McCullagh, J. Am. Stat. Assoc. 81, 104 (1986),
each bin's part that is linear in the score is removed before its cumulants are summed.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import gammainc, gammaincc, ndtr

from poissonfit.common import Array
from poissonfit.objective.counts import CountTerm
from poissonfit.objective.objective import Objective
from poissonfit.solvers.linear_algebra import diagonal, restricted, units


@dataclass(frozen=True)
class GoodnessOfFit:
    """The result of `FitResult.goodness_of_fit`.

    Attributes
    ----------
    statistic : float
        Its observed value.
    expected, std : float
        Its mean and spread if the model is right.
    pvalue : float
        The chance of a value at least as large. NaN without degrees of freedom.
    method : str
        ``"moments"``, ``"toys"`` or ``"chi2"``.
    pvalue_error : float
        The Monte Carlo uncertainty, or 0 if no toys were used.
    name : str
        ``"deviance"`` or ``"pearson"``.

    Examples
    --------
    >>> result = pf.fit(lambda x, c: c, [980, 1010, 1030], x=range(3), c=900)
    >>> print(f"{result.goodness_of_fit().expected:.1f}")
    2.0
    """

    statistic: float
    expected: float
    std: float
    pvalue: float
    method: str
    pvalue_error: float = 0.0
    name: str = "deviance"


class Cumulants(NamedTuple):
    """The first three, for each fit."""

    mean: Array
    variance: Array
    third: Array

    def pvalue(self, statistic: float) -> float:
        """Return the first fit's upper tail from a shifted gamma law, which includes chi-square."""
        mean, variance, third = (float(cumulant[0]) for cumulant in self)
        if not variance > 0:
            return math.nan
        z, skew = (statistic - mean) / math.sqrt(variance), third / variance**1.5
        if abs(skew) < 1e-3:
            return float(ndtr(-z))
        shape = 4 / skew**2
        return float((gammaincc if skew > 0 else gammainc)(shape, max(shape + 2 * z / skew, 0.0)))


def statistic_of(objective: Objective, values: Array, rows: Array, name: str) -> Array:
    """Return the deviance or Pearson's chi-square of each fit."""
    total = np.zeros(len(rows))
    for term, place in objective.parts():
        if name == "pearson" and (counts := term.as_counts()):
            total += counts.pearson(counts.prediction.expected(values[place]), rows).sum(axis=1)
        else:
            total += term.cost(values[place], rows)
    return total


def has_cumulants(objective: Objective) -> bool:
    return all(term.is_plain and term.data.outcomes for term, _ in objective.count_parts())


class _Outcomes(NamedTuple):
    """Arrays of shape (outcomes, fits, bins), and the Jacobian."""

    chance: Array
    centred: Array
    score: Array
    jacobian: Array

    def mean(self, per_outcome: Array) -> Array:
        return np.asarray(np.einsum("ofb,ofb->fb", self.chance, per_outcome))


def cumulants(objective: Objective, values: Array, rows: Array, name: str) -> Cumulants:
    """Return the statistic's cumulants, conditional on the parameters that are not on a bound."""
    size, fits = values.shape
    mean, variance, third = np.zeros((3, fits))
    information, covariance = np.zeros((size, size, fits)), np.zeros((size, fits))
    counted, constraints = [], []
    for term, place in objective.parts():
        if counts := term.as_counts():
            bins, own_mean = _outcomes(counts, values[place], name)
            counted.append((bins, place))
            mean += own_mean
            own = np.einsum("jfb,kfb->jkf", bins.jacobian * bins.mean(bins.score**2), bins.jacobian)
            covariance[place] += (bins.jacobian * bins.mean(bins.centred * bins.score)).sum(axis=2)
        else:
            own = term.expand(values[place], rows, rows < 0).hessian / 2
            constraints.append((term.ndata, own, place))
        information[place[:, None], place] += own

    free = (values > objective.lower) & (values < objective.upper)
    unit = units(diagonal(information)) * free
    scaled = np.nan_to_num(restricted(information * unit * unit[:, None], free))
    inverse = (
        np.linalg.pinv(scaled.T, 1e-12, hermitian=True).T * unit * unit[:, None] if size else scaled
    )
    regression = (inverse * covariance).sum(axis=1)
    for bins, place in counted:
        rest = bins.centred - np.einsum("jfb,jf->fb", bins.jacobian, regression[place]) * bins.score
        spread = np.einsum(
            "jfb,jkf,kfb->fb", bins.jacobian, inverse[place[:, None], place], bins.jacobian
        )
        kept = 1 - spread * bins.mean(bins.score**2)  # 1 - leverage
        mean -= (spread * bins.mean(rest * bins.score**2)).sum(axis=1) / 2
        variance += (kept * bins.mean(rest * rest)).sum(axis=1)
        third += (kept * bins.mean(rest * rest * rest)).sum(axis=1)
    for count, own, place in constraints:
        degrees = count - (own * inverse[place[:, None], place]).sum(axis=(0, 1))
        mean, variance, third = mean + degrees, variance + 2 * degrees, third + 8 * degrees
    return Cumulants(mean, variance, third)


def _outcomes(term: CountTerm, values: Array, name: str) -> tuple[_Outcomes, Array]:
    stack, _ = term.prediction.expand(values, 1)
    expected = np.nan_to_num(stack[0]).clip(0, term.statistic.traits.highest)
    assert term.data.outcomes is not None
    counts, chance = term.data.outcomes(expected, True)
    chance = chance / chance.sum(axis=0)
    possible, observed = chance > 1e-200, [counts, *term.observed[1:]]
    score = np.where(possible, -term.statistic.slope(counts, expected, *observed[1:]) / 2, 0.0)
    if name == "pearson":
        own = (term.data.measured(observed) - expected) * score
    else:
        own = term.statistic.value(counts, expected, *observed[1:])
    own = np.where(possible, own, 0.0)
    mean = (chance * own).sum(axis=0)
    return _Outcomes(chance, own - mean, score, np.nan_to_num(stack[1:])), mean.sum(axis=1)
