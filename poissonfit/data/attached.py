"""What an array may carry beside its numbers: a mask, an index, names of axes, or a unit.

``np.asarray`` drops all of these without a word, so they are read here first. pandas, xarray,
astropy, pint and unyt are recognised by their attributes, and never imported.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from poissonfit.common import Array, InputError, real_array


def gaps(value: Any) -> Array | None:
    """Return True for each masked entry of an array, or of a list of arrays, if there is one."""
    if type(value) is np.ndarray:
        return None
    if isinstance(value, list | tuple):
        if not any(isinstance(item, list | tuple | np.ma.MaskedArray) for item in value):
            return None
        found = [gaps(item) for item in value]
        if all(own is None for own in found):
            return None
        pairs = zip(value, found, strict=True)
        return np.array([np.zeros(np.shape(v), bool) if own is None else own for v, own in pairs])
    # astropy's Masked arrays are no subclass of NumPy's.
    has_mask = isinstance(value, np.ndarray) or hasattr(value, "uncertainty")  # or its NDData
    mask = getattr(value, "mask", None) if has_mask else None
    return np.asarray(mask) if mask is not None and np.any(mask) else None


def whole_array(value: Any, argument: str) -> Array:
    """Return `real_array` of an argument in which nothing may be missing."""
    if gaps(value) is not None:
        raise InputError(f"{argument}: some entries are masked. Fill them in, or remove them.")
    return real_array(value, argument)


def is_data_array(value: Any) -> bool:
    return hasattr(value, "dims") and hasattr(value, "coords")


def unit_of(value: Any) -> Any:
    """Return the unit of a quantity, or None."""
    if value is None or type(value) is np.ndarray or isinstance(value, float | int):
        return None
    if isinstance(value, list | tuple):
        return next((unit for item in value[:1] if (unit := unit_of(item)) is not None), None)
    value = value.data if is_data_array(value) else value
    if not hasattr(value, "to"):
        return None
    return getattr(value, "unit", getattr(value, "units", None))


def in_unit(value: Any, unit: Any, argument: str) -> Any:
    """Return a quantity as numbers in `unit`, and anything else as it is."""
    if isinstance(value, list | tuple) and any(unit_of(item) is not None for item in value):
        return [in_unit(item, unit, argument) for item in value]
    if (own := unit_of(value)) is None:
        return value
    if unit is not None and (converted := _converted(value, unit)) is not None:
        return converted
    wanted = "plain numbers are" if unit is None else f"{unit} is"
    raise InputError(f"{argument}: it is in {own}, where {wanted} expected. Convert it first.")


def without_unit(value: Any, argument: str) -> Any:
    """Return a quantity as numbers in its own unit."""
    return in_unit(value, unit_of(value), argument)


def pure_number(value: Any, argument: str) -> Any:
    """Return a quantity that must be a number or a count, such as 1 ks / 4000 s, as that number."""
    if unit_of(value) is None:
        return value
    if isinstance(value, list | tuple):
        return [pure_number(item, argument) for item in value]
    for unit in ("", "count", "photon", "electron"):
        if (converted := _converted(value, unit)) is not None:
            return converted
    raise InputError(
        f"{argument}: it is in {unit_of(value)}, but must be a plain number. Pass its value in the "
        "unit that you mean; for a rate, pass the counts with exposure=."
    )


def in_power_of(value: Any, unit: Any) -> Any:
    """Return a quantity as numbers in a small power of `unit`, and anything else as it is."""
    if unit_of(value) is None or isinstance(unit, str) or dimensionless(value) is not value:
        return value
    found = (_converted(value, unit**power) for power in (1, -1, 2, -2))
    return next((number for number in found if number is not None), value)


def dimensionless(value: Any) -> Any:
    """Return a quantity without a dimension as its number, and anything else as it is."""
    converted = None if unit_of(value) is None else _converted(value, "")
    return value if converted is None else converted


def _converted(value: Any, unit: Any) -> Any:
    if is_data_array(value):  # a quantity inside a DataArray
        numbers = _converted(value.data, unit)
        return None if numbers is None else value.copy(data=numbers)
    try:
        converted = value.to(unit)
    except Exception:  # each library has its own
        return None
    return converted.magnitude if hasattr(converted, "magnitude") else converted.value


def require_same_units(argument: str, first: Any, second: Any) -> None:
    """Refuse two units of one dimension whose numbers would be taken for each other."""
    if first is None or second is None or first == second:
        return
    # A loaded fit knows its units only by name.
    unit, other = (second, first) if isinstance(first, str) else (first, second)
    factor = math.nan if isinstance(unit, str) else _converted(1.0 * unit, other)
    if factor is not None and not math.isclose(factor, 1):
        raise InputError(f"{argument}: one is in {first} and another in {second}. Use one unit.")


class Labels(NamedTuple):
    """The names of an array's axes, and the index of each. Either may be None."""

    names: tuple[Any, ...] | None
    indexes: tuple[Any, ...]

    def split(self, leading: int) -> tuple["Labels", "Labels"]:
        """Return those of the rows of a batch, and those of its bins."""
        parts = slice(leading), slice(leading, None)
        rows, bins = (Labels(self.names and self.names[p], self.indexes[p]) for p in parts)
        return rows, bins


def labels_of(value: Any) -> Labels | None:
    if type(value) is np.ndarray:
        return None
    if hasattr(value, "iloc") and hasattr(value, "axes"):
        return Labels(None, tuple(value.axes))
    if hasattr(value, "dims") and hasattr(value, "indexes"):
        return Labels(tuple(value.dims), tuple(value.indexes.get(name) for name in value.dims))
    if hasattr(value, "axes") and hasattr(value, "variances"):  # a UHI histogram
        names = tuple(getattr(axis, "name", "") for axis in value.axes)
        return Labels(names, (None,) * len(names)) if all(names) else None
    return None


def aligned(value: Any, like: Labels | None, argument: str, own: Labels | None = None) -> Any:
    """Return a labelled array in the order of `like`, as lmfit aligns x with the data.

    One whose labels are unrelated to those is taken by position. `own` labels a plain array.
    """
    own = own or labels_of(value)
    if like is None or own is None or len(own.indexes) > len(like.indexes):
        return value
    axes = places = list(range(len(like.indexes) - len(own.indexes), len(like.indexes)))
    if own.names and like.names and set(own.names) <= set(like.names):
        axes = [like.names.index(name) for name in own.names]
    for position, (index, axis) in enumerate(zip(own.indexes, axes, strict=True)):
        if (order := _order(index, like.indexes[axis], argument)) is not None:
            value = np.asarray(value).take(order, position)
    if axes == places:
        return value
    array = np.asarray(value).transpose(np.argsort(axes))
    return np.expand_dims(array, [axis for axis in range(len(like.indexes)) if axis not in axes])


def is_in_order(own: Labels | None, like: Labels | None) -> bool:
    """Return whether two arrays may be paired by position: their labels are equal, or unrelated."""
    if own is None or like is None or len(own.indexes) != len(like.indexes):
        return True
    if own.names != like.names and set(own.names or ()) == set(like.names or ()):
        return False
    return all(
        a is None or b is None or a.equals(b) or a.nlevels != b.nlevels or not a.isin(b).any()
        for a, b in zip(own.indexes, like.indexes, strict=True)
    )


def is_rearranged(own: Labels, like: Labels) -> bool:
    """Return whether two arrays that are not `is_in_order` have the same labels."""
    indexes = like.indexes
    if own.names and like.names and set(own.names) == set(like.names):
        indexes = tuple(indexes[like.names.index(name)] for name in own.names)
    return all(
        a is None or b is None or (len(a) == len(b) and bool(a.isin(b).all()))
        for a, b in zip(own.indexes, indexes, strict=True)
    )


def _order(own: Any, wanted: Any, argument: str) -> Array | None:
    if own is None or wanted is None or own.equals(wanted) or own.nlevels != wanted.nlevels:
        return None
    if own.dtype.kind == wanted.dtype.kind == "f" and own.dtype != wanted.dtype:
        own, wanted = own.astype(np.float32), wanted.astype(np.float32)  # as one was stored
    if not wanted.isin(own).all():
        return None
    if not own.is_unique:
        raise InputError(
            f"{argument}: its index has repeated labels, in another order than that of the counts. "
            "Take both from one table, or pass .to_numpy()."
        )
    return np.asarray(own.get_indexer(wanted))
