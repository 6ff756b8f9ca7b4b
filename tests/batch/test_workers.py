"""Workers fit the caller's model, wherever they run, and no finished row is lost."""

import importlib
import itertools
import os
import subprocess
import sys
import textwrap
import warnings
from concurrent.futures import BrokenExecutor, ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from helpers import hidden
from lmfit.models import GaussianModel

import poissonfit as pf
from poissonfit import pickling
from poissonfit.batch import workers

X = np.linspace(-5, 5, 20)
ROWS = np.random.default_rng(1).poisson(20 * np.exp(-X * X / 2) + 2, (96, 20))
LAB = """
import numpy as np
GAIN = 1.0
def peak(x, a, c):
    return GAIN * float(f"{a:.17g}") * np.exp(-x * x / 2) + c
"""


@pytest.fixture
def lab(tmp_path, monkeypatch):
    """A user's module, whose model cannot be traced."""
    Path("lab.py").write_text(LAB)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    yield importlib.import_module("lab")
    del sys.modules["lab"]


def amplitudes(model, **options):
    return pf.fit_many(model, ROWS, x=X, a=10, c=2, **options).values["a"]


def test_a_global_that_was_set_or_reloaded_reaches_the_workers(lab):
    plain = amplitudes(lab.peak, workers=2)
    lab.GAIN = 2.0
    assert amplitudes(lab.peak, workers=2) == pytest.approx(plain / 2, abs=0.005)
    Path("lab.py").write_text(LAB.replace("GAIN * ", "4 * GAIN * "))
    importlib.reload(lab)
    assert amplitudes(lab.peak, workers=2) == pytest.approx(plain / 4, abs=0.005)


@pytest.mark.parametrize("above", [0, 15])  # at the start values, or only at the fitted ones
def test_a_model_that_differs_on_the_workers_runs_here(above):
    home = os.getpid()

    def peak(x, a, c):
        gain = 1.1 if os.getpid() != home and a > above else 1.0
        return gain * float(f"{a:.17g}") * np.exp(-x * x / 2) + c

    with pytest.warns(UserWarning, match="other values there"):
        elsewhere = amplitudes(peak, workers=2)
    assert np.array_equal(elsewhere, amplitudes(peak, workers=1))


def test_on_dask_and_within_its_tasks(lab, monkeypatch):
    from distributed import Client, LocalCluster

    lab.GAIN, options = 2.0, {"dashboard_address": None, "threads_per_worker": 1}
    right = amplitudes(lab.peak, workers=1)
    with LocalCluster(n_workers=1, **options) as cluster, Client(cluster) as client:
        assert np.array_equal(amplitudes(lab.peak, executor=client), right)
        within = client.submit(pf.fit_many, lab.peak, ROWS, x=X, a=10, c=2).result()
        assert within.success.all()
        monkeypatch.setattr(pickling, "_users_modules", list)  # as if it were installed
        with pytest.warns(UserWarning, match="cannot run on the workers"):
            assert np.array_equal(amplitudes(lab.peak, executor=client), right)


def run_script(text, **environment):
    head = "import os, numpy as np, poissonfit as pf, lab\nx = np.linspace(-5, 5, 20)\n"
    head += "def rows(n): return np.random.default_rng(1).poisson(lab.peak(x, 20, 2), (n, 20))\n"
    Path("run.py").write_text(head + textwrap.dedent(text))
    environment |= {"PYTHONPATH": str(Path(pf.__file__).parents[1])}
    done = subprocess.run(
        [sys.executable, "run.py"], env=os.environ | environment, capture_output=True, timeout=100
    )
    assert done.returncode == 0, done.stderr[-1000:]


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_in_a_users_pool_and_after_a_fork(lab):
    run_script("""
        import multiprocessing
        from concurrent.futures import ProcessPoolExecutor
        def job(n):
            return pf.fit_many(lab.peak, rows(n), x=x, a=10, c=2, workers=2).success.all()
        if __name__ == "__main__":
            assert job(64)
            fork = multiprocessing.get_context("fork")
            with fork.Pool(1) as pool, ProcessPoolExecutor(1, fork) as executor:
                assert pool.apply(job, (64,)) and executor.submit(job, 64).result()
            if not (child := os.fork()):
                os._exit(0 if job(64) else 1)
            assert os.waitpid(child, 0)[1] == 0
    """)


def test_auto_falls_back_when_numba_is_unusable(lab):
    run_script(
        """
        import pytest
        from poissonfit.batch import backend
        backend._WORTH_COMPILING = 0
        model = lambda x, a, c: a * np.exp(-x * x / 2) + c
        batch = pf.fit_many(model, rows(9), x=x, a=10, c=2)
        assert batch.success.all() and "does not work" in batch.backend_reason
        with pytest.raises(pf.InputError, match="does not work"):
            pf.fit_many(model, rows(9), x=x, a=10, c=2, backend="compiled")
        """,
        NUMBA_DISABLE_JIT="1",
    )


def test_the_cores_are_those_that_a_container_allows(monkeypatch):
    monkeypatch.setenv("LOKY_MAX_CPU_COUNT", "1")  # which loky treats as it does a cgroup's limit
    assert workers._cores() == 1


def with_bright_row():
    counts = np.full((200, 4), 5)
    counts[150] = 1000
    return counts


def raising(error):
    def model(x, c):
        if hidden(c) > 500:
            raise error
        return c + 0 * x

    return model


@pytest.mark.parametrize("where", ["here", "processes", "threads"])
def test_an_exception_names_its_row_and_carries_the_finished_ones(where):
    with ThreadPoolExecutor(2) as threads, pytest.raises(ZeroDivisionError) as caught:
        pf.fit_many(
            raising(ZeroDivisionError),
            with_bright_row().reshape(10, 20, 4),
            x=np.arange(4),
            c=4,
            workers=2 if where == "processes" else 1,
            executor=threads if where == "threads" else None,
        )
    assert "row (7, 10)" in caught.value.__notes__[0]
    partial = caught.value.partial_result
    assert partial.values["c"].ravel()[:150] == pytest.approx(5, abs=0.01)
    assert partial.status[7, 10] == pf.Status.ABORTED
    assert np.isnan(partial.values["c"][7, 10])


def test_ctrl_c_carries_the_finished_rows():
    with pytest.raises(KeyboardInterrupt) as caught:
        pf.fit_many(raising(KeyboardInterrupt), with_bright_row(), x=np.arange(4), c=4, workers=1)
    assert "rows 128 to 159" in caught.value.__notes__[0]
    partial = caught.value.partial_result
    assert np.array_equal(partial.success, np.arange(200) < 128)
    assert np.isfinite(partial.intervals()["c"].upper).sum() == 128


def test_a_warning_that_is_made_an_error_keeps_the_batch():
    with pytest.raises(pf.FitWarning, match="non-integer") as caught:
        pf.fit_many(lambda x, c: c, [[1.5, 2], [3, 4]], x=[0, 1], c=1)
    assert caught.value.partial_result.success.all()


def test_a_toy_study_that_ends_early_summarises_its_finished_toys():
    calls = itertools.count()

    def model(x, c):
        if next(calls) == 20_000:
            raise KeyboardInterrupt
        return float(f"{c:.17g}")

    with pytest.raises(KeyboardInterrupt) as caught:
        pf.toy_study(model, c=400, x=[0], toys=5000, seed=1, workers=1)
    row = caught.value.partial_result.summary()["poisson"]["c"]
    assert f"toys {row['used']} to" in caught.value.__notes__[0]
    assert (row["failures"], row["profile_coverage"]) == (0, pytest.approx(0.68, abs=0.15))


def dying(marker):
    home = os.getpid()

    def model(x, c):
        if hidden(c) > 500 and os.getpid() != home and not (marker and marker.exists()):
            if marker:
                marker.touch()
            os._exit(1)
        return c + 0 * x

    return model


@pytest.mark.filterwarnings("ignore::pytest.PytestUnhandledThreadExceptionWarning")
def test_the_blocks_of_a_killed_worker_are_run_again(tmp_path):
    arguments = {"counts": with_bright_row(), "x": np.arange(4), "c": 4, "workers": 2}
    assert pf.fit_many(dying(tmp_path / "died"), **arguments).success.all()
    assert (tmp_path / "died").exists()
    with pytest.raises(BrokenExecutor) as caught:
        pf.fit_many(dying(None), **arguments)
    assert "rows 128 to 159" in caught.value.__notes__[0]
    assert caught.value.partial_result.success[:128].all()


def test_the_warning_filters_are_never_touched(monkeypatch):
    def use():
        result = pf.fit(GaussianModel(), ROWS[0], amplitude=50, sigma=3, x=X)
        return result.uvars, result.intervals(), result.dumps(), result.fit_report()

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pf.MisfitWarning)
        use()
        with monkeypatch.context() as patch:
            changes = []
            patch.setattr(warnings, "_filters_mutated", lambda: changes.append(1))
            use()
    assert not changes
