"""Run a task on blocks of work: here, on threads, in processes, or on the user's executor."""

from __future__ import annotations

import contextlib
import functools
import numbers
import os
import pickle
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Executor, Future, ThreadPoolExecutor, wait
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from poissonfit.common import InputError, unknown_name
from poissonfit.pickling import by_value
from poissonfit.progress import Progress

_WORTH_PROCESSES = 6.0  # seconds of work; each process must first import the hosts
_MOST_WORKERS = 1024
_BYTES_IN_FLIGHT = 100e6


@dataclass(frozen=True)
class Resources:
    """What the user allows a long run to use."""

    backend: str = "auto"
    workers: int | None = None
    executor: Any = None
    progress: bool | None = None

    def __post_init__(self) -> None:
        if self.backend not in ("auto", "numpy", "compiled"):
            raise unknown_name("backend", self.backend, ["auto", "numpy", "compiled"])
        if self.workers is not None:
            checked_count(self.workers, "workers", _MOST_WORKERS)
        if self.executor is not None and not hasattr(self.executor, "submit"):
            raise InputError(
                f"executor: got {self.executor!r}. Pass a concurrent.futures.Executor or a "
                "Dask client."
            )


def checked_count(value: Any, argument: str, most: int) -> int:
    if isinstance(value, bool) or not (
        isinstance(value, numbers.Real) and 1 <= float(value) <= most and float(value) % 1 == 0
    ):
        raise InputError(f"{argument}: got {value!r}. Pass a whole number from 1 to {most:,}.")
    return int(float(value))


class Task(Protocol):
    """Work that can be sent to another process."""

    releases_gil: bool

    def __call__(self, *arguments: Any) -> Any:
        """Do one block."""


def _quietly(task: Task, *arguments: Any) -> Any:
    with np.errstate(all="ignore"):  # NumPy's setting is per thread
        return task(*arguments)


_unpickled = functools.lru_cache(maxsize=4)(pickle.loads)


def _remotely(payload: bytes, *arguments: Any) -> Any:
    return _quietly(_unpickled(payload), *arguments)


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def run(
    task: Task,
    blocks: Sequence[range],
    arguments: Callable[[range], tuple[Any, ...]],
    resources: Resources,
    unit: str = "fit",
) -> Iterator[tuple[range, Any]]:
    """Yield each block with ``task(*arguments(block))``, in any order."""
    with (
        Progress(resources.progress, sum(map(len, blocks)), unit) as progress,
        contextlib.closing(_dispatch(task, blocks, arguments, resources)) as results,
    ):
        for block, result in results:
            progress.update(len(block))
            yield block, result


def as_argument(block: range) -> tuple[range]:
    """Send a task only the numbers of its toys."""
    return (block,)


def _dispatch(
    task: Task,
    blocks: Sequence[range],
    arguments: Callable[[range], tuple[Any, ...]],
    resources: Resources,
) -> Any:
    executor, workers = resources.executor, min(resources.workers or _cores(), len(blocks))
    if executor is not None:
        # A Dask client's own futures are not those of concurrent.futures.
        executor = (
            executor.get_executor(pure=False) if hasattr(executor, "get_executor") else executor
        )
        is_local = isinstance(executor, ThreadPoolExecutor)
        function = (
            functools.partial(_quietly, task)
            if is_local
            else functools.partial(_remotely, by_value(task))
        )
        yield from _submit(executor, function, blocks, arguments, 512)
        return
    if workers > 1 and task.releases_gil:
        with ThreadPoolExecutor(workers) as threads:
            yield from _submit(
                threads, functools.partial(_quietly, task), blocks, arguments, 2 * workers
            )
        return
    started = time.monotonic()
    for number, block in enumerate(blocks):
        left = (time.monotonic() - started) * (len(blocks) - number) / max(number, 1)
        if workers > 1 and (
            resources.workers is not None or (number > 1 and left > _WORTH_PROCESSES)
        ):
            # Unlike multiprocessing, loky needs no `if __name__ == "__main__"` from the user.
            from loky import get_reusable_executor

            one_thread = dict.fromkeys(
                ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1"
            )
            processes = get_reusable_executor(
                resources.workers or _cores(), timeout=60, env=one_thread
            )
            function = functools.partial(_remotely, by_value(task))
            yield from _submit(processes, function, blocks[number:], arguments, 2 * workers)
            return
        yield block, _quietly(task, *arguments(block))


def _submit(
    executor: Executor,
    function: Callable[..., Any],
    blocks: Sequence[range],
    arguments: Callable[[range], tuple[Any, ...]],
    window: int,
) -> Iterator[tuple[range, Any]]:
    """Keep a limited number of blocks in flight, so that memory does not grow with the input."""
    pending: dict[Future[Any], range] = {}
    try:
        for number, block in enumerate(blocks, start=1):
            sent = arguments(block)
            pending[executor.submit(function, *sent)] = block
            size = sum(getattr(item, "nbytes", 0) for item in sent)
            limit = max(min(window, _BYTES_IN_FLIGHT // (size + 1)), min(window, _cores()))
            while len(pending) >= (1 if number == len(blocks) else limit):
                for future in wait(pending, return_when=FIRST_COMPLETED).done:
                    yield pending.pop(future), future.result()
    finally:
        for future in pending:
            future.cancel()
