"""Set-up shared by the tests and the docstring examples."""

import re
import sys

import matplotlib
import numpy as np
import pytest
from hypothesis import settings

import poissonfit as pf

matplotlib.use("Agg")
settings.register_profile("seeded", derandomize=True, max_examples=25, deadline=None, database=None)
settings.load_profile("seeded")

# Long calibrations, and further cases of tests whose first cases always run.
SLOW = (
    r"weights.py::test_goodness_of_fit_is_calibrated",
    r"toys_agree_with_the_formulas.*\[alone-",
    r"vanishes_only_at_infinity\[8-",
    r"does_not_depend_on_a_logarithm\[(?!8-)",
    r"(random_functions|damage_gives_an_error.*)\[\d\d\]",
    r"very_many_sparse_bins_is_not_searched\[0.02\]",
    r"emcee_samples_the_posterior\[counts1\]",
    r"errors_of_a_rough_model\[20000-nearest",
    r"quick_start_says_when_its_data_are_simulated",
    r"batch_intervals_of_fits_on_the_edge",
    r"significance_of_a_separation",
    r"sum_of_500_components",
)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if re.search("|".join(SLOW), item.nodeid):
            item.add_marker("slow")


@pytest.fixture(autouse=True)
def _isolated(doctest_namespace, tmp_path, monkeypatch):
    doctest_namespace.update(np=np, pf=pf)
    monkeypatch.chdir(tmp_path)
    yield
    pf.unpatch_lmfit()
    if "matplotlib.pyplot" in sys.modules:
        sys.modules["matplotlib.pyplot"].close("all")
