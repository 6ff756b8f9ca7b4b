"""The methods of a result that hold at low counts, most of them by simulation."""

from __future__ import annotations

import math
import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np

from poissonfit.adapters.outcome import Outcome
from poissonfit.adapters.toy_study import ToyStudy
from poissonfit.batch import limits
from poissonfit.batch.goodness import goodness_of_fit
from poissonfit.batch.limits import Computed
from poissonfit.batch.ratios import RatioTest
from poissonfit.batch.simulation import MOST_TOYS, checked_seed
from poissonfit.batch.workers import Resources, checked_count
from poissonfit.common import InputError, unknown_name
from poissonfit.data.events import Events
from poissonfit.inference.goodness import GoodnessOfFit
from poissonfit.inference.interval import Interval, level
from poissonfit.inference.intervals import checked_names, require_likelihood
from poissonfit.objective.external import FunctionTerm
from poissonfit.statistics.names import likelihood_of

_IN_THE_TAIL = 10  # toys that must be expected beyond a critical value


def _toys_for(toys: int | None, cl: float) -> int:
    least = math.ceil(_IN_THE_TAIL / (1 - cl) - 1e-6) if cl < 1 else math.inf
    if least > MOST_TOYS or (toys is None and least > 100_000):
        raise InputError(
            f"toys: this level needs at least {least:,} toys for each test. Lower it, or pass "
            f"toys= yourself; the limit is {MOST_TOYS:,}."
        )
    toys = max(2000, 2 * int(least)) if toys is None else checked_count(toys, "toys", MOST_TOYS)
    if toys < least:
        raise InputError(f"toys: {toys} are too few for cl={cl:.6g}. Use at least {least}.")
    return toys


def _by_toys(method: str) -> bool:
    if method not in ("asymptotic", "toys"):
        raise unknown_name("method", method, ["asymptotic", "toys"])
    return method == "toys"


class LowCounts(Outcome):
    """Goodness of fit, limits, significance and toys."""

    def _require_own_likelihood(self) -> None:
        require_likelihood(self._objective)
        for term, _ in self._objective.count_parts():
            if term.statistic is not likelihood_of(term.data):
                raise InputError(
                    f"cost: this needs a likelihood fit, and {term.statistic.name!r} is none. Fit "
                    "again without cost=."
                )

    def _test(
        self, name: str, null: float, toys: int, seed: Any, resources: Resources
    ) -> RatioTest:
        objective, estimate = self._minimum()
        if not isinstance(name, str):
            raise InputError(f"name: got {name!r}. Pass the name of one parameter.")
        if not (isinstance(null, numbers.Real) and math.isfinite(null)):
            raise InputError(f"null: got {null!r}. Pass a finite number.")
        self._require_own_likelihood()
        return RatioTest(
            objective,
            estimate,
            checked_names(objective, name)[0],
            null,
            toys,
            checked_seed(seed),
            resources,
        )

    def _feldman_cousins(
        self,
        names: str | Sequence[str] | None,
        sigma: float,
        cl: float,
        toys: int | None,
        seed: Any,
        resources: Resources,
    ) -> dict[str, Interval]:
        found, toys = {}, _toys_for(toys, cl)
        with np.errstate(all="ignore"):
            for name in checked_names(self._minimum()[0], names):
                found[name] = limits.feldman_cousins(
                    self._test(name, 0.0, toys, seed, resources), sigma, cl
                )
                self._intervals[name, found[name].method, cl] = found[name]
        return found

    def goodness_of_fit(
        self,
        statistic: str = "deviance",
        *,
        method: str = "auto",
        toys: int = 1000,
        seed: Any = None,
        **resources: Any,
    ) -> GoodnessOfFit:
        """Test whether the model describes the data.

        Parameters
        ----------
        statistic : {"deviance", "pearson"}, optional
        method : {"auto", "moments", "toys", "chi2"}, optional
            ``"moments"`` uses the statistic's cumulants given the fitted parameters, and
            ``"toys"`` refits simulated data. The default takes moments where they are
            calibrated and toys elsewhere. ``"chi2"`` warns where it is not valid.
        toys, seed : int, optional
        **resources
            ``backend``, ``workers``, ``executor`` and ``progress``, as for `fit_many`.

        Returns
        -------
        GoodnessOfFit

        Examples
        --------
        >>> counts = np.random.default_rng(1).poisson(0.1, 1000)
        >>> known = pf.fit(lambda x, c: c, counts, x=range(1000), c={"value": 0.1, "vary": False})
        >>> test = known.goodness_of_fit()
        >>> print(f"{test.expected:.1f} ± {test.std:.1f}")
        474.1 ± 29.3
        """
        if statistic not in ("deviance", "pearson"):
            raise unknown_name("statistic", statistic, ["deviance", "pearson"])
        if method not in ("auto", "moments", "toys", "chi2"):
            raise unknown_name("method", method, ["auto", "moments", "toys", "chi2"])
        arguments = _toys_for(toys, 0.9), checked_seed(seed), Resources.of(resources)
        objective, estimate = self._minimum()
        self._require_own_likelihood()
        for term in objective.terms:
            if isinstance(getattr(term, "data", None), Events):
                raise InputError(
                    "data: the value of an unbinned likelihood says nothing about goodness of fit. "
                    "Fit events.histogram(bins), and test that."
                )
            if isinstance(getattr(term, "inner", term), FunctionTerm):
                raise InputError(
                    "cost: the distribution of iminuit's own cost is not known here. Test the "
                    "other parts alone."
                )
        if statistic == "pearson" and not all(term.is_plain for term, _ in objective.count_parts()):
            raise InputError(
                "statistic: 'pearson' would ignore the templates' errors. Use 'deviance'."
            )
        with np.errstate(all="ignore"):
            found = goodness_of_fit(objective, estimate.values, statistic, method, *arguments)
        if method in ("auto", "toys"):  # only calibrated p-values reach the report
            self._goodness = found
        return found

    def upper_limit(
        self,
        name: str,
        cl: float = 0.95,
        *,
        method: str = "asymptotic",
        cls: bool = True,
        null: float = 0.0,
        toys: int | None = None,
        seed: Any = None,
        **resources: Any,
    ) -> Computed:
        """Return a one-sided upper limit on a signal.

        Parameters
        ----------
        name : str
            A free or ``expr`` parameter.
        cl : float, optional
        method : {"asymptotic", "toys"}, optional
            The first warns where it does not hold. The second is exact where the
            outcomes can be enumerated.
        cls : bool, optional
            Divide the p-value by that under `null`, so that a deficit of background
            cannot exclude a signal too small to see. Pass False for a plain
            frequentist limit, or for a parameter that is no signal.
        null : float, optional
            The value that means no signal.
        toys, seed, **resources : optional
            As for `intervals`.

        Returns
        -------
        Computed
            A float, with ``method`` and its Monte Carlo ``error``.

        Examples
        --------
        >>> result = pf.fit(lambda x, s: 3 + s, [3], x=[0], s={"value": 1, "min": 0})
        >>> print(f"{result.upper_limit('s', cl=0.9, method='toys'):.2f}")
        4.36
        """
        by_toys, (_, cl) = _by_toys(method), level(None, cl)
        if cl <= 0.5:
            raise InputError(f"cl: got {cl}. An upper limit needs a level above 0.5, such as 0.9.")
        with np.errstate(all="ignore"):
            test = self._test(
                name, null, _toys_for(toys, cl) if by_toys else 0, seed, Resources.of(resources)
            )
            return limits.upper_limit(test, cl, by_toys, cls)

    def significance(
        self,
        name: str,
        *,
        method: str = "asymptotic",
        null: float = 0.0,
        toys: int = 10_000,
        seed: Any = None,
        **resources: Any,
    ) -> Computed:
        """Return by how many standard deviations the data reject ``name = null``.

        Parameters
        ----------
        name : str
            A free or ``expr`` parameter.
        method : {"asymptotic", "toys"}, optional
            If other parameters, such as a position, mean nothing at the null, the first
            warns. The second then searches their bounds, or the range of the data, in
            every toy, and so gives the global significance.
        null : float, optional
        toys, seed, **resources : optional
            As for `intervals`.

        Returns
        -------
        Computed
            A float, negative if the fit is below the null, with its one-sided
            ``pvalue``, ``method`` and Monte Carlo ``error``.

        Examples
        --------
        >>> result = pf.fit(lambda x, s: s, pf.OnOff([30], [12], 1), x=[0], s=1)
        >>> print(f"{result.significance('s'):.2f}")
        2.82
        """
        by_toys = _by_toys(method)
        with np.errstate(all="ignore"):
            test = self._test(name, null, _toys_for(toys, 0.9), seed, Resources.of(resources))
            setting = test.objective.table.settings[name]
            if not setting.min <= null <= setting.max:
                raise InputError(
                    f"null: {null:g} is outside the bounds of {name!r}. Widen them, or pass null=."
                )
            return limits.significance(test, by_toys)

    def toy_study(
        self,
        toys: int = 1000,
        *,
        seed: Any = None,
        fixed_total: bool = False,
        coverage: bool | Sequence[str] = True,
        **resources: Any,
    ) -> ToyStudy:
        """Simulate and refit this very fit at its best values, for its bias and coverage.

        The arguments are those of the function `toy_study`. Gaussian constraints are
        drawn anew for each toy.

        Returns
        -------
        ToyStudy

        Examples
        --------
        >>> study = pf.fit(lambda x, c: c, [30, 41], x=[0, 1], c=1).toy_study(seed=1)
        >>> print(f"{study.summary()['poisson']['c']['profile_coverage']:.1f}")
        0.7
        """
        if self.kws.get("passes") is not None:
            raise InputError(
                "passes: toys are fitted to convergence, not by a fixed number of passes. "
                "Remove it."
            )
        objective, estimate = self._minimum()
        objectives = {self._cost_name(): objective}
        return ToyStudy(
            objectives, estimate.values, toys, seed, fixed_total, coverage, Resources.of(resources)
        )
