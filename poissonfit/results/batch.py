"""The result of many fits."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from poissonfit.batch.backend import Backend, block_size, blocks_of
from poissonfit.batch.fits import Fits, IntervalTask
from poissonfit.batch.workers import Resources, keeping, run
from poissonfit.common import Array, InputError, import_extra, warn
from poissonfit.inference.interval import Interval, level
from poissonfit.inference.intervals import checked_names, warn_if_no_width
from poissonfit.inference.messages import INACCURATE
from poissonfit.inference.profile import UNDERCUT
from poissonfit.objective.objective import Objective
from poissonfit.pickling import PickledByValue
from poissonfit.solvers.minimum import Status, are_successes
from poissonfit.typing import ExecutorLike, Names

if TYPE_CHECKING:
    from pandas import DataFrame

_MOST_RESULT_BYTES = 16 * 2**30


def new_fits(objective: Objective, count: int, argument: str, copies: int = 1) -> Fits:
    """Allocate the results, unless they could not be held."""
    each = copies * sum(array.nbytes for array in vars(Fits.empty(objective, 1)).values())
    if count * each > _MOST_RESULT_BYTES:
        raise InputError(
            f"{argument}: the results of {count:,} fits would not fit in the limit of 16 GiB. "
            f"Do at most {_MOST_RESULT_BYTES // each:,} at a time."
        )
    return Fits.empty(objective, count)


class BatchResult(PickledByValue):
    """The results of `fit_many`, as arrays with the leading shape of the counts.

    What a failed fit did not determine is NaN; `status` says why.

    Attributes
    ----------
    values, errors : dict of ndarray
        For every parameter. An error is NaN for a parameter at a limit.
    covariance : ndarray
        Of `var_names`, on the last two axes.
    chisqr : ndarray
        The cost at each minimum; for a likelihood, the deviance.
    success : ndarray of bool
    status : ndarray of int
        Values of `Status`.
    at_limit : dict of ndarray of bool
    var_names : list of str
    nfree : int
    backend : str
        ``"numpy"`` or ``"compiled"``: the one that ran.
    backend_reason : str
        Why it was not the compiled one.
    route, route_reason : str
        As for one fit: whether the model was traced at the start values, and why not.

    Examples
    --------
    >>> batch = pf.fit_many(lambda x, c: c, [[1, 3], [-1, 2]], x=[0, 1], c=1)
    >>> print(batch.values["c"].round(2), [pf.Status(s).name for s in batch.status])
    [ 2. nan] ['CONVERGED', 'BAD_INPUT']
    """

    def __init__(
        self,
        backend: Backend,
        fits: Fits,
        shape: tuple[int, ...],
        rows: Callable[[range], Sequence[Any]],
        resources: Resources,
        task: type[Any] | Callable[..., Any] = IntervalTask,
    ) -> None:
        objective = self._objective = backend.objective
        self._fits, self._shape, self._rows, self._task = fits, shape, rows, task
        # An executor may be shut down by the time that intervals are asked for.
        self._resources = dataclasses.replace(resources, executor=None)
        self.backend, self.backend_reason = backend.name, backend.reason
        self.route, self.route_reason = objective.route
        self.var_names, self.nfree = list(objective.names), objective.ndata - len(objective.names)
        position = {name: j for j, name in enumerate([*objective.names, *objective.table.derived])}
        self.values: dict[str, Array] = {}
        self.errors: dict[str, Array] = {}
        for name, setting in objective.table.settings.items():
            j = position.get(name)
            self.values[name] = (
                np.full(shape, setting.value) if j is None else fits.values[j].reshape(shape)
            )
            self.errors[name] = np.zeros(shape) if j is None else fits.errors[j].reshape(shape)
        self.at_limit = {
            name: flags.reshape(shape)
            for name, flags in zip(objective.names, fits.at_limit, strict=True)
        }
        self.covariance = np.moveaxis(fits.covariance, -1, 0).reshape(
            shape + fits.covariance.shape[:2]
        )
        self.chisqr, self.status = fits.cost.reshape(shape), fits.status.reshape(shape)
        self.success = are_successes(self.status)
        if fits.inaccurate.any():
            warn(f"In {fits.inaccurate.sum()} of {len(fits.cost)} fits: {INACCURATE}")

    def __repr__(self) -> str:
        """Count the fits by status."""
        tally = np.bincount(self._fits.status)
        parts = [f"{n} {Status(code).name.lower()}" for code, n in enumerate(tally) if n]
        return f"<BatchResult: {', '.join(parts) or 'no fits'}; {self.backend} back end>"

    def intervals(
        self,
        names: Names | None = None,
        *,
        sigma: float | None = None,
        cl: float | None = None,
        workers: int | None = None,
        executor: ExecutorLike | None = None,
    ) -> dict[str, Interval]:
        """Return profile intervals whose attributes are arrays, with NaN for failed fits.

        The counts are read again, so they must not have changed.

        Parameters
        ----------
        names, sigma, cl : optional
            As for `FitResult.intervals`.
        workers, executor : optional
            As for `fit_many`.

        Returns
        -------
        dict of Interval

        Examples
        --------
        >>> pf.fit_many(lambda x, c: c, [[3], [9]], x=[0], c=1).intervals()["c"].upper.round(2)
        array([ 5.08, 12.34])
        """
        objective, fits, (sigma, cl) = self._objective, self._fits, level(sigma, cl)
        chosen, size = checked_names(objective, names), len(objective.names)
        ends = np.full((len(chosen), 2, len(fits.cost)), np.nan)
        flags, undercut, start = (
            np.zeros(ends.shape, dtype=bool),
            0,
            objective.table.start(objective.names),
        )

        def arguments(block: range) -> tuple[Any, ...]:
            part = slice(block.start, block.stop)
            # What a degenerate fit left undetermined may start anywhere.
            free = np.isnan(fits.values[:size, part]) & (fits.status[part] == Status.DEGENERATE)
            return np.where(free, start, fits.values[:size, part]), *self._rows(block)

        resources = dataclasses.replace(
            self._resources, workers=workers or self._resources.workers, executor=executor
        )
        blocks = blocks_of(
            len(fits.cost) * bool(chosen), block_size(objective, max(1, len(chosen)))
        )

        def result() -> dict[str, Interval]:
            return {
                name: Interval(
                    self.values[name], *(a.reshape(self._shape) for a in (*end, *flag)), cl
                )  # type: ignore[call-arg]
                for name, end, flag in zip(chosen, ends, flags, strict=True)
            }

        with keeping(result):
            for block, (end, at_limit, cost, lowest) in run(
                self._task(objective, chosen, sigma),
                blocks,
                arguments,
                resources,
                shape=self._shape,
            ):
                part = slice(block.start, block.stop)
                changed = ~np.isclose(cost, fits.cost[part], rtol=1e-6, atol=0.01) & are_successes(
                    fits.status[part]
                )
                if changed.any():
                    raise InputError(
                        f"counts: row {block.start + changed.argmax()} no longer gives the fitted "
                        "cost; the counts or the model have changed. Fit again."
                    )
                ends[..., part], flags[..., part] = end, at_limit
                undercut += int(np.count_nonzero(lowest < cost - UNDERCUT))
            if lost := np.count_nonzero(
                np.isnan(ends).any(axis=(0, 1)) & are_successes(fits.status)
            ):
                warn(f"In {lost} fits that succeeded, an interval's end was not found, and is NaN.")
            for name, end in zip(chosen, ends, strict=True):
                warn_if_no_width(name, *end)
            if undercut:
                warn(
                    f"The profiles of {undercut} fits fall below their minimum, which is only a "
                    "local one."
                )
        return result()

    def to_dataframe(self) -> DataFrame:
        """Return a pandas DataFrame with a row for each fit.

        Its columns are each parameter, its ``_error``, ``chisqr``, ``success`` and ``status``.

        Examples
        --------
        >>> list(pf.fit_many(lambda x, c: c, [[3], [9]], x=[0], c=1).to_dataframe())
        ['c', 'c_error', 'chisqr', 'success', 'status']
        """
        pandas = import_extra("pandas", "pandas")
        columns = [
            pair
            for name in self.values
            for pair in ((name, self.values[name]), (f"{name}_error", self.errors[name]))
        ]
        columns += [("chisqr", self.chisqr), ("success", self.success)]
        frame = pandas.concat(
            [pandas.Series(array.ravel(), name=name) for name, array in columns], axis=1
        )
        status = pandas.Categorical(self.status.ravel(), [s.value for s in Status])
        status = status.rename_categories([s.name.lower() for s in Status])
        frame.insert(len(columns), "status", status, allow_duplicates=True)
        if len(self._shape) > 1:
            frame.index = pandas.MultiIndex.from_product([range(n) for n in self._shape])
        return frame
