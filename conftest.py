"""Set-up shared by the tests and the docstring examples."""

import sys

import matplotlib
import numpy as np
import pytest
from hypothesis import settings

import poissonfit as pf

matplotlib.use("Agg")
settings.register_profile("seeded", derandomize=True, max_examples=25, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def _isolated(doctest_namespace, tmp_path, monkeypatch):
    doctest_namespace.update(np=np, pf=pf)
    monkeypatch.chdir(tmp_path)
    yield
    pf.unpatch_lmfit()
    if "matplotlib.pyplot" in sys.modules:
        sys.modules["matplotlib.pyplot"].close("all")
