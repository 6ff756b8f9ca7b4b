"""Arrays whose first axes number the rows of a batch, read a block at a time."""

import math
from typing import Any, cast

import numpy as np

from poissonfit.common import Array, real_array
from poissonfit.data.attached import gaps

_SLAB = 64 * 2**20  # bytes that are kept of an array which is not in memory


def is_lazy(array: Any) -> bool:
    """Recognise the arrays of Dask, zarr and h5py, and a DataArray that holds one."""
    if isinstance(array, np.ndarray) or not hasattr(array, "chunks"):
        return False
    return array.chunks is not None or not hasattr(array, "dims")


def readable(array: Any, argument: str) -> Any:
    """Return an array with its mask, without copying one that may be larger than memory."""
    if is_lazy(array):
        return array.data if hasattr(array, "dims") else array
    hidden, bare = gaps(array), array.data if hasattr(array, "dims") else array
    is_ready = isinstance(bare, np.ndarray) and bare.dtype.kind in "biuf"
    bare = np.asarray(bare) if is_ready else real_array(bare, argument)
    return bare if hidden is None else np.ma.masked_array(bare, hidden)


class Source:
    """`array` has the shape `leading`, and then that of one row's entry."""

    def __init__(self, array: Any, leading: tuple[int, ...]) -> None:
        self._array, self._leading = array, leading
        self.shape: tuple[int, ...] = tuple(array.shape[len(leading) :])
        self._slab: tuple[range, Array] = range(0), np.zeros(0)

    def part(self, block: range) -> Array:
        """Return the entries of some rows, reading no others. They may be masked."""
        array, leading = self._array, self._leading
        if is_lazy(array):
            return self._from_slabs(block)
        if len(leading) <= 1 or array.flags.c_contiguous:  # reshaping any other copies it all
            found: Array = array.reshape(math.prod(leading), *self.shape)
            return found[block.start : block.stop : block.step]
        numbers = np.arange(block.start, block.stop, block.step)
        return cast(Array, array[np.unravel_index(numbers, leading)])

    def _from_slabs(self, block: range) -> Array:
        parts = []
        while block:
            rows, slab = self._slab
            if block.start not in rows:
                rows, slab = self._slab = self._read(block.start)
            own = range(block.start, min(block.stop, rows.stop), block.step)
            parts.append(slab[own.start - rows.start : own.stop - rows.start : own.step])
            block = block[len(own) :]
        join = np.ma.concatenate if any(map(np.ma.isMA, parts)) else np.concatenate
        return join(parts)

    def _read(self, row: int) -> tuple[range, Array]:
        """Return the rows around one, in whole chunks of the array as far as `_SLAB` allows."""
        array, leading = self._array, self._leading or (1,)
        most = max(1, _SLAB // (math.prod(self.shape) * array.dtype.itemsize))
        axis = next(k for k in range(len(leading)) if math.prod(leading[k + 1 :]) <= most)
        each, index = math.prod(leading[axis + 1 :]), np.unravel_index(row, leading)
        chunk = int(np.ravel(array.chunks[axis])[0]) if array.chunks else most // each
        step = min(chunk * max(1, 4096 // (chunk * each)), most // each)
        first = int(index[axis]) // step * step
        key = (*map(int, index[:axis]), slice(first, first + step)) if self._leading else ()
        slab = array[key].compute() if hasattr(array, "compute") else array[key]
        start = row - row % each - (int(index[axis]) - first) * each
        slab = slab.reshape(-1, *self.shape)
        return range(start, start + len(slab)), slab

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_slab": (range(0), np.zeros(0))}
