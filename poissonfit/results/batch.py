"""The result of many fits."""

from __future__ import annotations

import functools
from typing import TYPE_CHECKING, Literal, cast

import numpy as np

from poissonfit.common import Array, Floats, unknown_name, warn
from poissonfit.display.maps import plot_map
from poissonfit.inference.goodness import GoodnessOfFit
from poissonfit.inference.interval import Interval, level
from poissonfit.inference.messages import INACCURATE
from poissonfit.pickling import PickledByValue
from poissonfit.results import batch_tables
from poissonfit.results.batch_inference import (
    row_bias,
    row_goodness,
    row_intervals,
    row_significance,
)
from poissonfit.results.batch_record import Batch
from poissonfit.results.batch_rows import expected_counts, row_number, solution_of_row
from poissonfit.results.low_counts import DEFAULT_TOYS
from poissonfit.solvers.minimum import Status, are_successes, have_minima
from poissonfit.typing import ExecutorLike, Names, Seed

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from pandas import DataFrame
    from xarray import DataArray, Dataset

    from poissonfit.results.single import FitResult


class BatchResult(PickledByValue):
    """The results of `fit_many`, as arrays with the leading shape of the counts.

    What the data of a row do not determine is NaN; `status` says why. ``batch[i]`` is the
    `FitResult` of one row. It and the methods read the counts again, so those must not change.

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
    shared : dict of tuple
        The value and the error of each shared parameter. They are in `values` and `errors` too.
    nfree : int or ndarray
        A row's bins less its own parameters; an array if the rows have masks of their own.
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

    def __init__(self, batch: Batch) -> None:
        self._batch, objective, fits, shape = batch, batch.objective, batch.fits, batch.shape
        self.backend, self.backend_reason = batch.backend.name, batch.backend.reason
        self.route, self.route_reason = objective.route
        self.var_names, self.shared = list(objective.names), _shared(batch)
        free = objective.ndata - len(objective.names) + len(self.shared)
        self.nfree = free - fits.left_out.reshape(shape) if fits.left_out.any() else free
        position = {name: j for j, name in enumerate([*objective.names, *objective.table.derived])}
        own = batch.stack.numbers if batch.stack else {}
        self.values: dict[str, Array] = {}
        self.errors: dict[str, Array] = {}
        for name, setting in objective.table.settings.items():
            if (j := position.get(name)) is not None:
                values, errors = fits.values[j], fits.errors[j]
            else:
                errors = np.zeros(len(fits.cost))
                values = errors + (
                    own[name].part(range(len(errors))) if name in own else setting.value
                )
            self.values[name], self.errors[name] = values.reshape(shape), errors.reshape(shape)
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
        tally = np.bincount(self.status.ravel())
        parts = [f"{n} {Status(code).name.lower()}" for code, n in enumerate(tally) if n]
        return f"<BatchResult: {', '.join(parts) or 'no fits'}; {self.backend} back end>"

    def __getitem__(self, index: int | tuple[int, ...]) -> FitResult:
        """Return the fit of one row, to report, plot or test.

        Examples
        --------
        >>> batch = pf.fit_many(lambda x, c: c, [[1, 3], [8, 10]], x=[0, 1], c=1)
        >>> print(f"{batch[1].params['c'].value:.1f}", batch[1].data)
        9.0 [ 8. 10.]
        """
        solution = solution_of_row(self._batch, row_number(self._batch, index))
        return cast("FitResult", self._batch.shown(solution))

    @functools.cached_property
    def best_fit(self) -> Floats | DataArray:
        """The expected counts, shaped and labelled as the counts are. Made when first asked for."""
        expected = expected_counts(self._batch)
        return cast(Floats, batch_tables.like_counts(expected, self._batch.frame))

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
        resources = self._batch.allowed(workers, executor)
        return row_intervals(self._batch, self.values, names, *level(sigma, cl), resources)

    def goodness_of_fit(
        self,
        statistic: Literal["deviance", "pearson"] = "deviance",
        *,
        method: Literal["auto", "moments", "toys", "chi2"] = "auto",
        toys: int = 1000,
        seed: Seed | None = None,
        workers: int | None = None,
        executor: ExecutorLike | None = None,
    ) -> GoodnessOfFit:
        """Test whether the model describes each row.

        Parameters
        ----------
        statistic, method, toys, seed : optional
            As for `FitResult.goodness_of_fit`. By default, only the rows that need toys get them.
        workers, executor : optional
            As for `fit_many`.

        Returns
        -------
        GoodnessOfFit
            Its attributes are arrays, with NaN for rows that have no minimum.

        Examples
        --------
        >>> batch = pf.fit_many(lambda x, c: c, [[98, 101, 103], [85, 90, 125]], x=range(3), c=90)
        >>> print(batch.goodness_of_fit().pvalue.round(2))
        [0.94 0.01]
        """
        resources = self._batch.allowed(workers, executor)
        return row_goodness(self._batch, statistic, method, toys, seed, resources)

    def significance(
        self,
        name: str,
        *,
        method: Literal["asymptotic", "toys"] = "asymptotic",
        null: float = 0.0,
        toys: int = DEFAULT_TOYS,
        seed: Seed | None = None,
        workers: int | None = None,
        executor: ExecutorLike | None = None,
    ) -> Floats:
        """Return by how many standard deviations each row rejects ``name = null``.

        Parameters
        ----------
        name, method, null, toys, seed
            As for `FitResult.significance`.
        workers, executor : optional
            As for `fit_many`.

        Returns
        -------
        ndarray
            Each is local: among a thousand empty rows, one or two exceed 3.

        Examples
        --------
        >>> model = lambda x, s: s + 100
        >>> print(pf.fit_many(model, [[104], [160]], x=[0], s=1).significance("s").round(1))
        [0.4 5.5]
        """
        resources = self._batch.allowed(workers, executor)
        return row_significance(self._batch, name, method, null, toys, seed, resources)

    def bias(
        self, *, workers: int | None = None, executor: ExecutorLike | None = None
    ) -> dict[str, Floats]:
        """Return `FitResult.bias` for each row, with NaN for rows that did not succeed.

        Examples
        --------
        >>> batch = pf.fit_many(lambda x, tau: 100 / tau, [[20], [50]], x=[0], tau=1)
        >>> print(batch.bias()["tau"].round(2))
        [0.25 0.04]
        """
        return row_bias(self._batch, self._batch.allowed(workers, executor))

    def plot(self, name: str, *, ax: Axes | None = None, **style: object) -> Axes:
        """Draw the map of a parameter, with the rows that have no value in red.

        Parameters
        ----------
        name : str
            A parameter, its name with ``_error``, or ``"chisqr"``.
        ax : matplotlib.axes.Axes, optional
        **style
            For ``pcolormesh``, such as ``vmin`` and ``cmap``. Rows on one axis get ``errorbar``.

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> ax = pf.fit_many(lambda x, c: c, [[[1], [2]], [[3], [-1]]], x=[0], c=1).plot("c")
        """
        columns = dict(self._columns()[-2::-1])
        if name not in columns:
            raise unknown_name("name", name, [*self.values, "chisqr"])
        values = np.where(have_minima(self.status), columns[name], np.nan)
        errors = self.errors.get(name, 0 * values)
        axes = batch_tables.axes_of(self._batch.frame, values.shape)
        return cast("Axes", plot_map(name, values, errors, axes, ax, style))

    def _columns(self) -> list[tuple[str, Array]]:
        pairs = (((n, self.values[n]), (f"{n}_error", self.errors[n])) for n in self.values)
        return [
            *(c for pair in pairs for c in pair),
            ("chisqr", self.chisqr),
            ("success", self.success),
        ]

    def to_dataframe(self) -> DataFrame:
        """Return a pandas DataFrame with a row for each fit.

        Its columns are each parameter, its ``_error``, ``chisqr``, ``success`` and ``status``.

        Examples
        --------
        >>> list(pf.fit_many(lambda x, c: c, [[3], [9]], x=[0], c=1).to_dataframe())
        ['c', 'c_error', 'chisqr', 'success', 'status']
        """
        return batch_tables.data_frame(self._columns(), self.status)

    def to_xarray(self) -> Dataset:
        """Return the columns of `to_dataframe` as maps, with the coordinates of the counts.

        Store it with its ``to_netcdf``. The attributes of ``status`` name its codes.

        Examples
        --------
        >>> maps = pf.fit_many(lambda x, c: c, [[3], [9]], x=[0], c=1).to_xarray()
        >>> maps["c"].dims, list(maps)
        (('row',), ['c', 'c_error', 'chisqr', 'success', 'status'])
        """
        frame = self._batch.frame
        return cast("Dataset", batch_tables.dataset(self._columns(), self.status, frame))


def _shared(batch: Batch) -> dict[str, tuple[float, float]]:
    if batch.joint is None:
        return {}
    found = batch.joint.pooled.estimate
    is_known = (
        have_minima(found.status) & ~found.undetermined & have_minima(batch.fits.status).any()
    )
    values, errors = (
        np.where(is_known, a, np.nan)[:, 0].tolist() for a in (found.values, found.errors)
    )
    return dict(zip(batch.joint.rows.names, zip(values, errors, strict=True), strict=True))
