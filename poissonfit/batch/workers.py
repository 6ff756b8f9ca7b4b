"""Run a task on blocks of work: here, on threads, in processes, or on the user's executor."""

from __future__ import annotations

import collections
import contextlib
import functools
import multiprocessing
import numbers
import os
import time
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import (
    FIRST_COMPLETED,
    BrokenExecutor,
    Executor,
    Future,
    ThreadPoolExecutor,
    wait,
)
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from poissonfit.batch.backend import is_kernel_bound
from poissonfit.batch.remote import Failure, Task, guarded, packed, quietly, received, remotely
from poissonfit.common import InputError, no_fit_warnings, unknown_name, warn
from poissonfit.progress import Progress

_WORTH_PROCESSES = 6.0  # seconds of work; each process must first import the hosts
_MOST_WORKERS = 1024
_BYTES_IN_FLIGHT = 100e6
_MOST_DEATHS = 3  # of the local workers in a row, without a block finished in between
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
_FIRST_PROCESS = os.getpid()

Results: TypeAlias = Generator[tuple[range, Any], None, None]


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


def run(
    task: Task,
    blocks: Sequence[range],
    arguments: Callable[[range], tuple[Any, ...]],
    resources: Resources,
    unit: str = "row",
    shape: tuple[int, ...] = (),
) -> Iterator[tuple[range, Any]]:
    """Yield ``task(*arguments(block))`` with each block, or parts of it, in any order.

    An exception names its row, as an index into `shape` if that has several axes.
    """
    job = _Job(task, arguments, collections.deque(blocks), unit, shape)
    with (
        Progress(resources.progress, sum(map(len, blocks)), unit) as progress,
        contextlib.closing(job.results(resources)) as results,
    ):
        for block, result in results:
            progress.update(len(block))
            yield block, result


def as_argument(block: range) -> tuple[range]:
    """Send a task only the numbers of its toys."""
    return (block,)


@contextlib.contextmanager
def keeping(partial_result: Callable[[], object]) -> Iterator[None]:
    """Hand what is finished to whatever exception ends the block."""
    try:
        yield
    except BaseException as error:
        with no_fit_warnings():
            vars(error)["partial_result"] = partial_result()
        error.add_note("What was finished is in this exception's partial_result.")
        raise


def _cores() -> int:
    """Return the cores that this process may use, within a container's limit too."""
    from loky import cpu_count

    return int(cpu_count())


def _is_a_worker() -> bool:
    """A process of the user's own pool may have no children, or hangs on its parent's."""
    return multiprocessing.parent_process() is not None or os.getpid() != _FIRST_PROCESS


@dataclass
class _Job:
    """Each method works off `waiting` as far as it can, and leaves the rest there."""

    task: Task
    arguments: Callable[[range], tuple[Any, ...]]
    waiting: collections.deque[range]
    unit: str
    shape: tuple[int, ...]
    failure: Failure | None = None

    def results(self, resources: Resources) -> Results:
        if (executor := resources.executor) is not None:
            # A Dask client's own futures are not those of concurrent.futures.
            is_dask = hasattr(executor, "get_executor")
            yield from self._on(executor.get_executor(pure=False) if is_dask else executor, 512)
        elif len(self.waiting) > 1:
            workers = resources.workers or (1 if _is_a_worker() else _cores())
            if workers > 1 and is_kernel_bound(self.task.objectives):
                with ThreadPoolExecutor(workers) as threads:
                    yield from self._on(threads, 2 * workers)
            elif workers > 1 and not _is_a_worker():
                if resources.workers is None:
                    yield from self._while_short()
                yield from self._in_processes(workers)
        while self.waiting:
            yield from self._here(self.waiting.popleft())
            if self.failure is not None:  # and it was not the model's own exception
                warn(
                    f"The model cannot run on the workers ({self.failure.reason[:300]}), so it "
                    "runs in this process, on one core. The results are not affected.",
                    UserWarning,
                )
                self.failure = None

    def _while_short(self) -> Results:
        started, done = time.monotonic(), 0
        while self.waiting and (
            done < 2 or (time.monotonic() - started) * len(self.waiting) < done * _WORTH_PROCESSES
        ):
            yield from self._here(self.waiting.popleft())
            done += 1

    def _in_processes(self, workers: int) -> Results:
        # Unlike multiprocessing, loky needs no `if __name__ == "__main__"` from the user.
        from loky import get_reusable_executor

        deaths = 0
        while self.waiting and self.failure is None:
            before = len(self.waiting)
            try:
                pool = get_reusable_executor(workers, timeout=60, env=_ONE_THREAD)
                yield from self._on(pool, 1 if deaths > 1 else 2 * workers)
            except BrokenExecutor as error:
                deaths = 1 + deaths * (len(self.waiting) == before)
                if deaths == _MOST_DEATHS:
                    error.add_note(
                        f"A worker died {deaths} times, at last on {self._name(self.waiting[0])}. "
                        "The model may crash there, or memory may be short."
                    )
                    raise

    def _on(self, executor: Executor, window: int) -> Results:
        """Keep only some blocks in flight, so that memory does not grow with the input."""
        function: Callable[..., Any] = functools.partial(guarded, self.task)
        if not isinstance(executor, ThreadPoolExecutor):
            try:
                function = functools.partial(remotely, packed(self.task))
            except Exception as error:
                self.failure = Failure(repr(error))
                return
        pending: dict[Future[Any], range] = {}
        limit, least = window, min(window, _cores())
        try:
            while (self.waiting or pending) and self.failure is None:
                while self.waiting and len(pending) < limit:
                    sent = self.arguments(self.waiting[0])
                    future = executor.submit(function, *sent)
                    pending[future] = self.waiting.popleft()
                    size = sum(getattr(item, "nbytes", 0) for item in sent)
                    limit = max(min(window, int(_BYTES_IN_FLIGHT // (size + 1))), least)
                done = wait(pending, return_when=FIRST_COMPLETED).done
                yield from self._finished(pending)
                for future in done & pending.keys():
                    future.result()  # raises what the executor has to say
            if self.failure is not None:  # the blocks that are under way are finished work too
                wait([future for future in pending if not future.cancel()])
                yield from self._finished(pending)
        except (Exception, KeyboardInterrupt) as error:
            yield from self._finished(pending)
            if isinstance(error, KeyboardInterrupt) and pending:
                error.add_note(f"It came during {self._name(next(iter(pending.values())))}.")
            raise
        finally:
            for future, block in reversed(pending.items()):
                future.cancel()
                self.waiting.appendleft(block)

    def _finished(self, pending: dict[Future[Any], range]) -> Results:
        for future in list(pending):
            if future.done() and not future.cancelled() and future.exception() is None:
                if isinstance(result := received(self.task, future.result()), Failure):
                    self.failure = result
                else:
                    yield pending.pop(future), result

    def _here(self, block: range) -> Results:
        """Run a block. If it raises, halve it until the row is known, and keep those before."""
        try:
            result = quietly(self.task, *self.arguments(block))
        except KeyboardInterrupt as error:
            error.add_note(f"It came during {self._name(block)}.")
            raise
        except Exception as error:
            failed = error
        else:
            yield block, result
            return
        if middle := len(block) // 2:
            yield from self._here(block[:middle])
            yield from self._here(block[middle:])
        failed.add_note(f"It was raised in {self._name(block)}.")
        raise failed

    def _name(self, block: range) -> str:
        first, last = (
            tuple(map(int, np.unravel_index(n, self.shape))) if len(self.shape) > 1 else n
            for n in (block[0], block[-1])
        )
        return f"{self.unit} {first}" if first == last else f"{self.unit}s {first} to {last}"
