"""A problem evaluated at points that a host's minimiser chooses."""

import numpy as np
from lmfit import Parameters

from poissonfit.common import Array, warn
from poissonfit.inference.messages import INACCURATE
from poissonfit.inference.sandwich import warn_if_uncorrected
from poissonfit.objective.counts import WALL, CountTerm
from poissonfit.objective.objective import Objective
from poissonfit.objective.term import FIRST_ROW
from poissonfit.problem.problem import Problem, refuse_systematics
from poissonfit.solvers.levenberg_marquardt import Options
from poissonfit.solvers.minimise import minimise

_RELEVANT = 100  # a point whose cost is further above the lowest is in no interval
_ROUGHLY = Options(aim=0.1, max_steps=30)


class LiveCost:
    """The host alone knows which point is the solution, so the checks are made at each."""

    def __init__(self, problem: Problem) -> None:
        self.set(problem)

    def set(self, problem: Problem) -> None:
        # Fixed parameters stay in the vector, so that they can be released in Minuit.
        self.term = problem.term(problem.needed())
        self.problem = problem
        self._direct_term: CountTerm | None = None
        self._has_warned, self._lowest = False, np.inf
        self._has_weights_to_check = self.term.needs_sandwich and self.term.has_likelihood_scale

    @property
    def ndata(self) -> float:
        return self.term.ndata

    def value(self, vector: Array) -> float:
        with np.errstate(all="ignore"):
            if self._has_weights_to_check:
                self._check_weights(vector)
            return self._evaluate(self.term, vector)[1]

    def _check_weights(self, vector: Array) -> None:
        """The host knows no sandwich errors, so look ahead to where it will need them."""
        self._has_weights_to_check = False
        start = dict(zip(self.term.names, vector.tolist(), strict=True))
        table = self.problem.table
        term = self.problem.free_term(table, start)
        objective = Objective([term], table, term.names)
        found = minimise(objective, table.column(term.names, start), FIRST_ROW, _ROUGHLY)
        if found.converged[0]:
            warn_if_uncorrected(objective, found.values, "the errors of HESSE and MINOS")

    def gradient(self, vector: Array) -> Array:
        with np.errstate(all="ignore"):
            return self._accurate(self.term, vector)[0].host_gradient(vector)

    def residual(self, params: Parameters) -> Array | float:
        """Take derived parameters as lmfit has computed them, since their rules may be others."""
        if self._direct_term is None:
            names = self.problem.inputs()
            self._direct_term = self.problem.term(
                names, np.array([[params[n].value] for n in names])
            )
        vector = np.array([params[name].value for name in self._direct_term.names], dtype=float)
        with np.errstate(all="ignore"):
            term, cost = self._evaluate(self._direct_term, vector)
            return term.residual(vector) if term.is_sum_of_squares else cost

    def _accurate(self, term: CountTerm, vector: Array) -> tuple[CountTerm, bool]:
        """Return the term that is right at `vector`, and whether its integrals are."""
        refuse_systematics(self.problem, "iminuit and lmfit.minimize")
        if term.prediction.is_stale(vector):  # a global has changed, or the trace is wrong here
            self._lowest = np.inf
            term = self._keep(term, self.problem.term(term.names, vector[:, None]))
        if term.data.axes is None and term.data.response is None:
            return term, True
        finer, inaccurate = term.integrated(vector[:, None], FIRST_ROW)
        return finer, not inaccurate[0]

    def _evaluate(self, term: CountTerm, vector: Array) -> tuple[CountTerm, float]:
        """Return the cost. Any point that is the lowest so far may be the last, and is verified."""
        finer, is_accurate = self._accurate(term, vector)
        cost = finer.host_cost(vector)
        if cost < self._lowest:
            self._lowest = cost
            if (other := finer.verified(vector[:, None])) is not finer:
                self._lowest = np.inf
                return self._evaluate(self._keep(term, other), vector)
        if not (is_accurate or self._has_warned):
            # A bin that is invalid only by rounding may be what keeps the host from a better point.
            costs = finer.costs_at(
                vector[:, None], finer.prediction.expected(vector[:, None]), FIRST_ROW
            )
            lost = finer.prediction.unresolved(vector[:, None])
            if (costs if lost is None else costs[~lost]).sum() < min(
                self._lowest + _RELEVANT, WALL
            ):
                self._has_warned = True
                warn(INACCURATE)
        return finer, cost

    def _keep(self, old: CountTerm, new: CountTerm) -> CountTerm:
        if old.names == self.term.names:
            self.term = new
        if self._direct_term is not None and old.names == self._direct_term.names:
            self._direct_term = new
        return new
