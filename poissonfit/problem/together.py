"""What goes wrong only when data sets meet in one fit."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from poissonfit.common import warn
from poissonfit.data.attached import require_same_units
from poissonfit.problem.problem import Problem
from poissonfit.problem.templates import finite_templates

_LEAST_BINS = 3  # that differ, before equal counts are taken for one measurement


def check_together(problems: Sequence[Problem]) -> None:
    _require_one_unit(problems)
    templates = [leaf.template.counts for p in problems for leaf in finite_templates(p.model)]
    if len({counts.tobytes() for counts in templates}) < len(templates):
        warn(
            "model: one finite template is used twice, and its fluctuations are taken as "
            "independent each time, so the errors are too small. Add up the data sets and fit "
            "them once, with exposure=."
        )
    sides = {
        (side.tobytes(), p.data.counts.tobytes())
        for p in problems
        if (side := p.data.side_measurement()) is not None and len(np.unique(side)) >= _LEAST_BINS
    }
    if len({side for side, _ in sides}) < len(sides):
        warn(
            "off: one background spectrum is used twice, and counted as two measurements, so the "
            "errors are too small. Add up the on spectra, or fit a model of the background to all."
        )


def _require_one_unit(problems: Sequence[Problem]) -> None:
    """A shared parameter has one unit only if the exposures and the variables have."""
    first: dict[str, Any] = {}
    for problem in problems:
        for name, unit in {**problem.units, "exposure": problem.data.units.get("exposure")}.items():
            if unit is not None:
                require_same_units(name, first.setdefault(name, unit), unit)
