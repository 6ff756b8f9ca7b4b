"""A progress bar for whatever turns out to take long."""

from __future__ import annotations

import sys
import time
from typing import Any

_LONG = 2.0  # seconds after which it appears


class Progress:
    """A tqdm bar. Unless `wish` says otherwise, it is for long runs that someone is watching."""

    def __init__(self, wish: bool | None, total: int | None, unit: str) -> None:
        self._wish, self._total, self._unit = wish, total, unit
        self._started, self._done = time.monotonic(), 0
        self._bar: Any = None

    def __enter__(self) -> Progress:
        return self

    def __exit__(self, *exception: object) -> None:
        if self._bar is not None:
            self._bar.close()

    def update(self, count: int) -> None:
        self._done += count
        if self._wish is None and time.monotonic() - self._started > _LONG:
            self._wish = _is_watched(sys.stderr)
        if self._bar is not None:
            self._bar.update(count)
        elif self._wish:
            from tqdm import tqdm

            self._bar = tqdm(total=self._total, initial=self._done, unit=self._unit, leave=False)


def _is_watched(stream: Any) -> bool:
    """Return whether a stream is a terminal or a notebook, as opposed to a log or a pipe."""
    try:
        return bool(stream.isatty()) or "ipykernel" in str(type(stream))
    except (AttributeError, ValueError):  # there is none, or it is closed
        return False
