"""The machine's resources: its free memory, and threads that stop promptly when the fit does."""

import math
import os
import re
import threading
import weakref
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from numbers import Integral
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from joblib import cpu_count, effective_n_jobs

Item = TypeVar("Item")
Result = TypeVar("Result")

_LARGE_BLOCK = 30 << 20  # bytes; glibc ignores blocks above 32 MiB
# On Windows, Ctrl-C does not wake a thread that waits for a lock, so no wait is longer than this.
_WAIT_SECONDS = 0.1
# Where Linux states its free memory, and a container's limit under either version of its control
# groups: the file, the pattern of the number, and its unit in bytes.
_MEMORY_FILES = (
    ("/proc/meminfo", r"MemAvailable: +(\d+) kB", 1024),
    ("/sys/fs/cgroup/memory.max", r"\d+", 1),
    ("/sys/fs/cgroup/memory/memory.limit_in_bytes", r"\d+", 1),
)


def available_memory() -> float:
    """Return the most bytes that this process could still use, or inf if the system is silent."""
    sizes = [math.inf]
    if hasattr(os, "sysconf"):  # Windows has none, but refuses a large array by itself
        sizes.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for name, pattern, unit in _MEMORY_FILES:
        text = Path(name).read_text() if os.access(name, os.R_OK) else ""
        sizes += [unit * int(number) for number in re.findall(pattern, text)]
    return min(sizes)


class _Stopped(Exception):
    """Ends a worker's task once nobody is waiting for it."""


_thread = threading.local()


def _owner() -> "Workers | None":
    """Return the `Workers` whose pool this thread belongs to, if any."""
    return _thread.owner() if hasattr(_thread, "owner") else None


def raise_if_stopped() -> None:
    """End a worker's task if nobody is waiting for it. A long task calls this between its steps."""
    owner = _owner()
    if owner is not None and owner._stopped:
        raise _Stopped


def _result_of(future: "Future[Result]") -> Result:
    """Wait for a task, in short spells between which a signal's handler can run."""
    while not future.done():
        wait([future], _WAIT_SECONDS)
    return future.result()


def _results_in_order(futures: "deque[Future[Result]]") -> Iterator[Result]:
    """Yield each task's result and let go of it. Tasks that nobody waits for are cancelled."""
    try:
        while futures:
            yield _result_of(futures.popleft())
    finally:
        for future in futures:
            future.cancel()


class Workers:
    """Maps in order, on `n_jobs` threads. A map inside a map runs in its caller's thread."""

    def __init__(self, n_jobs: Any = None) -> None:
        if n_jobs is not None and (not isinstance(n_jobs, Integral) or n_jobs == 0):
            raise ValueError(f"n_jobs must be None or an integer other than 0, got {n_jobs!r}.")
        # glibc hands freed memory back to the system beyond twice the largest block it has freed,
        # and faulting it in again for each chunk would double the E-step's time. This block is
        # never touched.
        np.empty(_LARGE_BLOCK, np.uint8)
        self._stopped = False
        # Not joblib's count for a given n_jobs: that is for processes, which a daemon cannot have.
        count = effective_n_jobs(None) if n_jobs is None else int(n_jobs)
        if count < 0:
            count = max(1, cpu_count() + 1 + count)
        self._count = count
        self._pool = ThreadPoolExecutor(count, initializer=self._mark) if count > 1 else None

    def _mark(self) -> None:
        _thread.owner = weakref.ref(self)  # a thread must not keep its own pool alive

    def _pool_for(self, items: Sequence[Item]) -> ThreadPoolExecutor | None:
        """Return the pool, or None if these items are to be done in the caller's thread."""
        is_worker = _owner() is self
        return None if len(items) < 2 or is_worker else self._pool

    def map(self, function: Callable[[Item], Result], items: Sequence[Item]) -> Iterable[Result]:
        """Apply `function` to each item; the results come lazily."""

        def task(item: Item) -> Result:
            if self._stopped:
                raise _Stopped
            return function(item)

        pool = self._pool_for(items)
        if pool is None:
            return map(task, items)
        return _results_in_order(deque(pool.submit(task, item) for item in items))

    def gather(self, function: Callable[[Item], Result], items: Sequence[Item]) -> Iterable[Result]:
        """`map` for quick tasks that call no map, and whose results can all be held at once.

        Handing over each task would cost a good part of its time. So the threads, and the caller
        as one of them, take the next item themselves.
        """
        pool = self._pool_for(items)
        if pool is None:
            return self.map(function, items)
        waiting = deque(enumerate(items))
        results = {}

        def work() -> None:
            while not self._stopped:
                try:
                    index, item = waiting.popleft()
                except IndexError:
                    return
                results[index] = function(item)

        helpers = [pool.submit(work) for _ in range(min(self._count, len(items)) - 1)]
        work()
        for helper in helpers:
            _result_of(helper)
        return [results[index] for index in range(len(items))]

    def stop(self) -> None:
        """Abandon all work, and wait for the threads to notice."""
        self._stopped = True
        if self._pool is not None:
            self._pool.shutdown(cancel_futures=True)
        self._pool = None
        self._stopped = False

    def __enter__(self) -> "Workers":
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()
