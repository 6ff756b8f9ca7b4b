"""The steps of finite differences for a model."""

import contextlib
import contextvars
import functools
from collections.abc import Iterator
from typing import Any

import numpy as np

from poissonfit.common import Array, every, some
from poissonfit.prediction.differences import Differences, Function, Parabolas, parabolas
from poissonfit.tracing.derivatives import Derivatives

# The bend is the second difference over the first. Steps this large leave errors near 1e-5, and
# still give second derivatives of a model that is computed in single precision.
_BEND_AIM = 3e-3
_AMPLE_CHANGE = 1e-2  # relative to the model; enough for a parameter in which it is linear
_NOISE = 1e-6  # a second difference below this share of the model may be rounding
_TRIES = 20
_FIRST_STEP, _FROM_ZERO = 3e-3, 1e-3  # of a value, and if that is zero
_STEPS_AWAY = 1e3  # beyond half of its size, a value may move this far and keep its step
_STRAIGHT_CHANGE = 1e-5  # enough where there is no bend at all, which shows double precision
_FEW = 2  # steps that are tuned one by one; for more, all are tried again

# While a fit is on its way, slopes need only be good to a part in a thousand.
_FORWARD = 0.1  # of a step
_HASTY_BEND, _HASTY_CHANGE = 0.1, 1e-6

# The test of smoothness: steps, and the shares of the bend and the slope by which it may miss.
_FAR, _MOST_MISS, _NO_BEND = 30.0, 0.25, 1e-4
_OF_SMOOTH = np.array([-1.0, _MOST_MISS**2, _NO_BEND**2])

# Steps across the grain of a table: the change that is tried first, the bend that is aimed at, and
# the logarithm of the factor within which that will do.
_WIDE_CHANGE, _WIDE_BEND, _WIDE_ENOUGH, _WIDE_TRIES = 0.1, 0.2, 0.5, 4
_WIDER = 1.5  # of those steps, as far as which their parabolas must hold
_FINE = 0.1  # the share by which the slopes over them may differ from those within the grain

_is_hasty = contextvars.ContextVar("is_hasty", default=False)


@contextlib.contextmanager
def hasty() -> Iterator[None]:
    """Take forward differences wherever only first derivatives are asked for."""
    token = _is_hasty.set(True)
    try:
        yield
    finally:
        _is_hasty.reset(token)


class ModelDifferences(Differences):
    """Each step is tuned until the model changes measurably and almost linearly."""

    def __init__(self, function: Function, lower: Array, upper: Array) -> None:
        super().__init__(function, lower, upper)
        self._bounds = lower, upper
        self._found_at = np.zeros(len(lower))  # the value at which each step was found
        self._wide: Array | None = None  # the last steps across its grain
        self._narrowed: ModelDifferences | None = None
        self.seems_smooth: bool | None = None  # wherever second derivatives have been taken
        self.is_grainy: bool | None = None  # if not: whether it is over wide steps, as a fine table

    @property
    def may_be_rough(self) -> bool:
        return not (self.seems_smooth or self.is_grainy)

    def narrowed(self, size: int) -> "ModelDifferences":
        """Return the differences in the first parameters alone. Their function must be set."""
        if self._narrowed is None:
            self._narrowed = ModelDifferences(self.function, *(b[:size] for b in self._bounds))
        return self._narrowed

    def expand(self, values: Array, order: int) -> Derivatives:
        """Try the steps that served last on all fits at once, and tune only those that fail."""
        is_hasty, is_known = order == 1 and _is_hasty.get(), self._are_known(values)
        if is_hasty and every(is_known) and (forward := self._forward(values)) is not None:
            return forward
        steps, size = self.steps[:, None], np.abs(values)
        if not every(is_known):
            steps = np.where(is_known, steps, _FIRST_STEP * size + _FROM_ZERO * (size == 0))
        for is_last in (False, True):
            found = parabolas(
                self.function,
                values,
                slice(None),
                np.maximum(steps, 4 * np.spacing(size)),
                self._bounds,
            )
            steps = np.abs(found.offsets[0, :, :, 0])
            bend, change = _bends_and_changes(found, steps)
            is_good, will_do = _suits(bend, change), (bend < _HASTY_BEND) & (change > _HASTY_CHANGE)
            factor = np.minimum(np.minimum(_BEND_AIM / bend, 3 * _AMPLE_CHANGE / change), 1e3)
            factor[~will_do | (is_good & (bend == 0))] = 1.0
            steps, is_off = (
                steps * factor,
                ~(is_good | will_do) if is_hasty or self.is_grainy else ~is_good,
            )
            if is_last or not some(is_off) or np.count_nonzero(is_off & will_do) <= _FEW:
                break
        self.steps, self._found_at = steps[:, 0] * will_do[:, 0], values[:, 0].copy()
        if some(is_off):
            self.retune(values, found, is_off)
            for array in found[2:]:
                np.nan_to_num(array, copy=False, posinf=0.0, neginf=0.0)
        if order > 1 and self.seems_smooth is not False:
            self.seems_smooth = self._is_smooth(values, found, _FAR)
        if order > 1 and not self.seems_smooth and self.is_grainy is not False:
            self.is_grainy = (wide := self._across_grain(values, found)) is not None
            found = found if wide is None else _with_bends_of(wide, found)
        return self.stacked(values, found, order)

    def _are_known(self, values: Array) -> Array:
        """Return where the last step was found near enough to be tried again."""
        if values.shape[1] > 1:
            return np.asarray(_is_near(values, self._found_at[:, None], self.steps[:, None]))
        columns = values.ravel().tolist(), self._found_at.tolist(), self.steps.tolist()
        return np.array(list(map(_is_near, *columns)), dtype=bool)[:, None]

    def _forward(self, values: Array) -> Derivatives | None:
        size, fits = values.shape
        steps = (values + _FORWARD * self.steps[:, None]) - values
        if not every(is_inside := values + steps <= self._bounds[1]):
            steps = np.where(is_inside, steps, (values - steps) - values)
        points = values[:, None] + _moves(size) * steps[:, None]
        found = self.function(points.reshape(size, -1)).reshape(1 + size, fits, -1)
        found[1:] -= found[0]
        found[1:] /= steps[:, :, None]
        return Derivatives(found) if every(np.isfinite(found)) else None

    def _is_smooth(self, values: Array, found: Parabolas, steps: float) -> bool:
        """Return whether each parabola still holds so many steps out. A table's does not."""
        size, fits = values.shape
        lower, upper = self._bounds
        far = steps * np.abs(found.offsets[0, :, :, 0])
        if not every((moved := values + far) <= upper):
            far = np.where(upper - values >= np.minimum(far, values - lower), far, -far)
            moved = np.minimum(np.maximum(values + far, lower), upper)
        points = np.where(_moves(size)[:, 1:], moved[:, None], values[:, None])
        try:
            there = self.function(points.reshape(size, -1)).reshape(size, fits, -1)
        except Exception:  # these are our values, not the user's
            return False
        far = (moved - values)[:, :, None]
        slope = found.first * far
        bend = there - found.centre - slope
        miss = bend - found.second * (far * far / 2)
        parts = np.array([miss, bend, slope]).reshape(3, size * fits, -1)
        return every(_OF_SMOOTH.dot(np.einsum("kfb,kfb->kf", parts, parts)) > 0)

    def _across_grain(self, values: Array, found: Parabolas) -> Parabolas | None:
        """Return the parabolas of the curve that a fine table follows, if there is one."""
        small, slopes = np.abs(found.offsets[0, :, :, 0]), _sizes(found.first)
        if not every(slopes > 0):
            return None
        if (steps := self._wide) is None:
            steps = np.maximum(_FAR * small, _WIDE_CHANGE * _sizes(found.centre) / slopes)
        for _ in range(_WIDE_TRIES):
            try:
                wide = parabolas(
                    self.function,
                    values,
                    slice(None),
                    steps + 0 * small,
                    self._bounds,
                    found.centre,
                )
            except Exception:  # these are our values, not the user's
                return None
            steps = np.abs(wide.offsets[0, :, :, 0])
            bend = _sizes(wide.second) * steps / _sizes(wide.first)
            is_off = ~(bend < _NO_BEND) & ~(np.abs(np.log(bend / _WIDE_BEND)) < _WIDE_ENOUGH)
            if not some(is_off):
                break
            steps = steps * np.where(is_off, np.clip(_WIDE_BEND / bend, 0.1, 10), 1.0)
        self._wide = steps[:, :1]
        is_fine = every(_sizes(wide.first - found.first) < _FINE * slopes)
        return wide if is_fine and self._is_smooth(values, wide, _WIDER) else None

    def tuned(self, point: Array, j: int, centre: Array) -> Parabolas | None:
        smallest, largest = self.allowed(point, j)
        is_near = _is_near(point[j], self._found_at[j], self.steps[j])
        step = self.steps[j] if is_near else 1e-2 * abs(point[j]) or _FROM_ZERO
        best, best_bend = None, np.inf
        too_large, too_small, last_bend = np.inf, 0.0, np.inf
        for _ in range(_TRIES):
            step = min(max(step, smallest), largest)
            try:
                found = self.along(point, j, step, centre)
            except (ArithmeticError, MemoryError, ValueError):
                if not too_small:
                    raise
                found = None  # only our search for any effect at all has come this far out
            if found is None:
                too_large, step = step, step / 100
            else:
                bend, change = (a.item() for a in _bends_and_changes(found, np.array([[step]])))
                if bend <= max(best_bend, 3 * _BEND_AIM):
                    best, best_bend = found, bend
                if _suits(bend, change):
                    self.steps[j], self._found_at[j] = step, point[j]
                    break
                if change == 0 and 0 < abs(point[j]) < step and not every(point != 0):
                    break  # as a width behind an amplitude of zero, which must not grow huge
                if change == 0:
                    too_small, step = step, max(step * 1e4, 1e-2 * np.sqrt(step))
                elif bend < _BEND_AIM:
                    factor = min(_BEND_AIM / (bend + 1e-300), 3 * _AMPLE_CHANGE / change, 1e4)
                    too_small, step = step, step * factor
                elif bend * change < _NOISE and bend > last_bend / 2:  # a smaller step did not help
                    too_small, too_large, step = step, np.inf, step * 100
                else:
                    too_large, last_bend, step = step, bend, step * max(_BEND_AIM / bend, 1e-3)
            if too_large < 3 * too_small or too_large <= smallest or too_small >= largest:
                break
            if not too_small < step < too_large:
                step = np.sqrt(too_small * too_large)
        return best


def _sizes(per_point: Array) -> Array:
    return np.asarray(np.sqrt(np.einsum("...b,...b->...", per_point, per_point)))


def _with_bends_of(wide: Parabolas, narrow: Parabolas) -> Parabolas:
    """Where the two agree, the parameter acts smoothly, and narrow steps are more accurate."""
    is_smooth = (_sizes(narrow.second - wide.second) < _FINE * _sizes(wide.second))[..., None]
    offsets, rises, second = (np.where(is_smooth, narrow[k], wide[k]) for k in (1, 2, 4))
    return Parabolas(narrow.centre, offsets, rises, narrow.first, second)


def _is_near(value: Any, found_at: Any, step: Any) -> Any:
    distance, size = abs(value - found_at), abs(value)
    beyond = (distance - 0.5 * size) / _STEPS_AWAY
    return (step > 0) & (beyond <= step) & (beyond <= size)


@functools.lru_cache(maxsize=32)
def _moves(size: int) -> Array:
    """Return no move, and then one along each parameter, with an axis for the fits."""
    return np.eye(size, 1 + size, 1, dtype=bool)[:, :, None]


def _bends_and_changes(found: Parabolas, steps: Array) -> tuple[Array, Array]:
    """Return the second difference over the first, and the first over the model."""
    sizes = np.abs(np.concatenate([found.rises[0], found.second, found.centre[None]]))
    if not every(is_valid := np.isfinite(found.centre)):
        sizes[:, ~is_valid] = 0.0
    sizes, count = np.maximum.reduce(sizes, 2), len(steps)
    change, bend = sizes[:count], sizes[count:-1] * steps * steps
    size = sizes[-1] + change
    bend *= bend > 1e-14 * size  # else it is the rounding of float64
    if every(change > 0):
        return bend / change, change / size
    return np.where(change == 0, np.inf, bend / change), change / (size + (size == 0))


def _suits(bend: Any, change: Any) -> Any:
    is_measurable = (bend >= _BEND_AIM / 3) | (change >= _AMPLE_CHANGE)
    return (bend <= 3 * _BEND_AIM) & (is_measurable | ((bend == 0) & (change >= _STRAIGHT_CHANGE)))
