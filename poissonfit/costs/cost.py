"""Our costs as iminuit cost functions and lmfit objectives."""

from __future__ import annotations

import contextlib
import functools
import math
import sys
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias, Unpack

import iminuit.cost
import numpy as np
from lmfit import Parameters
from numpy.typing import ArrayLike

from poissonfit.adapters.foreign_cost import ForeignCost
from poissonfit.adapters.iminuit_cost import (
    IminuitCost,
    IminuitSum,
    flattened,
    is_minos,
    is_minuit,
    parameter_names,
    split,
)
from poissonfit.adapters.minuit_limits import guarded_gradient, with_bends
from poissonfit.adapters.parameter_writer import make_parameters
from poissonfit.common import Array, InputError, no_fit_warnings
from poissonfit.costs.live import LiveCost
from poissonfit.data.attached import require_same_units
from poissonfit.data.checks import frozen, warn_if_multiples
from poissonfit.data.kinds import OMITTED, DataLike, as_data_like
from poissonfit.display import figures, plots
from poissonfit.display.picture import Subject
from poissonfit.display.plots import CurveStyle
from poissonfit.pickling import PickledByValue
from poissonfit.prediction.parameters import ParameterTable
from poissonfit.problem.evaluation import pulls
from poissonfit.problem.problem import Problem
from poissonfit.problem.sums import Job, Merged, Sum
from poissonfit.problem.together import Together
from poissonfit.problem.variables import kept_variables, matched_axes, read_variables

# One of our costs or iminuit's, a sum of such, or a number.
Addable: TypeAlias = iminuit.cost.Cost | float


class _Hosted(PickledByValue, iminuit.cost.Cost):  # type: ignore[misc]
    """What single costs and sums share."""

    _table: ParameterTable

    def __add__(self, other: Addable) -> CostSum:
        """Return the sum of two costs, which share parameters by name."""
        return CostSum(self, other)

    def __radd__(self, other: Addable) -> CostSum:
        """Return the sum of two costs, which share parameters by name."""
        return CostSum(other, self)

    def __call__(self, *args: ArrayLike) -> float:
        """Return the cost at the parameter values, given one by one or as one array."""
        return float(super().__call__(*self._vector(args)))

    def grad(self, *args: ArrayLike) -> Array:
        """Return the gradient of the cost."""
        return np.asarray(super().grad(*self._vector(args)))

    @property
    def start(self) -> dict[str, float]:
        """The start values by name, for ``Minuit(cost, **cost.start)``."""
        values = {name: self._table.settings[name].value for name in parameter_names(self)}
        return {name: value for name, value in values.items() if math.isfinite(value)}

    @property
    def params(self) -> Parameters:
        """New lmfit Parameters at the start values. Changing them does not change the cost."""
        return make_parameters(self._table, {})

    def _vector(self, args: Sequence[Any]) -> Array:
        vector = np.array(args, float).ravel()
        if len(vector) != self.npar:
            raise InputError(
                f"args: got {len(vector)} values. Pass one for each of {parameter_names(self)}."
            )
        return vector


class Cost(_Hosted, IminuitCost):
    """The cost of one data set: an iminuit cost function and an lmfit objective.

    Get one from `make_cost`. It has ``errordef`` 1, a gradient and ``ndata``, and
    can be added to other costs, iminuit's own included.

    Examples
    --------
    >>> cost = pf.make_cost(lambda x, c: c, [0, 2], x=[0, 1], c=1)
    >>> print(f"{cost(1.0):.4f}", cost.ndata)
    2.7726 2
    """

    def __init__(self, problem: Problem) -> None:
        self._live = LiveCost(problem)
        names = self._live.names
        self._table = problem.table.restricted_to(names)
        self._own_mask: Array | None = None
        super().__init__(self._table.minuit_limits(names), self._live)

    def __call__(self, *args: ArrayLike) -> float:
        """Return the cost at the parameter values, given one by one or as one array."""
        return super().__call__(*args) if self.verbose else self._live.value(self._vector(args))

    def grad(self, *args: ArrayLike) -> Array:
        """Return the gradient of the cost."""
        vector, caller = self._vector(args), sys._getframe(1)
        gradient = self._live.gradient(vector, is_minuit(caller), is_minos(caller))
        return guarded_gradient(gradient, vector, caller)

    @property
    def g2(self) -> Callable[..., Array] | None:
        """The function of the curvature along each parameter, if the model is traced.

        It saves MIGRAD and MINOS most of their calls. Errors still come from the cost itself.
        """
        term = self._live.term
        return self._curvatures if term and term.prediction.is_traced else None

    def _curvatures(self, *args: ArrayLike) -> Array:
        vector = self._vector(args)
        return with_bends(*self._live.curvatures(vector), vector, sys._getframe(1))

    @property
    def mask(self) -> Array | None:
        """True for each bin in use, or None for all. It can be set."""
        return self._live.problem.data.mask

    @mask.setter
    def mask(self, mask: ArrayLike | None) -> None:
        data = self._live.problem.data
        given, shape = np.asarray(mask), data.counts.shape
        # As in iminuit, bin numbers and a mask of fewer dimensions select along the first axes.
        is_partial = (
            given.dtype == bool
            and 0 < given.ndim < len(shape)
            and given.shape == shape[: given.ndim]
        )
        if given.dtype.kind in "iu" or is_partial:
            if given.shape == shape and given.size > 2 and np.isin(given, (0, 1)).all():
                raise InputError(
                    "mask: zeros and ones would be bin numbers. Pass mask.astype(bool)."
                )
            mask = np.zeros(shape, dtype=bool)
            mask[given] = True
        self._live.set(self._live.problem.replace(data=data.with_mask(mask)))
        self._own_mask = None if mask is None else self._live.problem.data.chosen

    @property
    def data(self) -> Array:
        """The counts or the events, read-only. Set it to new ones, or to a data object."""
        data = self._live.problem.data
        return data.counts if data.events is None else frozen(data.reported())

    @data.setter
    def data(self, data: DataLike) -> None:
        old = self._live.problem
        if old.data.events is not None and isinstance(data, np.ndarray | list):
            new = old.data.with_events(data)
        else:
            new = as_data_like(data, old.data, omit_nan=OMITTED in old.data.missing)
        mask = self._own_mask
        if mask is not None and new.mask is None and mask.shape == new.counts.shape:
            new = new.with_mask(mask)  # as in iminuit, it belongs to the cost
        if len(new.axes or ()) != len(old.data.axes or ()):
            raise InputError("data: one has edges and the other has not. Make a new cost.")
        names = (
            matched_axes(old.model, old.axis_names, new.axis_labels)
            if new.axis_labels
            else old.axis_names
        )
        require_same_units("edges", old.data.units.get("edges"), new.units.get("edges"))
        if new.added_parameters().keys() != old.data.added_parameters().keys():
            raise InputError("data: its response has other parameters. Make a new cost.")
        warn_if_multiples(new.raw_counts(new.observed()))
        cost = None if old.statistic == old.data.likelihood else old.statistic
        variables, new = read_variables(kept_variables(old, old.variables, new), new)
        self._live.set(
            old.replace(
                data=new, statistic=new.statistic(cost), variables=variables, axis_names=names
            )
        )

    n = data  # iminuit's name for it

    @property
    def xe(self) -> Array | tuple[Array, ...] | None:
        """The edges of the measured bins, if they have any: a tuple in several dimensions."""
        data = self._live.problem.data
        if data.response is not None and (data.measured_edges is not None or not data.convolution):
            return data.measured_edges
        axes = data.axes if data.events is None else None
        return axes[0] if axes and len(axes) == 1 else axes

    def prediction(self, args: ArrayLike) -> Array:
        """Return the expected counts in each bin at `args`; for events, the density at each.

        Examples
        --------
        >>> pf.make_cost(lambda x, c: c, ([1, 2], [0, 1, 3])).prediction([2.0]).round(3)
        array([2., 4.])
        """
        return self._live.problem.expected(self._values(args))

    def pulls(self, args: ArrayLike) -> Array:
        """Return (data - prediction) / error at `args`, with iminuit's error: the data's own.

        They are NaN in bins that are masked or empty. At low counts, prefer `residual`.

        Examples
        --------
        >>> pf.make_cost(lambda x, c: c, [4, 0], x=[0, 1]).pulls([3.0])
        array([0.5, nan])
        """
        return pulls(self._live.problem, self._values(args))

    def _values(self, args: ArrayLike) -> dict[str, float]:
        return dict(zip(parameter_names(self), self._vector([args]).tolist(), strict=True))

    def rename(self, **names: str) -> Cost:
        """Return the cost with some parameters under new names, given as ``old="new"``.

        In a sum, parameters are shared by name, so rename those that are this data
        set's own. A derived parameter that depends on one of them, such as ``height``,
        is dropped unless it is renamed too.

        Examples
        --------
        >>> pf.make_cost(lambda x, a, b: a + b * x, [1, 2], x=[0, 1], a=1, b=2).rename(a="a0").start
        {'a0': 1.0, 'b': 2.0}
        """
        return Cost(self._live.problem.renamed(names))

    def residual(self, params: Parameters) -> Array | float:
        """Return residuals whose squares sum to the cost, for ``lmfit.minimize``.

        lmfit finds the right values from them, but its error bars are wrong for
        counts; take those from `minimize`. Gauss-ML has no such residuals, so it
        returns the cost itself, for lmfit's scalar methods.
        """
        return self._live.residual(params)

    def visualize(
        self,
        args: ArrayLike,
        model_points: int | ArrayLike = 0,
        bins: int | None = None,
        **options: Unpack[CurveStyle],
    ) -> None:
        """Draw the counts and the model at `args` on the current axes.

        As in iminuit, `model_points` is the number or the places of the points of a smooth curve,
        and events are drawn in `bins` bins. `options` are those of `FitResult.plot_fit`.
        """
        problem, values = self._live.problem, self._values(args)
        problem = problem.replace(data=problem.data.drawn_in(bins)) if bins else problem
        if np.ndim(model_points) or model_points:
            options = {"numpoints": model_points, **options}
        plots.plot_fit(Subject(problem, values), **options)


class CostSum(_Hosted, IminuitSum):
    """A sum of costs that share parameters by name. Get one with ``+``.

    It has `start`, `params` and `residual`, as a `Cost` does. A shared parameter
    starts at its first value; conflicting limits on it are an error.

    Examples
    --------
    >>> cost = pf.make_cost(lambda x, c: c, [0, 2], x=[0, 1], c=1)
    >>> (cost + cost).ndata
    4
    """

    def __init__(self, *items: Addable, table: ParameterTable | None = None) -> None:
        # A sum grows by one cost at a time, so only what is new is checked here.
        earlier = items[0] if items and isinstance(items[0], CostSum) else None
        new = list(flattened(items[earlier is not None :]))
        ours = [item for item in new if isinstance(item, Cost)]
        self._addends: list[Any] = [*(earlier._addends if earlier is not None else ()), *new]
        self._others: list[ForeignCost] = [
            *(earlier._others if earlier is not None else ()),
            *(ForeignCost(item) for item in new if not isinstance(item, Cost)),
        ]
        self._merged: Merged = Merged() if earlier is None else earlier._merged
        self._together: Together = Together() if earlier is None else earlier._together
        with no_fit_warnings() if table or len(self._addends) == 1 else contextlib.nullcontext():
            self._together = self._together.adding(cost._live.problem for cost in ours)
        self._merged = self._merged.adding((c._table, c._live.problem.table) for c in ours)
        if table is not None or any(other.has_limits for other in self._others):
            self._table = table or self._merged.table(self._others)

    @functools.cached_property
    def _table(self) -> ParameterTable:  # type: ignore[override]
        return self._merged.table(self._others)

    def _costs_and_table(self) -> tuple[Sequence[Any], ParameterTable]:
        return self._addends, self._table

    def __setattr__(self, name: str, value: object) -> None:
        """Refuse what only a single cost has."""
        if name in ("mask", "data", "n"):
            raise InputError(
                f"{name}: a sum has none. Set it on one of its costs, such as total[0]."
            )
        super().__setattr__(name, value)

    def visualize(
        self, args: ArrayLike, component_kwargs: Mapping[int, Mapping[str, Any]] | None = None
    ) -> None:
        """Draw each part that can be drawn, on a grid in the current figure."""
        parts = enumerate(split(self, self._vector([args])))
        drawable = [(n, part, values) for n, (part, values) in parts if hasattr(part, "visualize")]
        figure = figures.pyplot().gcf()
        figure.clear()
        for ax, (number, part, values) in zip(
            figures.grid(figure, len(drawable)), drawable, strict=True
        ):
            figures.pyplot().sca(ax)
            part.visualize(values, **(component_kwargs or {}).get(number, {}))

    def residual(self, params: Parameters) -> Array | float:
        """Return the residuals of all parts, or the cost itself if a part has none."""
        parts: list[Array | float] = []
        for item in self._addends:
            if isinstance(item, Cost):
                parts.append(item.residual(params))
            else:
                term = ForeignCost(item).term(self._table)
                vector = np.array([params[name].value for name in term.names])
                parts.append(
                    term.residual(vector) if term.is_sum_of_squares else term.host_cost(vector)
                )
        if all(np.ndim(part) for part in parts):
            return np.concatenate(parts)
        return float(sum(np.dot(part, part) if np.ndim(part) else part for part in parts))


def job_of(cost: Addable) -> Job:
    """Return what a cost, or a sum of costs, asks to be minimised."""
    total = CostSum(0, cost)  # which checks all its data sets as they are now
    if not total._addends:
        raise InputError("cost: the sum is empty. Pass a cost from pf.make_cost.")
    if isinstance(cost, Cost) and cost._live.problem.aliases is None:
        return cost._live.problem.with_table(total._table)
    parts = [a._live.problem if isinstance(a, Cost) else ForeignCost(a) for a in total._addends]
    return Sum(parts, total._table)


def cost_of(job: Job) -> Cost | CostSum:
    """Return a job as a cost for iminuit."""
    if isinstance(job, Problem):
        return Cost(job)
    costs = (Cost(part) if isinstance(part, Problem) else part.cost for part in job.parts)
    return CostSum(*costs, table=job.table)
