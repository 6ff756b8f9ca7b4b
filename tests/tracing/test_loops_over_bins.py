"""Code for one bin at a time gives the function's own values, traced where that can be done."""

import math

import numba
import numpy as np
import pytest
from agreement import assert_agrees

import poissonfit as pf


def tailed(at, mu, s):
    t = (at - mu) / s
    if t < -1:
        return math.exp(0.5 + t)
    return math.exp(-t * t / 2) if at < 4 else 0.0


ELEMENTWISE, UFUNC = np.vectorize(tailed), numba.vectorize(tailed)


def by_index(x, a, mu, s, c):
    y = np.full(len(x), 1.0)
    for i in range(2, len(x) - 1):
        if x[i] > 3.5:
            continue
        for line in (mu, mu + 1):
            y[i] += a * tailed(x[i + 1], line, s) + c
    return y


def enumerated(x, a, mu, s, c):
    y = np.zeros_like(x)
    for i, at in enumerate(x):
        at -= mu
        y[i] = tailed(at, 0, s)
    return a * y + c + x**2


def appended(x, a, mu, s, c):
    y = []
    for at in x:
        y.append(tailed(at, mu, s))
    return a * np.array(y) + c


def between_edges(x, a, mu, s, c):
    pairs = zip(x - 0.1, x + 0.1, strict=True)
    return [c + a * (math.erf((high - mu) / s) - math.erf((low - mu) / s)) for low, high in pairs]


def vectorised(x, a, mu, s, c):
    return a * ELEMENTWISE(x, mu, s) + c * UFUNC(x, mu, 2 * s) + 1


def running_total(x, a, mu, s, c):
    y, total = np.empty(len(x)), 0.0
    for i in range(len(x)):
        total += tailed(x[i], mu, s)
        y[i] = a * total + c
    return y


def recurrence(x, a, mu, s, c):
    y = np.full(len(x), 1.0)
    for i in range(1, len(x)):
        y[i] = y[i - 1] / 2 + a * tailed(x[i], mu, s) + c
    return y


def left_early(x, a, mu, s, c):
    y = np.ones(len(x))
    for i in range(len(x)):
        y[i] = a * tailed(x[i], mu, s) + c
        if abs(x[i] - 3) < 0.1:
            break
    return y


def normalised_by_its_list(x, a, mu, s, c):
    y = [tailed(at, mu, s) for at in x]
    return a * np.array(y) / sum(y) + c


@pytest.mark.parametrize("function", [by_index, enumerated, appended, between_edges, vectorised])
def test_independent_passes_are_traced(function):
    assert_agrees(function, "traced")


@pytest.mark.parametrize(
    "function", [running_total, recurrence, left_early, normalised_by_its_list]
)
def test_passes_that_depend_on_each_other_are_called(function):
    assert_agrees(function, "black box")


@pytest.mark.parametrize("function", [enumerated, appended, between_edges])
def test_a_loop_over_few_bins_is_traced_once_for_all(function):
    steps = []
    for bins in (12, 200):
        x = np.linspace(-5, 5, bins)
        cost = pf.make_cost(function, np.ones(bins), x=x, a=9, mu=0, s=1, c=1)
        steps.append(len(cost._live.term.prediction.trace.program.steps))
    assert steps[0] == steps[1]
