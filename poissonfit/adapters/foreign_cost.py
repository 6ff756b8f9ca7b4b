"""One of iminuit's own costs as a part of a sum.

``iminuit.cost`` imports Numba, so it is loaded only once a user has such a cost.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from iminuit.util import describe

from poissonfit.adapters.foreign_data import ForeignData
from poissonfit.common import Array, InputError
from poissonfit.objective.external import FunctionTerm, GaussianTerm
from poissonfit.objective.mapped import on_free_parameters
from poissonfit.objective.term import Term
from poissonfit.prediction.parameters import ParameterTable


class ForeignCost:
    """Has what a sum needs of a part, as a Problem does."""

    def __init__(self, cost: Any) -> None:
        from iminuit.cost import NormalConstraint

        self.cost = cost
        self.limits: dict[str, tuple[float, float] | None] = describe(cost, annotations=True)
        self.has_limits = any(self.limits.values())
        self.is_constraint = isinstance(cost, NormalConstraint)
        # A subclass may compute something else.
        self.is_gaussian = type(cost) is NormalConstraint
        self.title = f"{type(cost).__name__}({', '.join(self.limits)})"

    @classmethod
    def gaussian(cls, names: list[str], values: Array, error: Array) -> ForeignCost:
        from iminuit.cost import NormalConstraint

        return cls(NormalConstraint(names, values, error))

    def gaussian_arguments(self) -> tuple[list[str], Array, Array]:
        """Return the arguments from which `gaussian` makes it again."""
        covariance = self.cost.covariance
        return (
            self.needed(),
            self.cost.value,
            covariance if covariance.ndim == 2 else covariance**0.5,
        )

    def expecting(self, table: ParameterTable) -> ForeignCost:
        """Return the cost of the data that are expected at the table's values."""
        names = self.needed()
        truth = table.compute(names, table.free, table.start(table.free))[:, 0]
        if self.is_gaussian:
            return self.gaussian(names, truth, self.gaussian_arguments()[2])
        data = ForeignData(self.cost)
        return ForeignCost(data.with_data(data.expected(truth)).cost)

    def has_data_of(self, other: ForeignCost) -> bool:
        names = ("value", "covariance") if self.is_constraint else ("data", "mask", "value")
        own, theirs = (
            [getattr(c.cost, name, np.zeros(0)) for name in names] for c in (self, other)
        )
        return type(self.cost) is type(other.cost) and all(map(np.array_equal, own, theirs))

    def needed(self) -> list[str]:
        return list(self.limits)

    inputs = needed

    def own_starts(self) -> dict[str, float]:
        values = self.cost.value if self.is_constraint else ()
        return dict(zip(self.limits, map(float, values), strict=False))

    def within(self, table: ParameterTable) -> ForeignCost:
        return self

    def term(self, table: ParameterTable) -> Term:
        """Return the cost as a term of its own parameters."""
        cost, names = self.cost, self.needed()
        if not (self.is_gaussian and len(cost.value) == len(names)):
            return FunctionTerm(ForeignData(cost), names, table.bounds(names), cost.ndata)
        covariance = np.diag(cost.covariance) if cost.covariance.ndim < 2 else cost.covariance
        if not (np.isfinite(cost.value).all() and (np.diag(covariance) > 0).all()):
            raise InputError(
                f"cost: the constraint on {names} needs finite values and positive errors."
            )
        return GaussianTerm(names, np.array([cost.value]), np.array(covariance))

    def free_term(self, table: ParameterTable, values: Mapping[str, float]) -> Term:
        return on_free_parameters(self.term(table), table, table.free)
