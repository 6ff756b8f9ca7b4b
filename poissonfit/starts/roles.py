"""What each parameter does, found from the model's symmetries and never from its name.

A position can make up for a shift of x, and a width or a rate for a stretch. Both show as linear
relations between derivatives, wherever the model is neither flat nor infinite.
"""

from __future__ import annotations

import contextlib
import dataclasses
import enum
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from poissonfit.common import Array, some
from poissonfit.data.base import Data
from poissonfit.prediction.curve import Curve
from poissonfit.prediction.sampled import Sampled
from poissonfit.prediction.sampling import Bins, Sampling
from poissonfit.starts.axes import Axis, axes_of

_POINTS = 48
_SAME, _HOLDS = 1e-4, 2e-3  # relative; loose enough for finite differences
_RADIANS = 1.0, math.pi, 2 * math.pi
_POWERS = 1, -1, 2, -2
_FAST, _LEAST_TURNS = 12.0, 6  # a frequency that is tried, and the turns that then show it is one
_GOLDEN = (math.sqrt(5) - 1) / 2


class Kind(enum.Enum):
    UNKNOWN = enum.auto()
    LINEAR = enum.auto()  # together with all others of this kind
    FACTOR = enum.auto()  # linear on its own, as the depth of a dip is
    POSITION = enum.auto()
    SCALE = enum.auto()  # a width, a lifetime or a rate
    FREQUENCY = enum.auto()  # or a period
    NUMBER = enum.auto()  # an exponent or a phase
    ADDED = enum.auto()  # by the data, such as the shift of a response


@dataclass
class Role:
    """`power` is that of x in its unit. A frequency times `radians` is an angular one."""

    kind: Kind = Kind.UNKNOWN
    axis: Axis | None = None
    power: int = 0
    radians: float = 1.0
    switch: int | None = None  # the amplitude without which it has no effect
    term: int = 0
    is_angle: bool = False


@dataclass
class Component:
    """Parameters that shape one part of the model, and the amplitude that turns that part off."""

    switch: int | None
    shapes: list[int]


class Roles(list[Role]):
    """A role for each of the parameters `names`, in models that each come with their data."""

    def __init__(self, names: Sequence[str], parts: Sequence[tuple[Curve, Data]]) -> None:
        super().__init__(Role() for _ in names)
        for term, (curve, data) in enumerate(parts):
            found = _of_model(curve, data)
            for name, role in found.items():
                if name in names and self[j := names.index(name)].kind is Kind.UNKNOWN:
                    switch = None if role.switch is None else list(found)[role.switch]
                    own = names.index(switch) if switch in names else None
                    self[j] = dataclasses.replace(role, switch=own, term=term)

    def are(self, *kinds: Kind) -> Array:
        return np.array([role.kind in kinds for role in self], dtype=bool)

    def components(self) -> list[Component]:
        """Return those with few sharp features first, and factors after what they multiply."""
        groups: dict[Any, Component] = {}
        for j, role in enumerate(self):
            if role.kind not in (Kind.LINEAR, Kind.FACTOR, Kind.ADDED):
                key = ("term", role.term) if role.switch is None else role.switch
                groups.setdefault(key, Component(role.switch, [])).shapes.append(j)
        is_sharp = self.are(Kind.POSITION, Kind.FREQUENCY)

        def rank(own: Component) -> tuple[bool, bool]:
            is_factor = own.switch is not None and self[own.switch].kind is Kind.FACTOR
            return is_factor, some(is_sharp[own.shapes])

        return sorted(groups.values(), key=rank)

    def signature(self, component: Component) -> list[Any]:
        """Return what two components must share to be interchangeable."""
        roles = (self[j] for j in component.shapes)
        return [(r.kind, r.power, r.axis and r.axis[:2], r.term) for r in roles]


def _of_model(curve: Curve, data: Data) -> dict[str, Role]:
    """Fixed parameters are varied too, since a fixed position would break the symmetries."""
    table, axes = curve.table, axes_of(curve, data)
    needed = table.needed_for(curve.function.parameter_names)
    free = [name for name in needed if table.is_free(name)]
    fixed = [name for name in needed if table.settings[name].expr is None and name not in free]
    roles = [Role(axis=axes[0] if axes else None) for _ in free]
    for names in [free + fixed, free][not fixed :]:
        for probe in _probes(dataclasses.replace(curve, names=names), axes, data):
            probe.fill_in(roles)
            if all(role.kind is not Kind.UNKNOWN for role in roles):
                break
    found = dict(zip(free, roles, strict=True))
    for role in roles if curve.is_shape_only else ():
        role.kind = Kind.FACTOR if role.kind is Kind.LINEAR else role.kind
    if (convolution := data.convolution) is not None:
        added = (convolution.shift, Kind.ADDED), (convolution.background, Kind.LINEAR)
        found |= {name: Role(kind) for name, kind in added if name and name not in found}
    return found


def _probes(curve: Curve, axes: list[Axis], data: Data) -> Iterator[_Probe]:
    """Look where all numbers are near 1, then nearer the data, which constants in a model need."""
    numbers = 1.1 + 0.8 * (np.arange(1, len(curve.names) + 1) * _GOLDEN % 1)
    shares = [(np.arange(_POINTS) + 0.5) / _POINTS] + [
        np.arange(_POINTS) * math.sqrt(prime) % 1 for prime in (2, 3, 5, 7)
    ]
    pairs = list(zip(axes, shares * len(axes), strict=False))
    if axes:
        yield _Probe(curve, axes, [0.5 + 2 * own for _, own in pairs], numbers)
        near = [a.points[0] + 0.5 + 2 * own for a, own in pairs]
        yield _Probe(curve, axes, near, numbers, far=axes[0].points[0])
    span, low = (axes[0].span, axes[0].points[0]) if axes else (1.0, 0.0)
    is_tied = data.axes is None  # to other arrays, or to the number of bins
    shape = data.counts.shape if data.response is None else (data.model_bins,)
    for values in (numbers, numbers * span / 4, 3 * numbers / span, low + span * (numbers - 1)):
        points = None if is_tied else [a.points[0] + a.span * own for a, own in pairs]
        yield _Probe(curve, axes, points, values, shape)


class _Probe:
    """The model at `values`, and at `points` on each axis, or else at the user's own."""

    def __init__(
        self,
        curve: Curve,
        axes: list[Axis],
        points: list[Array] | None,
        values: Array,
        shape: tuple[int, ...] = (),
        far: float = 0.0,
    ) -> None:
        self._far = far
        self._curve, self._axes, self._values = curve, axes, values
        self._shape = shape if points is None else (_POINTS,)
        own = (curve.given[a.name][... if a.row is None else a.row] for a in axes)
        self._points = list(own) if points is None else points

    def _variables(self, moved: int = -1, by: float = 0.0) -> dict[str, Any]:
        variables = dict(self._curve.given)
        rows: dict[str, list[Array]] = {}
        for k, (axis, x) in enumerate(zip(self._axes, self._points, strict=True)):
            rows.setdefault(axis.name, []).append(x + by * (k == moved))
            variables[axis.name] = (
                rows[axis.name][0] if axis.row is None else np.array(rows[axis.name])
            )
        return variables

    def fill_in(self, roles: list[Role]) -> None:
        """Far from zero, a position shows as one only if it is moved there too."""
        with contextlib.suppress(Exception):  # these are our values, not the user's
            self._fill_in(roles)
        unsure = Kind.UNKNOWN, Kind.NUMBER
        for j in (j for j, role in enumerate(roles) if self._far and role.kind in unsure):
            values = self._values + self._far * (np.arange(len(self._values)) == j)
            fresh = [Role(axis=role.axis) if role.kind in unsure else role for role in roles]
            _Probe(self._curve, self._axes, self._points, values).fill_in(fresh)
            if fresh[j].kind is Kind.POSITION:
                roles[:] = [
                    old if new.kind is Kind.UNKNOWN else new
                    for old, new in zip(roles, fresh, strict=True)
                ]

    def _fill_in(self, roles: list[Role]) -> None:
        size, values = len(self._values), self._values
        curve = dataclasses.replace(
            self._curve, given=self._variables(), axis_names=[], judge=None, may_have_windows=False
        )
        self._sampled = Sampled(curve, Sampling(curve, Bins(self._shape)), values[:, None], True)
        # All parameters as they are, and then each at zero in turn.
        columns = values[:, None] * (1 - np.eye(size, 1 + size, 1))
        stack = self._stack(columns)
        on, off = stack[:, 0], stack[:, 1:]
        if not np.isfinite(on).all():
            return
        sizes = np.abs(on[1:]).max(axis=1)
        is_alive = sizes * np.abs(values) > 1e-9 * np.abs(on[0]).max()
        changes = np.abs(off[1:] - on[1:, None]).max(axis=2) / sizes[:, None]
        is_linear = is_alive & (changes.diagonal() < _SAME)
        kills = (np.abs(off[1:]).max(axis=2) < _SAME**2 * sizes[:, None]) & is_linear
        is_new = [j < len(roles) and roles[j].kind is Kind.UNKNOWN for j in range(size)] & is_alive
        linear = [j for j, role in enumerate(roles) if role.kind is Kind.LINEAR]
        # Amplitudes whose terms add up to the model come before the factors in those terms.
        shares = _combination(on[1:] * (values * is_linear)[:, None], on[0])
        ranks = -kills.sum(axis=0) - (0 if shares is None else size * (np.abs(shares - 1) < 0.01))
        for j in sorted(np.flatnonzero(is_new & is_linear).tolist(), key=ranks.__getitem__):
            is_joint = not some(changes[linear, j] >= _SAME)
            roles[j].kind = Kind.LINEAR if is_joint else Kind.FACTOR
            linear += [j] * is_joint
        switches: list[int | None] = [*np.flatnonzero(is_linear).tolist(), None]
        is_due = is_new & ~is_linear
        for j in np.flatnonzero(is_due).tolist():
            own = np.flatnonzero(kills[j, : len(roles)]).tolist()
            roles[j].switch = min(own, key=lambda k: kills[:, k].sum(), default=None)
        for switch in switches:
            part = on if switch is None else on - off[:, switch]
            is_in = np.abs(part[1:]).max(axis=1) > _SAME * sizes
            if some(is_in & is_due):
                pair = columns[:, [0] if switch is None else [0, 1 + switch]]
                for j, role in self._symmetries(pair, part, np.flatnonzero(is_in & is_alive)):
                    if is_due[j]:
                        roles[j] = dataclasses.replace(role, switch=roles[j].switch)
                        is_due[j] = False

    def _stack(self, columns: Array) -> Array:
        """Return the values and the first derivatives. Differences must ignore the bounds."""
        if self._sampled.is_traced:
            return self._sampled.derivatives(columns, 1).stack()
        size, count = columns.shape
        steps = 1e-5 * np.abs(self._values)[:, None, None] * np.eye(size)[:, :, None]
        moved = np.concatenate(
            [columns[:, None], columns[:, None] + steps, columns[:, None] - steps], 1
        )
        found = np.array([self._call(own) for own in moved.reshape(size, -1).T])
        found = found.reshape(1 + 2 * size, count, -1)
        slopes = (found[1 : 1 + size] - found[1 + size :]) / (2 * steps.sum(axis=1))[:, :, None]
        return np.concatenate([found[:1], slopes])

    def _call(self, vector: Array, moved: int = -1, by: float = 0.0) -> Array:
        try:
            return self._curve.flat(vector, self._variables(moved, by), self._shape)
        except (ArithmeticError, ValueError):
            return np.full(math.prod(self._shape), np.nan)

    def _symmetries(self, pair: Array, part: Array, inside: Array) -> Iterator[tuple[int, Role]]:
        """Yield the roles in one part of the model: the first column of `pair` less any second."""
        found = {j: Role(Kind.NUMBER) for j in inside.tolist()}
        columns, is_told = (
            np.vstack([part[1 + inside], part[:1]]),
            np.full(len(inside), bool(self._axes)),
        )
        for k, (axis, points) in enumerate(zip(self._axes, self._points, strict=True)):
            x, step = np.broadcast_to(points, self._shape).ravel(), 1e-5 * np.ptp(points)
            ends = [[self._call(own, k, side * step) for own in pair.T] for side in (1, -1)]
            slope = np.subtract.reduce(np.array(ends[0]) - ends[1]) / (2 * step)
            shifts = _combination(columns, -slope)
            stretches = _combination(np.vstack([columns, slope]), -(x - x.mean()) * slope)
            if (
                stretches is not None
                and (about_zero := _combination(columns, -x * slope)) is not None
            ):
                stretches = np.where(np.isnan(stretches[:-1]), about_zero, stretches[:-1])
            is_told &= stretches is not None and np.isfinite(stretches[: len(inside)])
            for place, j in enumerate(inside.tolist()):
                power = math.nan if stretches is None else stretches[place] / self._values[j]
                if shifts is not None and abs(shifts[place] - 1) < 10 * _HOLDS:
                    found[j] = Role(Kind.POSITION, axis, 1)
                elif found[j].kind is Kind.NUMBER and abs(power - np.rint(power)) < 10 * _HOLDS:
                    is_phase = shifts is not None and abs(shifts[place]) > 0.1 and self._is_angle(j)
                    if round(power) in _POWERS and not is_phase:
                        found[j] = self._scale(j, axis, round(power))
        for told, (j, role) in zip(is_told, found.items(), strict=True):
            role.is_angle = role.kind is Kind.NUMBER and self._is_angle(j)
            if told or role.kind is not Kind.NUMBER or role.is_angle:
                yield j, role

    def _is_angle(self, j: int) -> bool:
        turned = self._values + 2 * np.pi * (np.arange(len(self._values)) == j)
        return bool(np.allclose(self._call(turned), self._call(self._values)))

    def _scale(self, j: int, axis: Axis, power: int) -> Role:
        """A frequency makes the model swing more often the higher it is, as no width does."""
        if abs(power) == 1 and len(self._axes) == 1:
            slow, fast = (self._turns(j, power, rate) for rate in (_FAST, 1.7 * _FAST))
            if fast > slow and fast >= _LEAST_TURNS:
                radians = min(_RADIANS, key=lambda r: abs(math.log(r * _FAST / np.pi / slow)))
                return Role(Kind.FREQUENCY, axis, power, radians)
        return Role(Kind.SCALE, axis, power)

    def _turns(self, j: int, power: int, rate: float) -> int:
        """Count the changes of sign of a parameter's effect, if the points span so many of it."""
        values, (x,) = self._values.copy(), self._points
        values[j] = (rate / np.ptp(x)) ** -power
        moved = values * (1 + 1e-6 * (np.arange(len(values)) == j))
        effect = (self._call(moved) - self._call(values))[np.argsort(np.ravel(x))]
        signs = np.sign(effect[np.abs(effect) > 1e-7 * np.abs(effect).max()])
        return max(int(np.count_nonzero(np.diff(signs))), 1)


def _combination(rows: Array, target: Array) -> Array | None:
    """Return the coefficients with which the rows make up the target, if they do.

    Those of rows that can stand in for each other are NaN.
    """
    sizes = np.abs(rows).max(axis=1).clip(1e-300)
    if not np.isfinite(target).all():
        return None
    scaled = rows / sizes[:, None]
    inverse = np.linalg.pinv(scaled, 1e-7)
    found, is_unique = target @ inverse / sizes, (scaled @ inverse).diagonal() > 1 - _SAME
    is_exact = np.abs(found @ rows - target).max() <= _SAME * np.abs(target).max()
    return np.where(is_unique, found, np.nan) if is_exact else None
