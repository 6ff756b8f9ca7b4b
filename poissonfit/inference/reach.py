"""Which values an ``expr`` parameter can take, and where it takes them."""

import itertools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import minimize

from poissonfit.common import Array, every
from poissonfit.inference.derived import gradients
from poissonfit.objective.objective import Objective

_OTHERS = 3  # random values of the other parameters
_SAME = 1e-7  # of the distance to a target
_SAME_PLACE = 1e-4  # standard errors
_DOUBLINGS, _VANISHED = 80, 1e-14  # of a step toward an asymptote, and what is left of the way
_JUST_PAST = 1e-4  # of the way to an extreme
_LEAST_JUMP = 0.01  # of the distance looked ahead


class Pin(NamedTuple):
    """A quantity is at `target` just when the free parameters `numbers` are at `values`."""

    target: float
    numbers: list[int]
    values: list[float]
    is_far: bool = False  # they stand for infinity


def _uses(objective: Objective, name: str) -> Array:
    return np.flatnonzero(objective.uses(name))


def nearest(
    objective: Objective, name: str, target: float, start: Array, scale: Array
) -> tuple[float, Array | None]:
    """Return `target` if a quantity can pass it within the bounds, or else its extreme and where.

    `start` and `scale` are one column.
    """
    uses = _uses(objective, name)
    lower, upper = objective.lower[uses, 0], objective.upper[uses, 0]
    reach = objective.table.compute([name], objective.names, start)[0, 0] - target
    if not 0 < abs(reach) < np.inf:
        return target, None

    def place(steps: Array) -> Array:
        point = start.copy()
        point[uses, 0] = np.clip(start[uses, 0] + steps * scale[uses, 0], lower, upper)
        return point

    def quantity(steps: Array) -> float:
        return float(objective.table.compute([name], objective.names, place(steps))[0, 0])

    def miss(steps: Array) -> float:
        share = (quantity(steps) - target) / reach
        return share if abs(share) < 1e30 else 1e30

    def stop_if_passed(intermediate_result: Any) -> None:
        if intermediate_result.fun < -_SAME:
            raise StopIteration

    inward = np.where(upper - start[uses, 0] > start[uses, 0] - lower, 1.0, -1.0)
    # A simplex needs no slope at the start. It leaves the axes, on which a product stays zero.
    simplex = np.vstack([np.zeros(len(uses)), np.diag(inward) + inward / 4])
    options = {"initial_simplex": simplex, "xatol": 1e-9, "fatol": 1e-12}
    found = minimize(
        miss, simplex[0], method="Nelder-Mead", callback=stop_if_passed, options=options
    )
    if found.fun < -_SAME:
        return target, None
    extreme = target if found.fun < _SAME else quantity(found.x)
    return 0.0 if abs(extreme) < _SAME * abs(reach) else extreme, place(found.x)


def pinning(
    objective: Objective, name: str, target: float, values: Array, scale: Array
) -> Pin | None:
    """Return the first of `pins` that is at finite values."""
    return next(
        (pin for pin in pins(objective, name, target, values, scale) if not pin.is_far), None
    )


def pins(
    objective: Objective, name: str, target: float, values: Array, scale: Array
) -> Iterator[Pin]:
    """Yield each way in which free parameters alone make `name` equal `target`.

    A height of zero is an amplitude of zero, whatever the width. A length of zero pins all its
    components. A yield of zero is a logarithm that is far below zero. `values` is one column.
    """
    if name in objective.names:
        yield Pin(target, [objective.names.index(name)], [target])
        return
    (now,), (slopes,) = gradients(objective, [name], values, scale)
    reach = abs(now[0] - target) + np.nansum(np.abs(slopes * scale))
    others = values + scale * np.random.default_rng(0).uniform(-1, 1, (len(values), _OTHERS))
    others = np.clip(others, objective.lower, objective.upper)

    def holds(numbers: list[int], at: list[float]) -> bool:
        points = others.copy()
        points[numbers] = np.array(at)[:, None]
        miss = objective.table.compute([name], objective.names, points) - target
        return every(np.abs(miss) <= _SAME * reach)

    uses, is_found = _uses(objective, name).tolist(), False
    for j in uses:
        low, high = objective.lower[j, 0], objective.upper[j, 0]
        linear = values[j, 0] + (target - now[0]) / slopes[j, 0]
        near = [v for v in (low, high, 0.0, linear) if low <= v <= high and math.isfinite(v)]
        for value in itertools.chain(
            near, _far_out(objective, name, target, values, j, scale[j, 0])
        ):
            if holds([j], [value]):
                is_found = True
                yield Pin(target, [j], [float(value)], is_far=value not in near)
                break
    if is_found:
        return
    _, first = nearest(objective, name, target, others[:, :1], scale)
    _, second = (
        (None, None) if first is None else nearest(objective, name, target, others[:, 1:2], scale)
    )
    if first is not None and second is not None:
        numbers = [j for j in uses if abs(first[j, 0] - second[j, 0]) < _SAME_PLACE * scale[j, 0]]
        at = np.where(np.abs(first) < _SAME * scale, 0.0, first)[numbers, 0].tolist()
        if numbers and holds(numbers, at):
            yield Pin(target, numbers, at)


def kept_from(objective: Objective, avoided: list[Pin], values: Array) -> Objective:
    """Return the objective with bounds that keep parameters near `values`, and off some pins."""
    settings = dict(objective.table.settings)
    for j, there in (pair for pin in avoided for pair in zip(pin.numbers, pin.values, strict=True)):
        own, value = settings[name := objective.names[j]], values[j, 0]
        step = min(abs(there - value) / 2, 2 * abs(value))
        settings[name] = own._replace(
            **({"max": value + step} if there > value else {"min": value - step})
        )
    return objective.with_settings(settings) if avoided else objective


def _far_out(
    objective: Objective, name: str, target: float, values: Array, j: int, scale: float
) -> Iterator[float]:
    """Yield, for each side, where parameter j has taken a quantity to an asymptote at `target`."""
    for side in (-1, 1):
        points = values.repeat(_DOUBLINGS + 1, axis=1)
        points[j, 1:] += side * scale * 2.0 ** np.arange(_DOUBLINGS)
        miss = np.abs(objective.table.compute([name], objective.names, points)[0] - target)
        is_inside = (objective.lower[j] <= points[j]) & (points[j] <= objective.upper[j])
        yield from points[j, (miss < _VANISHED * miss[0]) & is_inside][:1].tolist()


class Range(NamedTuple):
    """A quantity's lowest and highest values nearby, and the parameters there.

    One with a `period` has neither: it wraps around, as a phase does.
    """

    extremes: tuple[float, ...] = (-math.inf, math.inf)
    places: tuple[Array | None, ...] = (None, None)
    period: float = math.inf


ANY_VALUE = Range()


def range_of(objective: Objective, name: str, looks: list[tuple[float, Array, Array]]) -> Range:
    """Look for extremes. `looks` has the last arguments of `nearest`, downward and upward."""
    extremes, places = list(ANY_VALUE.extremes), list(ANY_VALUE.places)
    for side, (target, start, scale) in enumerate(looks):
        extreme, place = nearest(objective, name, target, start, scale)
        if place is None:
            continue
        past = np.clip(place + _JUST_PAST * (place - start), objective.lower, objective.upper)
        jump = objective.table.compute([name], objective.names, past)[0, 0] - extreme
        if abs(jump) > _LEAST_JUMP * abs(target - extreme) and jump * (target - extreme) < 0:
            other, there = nearest(objective, name, extreme + 2 * jump, past, scale)
            if there is not None and abs(other - extreme - jump) < _LEAST_JUMP * abs(jump):
                return Range(period=abs(other - extreme))
        extremes[side], places[side] = extreme, place
    return Range(tuple(extremes), tuple(places))
