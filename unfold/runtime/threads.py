"""Work on many instances, spread over threads. Compiled code releases the GIL."""

import functools
import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from typing import TypeVar

from threadpoolctl import ThreadpoolController

from unfold.errors import require_counts

Item = TypeVar("Item")
Result = TypeVar("Result")
_POLL = 0.1  # seconds; on Windows, Ctrl-C does not end a wait


class _Worker(threading.local):
    abandoned = threading.Event()  # never set; each `run_each` gives its threads another
    alone = False  # whether `run_each` must stay in this thread


_worker = _Worker()


def thread_count(threads: int | None) -> int:
    """Return `threads`, or for None the number of cores that this process may use."""
    if threads is None:
        has_affinity = hasattr(os, "sched_getaffinity")
        return len(os.sched_getaffinity(0)) if has_affinity else os.cpu_count() or 1
    require_counts(1, threads=threads)
    return int(threads)


@contextmanager
def in_this_thread() -> Iterator[None]:
    """Inside the block, `run_each` starts no threads, whatever a solver was built with."""
    before, _worker.alone = _worker.alone, True
    try:
        yield
    finally:
        _worker.alone = before


def stop_if_abandoned() -> None:
    """End a job of `run_each` whose caller has left. Ctrl-C itself reaches the main thread only."""
    if _worker.abandoned.is_set():
        raise KeyboardInterrupt


@functools.lru_cache(16)
def _pool(threads: int, process: int, caller: int) -> ThreadPoolExecutor:
    """Return a caller's own threads. New ones would take a millisecond to spread over the cores.

    The `process` is in the key since a forked one has none of its parent's threads.
    """
    return ThreadPoolExecutor(threads)


def _result(future: Future[Result], last: Future[Result]) -> Result:
    """Wait for the last job first, since waking for each would take the GIL from the threads."""
    while not future.done():
        wait([future if last.done() else last], _POLL)
    return future.result()


def run_each(job: Callable[[Item], Result], items: Iterable[Item], threads: int) -> list[Result]:
    """Return job(item) for every item, in order. A long job calls `stop_if_abandoned` often."""
    items = list(items)
    if threads == 1 or len(items) < 2 or _worker.alone:
        return [job(item) for item in items]
    abandoned = threading.Event()
    pool, futures = _pool(threads, os.getpid(), threading.get_ident()), list[Future[Result]]()

    def watched(item: Item) -> Result:
        _worker.abandoned, _worker.alone = abandoned, True  # the cores are taken
        return job(item)

    try:
        futures.extend(pool.submit(watched, item) for item in items)
        return [_result(future, futures[-1]) for future in futures]
    finally:
        abandoned.set()
        wait([future for future in futures if not future.cancel()])


@functools.cache
def _blas() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  (loads the BLAS that compiled code calls)

    return ThreadpoolController()


def run_instances(job: Callable[[int], Result], n: int, threads: int) -> list[Result]:
    """Like `run_each` over range(n), with BLAS kept from starting threads of its own."""
    with _blas().limit(limits=1, user_api="blas"):
        return run_each(job, range(n), threads)
