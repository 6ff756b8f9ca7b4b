"""The decision threshold and the detection limit: Currie, Anal. Chem. 40, 586 (1968).

As in ISO 11929, the decision rests on the fitted signal, and all else is taken as it was measured.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri
from scipy.stats import norm

from poissonfit.batch.backend import block_size, blocks_of, choose_backend
from poissonfit.batch.simulation import Simulator, with_toys
from poissonfit.batch.workers import as_argument, run
from poissonfit.common import Array, InputError, warn
from poissonfit.hypotheses.limits import warn_if_few_counts
from poissonfit.hypotheses.ratios import RatioTest
from poissonfit.hypotheses.solving import rising_root, solved_for
from poissonfit.inference.derived import gradients
from poissonfit.objective.counts import CountTerm
from poissonfit.objective.objective import Objective
from poissonfit.objective.term import FIRST_ROW
from poissonfit.solvers.levenberg_marquardt import Options
from poissonfit.solvers.linear_algebra import SINGULAR, eigensystem, units
from poissonfit.solvers.minimise import minimise

_BESIDE = 1e-7  # of its error, by which an expression is taken off the null, to have a slope
_TIE = 0.01  # standard errors, within which two fitted signals are one
_UNDETERMINED = 1e4  # times the error that a signal would have with all else known
_STEPS = 10  # of a search, in sets of toys


@dataclass(frozen=True)
class DetectionLimit:
    """The result of `FitResult.detection_limit`.

    Attributes
    ----------
    threshold : float
        The decision threshold: a fitted signal above it counts as detected.
    limit : float
        The detection limit: the true signal that is detected with probability 1 - `beta`.
    alpha, beta : float
        The chances of a false detection, and of a missed one.
    method : str
        ``"asymptotic"``, ``"toys"``, or ``"exact"`` if all outcomes were enumerated.
    threshold_error, limit_error : float
        The Monte Carlo uncertainties, or 0 if no toys were used.

    Examples
    --------
    >>> result = pf.fit(lambda x, s: s, pf.OnOff([100], [100], 1), x=[0], s=1)
    >>> print(f"{result.detection_limit('s').threshold:.1f}")
    23.3
    """

    threshold: float
    limit: float
    alpha: float
    beta: float
    method: str
    threshold_error: float = 0.0
    limit_error: float = 0.0


class _Signals:
    """Fits data sets, and returns the signal of each."""

    def __init__(self, objective: Objective, name: str, start: Array) -> None:
        self.objectives, self._name, self._start = [objective], name, start
        self.simulator: Simulator | None = None

    def __call__(self, toys: range) -> Array:
        assert self.simulator is not None
        return self.of(self.simulator.draw(toys), len(toys))

    def of(self, drawn: Sequence[Sequence[Array]], count: int) -> Array:
        objective = with_toys(self.objectives[0], drawn)
        found = minimise(objective, self._start.repeat(count, 1), np.arange(count), Options())
        return np.asarray(objective.table.compute([self._name], objective.names, found.values)[0])


class _Measurement:
    """The measurement that was made, with other true signals."""

    def __init__(self, test: RatioTest) -> None:
        self.test, self.best, names = test, test.estimate.values, test.objective.names
        self.is_held = np.isin(names, test.hidden)
        self.objective = test.simulable.pinned(
            self.is_held.nonzero()[0], self.best[self.is_held, 0]
        )
        self.signal = self._signal()

    def _signal(self) -> int:
        """Return the parameter that carries the signal. Of gross less blank, it is the gross."""
        test = self.test
        if test.pin is not None and len(test.pin.numbers) > 1:
            raise InputError(
                f"name: {test.name} = {test.null:g} fixes several parameters at once, so there is "
                "no one signal to raise. Fit its size as a free parameter."
            )
        if test.pin is not None:
            return test.pin.numbers[0]
        slopes = gradients(test.objective, [test.name], self.best, test.scale)[1][0]
        effects = np.zeros(len(self.best))
        for term, place in self.objective.count_parts():
            effects[place] += term.prediction.expand(self.best[place], 1)[0][1:, 0].sum(axis=1)
        rises = (slopes * test.scale)[:, 0] * np.where(effects < 0, -1, 1)
        if test.cancellations:
            return max(test.cancellations, key=lambda j: (effects[j] != 0, rises[j]))
        return int(np.nanargmax(rises))

    def truth(self, signal: float) -> Array | None:
        """Return the parameters at a true signal, if the bounds allow it."""
        test, j, values = self.test, self.signal, self.best.copy()
        if test.name in test.objective.names:
            values[j] = signal
            return values if signal <= test.objective.upper[j, 0] else None
        if test.pin is not None and not test.pin.is_far:  # from the fit, a pole may be stepped over
            values[j] = test.pin.values[0]
        target = max(signal, test.null + _BESIDE * test.reach)
        return solved_for(test.objective, test.name, target, values, j, test.scale[j, 0])

    def _at(self, truth: Array) -> Objective:
        def with_signal(term: CountTerm, own: Array) -> CountTerm:
            return term.at_signal(own[:, :1], own[:, 1:])

        return self.objective.with_counts_at(np.hstack([truth, self.best]), with_signal)

    def error(self, signal: float) -> float:
        """Return the standard error that a true signal would be fitted with."""
        if (truth := self.truth(signal)) is None:
            return math.inf
        free, test = ~self.is_held, self.test
        expected = self._at(truth).asimov(truth).expand(truth, FIRST_ROW, FIRST_ROW < 0).hessian
        unit = units(expected[:, :, 0].diagonal())
        scale = np.minimum(unit[:, None], np.where(truth == 0, np.inf, np.abs(truth)))
        slopes = (gradients(test.objective, [test.name], truth, scale)[1][0, :, 0] * unit)[free]
        sizes, axes = eigensystem((expected[:, :, 0] * unit * unit[:, None])[np.ix_(free, free)])
        variance = 2 * ((slopes @ axes) ** 2 / np.maximum(sizes, SINGULAR)).sum()
        if not variance < _UNDETERMINED**2 * slopes @ slopes:
            return math.inf
        return math.sqrt(variance) * test.error_factor

    def fitted(self, signal: float, start: Array) -> tuple[Array, Array]:
        """Return the signals that are fitted where this one is true, and their chances."""
        test, truth = self.test, self.truth(signal)
        assert truth is not None
        if (enumerated := test.outcomes(truth)) is not None:
            drawn, weights = enumerated
            return _Signals(self.objective, test.name, start).of(drawn, len(weights)), weights
        test.used_toys, resources = True, test.resources
        backend = choose_backend(self.objective, _STEPS * test.toys, resources.backend).objective
        task, found = _Signals(backend, test.name, start), np.empty(test.toys)
        task.simulator = Simulator(self._at(truth), truth, test.seed)
        blocks = blocks_of(test.toys, min(block_size(backend), 1024))
        for block, signals in run(task, blocks, as_argument, resources, "toy"):
            found[block.start : block.stop] = signals
        return found, np.full(test.toys, 1 / test.toys)


def detection_limit(test: RatioTest, alpha: float, beta: float, by_toys: bool) -> DetectionLimit:
    own, null, (k_alpha, k_beta) = _Measurement(test), test.null, -ndtri([alpha, beta])
    threshold = null + k_alpha * (at_null := own.error(null))

    def margin(signal: float) -> float:
        return max(signal - threshold - k_beta * own.error(signal), -1e300)

    step = max(at_null, 1e-3 * test.reach)
    limit = rising_root(margin, threshold, step, test.highest) if threshold < math.inf else math.inf
    errors = 0.0, 0.0
    if by_toys and limit < math.inf:
        threshold, limit, errors = _simulated(own, alpha, beta, limit)
    elif threshold < math.inf and (truth := own.truth(null)) is not None:
        warn_if_few_counts(test, truth, 5, is_observed=False)
    if test.hidden:
        warn(
            f"Without a signal, nothing determines {', '.join(test.hidden)}. This limit is for a "
            "signal with the fitted values of those, and not for a search. Set vary=False there."
        )
    if limit == math.inf:
        warn(
            f"No {test.name} can be detected, so its detection limit is infinite: "
            + _cause(own, threshold)
        )
    method = "toys" if test.used_toys else "exact" if by_toys and limit < math.inf else "asymptotic"
    return DetectionLimit(float(threshold), float(limit), alpha, beta, method, *errors)


def _cause(own: _Measurement, threshold: float) -> str:
    if threshold == math.inf:
        return (
            "other parameters can imitate it, or a small one has no effect. Constrain or fix "
            "those; if it enters squared, take the limit of an expr for its square."
        )
    if own.truth(threshold + 1e4 * (threshold - own.test.null)) is None:
        return "its upper bound is too low. Raise that."
    return (
        "its error grows as fast as it does, as with an efficiency that is too uncertain. Measure "
        "that better, or accept a larger beta."
    )


def _simulated(
    own: _Measurement, alpha: float, beta: float, guess: float
) -> tuple[float, float, tuple[float, float]]:
    test, null, start = own.test, own.test.null, own.truth(guess)
    assert start is not None
    signals, chances = own.fitted(null, start)
    order = np.argsort(-signals)
    threshold = float(signals[order][np.searchsorted(np.cumsum(chances[order]), alpha, "right")])
    tie = _TIE * own.error(guess)

    def power(signal: float) -> float:
        if own.truth(signal) is None:
            return -1.0
        found, weights = own.fitted(signal, start)
        missed = np.clip(weights[~(found > threshold + tie)].sum(), 1e-9, 1 - 1e-9)
        return float(ndtri(beta) - ndtri(missed))

    limit = rising_root(power, null, guess - null, test.highest, lambda: test.used_toys)
    if not test.used_toys:
        return threshold, limit, (0.0, 0.0)
    first, second = (
        math.sqrt(p * (1 - p) / test.toys) / norm.pdf(ndtri(p)) * own.error(signal)
        for p, signal in ((alpha, null), (beta, guess))
    )
    return threshold, limit, (float(first), math.hypot(first, second))
