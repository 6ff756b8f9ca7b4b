"""Toy studies, and the workers that run them."""

import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from distributed import Client, LocalCluster
from helpers import PEAK_START, X, flat, peak, peak_model, untraceable_peak
from scipy.stats import poisson

import poissonfit as pf

TRUTH = {"amplitude": 50, "center": 0, "sigma": 1, "c": {"value": 0.5, "min": 0}}


def test_summary_against_exact_poisson_sums():
    study = pf.toy_study(
        flat,
        {"c": {"value": 1.5, "min": 0}, "twice": {"expr": "2 * c"}},
        x=[0, 1],
        toys=20_000,
        seed=1,
        coverage=["c", "twice"],
    )
    n = np.arange(60)
    chance, (lower, upper) = poisson.pmf(n, 3), pf.count_interval(n, method="likelihood")
    row = study.summary()["poisson"]["c"]
    assert row["profile_coverage"] == pytest.approx(
        chance[(lower <= 3) & (upper >= 3)].sum(), abs=0.01
    )
    assert row["hesse_coverage"] == pytest.approx(
        chance[np.abs(n - 3) <= np.sqrt(n)].sum(), abs=0.01
    )
    assert (row["bias"], row["std"], row["median"]) == pytest.approx(
        (0, np.sqrt(3) / 2, 1.5), abs=0.02
    )
    assert (row["failures"], row["used"]) == (0, 20_000)
    assert study.summary()["poisson"]["twice"]["profile_coverage"] == row["profile_coverage"]


def test_all_costs_see_the_same_toys_and_coverage_is_that_of_the_intervals():
    study = pf.toy_study(
        peak_model(), TRUTH, x=X, costs=["poisson", "neyman", "unweighted"], toys=300, seed=2
    )
    for cost in study:
        assert study[cost].chisqr[77] == pytest.approx(
            pf.fit(peak_model(), study.counts(77), TRUTH, x=X, cost=cost).chisqr, abs=1e-4
        )
    interval, summary = study["poisson"].intervals("sigma", cl=0.9)["sigma"], study.summary(cl=0.9)
    assert summary["poisson"]["sigma"]["profile_coverage"] == np.mean(
        (interval.lower <= 1) & (interval.upper >= 1)
    )
    assert summary["poisson"]["sigma"]["pull_width"] == pytest.approx(1, abs=0.12)
    assert np.isnan(summary["unweighted"]["sigma"]["profile_coverage"])
    assert "neyman" in str(summary)
    assert summary.to_dataframe().shape == (18, 12)
    assert [ax.get_xlabel() for ax in study.plot().axes] == list(TRUTH)


def test_fixed_totals_with_edges():
    study = pf.toy_study(flat, c=10, edges=[0, 1, 3], toys=50, fixed_total=True)
    assert study["poisson"].values["c"] == pytest.approx(10)
    assert len({study.counts(k)[0] for k in range(50)}) > 3


def test_failures_are_counted():
    study = pf.toy_study(
        lambda x, t: 5 * t / (1 + t), {"t": {"value": 1, "min": 0}}, x=[0], toys=60, seed=3
    )
    beyond_reach = sum(study.counts(k)[0] >= 5 for k in range(60))
    with pytest.warns(pf.FitWarning, match="leave those out"):
        row = study.summary()["poisson"]["t"]
    assert (row["failures"], row["used"]) == (beyond_reach, 60 - beyond_reach)
    assert beyond_reach > 0


def sigmas(model=peak, toys=9000, **options):
    return pf.toy_study(
        model, TRUTH, x=X, toys=toys, seed=4, coverage=False, progress=False, **options
    )["poisson"].values["sigma"]


@pytest.mark.parametrize(
    ("model", "toys", "backend"),
    [(peak, 9000, "compiled"), (peak_model(), 9000, "numpy"), (untraceable_peak, 70, "auto")],
)
def test_a_seed_gives_the_same_toys_on_any_workers(model, toys, backend):
    alone = sigmas(model, toys, backend=backend, workers=1)
    assert np.array_equal(sigmas(model, toys, backend=backend, workers=2), alone)
    with ThreadPoolExecutor(3) as threads:
        assert np.array_equal(sigmas(model, toys, backend=backend, executor=threads), alone)
    assert sigmas(model, 40, backend=backend) == pytest.approx(alone[:40])
    assert len(set(alone)) == toys


def test_a_study_without_a_seed_can_be_repeated():
    first = pf.toy_study(flat, c=9, x=X, toys=5)
    assert np.array_equal(
        pf.toy_study(flat, c=9, x=X, toys=5, seed=first.seed).counts(4), first.counts(4)
    )


def test_spawned_processes_fit_a_batch_and_pass_on_exceptions():
    def fussy(x, c):
        if c > 5:
            raise OverflowError("too bright")
        return c

    counts = np.random.default_rng(5).poisson(peak(X, 50, 0, 1, 0.5), (50, 60))
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
        batch = pf.fit_many(peak_model(), counts, PEAK_START, x=X, executor=pool, backend="numpy")
        with pytest.raises(OverflowError, match="too bright"):
            pf.fit_many(fussy, counts + 9, x=X, c=1, executor=pool)
    assert batch.intervals()["c"].value == pytest.approx(
        pf.fit_many(peak_model(), counts, PEAK_START, x=X).values["c"]
    )


@pytest.mark.filterwarnings("ignore::ResourceWarning")
def test_dask_cluster_survives_the_loss_of_a_worker(tmp_path):
    home, mark = os.getpid(), str(tmp_path / "died")

    def fatal_once(x, amplitude, center, sigma, c):
        if os.getpid() != home and not Path(mark).exists():
            Path(mark).touch()
            os._exit(1)
        return untraceable_peak(x, amplitude, center, sigma, c)

    options = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "threads_per_worker": 1,
        "silence_logs": 50,
    }
    with LocalCluster(n_workers=2, processes=True, **options) as cluster, Client(cluster) as client:
        assert np.array_equal(
            sigmas(backend="compiled", executor=client), sigmas(backend="compiled")
        )
        assert sigmas(fatal_once, 100, executor=client.get_executor()) == pytest.approx(
            sigmas(peak, 100), abs=1e-3
        )
    assert Path(mark).exists()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"toys": 0}, "toys"),
        ({"toys": 10**12}, "100,000,000"),
        ({"seed": -1}, "seed"),
        ({"c": -1}, "truth: the model expects -1 in bin 0"),
        ({"costs": []}, "at least one"),
        ({"costs": ["poisson", "poisson"]}, "twice"),
        ({"cost": "neyman"}, "costs="),
        ({"fixed_total": 100}, "True or False"),
        ({"coverage": ["d"]}, "unknown"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(pf.InputError, match=message):
        pf.toy_study(flat, **{"x": X, "c": 1} | options)


@pytest.mark.filterwarnings("ignore::poissonfit.FitWarning")
def test_coverage_is_that_of_the_intervals_where_a_toy_has_several_minima():
    x, truth = np.linspace(-5, 5, 40), {"amplitude": 6, "center": 0, "sigma": 1, "c": 12}
    bounded = truth | {"sigma": {"value": 1, "min": 0.2, "max": 2}}
    study = pf.toy_study(peak, bounded, x=x, toys=60, seed=1, coverage=["c"], workers=1)
    found = study["poisson"].intervals("c")["c"]
    covered = np.mean((found.lower <= 12) & (found.upper >= 12))
    assert study.summary()["poisson"]["c"]["profile_coverage"] == pytest.approx(covered, abs=0.035)
