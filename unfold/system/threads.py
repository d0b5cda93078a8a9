"""Work on many instances, spread over threads. Compiled code releases the GIL."""

import os
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from unfold.errors import require

Item = TypeVar("Item")
Result = TypeVar("Result")


def thread_count(threads: int | None) -> int:
    """Return `threads`, or for None the number of cores that this process may use."""
    if threads is None:
        return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else _all_cores()
    require(isinstance(threads, int) and threads > 0, f"threads is {threads}; expected 1 or more")
    return threads


def _all_cores() -> int:
    return os.cpu_count() or 1


def run_each(job: Callable[[Item], Result], items: Iterable[Item], threads: int) -> list[Result]:
    """Return job(item) for every item, in order."""
    items = list(items)
    if threads == 1 or len(items) < 2:
        return [job(item) for item in items]
    with ThreadPoolExecutor(threads) as pool:
        return list(pool.map(job, items))
