"""From pilots to designs: the time of a design, and how training grows."""

import multiprocessing
import re
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from unfold.data.named_scenarios import named_scenario
from unfold.data.scenario import Scenario
from unfold.evaluation.timing import duration_text, median_instance_times, one_thread, ratio_text
from unfold.methods import solver
from unfold.nn.pilots.estimators import Lmmse
from unfold.nn.pilots.network import PilotNetwork
from unfold.system.pilots import Pilots
from unfold.training.api import train

_PILOTS = Pilots(5, P_dBm=15, noise_power_dBm=-100)
_BATCHES = 8  # of the benchmark's draws, in one call
_GROWTH_STEPS = 20


def _memory(key: str) -> float:
    """Return bytes of this process, which only Linux tells: VmRSS now, or VmHWM at their peak."""
    status = Path("/proc/self/status")
    found = re.search(rf"{key}:\s*(\d+)", status.read_text()) if status.exists() else None
    return 1024 * float(found[1] if found else "nan")


def _costs(site: Scenario, draws: int, batch: int) -> tuple[float, float, float]:
    """Return the seconds and bytes of a short training, and the seconds of one of its designs."""
    with one_thread():
        solver(threads=1)(truth := site.draw(batch))  # loads the kernel
        net, memory, start = PilotNetwork(_PILOTS), _memory("VmRSS"), time.process_time()
        train(net, site, _GROWTH_STEPS, pilots={"draws": draws})
        seconds, memory = time.process_time() - start, _memory("VmHWM") - memory
        solve, received = solver(model=net, threads=1), net.pilots.observe(truth)
        start = time.process_time()
        solve(received)
        return seconds, memory, (time.process_time() - start) / batch


def growth_rows(draws: int, batch: int) -> Iterator[list[str]]:
    """Yield the costs on a small surface, at ten times its elements, and at ten times the draws."""
    first: tuple[float, ...] = ()
    for M, count in ((30, draws), (300, draws), (30, 10 * draws)):
        # PyTorch's memory shows only in the peak of a whole process.
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            costs = pool.submit(_costs, named_scenario("pilots", M=M), count, batch).result()
        ratios = [ratio_text(x / y) for x, y in zip(costs, first, strict=False)]
        first, (seconds, memory, each) = first or costs, costs
        result = f"{duration_text(seconds)}, {memory / 1e6:.0f} MB; {duration_text(each)} a design"
        yield [f"training for pilots, M = {M}, {count} draws", result, ", ".join(ratios)]


def design_rows(
    site: Scenario, batch: int, seconds: float, steps: int | None = None, draws: int | None = None
) -> Iterator[list[str]]:
    """Yield the time and the true rate of designs from pilots, and from the true channels."""
    ours, linear, truth = PilotNetwork(_PILOTS), PilotNetwork(_PILOTS, Lmmse()), site.draw(batch)
    train(ours, site, steps, pilots={"draws": draws})
    train(linear, site, 0, pilots={"draws": draws})
    entries = {
        "5 patterns, in a batch": (ours, ours.pilots.observe(truth), batch),
        "5 patterns, one per call": (ours, ours.pilots.observe(truth[:_BATCHES]), 1),
        "LMMSE from 5 patterns": (linear, linear.pilots.observe(truth), batch),
        "`unfolded` on the true channels": (None, truth, batch),
    }
    calls = [(solver(model=net, threads=1), seen, size) for net, seen, size in entries.values()]
    times = median_instance_times(calls, seconds)
    for name, (solve, seen, size), each in zip(entries, calls, times, strict=True):
        rate = f", {truth.rescored(solve(seen)).sum_rate.mean():.2f} bit/s/Hz" if size > 1 else ""
        yield [f"pilots: {name}", f"{duration_text(each)}{rate}", ""]


def pilot_rows(draws: int, instances: int, seconds: float) -> Iterator[list[str]]:
    """Yield the rows for the reference set-up. The smaller training has `instances` draws."""
    yield from design_rows(named_scenario("pilots"), _BATCHES * draws, seconds)
    yield from growth_rows(instances, _BATCHES * draws)
