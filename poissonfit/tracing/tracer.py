"""What a function gets in place of its parameters, and of the arrays that it may write them to."""

from __future__ import annotations

import contextvars
import math
import operator
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Protocol, TypeVar

import numpy as np

from poissonfit.common import Array
from poissonfit.tracing.operations import CONSTANT_FIRST, OPERATIONS
from poissonfit.tracing.tape import Tape, UntraceableError

_F = TypeVar("_F", bound=Callable[..., Any])

# By `name_of`. Each takes the original function, and then its arguments.
FUNCTIONS: dict[str, Callable[..., Any]] = {}
_LONGEST_LIST = 128  # of elements that are handed to code which we do not see
_FOR_AN_ELEMENT = 8  # pieces, so that a loop over the bins is refused after a few of them
_LISTS, _NUMBERS, _FLOAT = (list, tuple), (float, int, np.float64), np.dtype(float)
_METHODS = (
    "all any clip conj conjugate cumsum dot max mean min prod ravel repeat squeeze std sum "
    "swapaxes take var"
)


class Elements(Protocol):
    """A pass through a loop, in which each array stands for one of its elements; see loops.py."""

    def decide(self, condition: Any) -> bool: ...

    def note_reading(self, array: Any, key: Any) -> None: ...

    def write(self, array: Any, key: Any, value: Any) -> None: ...


elements: contextvars.ContextVar[Elements | None] = contextvars.ContextVar("elements", default=None)


def name_of(function: Any) -> str:
    package = str(getattr(function, "__module__", "")).partition(".")[0]
    return f"{package}.{getattr(function, '__name__', '')}"


def traces(package: str, names: str) -> Callable[[_F], _F]:
    """Register our version of some of a package's functions."""

    def register(version: _F) -> _F:
        FUNCTIONS.update({f"{package}.{name}": version for name in names.split()})
        return version

    return register


class Selection(tuple[int, ...]):
    """The shape of ``a[mask]`` for a mask that depends on parameters. All elements are kept."""

    mask: int


def tape_in(*values: Any) -> Tape | None:
    """Return the tape of any tracer in values, or in sequences among them."""
    for value in values:
        if isinstance(value, Traced):
            return value.tape
        is_list = isinstance(value, _LISTS)
        if is_list or (isinstance(value, np.ndarray) and value.dtype.kind == "O"):
            if (tape := tape_in(*(value if is_list else value.flat))) is not None:
                return tape
        elif isinstance(value, dict) and (tape := tape_in(*value.values())) is not None:
            return tape
    return None


def tape_of(*values: Any) -> Tape:
    tape = tape_in(*values)
    assert tape is not None
    return tape


def as_operand(tape: Tape, value: Any) -> Any:
    """Return a tracer or an array of numbers."""
    if isinstance(value, Traced):
        if value.tape is not tape:
            raise tape.refuse("keeps values from an earlier call")
        return value
    if tape_in(value) is not None:
        if isinstance(value, np.ndarray) and not value.ndim:
            return as_operand(tape, value.item())
        if tape.collect is not None and (collected := tape.collect(list(value))) is not None:
            return collected
        tape.count_elements(len(value))
        return joined(tape, np.stack, list(value))
    array = np.asarray(value)
    if array.dtype.kind not in "biufc" or isinstance(value, np.ma.MaskedArray):
        raise tape.refuse(f"uses a {type(value).__name__} of {array.dtype}")
    return array


def position_in(tape: Tape, operand: Any, shape: tuple[int, ...]) -> int:
    """Return the step of an operand that is broadcast to `shape`."""
    if operand.dtype.kind == "c":
        raise tape.refuse(
            "uses complex numbers where only real ones are traced", may_broadcast=True
        )
    if not isinstance(operand, Traced):
        if not operand.size:
            raise tape.refuse("uses an empty array")
        is_spread = operand.shape == shape or operand.size == 1
        return tape.constant(operand if is_spread else np.broadcast_to(operand, shape))
    if operand.shape == shape or not tape.is_array[operand.position]:
        return operand.position
    return tape.gather(operand.position, np.broadcast_to(numbering(operand), shape))


def numbering(operand: Any) -> Array:
    return np.arange(math.prod(operand.shape)).reshape(operand.shape)


def apply(tape: Tape, op: str, *operands: Any) -> Any:
    """Apply an operation to each element."""
    shape: tuple[int, ...] = ()
    positions, is_array = [], False
    for operand in operands:  # most are plain, and the general way takes three times as long
        if type(operand) is Tracer and operand.tape is tape:
            if operand.shape and operand.shape != shape:
                if shape:
                    break
                shape = operand.shape
            positions.append(operand.position)
            is_array |= tape.is_array[operand.position]
        elif type(operand) in _NUMBERS:
            is_exponent = op == "power" and positions and operand % 0.5 == 0
            positions.append(tape.literal(float(operand)) if is_exponent else tape.number(operand))
        elif type(operand) in (Known, np.ndarray) and operand.dtype is _FLOAT and operand.size:
            if shape and operand.shape != shape:
                break
            shape = shape or operand.shape
            positions.append(tape.constant(np.asarray(operand)))
            is_array |= tape.is_array[positions[-1]]
        else:
            break
    else:
        if op in _PLAIN:
            return Tracer(tape, tape.record((op, *positions), is_array), shape)
    return _apply_to_any(tape, op, [as_operand(tape, operand) for operand in operands])


_PLAIN = OPERATIONS.keys() - CONSTANT_FIRST - {"where"}


def _apply_to_any(tape: Tape, op: str, operands: Sequence[Any]) -> Any:
    if any(operand.dtype.kind == "c" for operand in operands):
        return FUNCTIONS["complex"](tape, op, *operands)
    if op in ("conjugate", "real"):
        return operands[0]
    if op not in OPERATIONS or (op in CONSTANT_FIRST and tape_in(*operands[:-1]) is not None):
        raise tape.refuse(f"calls {op}", may_broadcast=True)
    shape = np.broadcast_shapes(*(operand.shape for operand in operands))
    positions = [position_in(tape, operand, shape) for operand in operands]
    shape = next((o.shape for o in operands if type(o.shape) is Selection), shape)
    return Tracer(tape, tape.apply(op, *positions), shape)


def rearranged(operand: Traced, function: Callable[[Array], Any]) -> Any:
    """Apply a function that only moves, repeats or drops elements."""
    if isinstance(index := function(numbering(whole(operand))), list | tuple):
        return [_taken(operand, part) for part in index]
    return _taken(operand, np.asarray(index))


def _taken(operand: Traced, index: Array) -> Any:
    """Return the elements with these flat numbers."""
    tape, numbers = operand.tape, numbering(operand)
    if not index.size:
        return np.zeros(index.shape)
    is_same = index.size == numbers.size and np.array_equal(index.ravel(), numbers.ravel())
    return Tracer(
        tape, operand.position if is_same else tape.gather(operand.position, index), index.shape
    )


def joined(tape: Tape, function: Callable[[list[Array]], Array], pieces: Sequence[Any]) -> Tracer:
    """Apply a function that takes each element of its result from one of some arrays."""
    operands = [whole(as_operand(tape, piece)) for piece in pieces]
    tape.count_pieces(
        max(sum(isinstance(operand, Traced) for operand in operands) - 1, 1) // 2 or 1
    )
    owners = np.asarray(function([np.full(o.shape, k) for k, o in enumerate(operands)]))
    index, positions = np.asarray(function([numbering(o) for o in operands])), []
    for k, operand in enumerate(operands):
        if not (is_own := owners == k).any():
            positions.append(-1)
            continue
        # Any element will do where it is not taken, and leaving them in place saves a gather.
        spare = numbering(owners) if operand.shape == owners.shape else index[is_own].flat[0]
        own = np.where(is_own, index, spare)
        part = _taken(operand, own) if isinstance(operand, Traced) else operand.ravel()[own]
        positions.append(position_in(tape, part, owners.shape))
    return Tracer(tape, tape.choose(owners.ravel(), positions), owners.shape)


def whole(operand: Any) -> Any:
    """Refuse an array whose length depends on the parameters."""
    if type(operand.shape) is Selection:
        raise operand.tape.refuse("uses the elements that a mask of its parameters selects")
    return operand


def _selected(operand: Any, mask: Traced) -> Tracer:
    if not mask.is_boolean or mask.shape != operand.shape:
        raise mask.tape.refuse("indexes an array by a parameter")
    shape = Selection(mask.shape)
    shape.mask = mask.position
    return Tracer(mask.tape, position_in(mask.tape, as_operand(mask.tape, operand), shape), shape)


def _mask_in(key: Any) -> Any:
    return key[0] if isinstance(key, tuple) and len(key) == 1 else key


def _assigned(tape: Tape, target: Any, key: Any, value: Any) -> Tracer:
    """Return `target` with `value` written at `key`."""
    if isinstance(mask := _mask_in(key), Traced):
        _selected(target, mask)
        value = as_operand(tape, value)
        if value.shape and type(value.shape) is not Selection:
            raise tape.refuse("assigns an array through a mask of its parameters")
        return Tracer(tape, apply(tape, "where", mask, value, target).position, target.shape)

    if isinstance(key, int | np.integer) and tape.is_long(target.size) and target.ndim == 1:
        tape.count_pieces(_FOR_AN_ELEMENT)

    def written(arrays: list[Array]) -> Array:
        arrays[0][key] = arrays[1]
        return arrays[0]

    return joined(tape, written, [target, value])


def _operator(op: str) -> Callable[..., Any]:
    return lambda self, *other: apply(self.tape, op, self, *other)


def _reflected(op: str) -> Callable[..., Any]:
    return lambda self, other: apply(self.tape, op, other, self)


def _in_place(op: str) -> Callable[..., Any]:
    def method(self: Traced, other: Any) -> Any:
        result = apply(self.tape, op, self, other)
        return overwrite(self, result) if self.shape else result

    return method


def _refusal(reason: str) -> Callable[..., Any]:
    def method(self: Traced, *args: Any) -> Any:
        raise self.tape.refuse(reason)

    return method


class Traced:
    """Stands in for a number or an array that depends on the parameters."""

    __slots__ = ()
    tape: Tape
    position: int
    shape: tuple[int, ...]
    dtype: Any = _FLOAT

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        name = ufunc.__name__
        if method == "__call__" and not options and name in _PLAIN and isinstance(ufunc, np.ufunc):
            return apply(self.tape, name, *inputs)
        return FUNCTIONS["ufunc"](self.tape, ufunc, method, *inputs, **options)

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        if (version := FUNCTIONS.get(name_of(function))) is None:
            raise self.tape.refuse(f"calls {function.__name__}", may_broadcast=True)
        return version(function, *args, **options)

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        if self.tape.is_finished:  # the function has kept it, as in a log of its calls
            return self.tape.values(self.position, self.size).reshape(self.shape)
        if (
            dtype not in (None, object)
            or self.size > _LONGEST_LIST
            or self.tape.is_array[self.position]
        ):
            raise self.tape.refuse(
                "hands its parameters to code that needs a plain array", may_broadcast=True
            )
        array = np.empty(self.shape, dtype=object)
        array.fill(Tracer(self.tape, self.position, ()))
        return array

    @property
    def is_boolean(self) -> bool:
        return str(self.tape.steps[self.position][0]).startswith(
            ("less", "greater", "equal", "not_equal", "logical", "bitwise", "invert", "is")
        )

    def __getitem__(self, key: Any) -> Any:
        if isinstance(mask := _mask_in(key), Traced):
            return _selected(self, mask)
        if (loop := elements.get()) is not None:
            loop.note_reading(self, key)
        return rearranged(self, operator.itemgetter(key))

    def __setitem__(self, key: Any, value: Any) -> None:
        if (loop := elements.get()) is not None:
            loop.write(self, key, value)
        else:
            overwrite(self, _assigned(self.tape, self, key, value))

    def __len__(self) -> int:
        if not self.shape:
            raise TypeError("a number has no length")
        return int(whole(self).shape[0])

    def __iter__(self) -> Iterator[Any]:
        if (all_at_once := FUNCTIONS["iter"](self)) is not None:
            return all_at_once  # type: ignore[no-any-return]
        self.tape.count_pieces(len(self) if len(self) > max(len(self.tape.point), 4) else 0)
        return (self[k] for k in range(len(self)))

    def __bool__(self) -> bool:
        if self.size <= 1:
            return self.tape.decide(self.position)
        if (loop := elements.get()) is None:
            raise self.tape.refuse("branches on each element of an array")
        return loop.decide(self)

    def __format__(self, specification: str) -> str:
        raise self.tape.refuse("converts a parameter to text")

    def __matmul__(self, other: Any) -> Any:
        defers = getattr(other, "__array_ufunc__", True) is None
        return NotImplemented if defers else np.matmul(self, other)

    def __rmatmul__(self, other: Any) -> Any:
        return np.matmul(other, self)

    ndim = property(lambda self: len(self.shape))
    size = property(lambda self: math.prod(self.shape))
    T = property(lambda self: np.transpose(self))
    real = property(lambda self: np.real(self))
    imag = property(lambda self: np.imag(self))

    def copy(self, *args: Any) -> Any:
        return Tracer(self.tape, self.position, self.shape)

    def astype(self, dtype: Any, **options: Any) -> Any:
        return FUNCTIONS["numpy.array"](np.array, self, dtype)

    def reshape(self, *shape: Any, **options: Any) -> Any:
        return rearranged(self, lambda numbers: numbers.reshape(*shape, **options))

    def transpose(self, *axes: Any) -> Any:
        return rearranged(self, lambda numbers: numbers.transpose(*axes))

    def flatten(self, *order: Any) -> Any:
        return np.ravel(self, *order)

    def item(self) -> Any:
        return self.reshape(())

    def tolist(self) -> Any:
        return list(self) if self.shape else self

    def __index__(self) -> int:
        """The tape is not told, since older versions of NumPy try this on every exponent."""
        raise UntraceableError("uses a parameter as a whole number")

    def __deepcopy__(self, memo: Any) -> Any:
        return self.copy()

    def __float__(self) -> float:
        if self.tape.is_finished:
            return self.tape.value(self.position)
        raise self.tape.refuse("hands a parameter to code that needs a plain number")

    __int__ = __round__ = _refusal("rounds a parameter to a whole number")
    __floordiv__ = __rfloordiv__ = __int__
    __hash__ = _refusal("looks a parameter up in a cache or a dict")
    __add__, __radd__, __iadd__ = _operator("add"), _reflected("add"), _in_place("add")
    __sub__, __rsub__ = _operator("subtract"), _reflected("subtract")
    __mul__, __rmul__ = _operator("multiply"), _reflected("multiply")
    __truediv__, __rtruediv__ = _operator("divide"), _reflected("divide")
    __pow__, __rpow__, __ipow__ = _operator("power"), _reflected("power"), _in_place("power")
    __isub__, __imul__, __itruediv__ = map(_in_place, ("subtract", "multiply", "divide"))
    __mod__, __rmod__ = _operator("remainder"), _reflected("remainder")
    __and__, __rand__ = _operator("logical_and"), _reflected("logical_and")
    __or__, __ror__ = _operator("logical_or"), _reflected("logical_or")
    __neg__, __pos__ = _operator("negative"), _operator("positive")
    __abs__, __invert__ = _operator("absolute"), _operator("logical_not")
    __lt__, __le__ = _operator("less"), _operator("less_equal")
    __gt__, __ge__ = _operator("greater"), _operator("greater_equal")
    __eq__, __ne__ = _operator("equal"), _operator("not_equal")


def _method(name: str) -> Callable[..., Any]:
    return lambda self, *args, **options: getattr(np, name)(self, *args, **options)


for _name in _METHODS.split():
    setattr(Traced, _name, _method(_name))


class Tracer(Traced):
    __slots__ = ("position", "shape", "tape")

    def __init__(self, tape: Tape, position: int, shape: tuple[int, ...] = ()) -> None:
        self.tape, self.position, self.shape = tape, position, shape


class Known(np.ndarray):
    """An array of our own, such as a copy of x. Writing a tracer to it makes it one."""

    def __getitem__(self, key: Any) -> Any:
        if isinstance(mask := _mask_in(key), Traced):
            return _selected(self, mask)
        if (loop := elements.get()) is not None:
            loop.note_reading(self, key)
        return super().__getitem__(key)

    def __iter__(self) -> Iterator[Any]:
        return FUNCTIONS["iter"](self) or super().__iter__()

    def __bool__(self) -> bool:
        if self.size > 1 and (loop := elements.get()) is not None:
            return loop.decide(self)
        return super().__bool__()

    def dot(self, other: Any, out: Any = None) -> Any:
        """NumPy's method converts its argument, where its function lets a tracer answer."""
        return np.dot(self, other) if out is None else super().dot(other, out)

    def __setitem__(self, key: Any, value: Any) -> None:
        if (loop := elements.get()) is not None:
            loop.write(self, key, value)
        elif (tape := tape_in(key, value)) is None:
            super().__setitem__(key, value)
        else:
            overwrite(self, _assigned(tape, self, key, value))

    def __array_wrap__(self, array: Array, context: Any = None, scalar: bool = False) -> Any:
        return array.view(Known) if array.ndim else array[()]


class _Overwritten(Traced, Known):  # type: ignore[misc]
    def __array_finalize__(self, origin: Any) -> None:
        """A view by a method that we do not trace is a plain array, of NaN."""
        self.__class__ = Known  # type: ignore[assignment]


def overwrite(target: Any, result: Any) -> Any:
    """Give an array a new value, and return it. Other views of its memory are left NaN."""
    tape = result.tape
    if not isinstance(target, Traced):
        if target.dtype.kind != "f":
            raise tape.refuse(f"writes a parameter to an array of {target.dtype}")
        if type(target) is not Known:  # Python rebinds the name, as for `total += ...`
            return result
        np.asarray(target).fill(np.nan)
        target.__class__ = _Overwritten
    target.tape, target.position = tape, position_in(tape, result, target.shape)
    return target
