"""A job whose data are what its parameters lead one to expect."""

from typing import cast

import numpy as np

from poissonfit.adapters.parameter_reader import check_start
from poissonfit.common import no_fit_warnings
from poissonfit.objective.term import FIRST_ROW
from poissonfit.problem.problem import Problem, refuse_systematics
from poissonfit.problem.sums import Job, Sum


def with_expected_data(job: Job) -> Job:
    """The start values are taken as the truth."""
    table = job.table
    check_start(table, table.settings)
    with np.errstate(all="ignore"), no_fit_warnings():
        parts = [_expecting(p) if isinstance(p, Problem) else p.expecting(table) for p in job.parts]
    return Sum(parts, table) if isinstance(job, Sum) else cast(Problem, parts[0])


def _expecting(problem: Problem) -> Problem:
    refuse_systematics(problem, "a forecast")
    term = problem.free_term(problem.table, {})
    truth = problem.table.start(term.names)
    counts = term.refined(truth, FIRST_ROW)[0].simulable(truth, False).as_counts()
    assert counts is not None
    data = (problem.data if problem.data.events is None else counts.data).for_batch()
    expected = counts.expectation(truth)
    channels = [np.array(channel, dtype=float) for channel in data.channels()]
    own = data.at_signal(expected, data.measured(data.observed())).asimov(expected)
    for channel, fitted in zip(channels, own, strict=False):
        channel[data.fitted()] = fitted
    data = data.with_row(channels, data.fitted(), data.exposure)
    return problem.replace(data=data, statistic=data.likelihood)
