"""Wall-clock measurements, and the machine that they were taken on."""

import platform
import re
import time
from collections.abc import Callable
from importlib.metadata import version
from pathlib import Path

import numpy as np

from unfold.system.threads import thread_count

_LIBRARIES = ("ris-unfold", "numpy", "scipy", "numba", "torch", "lightning", "cvxpy")


def durations(job: Callable[[], object], seconds: float, least: int = 1) -> np.ndarray:
    """Return the seconds of each call, repeating for `seconds` and at least `least` times."""
    times: list[float] = []
    end = time.perf_counter() + seconds
    while len(times) < least or time.perf_counter() < end:
        start = time.perf_counter()
        job()
        times.append(time.perf_counter() - start)
    return np.array(times)


def duration_text(seconds: float) -> str:
    """Return a time with three digits and a fitting unit."""
    unit, factor = ("µs", 1e6) if seconds < 1e-3 else ("ms", 1e3) if seconds < 1 else ("s", 1)
    return f"{float(f'{seconds * factor:.3g}'):g} {unit}"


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
