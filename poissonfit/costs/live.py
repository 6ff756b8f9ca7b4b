"""A problem evaluated at points that a host's minimiser chooses."""

import math
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numpy as np
from lmfit import Parameters

from poissonfit.adapters.marks import SHAPE_ONLY, has_mark
from poissonfit.common import Array, every, warn
from poissonfit.inference.messages import INACCURATE
from poissonfit.inference.sandwich import warn_if_uncorrected
from poissonfit.objective.counts import WALL, CountTerm
from poissonfit.objective.objective import Objective
from poissonfit.objective.term import FIRST_ROW, OneExpansion
from poissonfit.problem.problem import Problem, refuse_systematics
from poissonfit.solvers.levenberg_marquardt import Options
from poissonfit.solvers.minimise import minimise

_F = TypeVar("_F", bound=Callable[..., Any])

_RELEVANT = 100  # a point whose cost is further above the lowest is in no interval
_SETTLED, _LOWER = 1.0, 0.01  # in cost: near the lowest, and below the last that was verified
# A rule of n points still holds where the model's values, and their bends, are within 1 / n of
# those at which it was checked. Far in a tail, this share of the highest value is allowed too.
_OF_HIGHEST = 1e-3
_SAME_COST, _ALIKE = 1e-9, 2.0
_BEND = np.array([1.0, -2.0, 1.0])
_ROUGHLY = Options(aim=0.1, max_steps=30)


def _quietly(method: _F) -> _F:
    """As a decorator `errstate` is quickest, but before NumPy 2 its calls share their state."""
    if np.lib.NumpyVersion(np.__version__) >= "2.0.0":
        return np.errstate(all="ignore")(method)
    return cast(_F, lambda *args: np.errstate(all="ignore")(method)(*args))


class _Checked:
    """A term whose integrals were checked at some point, with the model's values there."""

    def __init__(self, term: CountTerm) -> None:
        self.term, self.is_accurate, prediction = term, False, term.prediction
        self._sample = prediction.samples()[-1]
        self._is_built_in = prediction.curve.function.is_built_in and prediction.trace is not None
        self.total = term.statistic.summed([a[0] for a in term.observed]) if term.is_plain else None
        self._expand, self._is_traced = term.for_one_fit(FIRST_ROW), prediction.is_traced
        self._points: Array | None = None

    def expand(self, vector: Array, like: Array | None = None) -> OneExpansion:
        """First derivatives will do if the curvatures that they give are `like` these."""
        if like is not None and self._is_traced:
            found = self._expand(vector, False)
            for own, known in zip(found[2].diagonal().tolist(), like.tolist(), strict=True):
                if not known / _ALIKE < own < known * _ALIKE:
                    break
            else:
                return found
        return self._expand(vector, self._is_traced)

    def remember(self, vector: Array, is_accurate: bool) -> None:
        self.is_accurate = is_accurate
        if self.term.prediction.is_integrated:
            self._points = self._sample.at_points(vector[:, None])[0]  # which the check has at hand
            size, bends = np.abs(self._points), np.correlate(self._points, _BEND)
            share = self._sample.sampling.bins.count / self._sample.points
            self._room = share * size + _OF_HIGHEST * (highest := size[size.argmax()])
            self._bends = share**2 * bends.dot(bends) + (1e-9 * highest) ** 2
            # A change whose squares add up to less than this passes both tests.
            self._slight = min(self._bends / 16, (_OF_HIGHEST * highest) ** 2)

    def _at_points(self, vector: Array) -> Array:
        if self._is_built_in:
            return np.asarray(self._sample.at_points(vector[:, None])[0])
        return self._sample.call_at_points(vector)

    def expected(self, vector: Array) -> Array | None:
        """Return the user's own function's counts, unless the check is too far from `vector`."""
        prediction = self.term.prediction
        if self._points is not None:
            change = (points := self._at_points(vector)) - self._points
            if not change.dot(change) < self._slight:
                bends = np.correlate(change, _BEND)
                if not (bends.dot(bends) <= self._bends and every(np.abs(change) <= self._room)):
                    return None
            if self._sample is prediction:
                return self._sample.sampling.to_bins(points)
        return (
            prediction.expected(vector[:, None])[0]
            if self._is_built_in
            else prediction.call(vector)
        )


class _Tracker:
    """The cost of one vector of parameters, wherever a host goes.

    The host alone knows which point is the solution. Values come from the user's function itself,
    and so are never stale. The slower checks are made wherever the cost settles at a new low.
    """

    def __init__(self, problem: Problem, names: list[str], start: Array | None = None) -> None:
        self._problem, self._has_warned = problem, False
        self._use(problem.term(names, start))

    def _use(self, term: CountTerm) -> None:
        self.term = term
        self._checked: _Checked | None = None
        self._lowest = self._verified = np.inf

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_checked": None}

    def checked_at(self, vector: Array) -> _Checked:
        refuse_systematics(self._problem, "iminuit and lmfit.minimize")
        if self.term.prediction.is_stale(vector):  # a global has changed, or the trace is wrong
            self._use(self._problem.term(self.term.names, vector[:, None]))
        finer, inaccurate = self.term.integrated(vector[:, None], FIRST_ROW)
        if self._checked is None or self._checked.term.prediction is not finer.prediction:
            self._checked = _Checked(finer)
        self._checked.remember(vector, not inaccurate[0])
        return self._checked

    def _quick_cost(self, checked: _Checked | None, vector: Array) -> float | None:
        if checked is None or checked.total is None or not checked.is_accurate:
            return None
        expected = checked.expected(vector)
        return None if expected is None else checked.total(expected)

    def cost(self, vector: Array) -> float:
        checked = self._checked
        cost = self._quick_cost(checked, vector)
        if is_new := cost is None or checked is None:
            checked = self.checked_at(vector)
            cost = self._quick_cost(checked, vector)  # so that a value does not depend on its way
            cost = checked.term.host_cost(vector) if cost is None else cost
        assert checked is not None
        assert cost is not None
        is_settled = abs(cost - self._lowest) < _SETTLED or self._lowest == np.inf
        self._lowest = min(self._lowest, cost)
        if is_settled and self._lowest < self._verified - _LOWER:
            self._verified, checked = self._lowest, checked if is_new else self.checked_at(vector)
            if (other := checked.term.verified(vector[:, None])) is not checked.term:
                self._use(other)
                return self.cost(vector)
        if not (checked.is_accurate or self._has_warned):
            self._warn_if_relevant(checked.term, vector[:, None])
        return cost

    def _warn_if_relevant(self, term: CountTerm, column: Array) -> None:
        """A bin that is invalid only by rounding may be what keeps the host from a better point."""
        costs = term.costs_at(column, term.prediction.expected(column), FIRST_ROW)
        lost = term.prediction.unresolved(column)
        # A poor start loses bins too, but does not describe the others.
        most = WALL if lost is None else _RELEVANT + 2 * term.ndata
        if (costs if lost is None else costs[~lost]).sum() < min(self._lowest + _RELEVANT, most):
            self._has_warned = True
            warn(INACCURATE)

    def slopes(self, vector: Array, cost: float | None, like: Array | None) -> tuple[Array, Array]:
        """Return the gradient, and the curvature along each parameter if that is traced.

        `cost` is the value there, if it is at hand.
        """
        checked = self._checked
        cost = self._quick_cost(checked, vector) if cost is None else cost
        if checked is not None and cost is not None:
            traced, gradient, hessian = checked.expand(vector, like)
            if abs(traced - cost) <= _SAME_COST * (1 + abs(cost)):  # or the trace is stale
                return gradient, hessian.diagonal()
        checked = self.checked_at(vector)
        cost, gradient, hessian = checked.expand(vector)
        if cost < WALL:
            return gradient, hessian.diagonal()
        gradient = checked.term.host_gradient(vector)
        return gradient, gradient * gradient / (2 * checked.term.host_cost(vector))  # a parabola's


class LiveCost:
    """A problem as Minuit and lmfit.minimize call it."""

    def __init__(self, problem: Problem) -> None:
        self.set(problem)

    def set(self, problem: Problem) -> None:
        self.problem = problem
        self._started: _Tracker | None = None
        self._direct: _Tracker | None = None
        self._last_value = b"", 0.0
        self._last: tuple[bytes, Array, Array] | None = None
        self._at_minimum: Array | None = None  # the curvatures where MIGRAD was last
        # Fixed parameters stay in the vector, so that they can be released in Minuit.
        self.names = problem.needed()
        if every(np.isfinite(start := problem.table.start(self.names)[:, 0])):
            self._tracker(start)

    def _tracker(self, vector: Array) -> _Tracker:
        """A cost without start values waits for the first that it is called with."""
        if self._started is None:
            self._started = _Tracker(self.problem, self.names, vector[:, None])
            term = self._started.term
            self._has_weights_to_check = term.needs_sandwich and term.has_likelihood_scale
        return self._started

    @property
    def term(self) -> CountTerm | None:
        return None if self._started is None else self._started.term

    @property
    def ndata(self) -> float:
        data = self.problem.data
        if data.events is not None:  # as in iminuit, so that it shows no goodness of fit
            return math.inf
        return data.ndata - has_mark(self.problem.model, SHAPE_ONLY)

    @_quietly
    def value(self, vector: Array) -> float:
        tracker = self._started or self._tracker(vector)
        if self._has_weights_to_check:
            self._check_weights(vector)
        self._last_value = vector.tobytes(), tracker.cost(vector)
        return self._last_value[1]

    def _check_weights(self, vector: Array) -> None:
        """The host knows no sandwich errors, so look ahead to where it will need them."""
        self._has_weights_to_check = False
        start = dict(zip(self.names, vector.tolist(), strict=True))
        table = self.problem.table
        term = self.problem.free_term(table, start)
        objective = Objective([term], table, term.names)
        found = minimise(objective, table.column(term.names, start), FIRST_ROW, _ROUGHLY)
        if found.converged[0]:
            warn_if_uncorrected(objective, found.values, "the errors of HESSE and MINOS")

    @_quietly
    def gradient(self, vector: Array, is_in_a_run: bool = False, is_minos: bool = False) -> Array:
        """Within a run of Minuit the model cannot have changed since its last value.

        MINOS only scales its first steps by the curvatures, so it may get approximate ones.
        """
        at, cost = self._last_value
        known = cost if is_in_a_run and at == vector.tobytes() else None
        like = self._at_minimum if is_in_a_run and is_minos else None
        gradient, curvatures = self._tracker(vector).slopes(vector, known, like)
        if is_in_a_run and not is_minos:
            self._at_minimum = curvatures
        self._last = vector.tobytes(), curvatures, gradient.copy()
        return gradient

    def curvatures(self, vector: Array) -> tuple[Array, Array]:
        """Return them with the gradient. Minuit asks for them after each gradient."""
        if self._last is None or self._last[0] != vector.tobytes():
            self.gradient(vector)
        assert self._last is not None
        return self._last[1].copy(), self._last[2]

    def residual(self, params: Parameters) -> Array | float:
        """Take derived parameters as lmfit has computed them, since their rules may be others."""
        if self._direct is None:
            names = self.problem.inputs()
            self._direct = _Tracker(
                self.problem, names, np.array([[params[n].value] for n in names])
            )
        vector = np.array([params[name].value for name in self._direct.term.names], dtype=float)
        with np.errstate(all="ignore"):
            cost = self._direct.cost(vector)
            return (
                self._direct.checked_at(vector).term.residual(vector)
                if self._direct.term.is_sum_of_squares
                else cost
            )
