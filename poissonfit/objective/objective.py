"""A sum of terms over one vector of parameters."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from poissonfit.common import Array
from poissonfit.objective.counts import CountTerm
from poissonfit.objective.term import ExpandOne, Expansion, Rows, Stepped, Term, one_fit_of
from poissonfit.prediction.parameters import ParameterTable, Setting
from poissonfit.prediction.routes import Route, route_of


class Objective:
    """Terms that share parameters by name.

    The vector holds the parameters `names`, by default the free ones.
    """

    def __init__(
        self, terms: Sequence[Term], table: ParameterTable, names: list[str] | None = None
    ) -> None:
        self.terms, self.table = list(terms), table
        self.names = table.free if names is None else names
        self.lower, self.upper = table.bounds(self.names)
        self.has_likelihood_scale = self.is_sum_of_squares = True
        self.needs_sandwich = self.is_approximate = False
        self.ndata: float = 0
        for own in terms:
            self.has_likelihood_scale &= own.has_likelihood_scale
            self.is_sum_of_squares &= own.is_sum_of_squares
            self.needs_sandwich |= own.needs_sandwich
            self.is_approximate |= own.is_approximate
            self.ndata += own.ndata
        self._only = terms[0] if len(terms) == 1 and terms[0].names == self.names else None
        position = {name: j for j, name in enumerate(self.names)}
        self._parts = [(t, np.array([position[n] for n in t.names], dtype=int)) for t in terms]
        self._count_parts: list[tuple[CountTerm, Array]] = []
        self._other_parts: list[tuple[Term, Array]] = []
        self.is_traced, self.has_events, self.has_systematics = True, False, False
        for own, place in self._parts:
            if (term := own.as_counts()) is None:
                self._other_parts.append((own, place))
                continue
            self._count_parts.append((term, place))
            self.is_traced &= term.prediction.is_traced
            self.has_events |= term.data.events is not None
            self.has_systematics |= term.data.systematics is not None
            for name, floor in term.prediction.curve.floors.items():
                if (
                    name in position
                    and self.lower[position[name], 0] == 0 < self.upper[position[name], 0]
                ):
                    self.lower[position[name]] = floor

    @property
    def is_smooth(self) -> bool:
        """Whether the cost is known to have continuous second derivatives."""
        return all(
            t.prediction.is_smooth and t.statistic.traits.is_smooth for t, _ in self.count_parts()
        )

    @property
    def route(self) -> Route:
        return route_of(term.prediction for term, _ in self.count_parts())

    @property
    def may_have_spikes(self) -> bool:
        """Whether a kink may have spoilt a Hessian without anything having shown it."""
        for term, _ in self._count_parts:
            if term.prediction.may_have_spikes or not term.statistic.traits.is_smooth:
                return True
        return False

    @property
    def is_grainy(self) -> bool:
        """Whether the cost has many small kinks, as with a table that is interpolated linearly."""
        return True in [term.prediction.is_grainy for term, _ in self._count_parts]

    def uses(self, name: str) -> Array:
        """Return `used_by` as a mask of `names`."""
        used = set(self.used_by(name))
        return np.array([own in used for own in self.names], dtype=bool)

    def used_by(self, name: str) -> list[str]:
        """Return the parameters of the vector that a quantity depends on."""
        return [n for n in self.table.needed_for([name]) if n in self.names]

    def held(self, rows: Rows) -> dict[str, Array]:
        """Return the fixed parameters that have a value for each row."""
        found = (pair for term, _ in self.count_parts() for pair in term.held(rows).items())
        return {name: values for name, values in found if name in self.table.settings}

    def with_values(self, values: Mapping[str, float]) -> Objective:
        """Return the objective whose expressions see other values of fixed parameters."""
        return Objective(self.terms, self.table.with_values(values), self.names) if values else self

    def pinned(self, numbers: Array, values: Array) -> Objective:
        """Return the objective in which equal bounds hold some parameters at `values`."""
        pairs = zip([self.names[j] for j in numbers], values.tolist(), strict=True)
        settings = self.table.settings
        return self.with_settings(
            {n: settings[n]._replace(value=v, min=v, max=v) for n, v in pairs}
        )

    def with_settings(self, changed: Mapping[str, Setting]) -> Objective:
        table = ParameterTable({**self.table.settings, **changed}, self.table.symbols)
        return Objective(self.terms, table, self.names)

    def counted(self) -> set[int]:
        """Return the numbers of the parameters that a model of counts takes."""
        return {int(j) for _, place in self.count_parts() for j in place}

    def with_terms(self, terms: Sequence[Term]) -> Objective:
        return Objective(terms, self.table, self.names)

    def with_counts(self, change: Callable[[CountTerm], Term]) -> Objective:
        """Return the objective with `change` applied to each term that holds counts."""
        return self.with_counts_at(np.zeros(len(self.names)), lambda term, _: change(term))

    def with_counts_at(
        self, values: Array, change: Callable[[CountTerm, Array], Term]
    ) -> Objective:
        """Return `with_counts` for a change that also takes the term's own rows of `values`."""
        return self.with_terms(
            [
                change(counts, values[place]) if (counts := term.as_counts()) else term
                for term, place in self.parts()
            ]
        )

    def rough(self) -> Objective:
        """Return the objective with each `Prediction.rough`."""
        return self.with_counts(lambda term: term.with_prediction(term.prediction.rough))

    def simulable(self, values: Array, anywhere: bool = False) -> Objective:
        """Return the objective from which toys and expected data are made; see `Term`."""
        return self.with_terms([t.simulable(values[place], anywhere) for t, place in self.parts()])

    def asimov(self, truth: Array) -> Objective:
        """Return the objective of data that equal their expectation at `truth`."""
        return self.with_terms([term.asimov(truth[place]) for term, place in self.parts()])

    def for_rows(self, rows: Rows) -> Objective:
        """Return the objective of the chosen data sets, numbered from 0 in that order."""
        return self.with_terms([term.for_rows(rows) for term in self.terms])

    def parts(self) -> list[tuple[Term, Array]]:
        """Return each term with the positions of its parameters in the vector."""
        return self._parts

    def count_parts(self) -> list[tuple[CountTerm, Array]]:
        """Return the `parts` that hold counts."""
        return self._count_parts

    def other_parts(self) -> list[tuple[Term, Array]]:
        """Return the other `parts`: constraints and foreign costs."""
        return self._other_parts

    def cost(self, values: Array, rows: Rows) -> Array:
        if self._only is not None:
            return self._only.cost(values, rows)
        costs: Array = np.sum([t.cost(values[place], rows) for t, place in self.parts()], axis=0)
        return costs

    def expand(self, values: Array, rows: Rows, exact: Array) -> Expansion:
        if self._only is not None:
            return self._only.expand(values, rows, exact)
        total = Expansion.zeros(*values.shape)
        for term, place in self.parts():
            part = term.expand(values[place], rows, exact)
            total.cost[:] += part.cost
            total.gradient[place] += part.gradient
            total.hessian[place[:, None], place] += part.hessian
        return total

    def for_one_fit(self, rows: Rows) -> ExpandOne:
        return one_fit_of(self.expand, rows) if self._only is None else self._only.for_one_fit(rows)

    def stepped(self, *arguments: Any) -> Stepped | None:
        return None if self._only is None else self._only.stepped(*arguments)

    def inverses(self, matrices: Array) -> tuple[Array, Array] | None:
        return None if self._only is None else self._only.inverses(matrices)

    def gradient_variance(self, values: Array, rows: Rows) -> Array:
        total = Expansion.zeros(*values.shape).hessian
        for term, place in self.parts():
            total[place[:, None], place] += term.gradient_variance(values[place], rows)
        return total

    def refined(self, values: Array, rows: Rows) -> tuple[Objective, Array]:
        """Return an objective that is verified at `values`, and the fits where it is inaccurate."""
        if self._only is not None:
            term, inaccurate = self._only.refined(values, rows)
            return self if term is self._only else self.with_terms([term]), inaccurate
        terms, flags = zip(
            *(t.refined(values[place], rows) for t, place in self.parts()), strict=True
        )
        same = all(new is old for new, old in zip(terms, self.terms, strict=True))
        return self if same else self.with_terms(terms), np.logical_or.reduce(flags)

    def groups(self, values: Array, rows: Rows) -> list[Array]:
        """Split the fits, so that the few which need a slow route do not take the others there."""
        every = np.arange(len(rows))
        if len(rows) < 2 or not (self.is_approximate and self.is_traced):
            return [every]
        slow, waiting = [], [every]
        while waiting:
            own = waiting.pop()
            if self.refined(values[:, own], rows[own])[0].is_traced:
                continue
            if len(own) == 1:
                slow.append(own[0])
            else:
                waiting += np.array_split(own, 2)
        return [own for own in (np.setdiff1d(every, slow), np.sort(slow)) if len(own)]

    def host_cost(self, vector: Array) -> float:
        return sum(term.host_cost(vector[place]) for term, place in self.parts())

    def host_gradient(self, vector: Array) -> Array:
        gradient = np.zeros(len(vector))
        for term, place in self.parts():
            gradient[place] += term.host_gradient(vector[place])
        return gradient

    def residual(self, vector: Array) -> Array:
        return np.concatenate([term.residual(vector[place]) for term, place in self.parts()])
