"""The methods of a result that follow the likelihood away from its minimum."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from iminuit import Minuit
from lmfit import Parameters, ci_report

from poissonfit.adapters import lmfit_confidence, plots, posterior
from poissonfit.adapters.low_counts import LowCounts
from poissonfit.batch.workers import Resources
from poissonfit.common import Array, InputError, unknown_name
from poissonfit.inference.interval import Interval, level
from poissonfit.inference.intervals import (
    checked_names,
    profile_ends,
    require_likelihood,
    warn_about,
)
from poissonfit.inference.scan import scan
from poissonfit.objective.term import FIRST_ROW


class Inference(LowCounts):
    """Intervals, contours, and the hand-over to Minuit and emcee."""

    def intervals(
        self,
        names: str | Sequence[str] | None = None,
        *,
        sigma: float | None = None,
        cl: float | None = None,
        method: str = "profile",
        toys: int | None = None,
        seed: Any = None,
        **resources: Any,
    ) -> dict[str, Interval]:
        """Return asymmetric confidence intervals.

        Parameters
        ----------
        names : str or list of str, optional
            Free or ``expr`` parameters. By default, all free ones.
        sigma : float, optional
            The level in standard deviations: the cost rises by ``sigma**2``. Default 1.
        cl : float, optional
            The level as a probability, in place of `sigma`.
        method : {"profile", "feldman_cousins"}, optional
            The first is the profile likelihood, as in MINOS. The second calibrates that
            likelihood ratio at every value, exactly where the outcomes can be enumerated
            and otherwise by toys, with the other parameters at their profiled values.
        toys : int, optional
            For each value that is tested. By default 2000, or more for a high level.
        seed : int, optional
        **resources
            ``backend``, ``workers``, ``executor`` and ``progress``, as for `fit_many`.

        Returns
        -------
        dict of Interval

        Examples
        --------
        >>> result = pf.fit(lambda x, c: c, [0, 1, 0, 3, 2, 0, 1, 5], x=range(8), c=1)
        >>> interval = result.intervals()["c"]
        >>> print(f"{interval.lower:.4f} {interval.upper:.4f}")
        1.1076 1.9756
        """
        allowed = Resources.of(resources)
        if method == "feldman_cousins":
            return self._feldman_cousins(names, *level(sigma, cl), toys, seed, allowed)
        if method != "profile":
            raise unknown_name("method", method, ["profile", "feldman_cousins"])
        return {name: found[0] for name, found in self._profile(names, [level(sigma, cl)]).items()}

    def _profile(
        self, names: str | Sequence[str] | None, levels: Sequence[tuple[float, float]]
    ) -> dict[str, list[Interval]]:
        objective, estimate = self._minimum()
        chosen = checked_names(objective, names)
        if not chosen:
            return {}
        with np.errstate(all="ignore"):
            ends = profile_ends(
                objective, estimate, FIRST_ROW, chosen, [sigma for sigma, _ in levels]
            )
            values = objective.table.compute(chosen, objective.names, estimate.values)[
                :, 0
            ].tolist()
        warn_about(ends, chosen, estimate.cost)
        found: dict[str, list[Interval]] = {}
        for name, value, end, flags in zip(
            chosen, values, ends.end[..., 0].tolist(), ends.at_limit[..., 0].tolist(), strict=True
        ):
            found[name] = [
                Interval(value, end[i][0], end[i][1], flags[i][0], flags[i][1], cl)
                for i, (_, cl) in enumerate(levels)
            ]
            self._intervals.update({(name, i.method, i.cl): i for i in found[name]})
        return found

    def conf_interval(
        self,
        p_names: Sequence[str] | None = None,
        sigmas: Sequence[float] | None = None,
        trace: bool = False,
        **ignored: Any,
    ) -> Any:
        """Return profile-likelihood intervals in lmfit's format.

        Parameters
        ----------
        p_names : list of str, optional
            As `names` in `intervals`.
        sigmas : list of float, optional
            Levels, by default [1, 2, 3]. As in lmfit, one below 1 is a probability.
        trace : bool, optional
            Also return the parameters along each profile.
        **ignored
            lmfit's ``maxiter``, ``verbose`` and ``min_rel_change``, which are not needed.

        Returns
        -------
        dict
            For each name, ``(probability, value)`` pairs from the lowest end to the highest.

        Examples
        --------
        >>> result = pf.fit(lambda x, c: c, [3], x=[0], c=1)
        >>> [round(value, 3) for _, value in result.conf_interval(sigmas=[1])["c"]]
        [1.584, 3.0, 5.08]
        """
        if refused := {k for k, v in ignored.items() if v is not None} - {
            "maxiter",
            "verbose",
            "min_rel_change",
        }:
            raise InputError(
                f"{min(refused)}: it does not apply to a likelihood profile. Remove it."
            )
        given = [1, 2, 3] if sigmas is None else np.atleast_1d(sigmas).tolist()
        levels = sorted(level(None, s) if 0 < s < 1 else level(s, None) for s in given)
        if not levels:
            raise InputError("sigmas: there are none. Pass at least one level.")
        self.ci_out = {
            name: [
                *((i.cl, i.lower) for i in reversed(found)),
                (0.0, found[0].value),
                *((i.cl, i.upper) for i in found),
            ]
            for name, found in self._profile(p_names, levels).items()
        }
        return (
            (self.ci_out, lmfit_confidence.traces(*self._minimum(), self.ci_out))
            if trace
            else self.ci_out
        )

    def ci_report(self, with_offset: bool = True, ndigits: int = 5, **options: Any) -> str:
        """Return `conf_interval` as lmfit's table; `options` are passed to it.

        Examples
        --------
        >>> print(pf.fit(lambda x, c: c, [3], x=[0], c=1).ci_report(sigmas=[1], ndigits=3))
            68.27%  _BEST_  68.27%
         c:  -1.416   3.000  +2.080
        """
        self.conf_interval(**options)
        return str(ci_report(self.ci_out, with_offset=with_offset, ndigits=ndigits))

    def conf_interval2d(
        self,
        x_name: str,
        y_name: str,
        nx: int = 10,
        ny: int = 10,
        limits: Any = None,
        nsigma: float = 5,
        chi2_out: bool = False,
    ) -> tuple[Array, Array, Array]:
        """Profile the cost on a grid of two free parameters.

        The arguments are those of ``lmfit.conf_interval2d``.

        Returns
        -------
        x, y : ndarray
        grid : ndarray of shape (ny, nx)
            The root of the rise in cost, or with `chi2_out` the cost itself. A
            joint 68 % region ends at 1.515. Outside the bounds it is inf.

        Examples
        --------
        >>> result = pf.fit(lambda x, a, b: a + b * x, [10, 21, 29], x=[0, 1, 2], a=5, b=5)
        >>> x, y, grid = result.conf_interval2d("a", "b", nx=5, ny=3, nsigma=1)
        >>> grid.shape
        (3, 5)
        """
        objective, estimate = self._minimum()
        x, y, cost = lmfit_confidence.grid(
            objective, estimate, (x_name, y_name), (nx, ny), limits, nsigma
        )
        return x, y, cost if chi2_out else np.sqrt(np.maximum(cost - estimate.cost[0], 0.0))

    def plot_profile(self, name: str, *, sigma: float = 3, points: int = 41, ax: Any = None) -> Any:
        """Draw the rise in cost along a parameter, with its interval and the HESSE parabola.

        Parameters
        ----------
        name : str
            A free or ``expr`` parameter.
        sigma : float, optional
            How far to go on each side.
        points : int, optional
            The number of fits along the curve.
        ax : matplotlib.axes.Axes, optional

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> ax = pf.fit(lambda x, c: c, [3], x=[0], c=1).plot_profile("c")
        """
        kept = dict(self._intervals)
        inner, outer = self._profile([name], [level(1, None), level(sigma, None)])[name]
        self._intervals = kept
        widths = [w for w in (inner.minus, inner.plus) if 0 < w < math.inf]
        far = 10 * max(widths, default=abs(inner.value) or 1.0)
        low = outer.lower if math.isfinite(outer.lower) else inner.value - far
        high = outer.upper if math.isfinite(outer.upper) else inner.value + far
        objective, estimate = self._minimum()
        curve = scan(objective, estimate, name, np.linspace(low, high, points))
        rise = curve.cost - estimate.cost[0]
        return plots.plot_profile(name, curve.quantity, rise, inner, self.params[name].stderr, ax)

    def minuit(self) -> Minuit:
        """Return a Minuit at this minimum, ready for ``minos`` and ``mncontour``.

        Examples
        --------
        >>> minuit = pf.fit(lambda x, c: c, [3], x=[0], c=1).minuit().minos()
        >>> print(f"{minuit.merrors['c'].upper:.2f}")
        2.08
        """
        require_likelihood(self._objective)
        self._require_same_model()
        cost = self._host_cost()
        minuit = Minuit(cost, **{n: self._best.get(n, v) for n, v in cost.start.items()})
        for name, error in zip(self.var_names, self._estimate.errors[:, 0], strict=True):
            if error > 0 and name in minuit.parameters:
                minuit.errors[name] = error
        for name in minuit.parameters:
            setting = self._objective.table.settings[name]
            minuit.limits[name] = (setting.min, setting.max)
            minuit.fixed[name] = not setting.vary
        return minuit.migrad().hesse() if minuit.nfit else minuit

    def emcee(self, params: Parameters | None = None, **options: Any) -> Any:
        """Sample the posterior exp(-cost / 2), with flat priors within the bounds.

        Parameters
        ----------
        params : lmfit.Parameters, optional
            Where to start, and with which bounds. By default, this result.
        **options
            As for ``lmfit.Minimizer.emcee``: ``steps``, ``nwalkers``, ``burn``, ``seed``.

        Returns
        -------
        lmfit.minimizer.MinimizerResult

        Examples
        --------
        >>> result = pf.fit(lambda x, c: c, [100], x=[0], c=50)
        >>> sampled = result.emcee(steps=2000, nwalkers=8, seed=1, progress=False)
        >>> round(sampled.params["c"].stderr)
        10
        """
        return posterior.sample(
            *self._minimum(), self.params if params is None else params, options
        )
