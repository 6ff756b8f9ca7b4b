"""Place one component after another where it lowers the cost most, and then each one again."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy.ndimage import minimum_filter1d

from poissonfit import work
from poissonfit.common import Array, every, some
from poissonfit.starts.candidates import Candidates
from poissonfit.starts.landscape import Landscape, Points
from poissonfit.starts.roles import Component, Kind

_CANDIDATES = {1: 60, 2: 400}  # by the number of parameters that are scanned
_MOST_CANDIDATES, _LEAST_CANDIDATES = 800, 24
_POINTS_IN_SCAN, _POINTS_IN_STEP = 2e6, 2e6
_FOLLOWED, _KEPT, _SLIDES = 8, 6, 600
_ALIKE = 0.85  # the cosine between two shapes, of which only the better is followed
_STEPS, _LAST_STEPS = 8, 30
_MOST_PASSES, _PASSES_IN_VAIN = 6, 2
_GAIN = 0.5  # in cost, for another pass to be worthwhile
_SAME_MINIMUM = 0.05  # in chi-square between two predictions
_CLEAR = 50.0  # a fall in cost that no chance feature gives


class Placing:
    """The search for the parameters that have room between `bounds`. The others are held."""

    def __init__(self, landscape: Landscape, start: Array, bounds: Array) -> None:
        self._land, self._roles = landscape, landscape.roles
        self._start, self._bounds, self._random = start, bounds.copy(), np.random.default_rng(0)
        # An angle with room for a whole turn goes round freely, and is brought back at the end.
        self._middles = {
            j: low / 2 + high / 2 if high - low < np.inf else np.clip(0, low + np.pi, high - np.pi)
            for j, (low, high) in enumerate(bounds.T.tolist())
            if self._roles[j].is_angle and high - low > 6.28
        }
        self._given = bounds[:, :, None]
        self._bounds[:, list(self._middles)] = [[-np.inf], [np.inf]]
        is_free = bounds[0] < bounds[1]
        components = (
            Component(c.switch, [j for j in c.shapes if is_free[j]])
            for c in self._roles.components()
        )
        self._components = [own for own in components if own.shapes]
        self._shared = [j for own in self._components if own.switch is None for j in own.shapes]
        self._waiting: list[Component] = []
        self._least_gain = np.inf
        self.found = Points(
            start[:, None], np.array([np.inf]), np.zeros((1, len(landscape.measured)))
        )

    def run(self) -> Points:
        """Return the distinct minima that were met, the lowest first, as far as the work allows."""
        land, switched = self._land, [own for own in self._components if own.switch is not None]
        with work.attempt():
            self._waiting = list(switched)
            self.found = land.solved(self._off(self._start, switched)[:, None], self._limits())
            shared = [own for own in self._components if own.switch is None]
            # A background without an amplitude is in the model before any component is.
            slopes = land.slopes(self.found.values, np.array(self._shared, dtype=int))[1][0]
            self._shared = [j for j, own in zip(self._shared, slopes, strict=True) if not own.any()]
            is_early = len(shared) > 1 or not self._shared
            for own in [*shared, *switched] if is_early else [*switched, *shared]:
                self._waiting = [other for other in self._waiting if other is not own]
                self.found = _distinct(land, self._placed(own, is_new=own.switch is not None))
            self._slide()
            self._spread()
            self._again()
            self.found = _distinct(land, land.descended(self.found, self._bounds, _LAST_STEPS))
            self._make_positive()
        values = self.found.values.copy()
        for j, middle in self._middles.items():
            values[j] = middle + (values[j] - middle + np.pi) % (2 * np.pi) - np.pi
        return self.found._replace(values=np.clip(values, *self._given))

    def _slide(self) -> None:
        """Move tied lines along together, since any of them may belong on the strongest peak."""
        land, roles, linear = self._land, self._roles, np.flatnonzero(self._land.is_linear)
        places = np.flatnonzero(roles.are(Kind.POSITION) & np.less(*self._bounds))
        if len(linear) < 2 or not len(places):
            return
        alone = np.repeat(self._start[:, None], 1 + len(linear), axis=1)
        alone[linear] = np.eye(len(linear), 1 + len(linear), 1)
        slopes = land.slopes(alone, places)[1]
        is_line = (np.abs(slopes[1:] - slopes[0]) > 0).any(axis=2)
        for j, lines in zip(places, is_line.T, strict=True):
            if lines.sum() < 2 or (axis := roles[j].axis) is None:
                continue
            count = min(2 * len(axis.points), int(_POINTS_IN_SCAN / land.points), _SLIDES)
            values = np.repeat(self.found.values[:, :1], max(count, _LEAST_CANDIDATES), axis=1)
            values[j] += np.linspace(-axis.span, axis.span, values.shape[1])
            # The widths of lines that have no peak under them mean nothing yet.
            widths = [
                k for k, r in enumerate(roles) if r.kind is Kind.SCALE and r.switch in linear[lines]
            ]
            if own := [k for k in widths if roles[k].switch == roles[j].switch]:
                values[[k for k in widths if roles[k].switch != roles[j].switch]] = values[own[0]]
            self._follow_dips(values)

    def _spread(self) -> None:
        """Open a multiplet that has closed up on one of its outer lines, keeping that line."""
        roles, count = self._roles, int(min(_SLIDES, _POINTS_IN_SCAN / self._land.points) / 6)
        for own in self._components:
            places = [j for j in own.shapes if roles[j].kind is Kind.POSITION]
            scales = [j for j in own.shapes if roles[j].kind is Kind.SCALE and roles[j].power == 1]
            if len(places) != 1 or len(scales) < 2 or (axis := roles[places[0]].axis) is None:
                continue
            for j in scales:
                values = np.repeat(self.found.values[:, :1], 4 * (count + 1), axis=1)
                values[j] = np.tile(np.linspace(axis.step, axis.span, count + 1), 4)
                values[places[0]] += np.repeat([-1, -0.5, 0.5, 1], count + 1) * values[j]
                self._follow_dips(values)

    def _follow_dips(self, values: Array) -> None:
        """Descend from the lowest few minima along a line of points."""
        land = self._land
        line = land.solved(np.clip(values, *self._bounds[:, :, None]), self._bounds)
        dips = np.flatnonzero(line.cost <= minimum_filter1d(line.cost, 3))
        best = line.take(dips[np.argsort(line.cost[dips], kind="stable")[: _FOLLOWED // 2]])
        self.found = _distinct(land, self.found.joined(land.descended(best, self._bounds, _STEPS)))

    def _again(self) -> None:
        in_vain = 0
        for _ in range(_MOST_PASSES):
            before = self.found.cost[0]
            is_plausible = before < self._land.usual_cost(self.found.expected[:1])
            is_clear = len(self._components) < 2 and self._least_gain > _CLEAR
            if in_vain >= (int(not is_clear) if is_plausible else _PASSES_IN_VAIN):
                return
            for own in self._components:
                self.found = _distinct(self._land, self.found.joined(self._placed(own)))
            in_vain = 0 if self.found.cost[0] < before - _GAIN else in_vain + 1

    def _off(self, vector: Array, components: list[Component]) -> Array:
        vector = vector.copy()
        vector[[own.switch for own in components if own.switch is not None]] = 0.0
        return vector

    def _limits(self, *more: Component) -> Array:
        """Return the bounds with which the components that are not in place stay off."""
        bounds = self._bounds.copy()
        for own in (*self._waiting, *more):
            bounds[:, own.shapes] = self.found.values[own.shapes, 0]
            if own.switch is not None:
                bounds[:, own.switch] = 0.0
        return bounds

    def _placed(self, own: Component, *, is_new: bool = False) -> Points:
        """Take a component out, and follow the best few of many ways to put it back."""
        land, best = self._land, self.found.values[:, 0]
        without = land.solved(self._off(best, [own])[:, None], self._limits(own))
        if not is_new and own.switch is not None:
            without = land.descended(without, self._limits(own), 2)
        base = without.values[:, 0] if without.cost[0] < np.inf else self._off(best, [own])
        tries = np.column_stack(
            [self._scanned(own, base, without), *self._splits(own, base), *self._swaps(own)]
        )
        bounds = self._limits()
        tries = np.clip(tries, bounds[0, :, None], bounds[1, :, None])
        found = land.descended(land.solved(tries, bounds), bounds, _STEPS)
        self._least_gain = min(self._least_gain, without.cost[0] - found.cost[0])
        return found

    def _scanned(self, own: Component, base: Array, without: Points) -> Array:
        land, roles, switch = self._land, self._roles, own.switch
        is_valid = without.cost[0] < np.inf
        usual = (
            (np.maximum(without.expected, 0) + land.smoothed) / 2
            if is_valid
            else land.smoothed[None]
        )
        root = np.sqrt(land.weights(usual)[0])
        basis = self._basis(own, base, root) if is_valid else np.zeros((0, len(root)))
        residuals = root * (
            land.measured - (without.expected[0] if is_valid and switch is not None else 0)
        )
        residuals -= basis.T @ (basis @ residuals)

        is_linear = switch is not None and land.is_linear[switch]
        varied = own.shapes + self._shared * (bool(is_linear) and self._is_first(own))
        count = _CANDIDATES.get(len(varied), _MOST_CANDIDATES) // (1 if land.is_traced else 2)
        count = max(min(count, int(_POINTS_IN_SCAN / land.points)), _LEAST_CANDIDATES)
        values = np.repeat(base[:, None], count, axis=1)
        draw = Candidates(self._random, count, residuals[land.bins[roles[own.shapes[0]].term]])
        for j in varied:
            is_here = roles[j].term == roles[own.shapes[0]].term
            values[j] = draw.of(roles[j], self._bounds[:, j], base[j]) if is_here else base[j]

        # Beside the other components, a faint shape would be lost in rounding.
        alone = np.where((land.is_linear & is_linear)[:, None], 0.0, values)
        rest = 0.0 if switch is None else land.expected(alone[:, :1])
        if switch is not None:
            alone[switch] = 1.0
        shapes = np.nan_to_num(root * (land.expected(alone) - rest), posinf=0.0, neginf=0.0)
        largest = np.abs(shapes).max(axis=1).clip(1e-290)
        shapes /= largest[:, None]
        shapes -= (shapes @ basis.T) @ basis
        norms, overlaps = np.einsum("cb,cb->c", shapes, shapes) + 1e-12, shapes @ residuals
        low, high = (0.0, np.inf) if switch is None else self._bounds[:, switch]
        amplitudes = np.clip(overlaps / norms, low * largest, high * largest)
        gains = np.nan_to_num(amplitudes * (2 * overlaps - amplitudes * norms), nan=-np.inf)
        if switch is not None:
            values[switch] = amplitudes / largest
        most = int(np.clip(_POINTS_IN_STEP / (land.points * len(base)), 1, _FOLLOWED))
        most = most if land.is_traced else -(-most // 2)
        return values[:, _unlike(shapes / np.sqrt(norms)[:, None], gains, most)]

    def _is_first(self, own: Component) -> bool:
        """Parameters that components share are scanned with the first one."""
        return own is next(other for other in self._components if other.switch is not None)

    def _basis(self, own: Component, base: Array, root: Array) -> Array:
        """Return orthonormal rows for what the other parameters could do by themselves."""
        lower, upper = self._limits(own)
        slopes = self._land.slopes(base[:, None], np.flatnonzero(lower < upper))[1][0]
        if own.switch is None:  # whose shapes are whole models
            slopes = slopes[:0] if not some(self._land.is_linear) else slopes
        slopes = np.nan_to_num(slopes * root, posinf=0.0, neginf=0.0)
        slopes /= np.abs(slopes).max(axis=1, keepdims=True, initial=0.0).clip(1e-290)
        if not len(slopes):
            return np.asarray(slopes)
        _, strengths, rows = np.linalg.svd(slopes, full_matrices=False)
        return np.asarray(rows[strengths > 1e-9])

    def _splits(self, own: Component, base: Array) -> Iterator[Array]:
        """Yield starts in which it takes half of another of its kind, as for a doublet."""
        roles = self._roles
        if own.switch is None or len(self._components) > _FOLLOWED:
            return
        for other in self._components:
            is_placed = other is not own and all(other is not c for c in self._waiting)
            if (
                not is_placed
                or other.switch is None
                or roles.signature(other) != roles.signature(own)
            ):
                continue
            split, pairs = base.copy(), list(zip(own.shapes, other.shapes, strict=True))
            split[own.shapes] = base[other.shapes]
            split[[own.switch, other.switch]] = base[other.switch] / 2
            places = [pair for pair in pairs if roles[pair[0]].kind is Kind.POSITION]
            scales = [pair for pair in pairs if roles[pair[0]].kind is Kind.SCALE]
            widths = [j for j in (*other.shapes, *self._shared) if roles[j].kind is Kind.SCALE]
            if places and widths:
                width = abs(base[widths[0]]) ** (1 / roles[widths[0]].power)
                split[list(places[0])] += 0.7 * width * np.array([1, -1])
                for j in {*np.ravel(scales).astype(int).tolist(), *widths}:
                    split[j] *= 0.7 ** roles[j].power
                yield split
            for factors in ([2.5, 0.7], [0.4, 1.4]) if scales else ():
                stretched = base.copy()
                stretched[own.shapes], stretched[own.switch] = base[other.shapes], split[own.switch]
                stretched[list(scales[0])] *= factors
                yield stretched

    def _swaps(self, own: Component) -> Iterator[Array]:
        """Yield starts in which it changes places with a component that may have another shape."""
        roles, best = self._roles, self.found.values[:, 0]
        if self._waiting or len(self._components) > _FOLLOWED:
            return
        for other in self._components[: self._components.index(own)]:
            swapped, is_moved = best.copy(), False
            for kind in (Kind.POSITION, Kind.SCALE):
                ours, theirs = (
                    [j for j in c.shapes if roles[j].kind is kind] for c in (own, other)
                )
                for j, k in zip(ours, theirs, strict=False):
                    if roles[j].axis is roles[k].axis and roles[j].power == roles[k].power:
                        swapped[[j, k]] = best[[k, j]]
                        is_moved |= kind is Kind.POSITION
            if is_moved:
                yield swapped

    def _make_positive(self) -> None:
        """Where the sign of a width makes no difference, users expect it above zero."""
        land = self._land
        is_scale = self._roles.are(Kind.SCALE, Kind.FREQUENCY) & (self._bounds[1] > 0)
        for j in np.flatnonzero(
            is_scale & (self.found.values[:, 0] < 0) & (self._bounds[0] < self._bounds[1])
        ):
            tries = np.repeat(self.found.values[:, :1], 2, axis=1)
            tries[j] = min(-tries[j, 0], self._bounds[1, j])
            if (switch := self._roles[j].switch) is not None:
                tries[switch, 1] = np.clip(-tries[switch, 1], *self._bounds[:, switch])
            flipped = land.solved(tries, self._bounds, land.weights(self.found.expected[:1]))
            flipped = flipped.take([int(flipped.cost.argmin())])
            if flipped.cost[0] < self.found.cost[0] + _SAME_MINIMUM:
                flipped.cost[0] = np.nextafter(self.found.cost[0], -np.inf)
                self.found = _distinct(land, self.found.joined(flipped))


def _unlike(shapes: Array, gains: Array, most: int) -> list[int]:
    """Return the rows of the highest gains, leaving out those that resemble a better one."""
    chosen: list[int] = []
    gains = gains.copy()
    while len(chosen) < most and (not chosen or gains.max() > 0):
        chosen.append(best := int(gains.argmax()))
        gains[np.abs(shapes @ shapes[best]) > _ALIKE] = gains[best] = -np.inf
    return chosen


def _distinct(land: Landscape, points: Points) -> Points:
    """Return the first few points, less those that predict what an earlier one does."""
    weights, kept = land.weights(points.expected[:1])[0], [0]
    for k in range(1, len(points.cost)):
        distances = (points.expected[kept] - points.expected[k]) ** 2 @ weights
        if len(kept) < _KEPT and points.cost[k] < np.inf and every(distances > _SAME_MINIMUM):
            kept.append(k)
    return points.take(kept)
