"""Steps along the edge of the valid region, where some bin expects zero, or a probability of 1.

Each step solves a quadratic programme: the damped Newton model of the cost, subject to the bounds
and to the linearised expectation staying non-negative in every bin that has been seen to go
negative. It is turned into a least-distance problem and solved by NNLS (Lawson and Hanson,
Solving Least Squares Problems, chapter 23).
"""

import numpy as np
from scipy.optimize import nnls

from poissonfit.common import Array
from poissonfit.objective.objective import Objective
from poissonfit.solvers.linear_algebra import eigensystem, units
from poissonfit.solvers.steps import Point

_CORRECTIONS = 8  # tries at a step that leaves no bin negative
# A bin that may not reach zero, because it holds counts, keeps at least this share in a step.
_KEPT = 0.1
# Eigenvalues of the Hessian, once its diagonal is scaled to 1.
_SOFT = 1e-6  # below this, the directions that the edge blocks are stiffened
_LEAST_EIGENVALUE = 1e-10  # keeps the step finite along a flat direction
# A correction aims past what the last try missed by a margin, which grows with each try.
_FIRST_MARGIN, _MARGIN_GROWTH = 1e-3, 4
_ROUNDING = 1e-15  # of each term in an expectation
# The quadratic programme.
_OUT_OF_REACH = 1e6  # a limit that is slack by this many of the worst violations is left out
_NNLS_STEPS = 50  # for each limit
_LEAST_SLACK = 1e-14  # below this, the limits contradict each other
_DEPENDENT = 1e-10  # a relative singular value at which active limits repeat each other


class EdgeStepper:
    """A stepper for one fit. After a step, the attributes describe the edge as in Minimum."""

    def __init__(self, objective: Objective, rows: Array) -> None:
        self._rows = rows
        # Each side is a term's distance, in every bin, to one end of its valid range.
        self._sides = [
            (term, place, end, sign)
            for term, place in objective.count_parts()
            for end, sign in (
                (term.statistic.traits.lowest, 1),
                (term.statistic.traits.highest, -1),
            )
            if np.isfinite(end)
        ]
        self._may_vanish = np.concatenate(
            [
                term.bin_costs(np.full(term.observed[0][:1].shape, end), rows)[0] < np.inf
                for term, _, end, _ in self._sides
            ]
        )
        self._watched = np.zeros(len(self._may_vanish), dtype=bool)
        self._forces = np.zeros(len(self._may_vanish))
        self.normals = np.zeros((0, len(objective.names)))
        self.gradient = self.hessian = np.zeros(0)

    def __call__(self, point: Point, damping: Array) -> tuple[Array, Array, Array]:
        values, gradient = point.values[:, 0], point.gradient[:, 0]
        lower, upper = point.lower[:, 0], point.upper[:, 0]
        expected, jacobian, bending = self._expand(point.values, bool(point.exact[0]))
        self.hessian = point.hessian[:, :, 0] - bending
        moves = lower < upper
        unit = units(point.scale[moves, 0])
        matrix = self.hessian[np.ix_(moves, moves)] * np.outer(unit, unit)
        # Stiffening the directions that the edge blocks changes no step along the edge.
        blocked = _unit_rows(self.normals[:, moves] * unit)[0]
        eigenvalues, vectors = eigensystem(matrix)
        if (eigenvalues < _SOFT).any():
            eigenvalues, vectors = eigensystem(matrix + blocked.T @ blocked)
        eigenvalues = np.maximum(np.abs(eigenvalues), _LEAST_EIGENVALUE) + damping[0]
        root = vectors / np.sqrt(eigenvalues)

        floor = np.where(self._may_vanish, 0.0, _KEPT * expected)
        box = np.concatenate([np.diag(unit), -np.diag(unit)])
        room = np.concatenate([(lower - values)[moves], (values - upper)[moves]])
        remaining = np.inf
        for attempt in range(_CORRECTIONS):
            watched = np.flatnonzero(self._watched)
            normals = np.concatenate([jacobian[watched][:, moves] * unit, box])
            limits = np.concatenate([(floor - expected)[watched], room])
            step, forces = _quadratic_programme(root, gradient[moves] * unit, normals, limits)
            fall = -step @ (gradient[moves] * unit) - 0.5 * eigenvalues @ (step @ vectors) ** 2
            trial = values.copy()
            trial[moves] += step * unit
            on_lower, on_upper = np.split(forces[len(watched) :] > 0, 2)
            trial[moves] = np.where(
                on_lower, lower[moves], np.where(on_upper, upper[moves], trial[moves])
            )
            trial = np.clip(trial, lower, upper)
            if not (floor[self._may_vanish] > 0).any():
                remaining = max(fall, 0.0)
                self._forces[:] = 0.0
                self._forces[watched] = forces[: len(watched)] * self._may_vanish[watched]
            reached = self._expected(trial[:, None])
            negative = reached < 0
            if not negative.any():
                break
            # Where the linear prediction was already respected, aim higher by what it missed.
            rounding = _ROUNDING * np.abs(jacobian) @ np.abs(trial)
            floor += np.where(
                negative & self._watched,
                rounding - reached * (1 + _FIRST_MARGIN * _MARGIN_GROWTH**attempt),
                0.0,
            )
            self._watched |= negative
        self.normals = (self._forces[:, None] * jacobian)[self._forces > 0]
        self.gradient = gradient + self.hessian @ (trial - values) - self._forces @ jacobian
        return trial[:, None], np.array([abs(fall)]), np.array([remaining])

    def _expected(self, values: Array) -> Array:
        return np.concatenate(
            [
                sign * (t.predicted(self._rows).expected(values[place])[0] - end)
                for t, place, end, sign in self._sides
            ]
        )

    def _expand(self, values: Array, exact: bool) -> tuple[Array, Array, Array]:
        """Return the distances, their Jacobian, and their second derivatives times the forces."""
        size, first = len(values), 0
        expected, jacobian = np.zeros(len(self._forces)), np.zeros((len(self._forces), size))
        bending = np.zeros((size, size))
        for term, place, end, sign in self._sides:
            stack, pairs = term.predicted(self._rows).expand(values[place], 1 + exact)
            bins = slice(first, first := first + stack.shape[2])
            stack = sign * stack
            expected[bins] = stack[0, 0] - sign * end
            jacobian[bins, place] = stack[1 : 1 + len(place), 0].T
            own = np.zeros((len(place), len(place)))
            pairs.add_to(own, stack[1 + len(place) :, 0] @ self._forces[bins])
            bending[np.ix_(place, place)] += own
        return expected, jacobian, bending


def _unit_rows(matrix: Array) -> tuple[Array, Array]:
    largest = np.abs(matrix).max(axis=1, initial=0.0)
    lengths = np.where(largest > 0, largest, 1.0)
    return matrix / lengths[:, None], lengths


def _quadratic_programme(
    root: Array, gradient: Array, normals: Array, limits: Array
) -> tuple[Array, Array]:
    """Minimise g·d + d·H·d / 2 with normals·d >= limits, where root rootᵀ is the inverse of H.

    Return d and the Lagrange multipliers.
    """
    newton = -root @ (root.T @ gradient)
    forces = np.zeros(len(limits))
    rows, lengths = _unit_rows(normals @ root)
    excess = (limits - normals @ newton) / lengths
    usable = np.isfinite(excess + rows.sum(axis=1)) & rows.any(axis=1)
    if not (excess[usable] > 0).any():
        return newton, forces
    size = excess[usable].max()
    usable &= excess > -_OUT_OF_REACH * size
    system = np.vstack([rows[usable].T, excess[usable] / size])
    target = np.r_[np.zeros(len(gradient)), 1.0]
    try:
        weights = nnls(system, target, maxiter=_NNLS_STEPS * system.shape[1])[0]
    except RuntimeError:
        return 0 * newton, forces
    slack = 1 - system[-1] @ weights
    if slack < _LEAST_SLACK:
        return 0 * newton, forces
    forces[usable] = weights * size / slack / lengths[usable]
    step = newton + root @ (root.T @ (normals.T @ forces))
    active, lengths = _unit_rows(normals[forces > 0])
    miss = limits[forces > 0] / lengths - active @ step
    return step + np.linalg.lstsq(active, miss, rcond=_DEPENDENT)[0], forces
