"""The mark of an input that differs from row to row of a batch."""

from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np
from numpy.typing import ArrayLike

from poissonfit.common import InputError


@dataclass(frozen=True, eq=False)
class PerRow:
    """What `per_row` returns. It is no array, so no code can take it for one that rows share."""

    array: Any

    def __array__(self, *args: Any, **options: Any) -> NoReturn:
        raise InputError(
            "pf.per_row is for the variables, fixed parameters, exposure and off counts of "
            "pf.fit_many. All rows share their edges and response, and a single fit has no rows. "
            "Pass a plain value here; of several arrays in one argument, mark their np.stack."
        )

    __float__ = __array__

    def __post_init__(self) -> None:
        if not np.ndim(self.array):
            raise InputError(
                f"per_row: got {self.array!r}. Pass an array with an entry for each row."
            )


def per_row(array: ArrayLike) -> PerRow:
    """Mark an input of `fit_many` as having an entry for each row.

    Parameters
    ----------
    array : array_like
        An independent variable, the values of a fixed parameter, an exposure, off counts or
        their ratio. Its first axes are those of the rows. It is read in blocks, and not copied.

    Returns
    -------
    object
        To pass in place of the array.

    Examples
    --------
    >>> live = pf.per_row([1.0, 4.0])
    >>> batch = pf.fit_many(lambda x, rate: rate, [[2, 4], [7, 9]], x=[0, 1], rate=1, exposure=live)
    >>> print(batch.values["rate"].round(2))
    [3. 2.]
    """
    return array if isinstance(array, PerRow) else PerRow(array)


def unmarked(value: Any) -> Any:
    return value.array if isinstance(value, PerRow) else value
