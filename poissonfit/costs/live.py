"""A problem evaluated at points that a host's minimiser chooses."""

import numpy as np
from lmfit import Parameters

from poissonfit.common import Array, warn
from poissonfit.inference.messages import INACCURATE
from poissonfit.objective.counts import CountTerm
from poissonfit.objective.term import Term
from poissonfit.problem.problem import Problem, refuse_systematics


class LiveCost:
    """The host alone knows which point is the solution, so the checks are made at each."""

    def __init__(self, problem: Problem) -> None:
        self.set(problem)

    def set(self, problem: Problem) -> None:
        # Fixed parameters stay in the vector, so that they can be released in Minuit.
        self.term = problem.term(problem.needed())
        self.problem = problem
        self._direct_term: CountTerm | None = None
        self._has_warned = False

    @property
    def ndata(self) -> float:
        return self.term.ndata

    def value(self, vector: Array) -> float:
        with np.errstate(all="ignore"):
            return self._accurate(self.term, vector).host_cost(vector)

    def gradient(self, vector: Array) -> Array:
        with np.errstate(all="ignore"):
            return self._accurate(self.term, vector).host_gradient(vector)

    def residual(self, params: Parameters) -> Array | float:
        """Take derived parameters as lmfit has computed them, since their rules may be others."""
        if self._direct_term is None:
            names = self.problem.inputs()
            self._direct_term = self.problem.term(
                names, np.array([[params[n].value] for n in names])
            )
        vector = np.array([params[name].value for name in self._direct_term.names], dtype=float)
        with np.errstate(all="ignore"):
            term = self._accurate(self._direct_term, vector)
            return term.residual(vector) if term.is_sum_of_squares else term.host_cost(vector)

    def _accurate(self, term: CountTerm, vector: Array) -> Term:
        refuse_systematics(self.problem, "iminuit and lmfit.minimize")
        if term.prediction.is_stale(vector):  # a closure or a global has changed
            self.set(self.problem)
            term = self.problem.term(term.names, vector[:, None])
        if not term.is_approximate:
            return term
        refined, inaccurate = term.refined(vector[:, None])
        if inaccurate[0] and not self._has_warned:
            self._has_warned = True
            warn(INACCURATE)
        return refined
