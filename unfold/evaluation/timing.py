"""Wall-clock measurements, and the machine that they were taken on."""

import functools
import platform
import re
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from importlib.metadata import version
from pathlib import Path

import numpy as np
import torch
from threadpoolctl import threadpool_limits

from unfold.runtime.threads import thread_count
from unfold.system.protocols import AnyProblem

DEFAULT_SECONDS = 0.2  # how long `per_instance` times each solver, unless it is told
_TURNS = 9
_LIBRARIES = ("ris-unfold", "numpy", "scipy", "numba", "torch", "lightning", "cvxpy")
Call = tuple[Callable, AnyProblem, int]  # a solver, its instances, and how many it gets at a time


@contextmanager
def one_thread() -> Iterator[None]:
    """Hold PyTorch and BLAS to one thread."""
    before = torch.get_num_threads()
    try:
        with threadpool_limits(1):
            torch.set_num_threads(1)
            yield
    finally:
        torch.set_num_threads(before)


def durations(job: Callable[[], object], seconds: float, least: int = 1) -> np.ndarray:
    """Return the seconds of each call, repeating for `seconds` and at least `least` times."""
    times: list[float] = []
    end = time.perf_counter() + seconds
    while len(times) < least or time.perf_counter() < end:
        start = time.perf_counter()
        job()
        times.append(time.perf_counter() - start)
    return np.array(times)


def in_turns(jobs: Sequence[Sequence[Callable[[], object]]], seconds: float) -> list[np.ndarray]:
    """Return the seconds of each job's calls. A job is a list of calls, repeated for `seconds`.

    The jobs take turns, so that a change in the machine's speed affects them all alike. One that
    has used up its time skips its turn.
    """
    times: list[list[float]] = [[] for _ in jobs]
    for turn in range(1, _TURNS + 1):
        for calls, taken in zip(jobs, times, strict=True):
            spent = sum(taken)
            while spent < seconds * turn / _TURNS:
                taken += (latest := [durations(call, 0)[0] for call in calls])
                spent += sum(latest)
    return [np.array(taken) for taken in times]


def instance_times(entries: Sequence[Call], seconds: float) -> list:
    """Time each entry in turns; return seconds per instance, by call."""
    jobs = []
    for solve, problem, size in entries:
        solve(problem[:1])  # compiles, and fills the caches
        starts = range(0, len(problem), size)
        jobs.append([functools.partial(solve, problem[at : at + size]) for at in starts])
    times = in_turns(jobs, seconds)
    return [taken / size for taken, (_, _, size) in zip(times, entries, strict=True)]


def median_instance_times(entries: Sequence[Call], seconds: float) -> list:
    """Return the median of each entry's `instance_times`."""
    return [float(np.median(taken)) for taken in instance_times(entries, seconds)]


def per_instance(
    solvers: Sequence[Callable], problem: AnyProblem, seconds: float | None = None
) -> list[float]:
    """Return each solver's median seconds per instance on the whole batch, timed in turns."""
    entries = [(solve, problem, len(problem)) for solve in solvers]
    return median_instance_times(entries, DEFAULT_SECONDS if seconds is None else seconds)


def duration_text(seconds: float) -> str:
    """Return a time with three digits and a fitting unit."""
    unit, factor = ("µs", 1e6) if seconds < 1e-3 else ("ms", 1e3) if seconds < 1 else ("s", 1)
    return f"{float(f'{seconds * factor:.3g}'):g} {unit}"


def ratio_text(ratio: float) -> str:
    """Return a factor with three digits."""
    return f"{float(f'{ratio:.3g}'):,g}×"


def machine() -> dict[str, str]:
    """Return the hardware and the library versions."""
    info = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    return {
        "cpu": named[1] if named else platform.processor() or platform.machine(),
        "cores": str(thread_count(None)),
        "system": f"{platform.system()} {platform.machine()}",
        "python": platform.python_version(),
    } | {name: version(name) for name in _LIBRARIES}
