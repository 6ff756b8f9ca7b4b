"""Terms that are not counts: Gaussian constraints, and any other function."""

from collections.abc import Callable, Sequence

import numpy as np

from poissonfit.common import Array
from poissonfit.data.base import Draw
from poissonfit.objective.term import Expansion, Rows, Term


class GaussianTerm(Term):
    """A measurement of some parameters. `centres` has one row, or a row for each fit."""

    def __init__(self, names: list[str], centres: Array, covariance: Array) -> None:
        self.names, self.ndata = names, len(names)
        self.centres, self.covariance = centres, covariance
        self._whiten = np.linalg.inv(np.linalg.cholesky(covariance))

    def for_rows(self, rows: Rows) -> Term:
        return self if len(self.centres) == 1 else self.replace(centres=self.centres[rows])

    def simulator(self, truth: Array, fixed_total: bool) -> Draw:
        root = np.linalg.cholesky(self.covariance)
        return lambda generator, toys: [
            truth.T + generator.standard_normal((toys, len(root))) @ root.T
        ]

    def asimov(self, truth: Array) -> Term | None:
        return self.with_observed([truth.T])

    def with_observed(self, channels: Sequence[Array]) -> Term:
        return self.replace(centres=channels[0])

    def _pulls(self, values: Array, rows: Rows) -> Array:
        centres = self.centres if len(self.centres) == 1 else self.centres[rows]
        pulls: Array = self._whiten @ (values - centres.T)
        return pulls

    def cost(self, values: Array, rows: Rows) -> Array:
        cost: Array = (self._pulls(values, rows) ** 2).sum(axis=0)
        return cost

    def expand(self, values: Array, rows: Rows, exact: Array) -> Expansion:
        pulls = self._pulls(values, rows)
        hessian = np.repeat((2 * self._whiten.T @ self._whiten)[:, :, None], len(rows), axis=2)
        return Expansion((pulls**2).sum(axis=0), 2 * self._whiten.T @ pulls, hessian)

    def residual(self, vector: Array) -> Array:
        return -self._pulls(vector[:, None], np.zeros(1, dtype=int))[:, 0]


class FunctionTerm(Term):
    """A cost of which we know only the value. Its derivatives are finite differences."""

    # The second difference that steps are tuned to: far above rounding, far below one sigma.
    _RISE = 1e-3

    def __init__(
        self,
        function: Callable[..., float],
        names: list[str],
        bounds: tuple[Array, Array],
        errordef: float,
        ndata: float,
    ) -> None:
        self.names, self.ndata = names, ndata
        self._function, self._errordef = function, errordef
        self._lower, self._upper = (bound.ravel() for bound in bounds)
        self._steps = np.zeros(len(names))

    @property
    def is_sum_of_squares(self) -> bool:
        return False

    def _at(self, vector: Array) -> float:
        value = self._function(*vector) / self._errordef
        return value if np.isfinite(value) else np.inf

    def cost(self, values: Array, rows: Rows) -> Array:
        return np.array([self._at(vector) for vector in values.T])

    def expand(self, values: Array, rows: Rows, exact: Array) -> Expansion:
        result = Expansion.zeros(*values.shape)
        for i, point in enumerate(values.T):
            centre = result.cost[i] = self._at(point)
            if centre < np.inf and len(point):
                gradient, hessian = self._derivatives(point, centre)
                if np.isfinite(hessian).all():
                    result.gradient[:, i], result.hessian[:, :, i] = gradient, hessian
                else:
                    result.cost[i] = np.inf
        return result

    def _derivatives(self, point: Array, centre: float) -> tuple[Array, Array]:
        size = len(point)
        moves, rises = np.zeros((2, size, size)), np.zeros((2, size))
        gradient, hessian = np.zeros(size), np.zeros((size, size))
        for j in range(size):
            (a, b), rises[:, j], hessian[j, j] = self._parabola(point, j, centre)
            moves[:, j, j] = a, b
            gradient[j] = rises[0, j] / a - hessian[j, j] * a / 2
            for k in range(j):
                mixed = [
                    (self._at(point + move[j] + move[k]) - centre - rise[j] - rise[k])
                    / (move[j, j] * move[k, k])
                    for move, rise in zip(moves, rises, strict=True)
                ]
                hessian[j, k] = hessian[k, j] = np.mean(mixed)
        return gradient, hessian

    def _parabola(self, point: Array, j: int, centre: float) -> tuple[Array, Array, float]:
        """Return two offsets along parameter j, the rises there, and the second derivative."""
        step = self._steps[j] or 1e-4 * abs(point[j]) or 1e-8
        aim = max(self._RISE, 1e-9 * abs(centre))
        for _ in range(10):
            step = min(
                max(step, 4 * np.spacing(abs(point[j]))), (self._upper[j] - self._lower[j]) / 4
            )
            room = (point[j] - step >= self._lower[j], point[j] + step <= self._upper[j])
            places = point[j] + step * np.array(
                (1, -1) if all(room) else (1, 2) if room[1] else (-1, -2)
            )
            rises = (
                np.array([self._at(np.r_[point[:j], p, point[j + 1 :]]) for p in places]) - centre
            )
            offsets = places - point[j]
            second = 2 * np.diff(rises / offsets)[0] / np.diff(offsets)[0]
            rise = max(abs(second) * step**2, 1e-3 * np.abs(rises).max())
            if aim / 10 < rise < aim * 10:
                self._steps[j] = step
                break
            step *= np.clip(np.sqrt(aim / rise), 1e-3, 1e3) if np.isfinite(rise) else 1e-2
        return offsets, rises, second
