"""Speed and memory, measured side by side through the public interface."""

import contextlib
import functools
import io
import logging
import os
import subprocess
import sys
import tempfile
import tracemalloc
from collections.abc import Callable, Iterator, Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path

import numpy as np

from unfold.data.named_scenarios import named_scenarios
from unfold.data.scenario import Scenario
from unfold.errors import require
from unfold.evaluation import tables
from unfold.evaluation.page import write_json
from unfold.evaluation.timing import (
    Call,
    duration_text,
    durations,
    in_turns,
    instance_times,
    machine,
    median_instance_times,
    one_thread,
    per_instance,
    ratio_text,
)
from unfold.formulations import SHIPPED
from unfold.methods import solver, tracked
from unfold.nn.model import COMPILED
from unfold.runtime.atomic import write_text
from unfold.studies import references
from unfold.studies.iteration_speed import iteration_rows
from unfold.studies.pilot_speed import pilot_rows
from unfold.studies.rivals import hard_rows, pymanopt_rows, rival_rows
from unfold.studies.slot_speed import slot_rows
from unfold.studies.sweeps import headline_rows, sweep_rows
from unfold.system.downlink import Downlink
from unfold.system.problem import Problem
from unfold.system.solution import Solution, Solver

log = logging.getLogger(__name__)
Row = list[str]  # measure, result, ratio
Command = Callable[[Sequence[str]], int]  # runs an `unfold` command line in this process
_SLOTS, _SLOT_CORRELATION = 40, 0.99
_LARGE_DRAWS = 16  # of a downlink with ten times one size


@dataclass
class BenchmarkSettings:
    """The keys of conf/benchmark.yaml."""

    output: str
    only: list[str] | None
    seconds: float
    draws: int
    instances: int
    scenarios: list[str]
    downlinks: int = 100

    def __post_init__(self) -> None:
        for name in ("seconds", "draws", "instances", "downlinks"):
            require(getattr(self, name) > 0, f"{name} is {getattr(self, name)}; expected above 0")
        for name in self.only or ():
            require(name in PARTS, f"only has {name}; expected some of {', '.join(PARTS)}")


def _peak_bytes(job: Callable[[], object]) -> int:
    tracemalloc.start()
    try:
        job()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def _work(problem: Problem | Downlink) -> float:
    """Return the layers that `unfolded` runs per instance, on all its branches."""
    return solver(threads=1)(problem).designs.work.mean()


def _total_rate(way: Callable[..., Iterator[Solution]], solve: Solver, slots: list) -> float:
    return sum(solution.sum_rate.sum() for solution in way(solve, slots))


def _with_clutter(L: int) -> Scenario:
    """Return the paper's setting with L faint scatterers on a ring around the BS."""
    turns = 2 * np.pi * np.arange(L) / L
    ring = 10 * np.column_stack([np.cos(turns), np.sin(turns), np.ones(L)])
    return Scenario(scatter_positions=ring, scatter_rcs=1 / L)


class Benchmark:
    """Measures the `PARTS`."""

    def __init__(self, settings: BenchmarkSettings, command: Command, scratch: Path) -> None:
        self.settings, self.command, self.scratch = settings, command, scratch
        wanted = "scenarios" in (settings.only or PARTS)
        self.named = named_scenarios(settings.scenarios if wanted else [])
        self.problem = Scenario().draw(settings.draws)

    def each(self, solve: Solver, problem: Problem) -> float:
        """Return the median seconds per instance, after a warm-up."""
        return per_instance([solve], problem, self.settings.seconds)[0]

    def compare(self, *entries: Call) -> list[float]:
        """Return the median seconds per instance of each (solver, problem, batch size)."""
        return median_instance_times(entries, self.settings.seconds)

    def methods(self) -> Iterator[Row]:
        """Every method at its defaults. The rates differ, so the times give no ratios."""
        problem, n = self.problem, len(self.problem)
        entries: dict[str, Call] = {
            "`search`, one start": (solver("search", threads=1, starts=1), problem, n)
        }
        for name in COMPILED:
            for manner, size in (("in a batch", n), ("one per call", 1)):
                entries[f"`{name}`, {manner}"] = solver(name, threads=1), problem, size
        entries["SciPy's L-BFGS-B, one start"] = references.scipy_lbfgs, problem, n
        entries |= {f"`{x}`": (solver(x, threads=1), problem, n) for x in ("search", "exact")}
        latest: dict[str, Solution] = {}  # the timed calls' designs, so that none is solved twice

        def keeping(measure: str, solve: Callable) -> Callable:
            return lambda part: latest.__setitem__(measure, solve(part))

        calls = [(keeping(k, solve), part, size) for k, (solve, part, size) in entries.items()]
        times = instance_times(calls, self.settings.seconds)
        for (measure, (_, _, size)), taken in zip(entries.items(), times, strict=True):
            if size == n:
                detail = f"{latest[measure].sum_rate.mean():.2f} bit/s/Hz"
            else:
                detail = f"p99 {duration_text(np.quantile(taken, 0.99))}"
            yield [measure, f"{duration_text(np.median(taken))}, {detail}", ""]

    def tracking(self) -> Iterator[Row]:
        """Warm starts from the previous slot's designs against cold starts, under slow fading."""
        slots = list(Scenario().trajectory(self.settings.draws, _SLOTS, _SLOT_CORRELATION))
        for name in COMPILED:
            solve = solver(name, threads=1)
            jobs = [functools.partial(_total_rate, way, solve, slots) for way in (tracked, map)]
            share = jobs[0]() / jobs[1]()
            warm, cold = map(np.median, in_turns([[job] for job in jobs], self.settings.seconds))
            result = f"{duration_text(warm / _SLOTS / len(slots[0]))}, {share:.2%} of the cold rate"
            yield [f"`{name}`, tracking", result, f"{ratio_text(cold / warm)} the cold speed"]

    def kernel(self) -> Iterator[Row]:
        """The kernel against PyTorch, on two threads, and against the core's peak flop rate."""
        kernel, eager = solver(threads=1), solver(device="cpu")
        batch, large = Scenario().draw(256), Scenario().draw(4096)
        for problem, size in ((batch[:8], 1), (batch, 256)):
            ours, theirs = self.compare((kernel, problem, size), (eager, problem, size))
            ratio = f"the kernel is {ratio_text(theirs / ours)} as fast"
            yield [f"eager PyTorch, batch {size}", duration_text(theirs), ratio]
        pair = ((solver(threads=threads), large, len(large)) for threads in (1, 2))
        one, two = self.compare(*pair)
        yield ["two threads, batch 4096", duration_text(two), f"{ratio_text(one / two)} one thread"]
        peak = references.peak_flops(self.settings.seconds)
        for problem in (batch, Scenario(M=1000).draw(64)):
            flops = references.kernel_flops(_work(problem), problem.sizes)
            rate = flops / self.each(kernel, problem)
            share = f"{rate / peak:.0%} of the core's {peak / 1e9:.0f} Gflop/s"
            yield [f"float32 rate, M = {problem.sizes.M}", f"{rate / 1e9:.1f} Gflop/s", share]

    def cvxpy(self) -> Iterator[Row]:
        """Algorithm 2 with CVXPY against our own subproblem solvers, for two outer iterations."""
        direct, cones = (solver(name, threads=1, iterations=2) for name in ("exact", "exact_cvxpy"))
        solver("exact_cvxpy", iterations=1, pdd_iterations=1)(self.problem[:1])
        slow = durations(lambda: cones(self.problem[:1]), 0)[0]
        ratio = f"`exact` is {ratio_text(slow / self.each(direct, self.problem[:1]))} as fast"
        yield ["`exact_cvxpy`, 2 iterations", duration_text(slow), ratio]

    def sizes(self) -> Iterator[Row]:
        """Growth in M, L, K and Nr."""
        surfaces = {f"M = {M}": Scenario(M=M) for M in (100, 1000, 10000)}
        for name, step, scenarios in (
            ("unfolded", "layer", surfaces),
            ("unfolded", "layer", {f"L = {L}": _with_clutter(L) for L in (6, 60)}),
            ("exact", "iteration", surfaces),
        ):
            before: tuple[float, int] | None = None
            for size, scenario in scenarios.items():
                if name in COMPILED:
                    solve, steps = solver(threads=1), _work(problem := scenario.draw(8))
                else:
                    problem, steps = scenario.draw(2), 3
                    solve = solver(name, threads=1, iterations=3, tolerance=0)
                # Only the first call allocates the solver's workspace.
                memory = _peak_bytes(functools.partial(solve, problem[:1]))
                seconds = self.each(solve, problem) / steps
                growth = ""
                if before:
                    growth = f"{ratio_text(seconds / before[0])}, {ratio_text(memory / before[1])}"
                result = f"{duration_text(seconds)} per {step}, {memory / 1e6:.2f} MB"
                yield [f"`{name}`, {size}", result, growth]
                before = seconds, memory
        for K, Nr in ((8, 8), (16, 4), (16, 8), (16, 16), (4, 64), (16, 64)):
            seconds = self.each(solver(threads=1), Scenario(K=K, Nr=Nr).draw(32))
            yield [f"`unfolded`, K = {K}, Nr = {Nr}", duration_text(seconds), ""]

    def downlink(self) -> Iterator[Row]:
        """The paper's scene as a downlink: beside its dual and the paper's uplink, and larger."""
        scenario, solve, n = Scenario(link="downlink"), solver(threads=1), self.settings.draws
        problems = (problem := scenario.draw(n)), problem.uplink, self.problem
        for manner, size in (("in a batch", n), ("one per call", 1)):
            ours, dual, paper = self.compare(*((solve, x, size) for x in problems))
            ratios = f"{ratio_text(ours / paper)} the paper's uplink"
            ratios += f", {ratio_text(ours / dual)} its dual"
            yield [f"`unfolded`, a downlink, {manner}", duration_text(ours), ratios]
        n, sizes = min(n, _LARGE_DRAWS), {x: 10 * getattr(scenario, x) for x in ("M", "K", "Nt")}
        usual = scenario.draw(n)
        larger = [replace(scenario, **{name: size}).draw(n) for name, size in sizes.items()]
        first, *times = self.compare(*((solve, x, n) for x in (usual, *larger)))
        for (name, size), problem, taken in zip(sizes.items(), larger, times, strict=True):
            per_layer = taken / first * _work(usual) / _work(problem)
            ratios = f"{ratio_text(taken / first)} the time, {ratio_text(per_layer)} per layer"
            yield [f"`unfolded`, a downlink with {name} = {size}", duration_text(taken), ratios]

    def formulations(self) -> Iterator[Row]:
        """`unfolded` on formulations in the paper's scene, against a batch on one thread."""
        one, two, eager = solver(threads=1), solver(threads=2), solver(device="cpu")
        draws = self.settings.downlinks
        for name in ("downlink_sum_rate", "sum_rate"):
            many = SHIPPED[name]().source(Scenario()).draw(10 * draws)
            cases = {
                f"a batch of {draws}": (one, many[:draws], draws),
                "one alone": (one, many[:1], 1),
                f"a batch of {len(many)}": (one, many, len(many)),
                f"a batch of {len(many)} on two threads": (two, many, len(many)),
                "in PyTorch": (eager, many[:draws], draws),
            }
            each = self.compare(*cases.values())
            for words, taken in zip(cases, each, strict=True):
                ratio = f"{ratio_text(taken / each[0])} the time"
                yield [f"`{name}`, {words}", duration_text(taken), ratio]

    def files(self) -> Iterator[Row]:
        """`generate` and `solve` on ten times the instances."""
        channels, designs = self.scratch / "channels.npz", self.scratch / "designs.npz"
        before: dict[str, float] = {}
        for n in (self.settings.instances, 10 * self.settings.instances):
            generate = [f"output={channels}", f"draws={n}"]
            solve = [f"input={channels}", f"output={designs}", "threads=1"]
            for verb, words, paths in (
                ("generate", generate, [channels]),
                ("solve", solve, [channels, designs]),
            ):
                job = functools.partial(self._quietly, verb, *words)
                seconds = durations(job, 0, 3).min()
                extra = _peak_bytes(job) - sum(path.stat().st_size for path in paths)
                result = f"{duration_text(seconds)}, {extra / 1e6:.0f} MB beyond its arrays"
                growth = f"{ratio_text(seconds / before[verb])} the time" if verb in before else ""
                yield [f"`{verb}`, {n} instances", result, growth]
                before[verb] = seconds

    def _quietly(self, *words: str) -> None:
        with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
            status = self.command(words)
        require(status == 0, f"`unfold {' '.join(words)}` failed with status {status}")

    def processes(self) -> Iterator[Row]:
        """Whole commands: the first and the second `solve`, and training."""

        def seconds(*words: str, repeats: int = 1) -> float:
            cache = {"NUMBA_CACHE_DIR": str(self.scratch / "cache")}
            quiet = functools.partial(subprocess.check_output, stderr=subprocess.STDOUT)
            job = functools.partial(quiet, [sys.executable, *words], env=os.environ | cache)
            return float(np.median(durations(job, 0, repeats)))

        self.problem[:1].save(one := self.scratch / "one.npz")
        solve = ("-m", "unfold", "solve", f"input={one}", f"output={self.scratch / 'design.npz'}")
        yield ["`unfold solve`, first run (compiles)", duration_text(seconds(*solve)), ""]
        ours, theirs = seconds(*solve, repeats=7), seconds("-c", "import torch", repeats=7)
        ratio = f"{ratio_text(ours / theirs)} the time of `import torch`"
        yield ["`unfold solve`, later runs", duration_text(ours), ratio]
        train = ("-m", "unfold", "train", "loss=rate", "teacher=none", "trainer.validate_every=999")
        _, short, long = (
            seconds(*train, f"trainer.steps={steps}", f"output={self.scratch / str(steps)}")
            for steps in (1, 10, 110)
        )
        yield ["training, default settings", f"{100 / (long - short):.1f} steps/s", ""]


PARTS: dict[str, Callable[[Benchmark], Iterator[Row]]] = {
    "methods": Benchmark.methods,
    "headline": lambda x: headline_rows(x.settings.instances, x.settings.seconds),
    "sweeps": lambda x: sweep_rows(x.settings.draws, x.settings.seconds / 4),
    "rivals": lambda x: rival_rows(x.settings.draws, x.settings.seconds),
    "scenarios": lambda x: hard_rows(x.named, x.settings.draws, x.settings.seconds / 4),
    "slot": lambda x: slot_rows(32 * x.settings.draws, x.settings.seconds),
    "tracking": Benchmark.tracking,
    "kernel": Benchmark.kernel,
    "cvxpy": Benchmark.cvxpy,
    "sizes": Benchmark.sizes,
    "downlink": Benchmark.downlink,
    "pymanopt": lambda x: pymanopt_rows(x.settings.downlinks, x.settings.seconds),
    "formulations": Benchmark.formulations,
    "iterations": lambda x: iteration_rows(x.settings.seconds),
    "pilots": lambda x: pilot_rows(x.settings.draws, x.settings.instances, x.settings.seconds),
    "files": Benchmark.files,
    "processes": Benchmark.processes,
}


def benchmark(settings: BenchmarkSettings, command: Command) -> None:
    """Run the parts on one thread, and print and save the table."""
    rows = [["measure", "result", "ratio"]]
    with tempfile.TemporaryDirectory() as scratch, one_thread():
        bench = Benchmark(settings, command, Path(scratch))
        for part in settings.only or PARTS:
            for row in PARTS[part](bench):
                log.info("%s", "; ".join(filter(None, row)))
                rows.append(row)
    folder = Path(settings.output)
    write_text(folder / "benchmark.md", tables.markdown(rows))
    content = {"rows": rows, "machine": machine(), "settings": asdict(settings)}
    write_json(folder / "benchmark.json", content)
    print(f"{tables.console(rows)}\n{machine()['cpu']}; saved in {folder}")
