"""Open a saved result."""

import os
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from poissonfit.files.limits import limited_bytes
from poissonfit.files.reading import read_saved, refusing_damage
from poissonfit.files.values import Decoder
from poissonfit.problem.problem import Problem
from poissonfit.results.joint import JointResult
from poissonfit.results.saving import restored
from poissonfit.results.single import FitResult
from poissonfit.results.single_solution import SingleSolution
from poissonfit.results.solution import Solution


def load_modelresult(
    path: str | os.PathLike[str],
    funcdefs: Mapping[str, object] | None = None,
    *,
    trusted: bool = False,
) -> FitResult | JointResult:
    """Open a result that `FitResult.save` or ``lmfit.model.save_modelresult`` wrote.

    Data, cost, errors and intervals are restored, so a refit uses the same cost.

    Parameters
    ----------
    path : str or path
    funcdefs : dict, optional
        Your own model functions, Models or Statistic, by name. Built-in models
        need no entry. A component can also be given under its prefix.
    trusted : bool, optional
        Run the code stored in the file for whatever `funcdefs` does not supply,
        and lift the limits on its size and expressions.
        A file from someone else can then do anything on your computer.

    Returns
    -------
    FitResult or JointResult

    Raises
    ------
    InputError
        If the file is damaged, is from a newer release, or needs a function that
        is missing or gives other values than the one that was fitted.

    Examples
    --------
    >>> def flat(x, c):
    ...     return c
    >>> pf.fit(flat, [1, 2], x=[0, 1], c=1).save("flat.json")
    >>> pf.load_modelresult("flat.json", {"flat": flat}).cost
    'poisson'
    """
    content = Path(path).read_bytes() if trusted else limited_bytes(Path(path))
    return loads(content, funcdefs, trusted=trusted)


def loads(
    text: str | bytes, funcdefs: Mapping[str, object] | None, *, trusted: bool
) -> FitResult | JointResult:
    with refusing_damage(), np.errstate(all="ignore"):
        saved = read_saved(text, Decoder(funcdefs, trusted))
        if isinstance(saved.job, Problem):
            return FitResult(restored(SingleSolution, saved))
        return JointResult(restored(Solution, saved))
