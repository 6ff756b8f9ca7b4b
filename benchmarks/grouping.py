"""What grouping does to the bias and the spread of a fit.

Usage: python -m benchmarks.grouping
"""

import warnings

import numpy as np

import poissonfit as pf

EDGES, TOYS = np.linspace(1, 9, 401), 1000
TRUTH = {"n": 250, "index": 2}
SIGNAL, BACKGROUND, RATIO = -np.diff(TRUTH["n"] / EDGES), 0.4, 1.0


def power_law(e, n, index):
    return n * e**-index


def spectrum(random):
    return pf.Histogram(random.poisson(SIGNAL), EDGES)


def on_off(random):
    on = random.poisson(SIGNAL + RATIO * BACKGROUND)
    return pf.OnOff((on, EDGES), random.poisson(BACKGROUND, len(on)), RATIO)


def main():
    warnings.simplefilter("ignore")
    print("| data | grouped by | cost | bias of the flux | bias of the index | its spread |")
    print("|---|---|---|---|---|---|")
    for make, least, cost in (
        (spectrum, {}, None),
        (spectrum, {"counts": 20}, None),
        (spectrum, {"counts": 20}, "neyman"),
        (on_off, {}, None),
        (on_off, {"counts": 3}, None),
        (on_off, {"counts": 20}, None),
        (on_off, {"off": 5}, None),
    ):
        random, found = np.random.default_rng(1), []
        for _ in range(TOYS):
            data = make(random).group(**least) if least else make(random)
            result = pf.fit(power_law, data, TRUTH, cost=cost)
            found.append((result.best_fit.sum(), result.params["index"].value))
        flux, index = np.transpose(found)
        by = ", ".join(f"`{name}={number}`" for name, number in least.items()) or "nothing"
        print(
            f"| {make.__name__.replace('_', '/')} | {by} | {result.cost} | "
            f"{100 * (flux.mean() / SIGNAL.sum() - 1):+.1f} % | "
            f"{index.mean() - TRUTH['index']:+.3f} | {index.std():.3f} |"
        )


if __name__ == "__main__":
    main()
