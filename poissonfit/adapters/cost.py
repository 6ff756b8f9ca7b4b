"""Our costs as iminuit cost functions and lmfit objectives."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from typing import Any

import iminuit.cost
import numpy as np
from lmfit import Parameters
from numpy.typing import ArrayLike

from poissonfit.adapters import plots
from poissonfit.adapters.parameter_writer import make_parameters
from poissonfit.adapters.problem import Problem, read_problem, refuse_systematics
from poissonfit.adapters.sums import external_term, merged_table, resolved
from poissonfit.common import Array, InputError, warn
from poissonfit.data.convert import as_data_like
from poissonfit.inference.messages import INACCURATE
from poissonfit.objective.counts import CountTerm
from poissonfit.objective.term import Term
from poissonfit.pickling import PickledByValue
from poissonfit.prediction.parameters import ParameterTable
from poissonfit.statistics.names import statistic_for


class _Hosted(PickledByValue, iminuit.cost.Cost):  # type: ignore[misc]
    """What single costs and sums share."""

    _table: ParameterTable
    _parameters: dict[str, tuple[float, float] | None]

    def __add__(self, other: Any) -> CostSum:
        """Return the sum of two costs, which share parameters by name."""
        return CostSum(self, other)

    def __radd__(self, other: Any) -> CostSum:
        """Return the sum of two costs, which share parameters by name."""
        return CostSum(other, self)

    def __call__(self, *args: Any) -> float:
        """Return the cost at the parameter values, given one by one or as one array."""
        return float(super().__call__(*self._vector(args)))

    def grad(self, *args: Any) -> Array:
        """Return the gradient of the cost."""
        return np.asarray(super().grad(*self._vector(args)))

    @property
    def start(self) -> dict[str, float]:
        """The start values by name, for ``Minuit(cost, **cost.start)``."""
        values = {name: self._table.settings[name].value for name in self._parameters}
        return {name: value for name, value in values.items() if math.isfinite(value)}

    @property
    def params(self) -> Parameters:
        """New lmfit Parameters at the start values. Changing them does not change the cost."""
        return make_parameters(self._table, {})

    def _vector(self, args: Sequence[Any]) -> Array:
        vector = np.array(args, dtype=float).ravel()
        if len(vector) != len(self._parameters):
            raise InputError(
                f"args: got {len(vector)} values. Pass one for each of {list(self._parameters)}."
            )
        return vector


class Cost(_Hosted):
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
        names = problem.needed()
        self._table = problem.table.restricted_to(names)
        self._set(problem)
        super().__init__(self._table.minuit_limits(names), 0)

    def _set(self, problem: Problem) -> None:
        # Fixed parameters stay in the vector, so that they can be released in Minuit.
        self._term = problem.term(problem.needed())
        self._problem = problem
        self._direct_term: CountTerm | None = None
        self._has_warned = False

    @property
    def mask(self) -> Array | None:
        """True for each bin in use, or None for all. It can be set."""
        return self._problem.data.mask

    @mask.setter
    def mask(self, mask: ArrayLike | None) -> None:
        data = self._problem.data
        if mask is not None and np.asarray(mask).dtype.kind in "iu":  # bin numbers, as in iminuit
            numbers, mask = np.asarray(mask), np.zeros(data.counts.shape, dtype=bool)
            mask[numbers] = True
        self._set(self._problem.replace(data=data._with_mask(mask)))

    @property
    def data(self) -> Array:
        """The counts, read-only. Set it to new counts in the same bins, or to a data object."""
        return self._problem.data.counts

    @data.setter
    def data(self, data: Any) -> None:
        old = self._problem
        new = as_data_like(data, old.data)
        if len(new._axes or ()) != len(old.data._axes or ()):
            raise InputError("data: one has edges and the other has not. Make a new cost.")
        self._set(old.replace(data=new, statistic=statistic_for(new, old.statistic)))

    n = data  # iminuit's name for it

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
        return Cost(self._problem.renamed(names))

    def residual(self, params: Parameters) -> Array | float:
        """Return residuals whose squares sum to the cost, for ``lmfit.minimize``.

        lmfit finds the right values from them, but its error bars are wrong for
        counts; take those from `minimize`. Gauss-ML has no such residuals, so it
        returns the cost itself, for lmfit's scalar methods.
        """
        if self._direct_term is None:
            names = self._problem.inputs()
            self._direct_term = self._problem.term(
                names, np.array([[params[n].value] for n in names])
            )
        vector = np.array([params[name].value for name in self._direct_term.names], dtype=float)
        with np.errstate(all="ignore"):
            term = self._accurate(self._direct_term, vector)
            return term.residual(vector) if term.is_sum_of_squares else term.host_cost(vector)

    def visualize(self, args: ArrayLike, **options: Any) -> None:
        """Draw the counts and the model at `args` on the current axes.

        `options` are those of `FitResult.plot_fit`.
        """
        values = dict(zip(self._parameters, self._vector([args]), strict=True))
        plots.plot_fit(self._problem, values, **options)

    def _accurate(self, term: CountTerm, vector: Array) -> Term:
        """The host alone knows which point is the solution, so integrals are checked at each."""
        refuse_systematics(self._problem, "iminuit and lmfit.minimize")
        if term.prediction.is_stale(vector):  # a closure or a global has changed
            self._set(self._problem)
            term = self._problem.term(term.names, vector[:, None])
        if not term.is_approximate:
            return term
        refined, inaccurate = term.refined(vector[:, None])
        if inaccurate[0] and not self._has_warned:
            self._has_warned = True
            warn(INACCURATE)
        return refined

    def _value(self, args: Sequence[float]) -> float:
        vector = np.array(args, dtype=float)
        with np.errstate(all="ignore"):
            return self._accurate(self._term, vector).host_cost(vector)

    def _grad(self, args: Sequence[float]) -> Array:
        vector = np.array(args, dtype=float)
        with np.errstate(all="ignore"):
            return self._accurate(self._term, vector).host_gradient(vector)

    def _has_grad(self) -> bool:
        return True

    def _ndata(self) -> int:
        return int(self._term.ndata)


class CostSum(_Hosted, iminuit.cost.CostSum):  # type: ignore[misc]
    """A sum of costs that share parameters by name. Get one with ``+``.

    It has `start`, `params` and `residual`, as a `Cost` does. A shared parameter
    starts at its first value; conflicting limits on it are an error.

    Examples
    --------
    >>> cost = pf.make_cost(lambda x, c: c, [0, 2], x=[0, 1], c=1)
    >>> (cost + cost).ndata
    4
    """

    def __init__(self, *items: Any, table: ParameterTable | None = None) -> None:
        self._addends = list(flattened(items))
        ours = [
            (item._table, item._problem.table) for item in self._addends if isinstance(item, Cost)
        ]
        others = [item for item in self._addends if not isinstance(item, Cost)]
        self._table = merged_table(ours, others) if table is None else table
        super().__init__(
            *(resolved(item, self._table) if item in others else item for item in self._addends)
        )
        self._parameters = self._table.minuit_limits(list(self._parameters))

    def visualize(self, args: ArrayLike, component_kwargs: Any = None) -> None:
        """Draw each part that can be drawn, on a grid in the current figure."""
        split = enumerate(self._split(self._vector([args])))
        drawable = [(n, part, values) for n, (part, values) in split if hasattr(part, "visualize")]
        figure = plots.pyplot().gcf()
        figure.clear()
        for ax, (number, part, values) in zip(
            plots.grid(figure, len(drawable)), drawable, strict=True
        ):
            plots.pyplot().sca(ax)
            part.visualize(values, **(component_kwargs or {}).get(number, {}))

    def residual(self, params: Parameters) -> Array | float:
        """Return the residuals of all parts, or the cost itself if a part has none."""
        parts: list[Array | float] = []
        for item in self._addends:
            if isinstance(item, Cost):
                parts.append(item.residual(params))
            else:
                term = external_term(item, self._table)
                vector = np.array([params[name].value for name in term.names])
                parts.append(
                    term.residual(vector) if term.is_sum_of_squares else term.host_cost(vector)
                )
        if all(np.ndim(part) for part in parts):
            return np.concatenate(parts)
        return float(sum(np.dot(part, part) if np.ndim(part) else part for part in parts))


def flattened(items: Iterable[Any]) -> Iterable[Any]:
    """Yield the single costs in costs, sums and numbers."""
    for item in items:
        if isinstance(item, CostSum):
            yield from item._addends
        elif isinstance(item, iminuit.cost.CostSum):
            yield from flattened(getattr(part, "unresolved", part) for part in item)
        elif isinstance(item, iminuit.cost.Cost):
            yield item
        elif not isinstance(item, int | float):
            raise InputError(
                f"cost: got {item!r}. Pass costs from pf.make_cost or iminuit.cost, or their sum."
            )
        elif item != 0:
            yield iminuit.cost.Constant(item)


def make_cost(
    model: Any,
    data: Any,
    params: Any = None,
    *,
    cost: Any = None,
    nan_policy: str | None = None,
    **keywords: Any,
) -> Cost:
    """Build a cost function for iminuit, ``lmfit.minimize`` or `minimize`.

    Parameters
    ----------
    model, data, params, cost, nan_policy, **keywords
        As for `fit`. Bounds, ``vary=False`` and ``expr`` are honoured. Parameters
        that the model does not depend on are left out, so several costs can be
        made from one ``params``.

    Returns
    -------
    Cost

    Examples
    --------
    >>> from iminuit import Minuit
    >>> cost = pf.make_cost(lambda x, c: c, [0, 1, 0, 3, 2, 0, 1, 5], x=range(8), c=1)
    >>> minuit = Minuit(cost, **cost.start).migrad().minos()
    >>> print(f"{minuit.values['c']:.2f} {minuit.merrors['c'].upper:+.2f}")
    1.50 +0.48
    """
    return Cost(
        read_problem(model, data, params, cost, keywords, nan_policy, spare_parameters=True)
    )
