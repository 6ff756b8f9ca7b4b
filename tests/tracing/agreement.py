"""Compare a function of (x, a, mu, s, c) with what a route makes of it."""

import numpy as np
import pytest

import poissonfit as pf

X = np.linspace(-5, 5, 60)
NAMES = "a", "mu", "s", "c"
POINTS = np.array([[16, 0.31, 1.3, 1.1], [21, -0.42, 0.83, 0.6], [19, 0.07, 1.04, 0.7]])


def assert_agrees(function, route):
    """Compare with central differences of the function, for one fit at a time and for a block."""
    start = dict(zip(NAMES, POINTS[0], strict=True))
    term = pf.make_cost(function, np.ones(len(X)), start, x=X)._live.term
    assert pf.fit_many(function, np.zeros((0, len(X))), start, x=X).route == route

    def at(point):
        return np.asarray(function(X.copy(), *point))

    with np.errstate(all="ignore"):
        block, block_pairs = term.prediction.expand(POINTS.repeat(3, axis=0).T.copy(), 2)
        for point, own in zip(POINTS, block.swapaxes(0, 1)[::3], strict=True):
            alone, pairs = term.prediction.expand(point[:, None], 2)
            moves, size = 1e-4 * np.eye(4), np.abs(at(point)).max()
            first = [(at(point + m) - at(point - m)) / 2e-4 for m in moves]
            second = [
                [
                    (at(point + m + n) - at(point + m - n) - at(point - m + n) + at(point - m - n))
                    / 4e-8
                    for m in moves
                ]
                for n in moves
            ]
            for stack, present in ((alone[:, 0], pairs), (own, block_pairs)):
                hessian = np.zeros((4, 4, len(X)))
                present.add_to(hessian, stack[5:])
                assert stack[0] == pytest.approx(at(point), abs=1e-11 * size)
                assert stack[1:5] == pytest.approx(np.array(first), rel=1e-4, abs=1e-4 * size)
                assert hessian == pytest.approx(np.array(second), rel=1e-3, abs=1e-3 * size)
