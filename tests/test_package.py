"""Imports, public names and installation."""

import inspect
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import poissonfit as pf

ROOT = Path(__file__).resolve().parents[1]

# Programs rely on these. Add to the list, and never take from it.
PUBLIC = """
    BatchResult Comparison Computed ConstantBias Convolution Cost CostSum DetectionLimit Efficiency
    Events FitPart FitResult FitWarning GoodnessOfFit Histogram InputError Interval JointResult
    MisfitWarning OnOff Statistic Status ToyStudy ToySummary combine compare constant_bias
    count_interval cumulative fit fit_many forecast guess load_modelresult log_density make_cost
    minimize models patch_lmfit per_row shape_only toy_study unpatch_lmfit
"""


def run(*command, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_public_names_stay_and_have_examples():
    assert sorted(pf.__all__) == PUBLIC.split()
    for module in (pf, pf.models):
        for name in set(module.__all__) - {"models"}:
            assert ">>>" in inspect.getdoc(getattr(module, name)), name


def test_a_first_fit_imports_no_compiler_and_patches_nothing():
    script = """
import sys, lmfit
before = lmfit.Model.fit
import poissonfit as pf
pf.fit(lmfit.models.GaussianModel(), [10, 50, 20], x=[-1, 0, 1], amplitude=70).intervals()
print(lmfit.Model.fit is before, "numba" in sys.modules)
"""
    assert run(sys.executable, "-c", script).split() == ["True", "False"]


@pytest.mark.parametrize("origin", ["wheel", "git"])
def test_demonstration_runs_once_installed(origin, tmp_path):
    source, site = tmp_path / "source", tmp_path / "site"
    shutil.copytree(ROOT / "poissonfit", source / "poissonfit")
    for name in ("pyproject.toml", "README.md", "LICENSE", ".gitignore"):
        shutil.copy(ROOT / name, source)
    if origin == "wheel":
        run(sys.executable, "-m", "build", "--wheel", "--no-isolation", source)
        (package,) = (source / "dist").glob("*.whl")
    else:
        identity = "-c", "user.name=test", "-c", "user.email=", "-c", "commit.gpgsign=false"
        for command in (["init"], ["add", "."], ["commit", "-m", "Add the package"]):
            run("git", *identity, *command, cwd=source)
        package = f"git+{source.as_uri()}"
    offline = "--no-deps", "--no-index", "--no-build-isolation"
    run(sys.executable, "-m", "pip", "install", *offline, "--target", site, package)
    assert (site / "poissonfit" / "py.typed").exists()
    environment = os.environ | {"PYTHONPATH": str(site)}
    assert "3.87171 -0.03841 +0.03867" in run(sys.executable, "-m", "poissonfit", env=environment)
