"""Work on many instances, spread over threads. Compiled code releases the GIL."""

import functools
import os
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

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


@functools.cache
def _blas() -> Any:
    import scipy.linalg  # noqa: F401  (loads the BLAS that compiled code calls)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def run_instances(job: Callable[[int], Result], n: int, threads: int) -> list[Result]:
    """Like `run_each` over range(n), with BLAS kept from starting threads of its own."""
    with _blas().limit(limits=1, user_api="blas"):
        return run_each(job, range(n), threads)
