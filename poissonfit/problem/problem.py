"""One data set with its model and its cost."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from lmfit import Model

from poissonfit.adapters.as_written import AsWritten
from poissonfit.adapters.calls import Call
from poissonfit.adapters.marks import SHAPE_ONLY, has_mark
from poissonfit.adapters.model_facts import voigt_widths
from poissonfit.adapters.model_reader import LmfitFunction
from poissonfit.adapters.outer_variables import Outer
from poissonfit.common import Array, InputError
from poissonfit.data.base import Data
from poissonfit.objective.counts import CountTerm
from poissonfit.objective.objective import Objective
from poissonfit.objective.templates import TemplateTerm
from poissonfit.objective.trusted_shape import TrustedShapeTerm
from poissonfit.prediction.choose import predict, predict_in
from poissonfit.prediction.curve import Curve, ModelFunction
from poissonfit.prediction.parameters import ParameterTable
from poissonfit.prediction.prediction import Prediction
from poissonfit.prediction.sampling import Bins
from poissonfit.problem.renaming import Renamed, renamed_table
from poissonfit.problem.templates import template_variance
from poissonfit.statistics.criterion import Criterion

_LMFIT_FLOOR, _NEGLIGIBLE = 1e-15, 1e6  # and by how much gamma must exceed it


@dataclass(frozen=True)
class Problem:
    """A model, its data, a statistic and the parameters' settings."""

    model: Model
    data: Data
    statistic: Criterion
    table: ParameterTable
    variables: dict[str, Any]
    axis_names: list[str]
    # The table's name for each parameter that the model may take. None means all, as they are.
    aliases: dict[str, str] | None = None
    units: Mapping[str, Any] = dataclasses.field(default_factory=dict)  # of the variables
    originals: Mapping[str, Any] = dataclasses.field(default_factory=dict)  # see variables.py
    # A shape that is scaled to the data, of which `model` is a component.
    whole: Model | None = None
    outer: Outer = dataclasses.field(default_factory=dict)  # as when a cost was made of it

    def replace(self, **changes: Any) -> Problem:
        return dataclasses.replace(self, **changes)

    def component(self, leaf: Model) -> Problem:
        is_scaled = leaf is not self.model and has_mark(self.model, SHAPE_ONLY)
        return self.replace(model=leaf, whole=self.model if is_scaled else None)

    def own_names(self) -> dict[str, str]:
        return self.aliases or {name: name for name in self.table.settings}

    def within(self, table: ParameterTable) -> Problem:
        """Return the problem as part of a sum, where the model must not pick up others' names."""
        return self.replace(
            table=table, aliases={o: n for o, n in self.own_names().items() if n in table.settings}
        )

    def renamed(self, changes: Mapping[str, str]) -> Problem:
        table = renamed_table(self.table, self.inputs(), changes)
        aliases = {own: changes.get(name, name) for own, name in self.own_names().items()}
        return self.replace(aliases=aliases).within(table)

    def _bound(self, function: ModelFunction) -> ModelFunction:
        return function if self.aliases is None else Renamed(function, self.aliases)

    def function(self) -> LmfitFunction:
        variables = [*self.variables, *self.axis_names]
        return LmfitFunction(self.model, self.aliases or self.table.settings, variables)

    def curve(self, names: list[str]) -> Curve:
        read = self.function()
        curve = Curve(self._bound(read), self.table, names, self.variables, self.axis_names)
        curve.sources = curve.function, (*read.sources, self.aliases)
        curve.floors, curve.is_shape_only = self._floors(), has_mark(self.model, SHAPE_ONLY)
        if isinstance(call := self.model.func, Call) and (total := call.total()) is not None:
            curve.total = self._bound(self.replace(model=total.model(self.model.prefix)).function())
        if not read.is_direct or curve.uses_expressions:
            curve.judge = AsWritten(self.model, curve.function, self.table, names, self.aliases)
        return curve if read.is_readable else curve.as_written()

    def _floors(self) -> dict[str, float]:
        """Keep a Voigt's sigma at lmfit's floor, below which its line is √π times too high."""
        table, widths, floors = self.table, voigt_widths(self.model), {}
        own = self.own_names() if widths else {}
        for sigma, gamma in widths:
            if sigma in own and gamma in own:
                free = [n for n in table.needed_for([own[sigma]]) if table.is_free(n)]
                width = table.resolve({}, table.needed_for([own[gamma]]))[own[gamma]]
                if len(free) == 1 and width > _NEGLIGIBLE * _LMFIT_FLOOR:
                    floors[free[0]] = _LMFIT_FLOOR
        return floors

    def named_data(self) -> Data:
        """Return the data, with the parameters that they add under the table's names."""
        return self.data if self.aliases is None else self.data.renamed(self.aliases)

    def inputs(self) -> list[str]:
        """Return the parameters that the model and the response take."""
        return [
            *self._bound(self.function()).parameter_names,
            *self.named_data().added_parameters(),
        ]

    def needed(self) -> list[str]:
        """Return the parameters that the cost depends on and that are not derived."""
        needed = sorted(self.table.needed_for(self.inputs()), key=self.table.position.__getitem__)
        return [name for name in needed if self.table.settings[name].expr is None]

    def term(
        self, names: list[str], start: Array | None = None, curve: Curve | None = None
    ) -> CountTerm:
        """Return the cost as a function of `names`, with the other parameters as they are set."""
        curve = curve or self.curve(names)
        start = curve.table.start(curve.names) if start is None else start
        variance = template_variance(self.model, self.data, self.statistic, self.axis_names)
        with np.errstate(all="ignore"):
            data = self.named_data()
            prediction = predict(curve, data, start)
            if variance is None:
                is_trusted = prediction.curve.is_shape_only and prediction.curve.total is not None
                if is_trusted and data.events is None:
                    return TrustedShapeTerm(data, self.statistic, prediction)
                return CountTerm(data, self.statistic, prediction)
            curve = Curve(self._bound(variance), self.table, names, {}, [])
            bins = Bins(self.data.counts.shape, used=self.data.used)
            start = start[: len(names)]
            return TemplateTerm(data, self.statistic, prediction, predict_in(curve, bins, start))

    def free_term(self, table: ParameterTable, values: Mapping[str, float]) -> CountTerm:
        """Return the cost of its free parameters, accurate at `values` or else at the start."""
        names = [name for name in self.needed() if table.is_free(name)]
        return self.term(names, table.column(names, values))

    def objective(self, values: Mapping[str, float]) -> Objective:
        """Return the objective of all free parameters, accurate in the same way."""
        free = self.table.free
        return Objective([self.term(free, self.table.column(free, values))], self.table)

    def with_table(self, table: ParameterTable) -> Problem:
        return self.replace(table=table)

    @property
    def parts(self) -> list[Problem]:
        return [self]

    @property
    def title(self) -> str:
        return f"{self.data.kind}, {self.statistic.name}"

    def expected(self, values: Mapping[str, float], fitted: Array | None = None) -> Array:
        """Return the expected counts as users see them: in every bin, masked ones too.

        Whatever shows expected counts gets them here. `fitted` are those that a fit itself found
        in its bins. They are kept, since they outlive a change to a global that the model reads.
        """
        data = self.data
        if fitted is not None and data.used is None:
            return data.visible(fitted.reshape(data.counts.shape)).copy()
        start = np.array(list(values.values()), dtype=float).reshape(-1, 1)
        with np.errstate(all="ignore"):
            expected = self.prediction(list(values), start).expected(start)[0]
            if self.whole is not None:
                expected *= self.scale(values)
        if fitted is not None:
            expected[data.used] = fitted
        return data.visible(expected.reshape(data.counts.shape))

    def prediction(self, names: list[str], near: Array) -> Prediction:
        """Return that of every bin, masked ones too, as a function of `names`."""
        return predict(self.curve(names), self.named_data(), near, masked_too=True)

    def scale(self, values: Mapping[str, float]) -> float:
        """Return the factor by which the model is scaled to the data, if it is only a shape."""
        curve = self.replace(model=self.whole or self.model).curve(list(values))
        if not curve.is_shape_only:
            return 1.0
        column, data = np.array([*values.values()], dtype=float).reshape(-1, 1), self.named_data()
        with np.errstate(all="ignore"):
            curves = curve, dataclasses.replace(curve, is_shape_only=False)
            scaled, bare = (predict(own, data, column).expected(column).sum() for own in curves)
        return float(scaled / bare)


def refuse_systematics(problem: Problem, where: str) -> None:
    if problem.data.systematics is not None:
        raise InputError(
            f"systematics: {where} would ignore them. Use pf.fit or pf.minimize with method='iwls'."
        )
