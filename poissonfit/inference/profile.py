"""The cost minimised over the other parameters, with one quantity held."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from poissonfit.common import Array, every, some
from poissonfit.inference.derived import gradients
from poissonfit.inference.reach import ANY_VALUE, Pin, Range
from poissonfit.objective.external import GaussianTerm
from poissonfit.objective.mapped import MappedTerm
from poissonfit.objective.objective import Objective
from poissonfit.objective.term import Expansion, Rows
from poissonfit.solvers.levenberg_marquardt import Options
from poissonfit.solvers.linear_algebra import diagonal
from poissonfit.solvers.minimise import all_bounds, minimise
from poissonfit.solvers.minimum import Columns, Minimum, Status

# Stopping 0.03 sigma short is enough, because the predicted rest of the fall is subtracted.
_OPTIONS = Options(aim=0.03, near=True, max_steps=200, may_go_on=True)
_SETTLED = 1e-2  # a predicted further fall in cost that leaves a profile's point good enough
_SPRING_WIDTH = 0.02  # of the distance to the target: stiff, yet well conditioned
_SPRING_OPTIONS = Options(aim=0.003, max_steps=200, may_go_on=True)  # its pull is the slope
_FIRST_PULL = Options(aim=_SPRING_OPTIONS.aim, max_steps=25)
_MOST_LOST = 0.02  # of the level, in cost, by which a spring may stop short
_SWAMPING = 1e6  # a spring's cost beside which the fit's own is lost in rounding
_SOFTER, _SOFT_PULLS = 15.0, 3  # times the width, and how often its aim is corrected
_RESTING, _LIFT = 1e-4, 0.2  # slope² over curvature; and the rise in cost to which it is lifted
_MOST_LIFT = 1e6  # times a parameter's size; a longer step shows that it has no effect
_NO_GRIP = 1e-4  # of the distance to the target, that such a step gains
_STIFFER, _MOST_STIFFENINGS = 4.0, 3
UNDERCUT = 0.01  # in cost; a profile that falls further below a minimum shows it to be local


@dataclass
class ProfilePoint(Columns):
    """Points on profiles: the held quantity, the cost and its slope there, and all parameters."""

    quantity: Array
    cost: Array
    slope: Array
    values: Array
    settled: Array  # whether the other parameters reached their minimum


def held_minimum(
    objective: Objective, start: Array, rows: Array, held: Array, options: Options = _OPTIONS
) -> Minimum:
    """Minimise with the parameters marked in `held` kept at their values in `start`."""
    lower, upper = all_bounds(objective, len(rows))
    start = np.clip(start, lower, upper)
    bounds = np.where(held, start, lower), np.where(held, start, upper)
    return minimise(objective, start, rows, options, bounds)


def lowest_cost(minimum: Minimum) -> tuple[Array, Array]:
    """Return the cost at the minimum itself, and whether it is known well enough for a profile."""
    converged = minimum.converged
    if every(converged):
        return minimum.cost - minimum.remaining, converged
    settled = converged | (minimum.status == Status.INFEASIBLE) | (minimum.remaining < _SETTLED)
    return minimum.cost - np.where(converged, minimum.remaining, 0.0), settled


def pinned_minimum(objective: Objective, pin: Pin, start: Array, rows: Array) -> ProfilePoint:
    """Return each fit's profile at the target of a pin, whose parameters are held exactly."""
    start, held = start.copy(), np.zeros(start.shape, dtype=bool)
    start[pin.numbers], held[pin.numbers] = np.array(pin.values)[:, None], True
    found = held_minimum(objective, start, rows, held)
    cost, settled = lowest_cost(found)
    return ProfilePoint(np.full(len(rows), pin.target), cost, np.nan * cost, found.values, settled)


class FreeProfile:
    """Profiles of free parameters; path i follows parameter `which[i]` in data set `rows[i]`."""

    may_extrapolate = True

    def __init__(self, objective: Objective, which: Array, rows: Array) -> None:
        self.objective, self._which, self.rows = objective, which, rows
        self.lower, self.upper = objective.lower[which, 0], objective.upper[which, 0]

    def at(self, paths: Array, targets: Array, start: Array) -> ProfilePoint:
        place = self._which[paths], np.arange(len(paths))
        start, held = start.copy(), np.zeros(start.shape, dtype=bool)
        start[place], held[place] = targets, True
        found = held_minimum(self.objective, start, self.rows[paths], held)
        cost, settled = lowest_cost(found)
        return ProfilePoint(
            targets,
            cost,
            np.where(found.kinked, np.nan, found.gradient[place]),
            found.values,
            settled,
        )


class _Spring(GaussianTerm):
    """Pulls a quantity toward a target, for each fit with its own target and stiffness."""

    def __init__(self, name: str, period: float) -> None:
        super().__init__([name], np.zeros((1, 1)), np.ones((1, 1)))
        self.targets = self.widths = np.zeros(0)
        self._period = period

    def stretch(self, values: Array, rows: Rows) -> Array:
        """Return the distance from the target; for a phase, the shortest way round."""
        stretch: Array = values - self.targets[rows]
        if self._period < np.inf:
            stretch -= self._period * np.rint(stretch / self._period)
        return stretch

    def cost(self, values: Array, rows: Rows) -> Array:
        cost: Array = (self.stretch(values[0], rows) / self.widths[rows]) ** 2
        return cost

    def expand(self, values: Array, rows: Rows, exact: Array) -> Expansion:
        stiffness = 2 / self.widths[rows] ** 2
        gradient = stiffness * self.stretch(values, rows)
        return Expansion(self.cost(values, rows), gradient, stiffness[None, None])


class Level(NamedTuple):
    """Where the paths end: at `sigma`² above `cost`."""

    cost: Array
    sigma: Array


class DerivedProfile:
    """Profiles of a derived parameter, which a spring pulls toward each target.

    Wherever the spring comes to rest, the cost is the least possible for the quantity's value
    there. So the points lie exactly on the profile, though a little short of their targets.
    """

    may_extrapolate = False  # a start on the far side of a pole would follow the wrong branch

    def __init__(
        self,
        objective: Objective,
        name: str,
        rows: Array,
        origins: Array,
        reach: Range = ANY_VALUE,
        level: Level | None = None,
    ) -> None:
        self.objective, self.rows, self._origins = objective, rows, origins
        self._spring = _Spring(name, reach.period)
        self._term = MappedTerm(self._spring, objective.table, objective.names)
        setting = objective.table.settings[name]
        self.lower = np.full(len(rows), max(setting.min, reach.extremes[0]))
        self.upper = np.full(len(rows), min(setting.max, reach.extremes[1]))
        self._reach = reach
        self._level = level
        # The cost pulls back harder at a higher level.
        self._stiffer = np.ones(len(rows)) if level is None else np.maximum(level.sigma / 2, 1.0)

    def at(self, paths: Array, targets: Array, start: Array) -> ProfilePoint:
        found = self._pulled(paths, targets, start)
        if self._level is None:
            return found
        for _ in range(_MOST_STIFFENINGS):
            # A profile that steepens, as a ratio's does, holds the spring back inside the level.
            rise = self._level.sigma[paths] ** 2
            lost = found.slope * (targets - found.quantity)
            is_held = (lost > _MOST_LOST * rise) & (found.cost < self._level.cost[paths] + rise)
            if not len(held := np.flatnonzero(is_held & found.settled)):
                break
            self._stiffer[paths[held]] *= _STIFFER
            again = self._pulled(paths[held], targets[held], found.values[:, held])
            self._stiffer[paths[held[~again.settled]]] /= _STIFFER
            found.put(held[again.settled], again.take(np.flatnonzero(again.settled)))
        return found

    def _pulled(self, paths: Array, targets: Array, start: Array) -> ProfilePoint:
        spring, order = self._spring, np.arange(len(paths))
        distances = np.abs(targets - self._origins[paths])
        # The profile of a square is infinitely steep at zero, and would hold the spring back.
        gap = np.abs(targets - np.array(self._reach.extremes)[:, None]).min(axis=0)
        distances = np.minimum(distances, _SPRING_WIDTH * distances + gap / _SPRING_WIDTH)
        spring.targets, spring.widths = (
            targets,
            np.where(distances > 0, _SPRING_WIDTH * distances / self._stiffer[paths], np.inf),
        )
        plain = self.objective.for_rows(self.rows[paths])
        pulled = plain.with_terms([*plain.terms, self._term])
        start = self._dislodged(plain, start, distances)
        found = minimise(pulled, start, order, _FIRST_PULL)
        if len(slow := np.flatnonzero(found.status == Status.TOO_MANY_STEPS)):
            nearer = self._softly(pulled, found.values[:, slow], slow)
            found.put(slow, minimise(pulled, nearer, slow, _SPRING_OPTIONS))
        own = found.values[[plain.names.index(name) for name in self._term.names]]
        quantity = self._term.quantities(own)
        if self._reach.period < np.inf:
            quantity = targets + spring.stretch(quantity, order)
        cost, settled = lowest_cost(found)
        slope = 2 * (targets - quantity[0]) / spring.widths**2
        pull = spring.cost(quantity, order)
        cost -= pull
        if len(rounded := np.flatnonzero(pull > _SWAMPING)):
            cost[rounded] = plain.cost(found.values[:, rounded], rounded)
        return ProfilePoint(quantity[0], cost, slope, found.values, settled)

    def _dislodged(self, plain: Objective, start: Array, distances: Array) -> Array:
        """Move the parameters on which the spring has no grip.

        Those are factors of a product that is zero, squares at zero, and what merely rests on a
        bound, where an expression's derivatives may be noise.
        """
        uses = np.isin(plain.names, self._term.names)[:, None]
        on_bound = uses & (start <= plain.lower)
        if uses.sum() == 1 and not some(on_bound):
            return start
        rows = np.arange(start.shape[1])
        _, slope, hessian = plain.expand(start, rows, rows >= 0)
        curvature = np.abs(diagonal(hessian))
        steps = np.minimum(np.sqrt(2 * _LIFT / curvature), _LIFT / np.abs(slope))
        moves = on_bound & (slope**2 < _RESTING * curvature)
        if uses.sum() > 1:
            most = np.minimum((plain.upper - plain.lower) / 2, _MOST_LIFT * (np.abs(start) + 1))
            steps = np.where(steps < most, steps, np.minimum(most, np.abs(start) + 1))
            grip = gradients(plain, self._spring.names, start, steps)[1][0] * steps
            moves |= uses & ~(np.abs(grip) > _NO_GRIP * distances)
        steps = np.where(start + steps <= plain.upper, steps, -steps)
        return np.where(moves, np.clip(start + steps, plain.lower, plain.upper), start)

    def _softly(self, pulled: Objective, values: Array, rows: Array) -> Array:
        """Return values near where the spring rests. In a curved valley, a stiff one only crawls.

        This is the method of multipliers: a soft spring aims further by as much as it fell short.
        """
        spring, places = self._spring, [pulled.names.index(name) for name in self._term.names]
        targets, widths = spring.targets, spring.widths
        spring.targets, spring.widths = targets.copy(), _SOFTER * widths
        for _ in range(_SOFT_PULLS):
            values = minimise(pulled, values, rows, _OPTIONS).values
            stretch = spring.stretch(self._term.quantities(values[places])[0], rows)
            spring.targets[rows] = targets[rows] - np.nan_to_num(stretch)
        spring.targets, spring.widths = targets, widths
        return values
