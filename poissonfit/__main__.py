"""A demonstration: fit Rutherford and Geiger's alpha counts through lmfit and through iminuit."""

import lmfit
import numpy as np
from iminuit import Minuit
from scipy.special import gammaln

import poissonfit as pf
from poissonfit.common import Array

# Rutherford and Geiger, Phil. Mag. 20, 698 (1910): how many 7.5 s intervals held k alpha particles.
INTERVALS = np.array([57, 203, 383, 525, 532, 408, 273, 139, 45, 27, 10, 4, 0, 1, 1])
PARTICLES = np.arange(len(INTERVALS))


def poisson_law(k: Array, total: float, mean: float) -> Array:
    """Return the expected number of intervals with k particles."""
    expected: Array = total * np.exp(k * np.log(mean) - mean - gammaln(k + 1))
    return expected


def main() -> None:
    """Print each cost's estimates, and the Poisson fit's intervals from both hosts."""
    model = lmfit.Model(poisson_law)
    params = model.make_params(total=2500, mean={"value": 3.5, "min": 0})
    print("Rutherford and Geiger (1910): alpha particles in 7.5 s intervals")
    print(
        f"Counted: {INTERVALS.sum()} intervals, with a mean of "
        f"{np.average(PARTICLES, weights=INTERVALS):.5f}\n"
    )
    print(f"{'cost':<12}{'total (lmfit)':<21}{'mean (lmfit)':<22}mean (iminuit)")
    pf.patch_lmfit()
    for name in ("poisson", "neyman", "pearson", "mighell", "gauss_ml", "unweighted"):
        fitted = model.fit(INTERVALS, params, k=PARTICLES, cost=name).params
        cost = pf.make_cost(model, INTERVALS, params, k=PARTICLES, cost=name)
        total, mean = fitted["total"], fitted["mean"]
        print(
            f"{name:<12}{total.value:.2f} +/- {total.stderr:.2f}    "
            f"{mean.value:.5f} +/- {mean.stderr:.5f}   {_migrad(cost).values['mean']:.5f}"
        )

    result = model.fit(INTERVALS, params, k=PARTICLES, cost="poisson")
    minuit = _migrad(pf.make_cost(model, INTERVALS, params, k=PARTICLES, cost="poisson")).minos()
    print(f"\nPoisson fit: deviance {result.chisqr:.3f} for {result.nfree} degrees of freedom")
    print(f"{'68 % interval':<15}{'lmfit (profile)':<30}iminuit (MINOS)")
    for name, digits in (("total", ".2f"), ("mean", ".5f")):
        ends = minuit.merrors[name]
        print(
            f"{name:<15}{format(result.intervals()[name], digits):<30}"
            f"{minuit.values[name]:{digits}} {ends.lower:{digits}} {ends.upper:+{digits}}"
        )
    pf.unpatch_lmfit()


def _migrad(cost: pf.Cost) -> Minuit:
    minuit = Minuit(cost, **cost.start)
    minuit.tol = 1e-5  # the default leaves the last printed digits to chance
    return minuit.migrad()


if __name__ == "__main__":
    main()
