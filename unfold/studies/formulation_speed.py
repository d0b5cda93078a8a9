"""The benchmark's rows on formulations: the downlink sum rate against Pymanopt, and growth."""

import functools
import importlib.util
import itertools
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch.profiler import ProfilerActivity, profile

from unfold.data.scenario import Scenario
from unfold.evaluation.named_methods import untrained
from unfold.evaluation.timing import duration_text, median_seconds, ratio_text
from unfold.formulations import SHIPPED, DownlinkSumRate
from unfold.methods import formulation_solver
from unfold.nn.formulation.scales import prepare
from unfold.nn.model import GENERAL, load_model
from unfold.studies.manifolds import Pair, all_variables, by_pymanopt, phases_alone
from unfold.studies.race import STEPS, Course, Ladder, Setting, course, network_ladders, race
from unfold.system.downlink import Downlink
from unfold.system.formulation.batch import FormulationBatch
from unfold.system.formulation.problem import FormulationProblem

_MOST_ITERATIONS = 256  # of Pymanopt
_GRADIENT_NORMS = (1, 0.5, 0.3, 0.2, 0.15, 0.1, 0.07, 0.05, 0.03, 0.02, 0.01, 0.003)


def _shipped(**cuts: int) -> Any:
    """Return the shipped model as a solver. With `cuts` to its size, it runs no restart rounds."""
    model = load_model(GENERAL)
    if cuts:
        changes: dict[str, Any] = {"rounds": 0} | cuts
        model.architecture = replace(model.architecture, **changes)
    return formulation_solver(model)


def _pymanopt(way: Callable[..., Pair], option: str, values: Iterable[float]) -> Ladder:
    for value in values:
        solve = functools.partial(by_pymanopt, way=way, options={option: value})
        yield Setting(f"{option}={value}", solve)


def _course(problem: FormulationProblem) -> Course:
    """Return the instances with the rates of the compiled `search` on the same downlinks."""
    links = {name: getattr(problem, name) for name in ("H_d", "H_r", "G")}
    same = Downlink(**links, P_BS=problem.P, noise_power=problem.noise_power[:, None])
    return Course(problem, course(same).best)


def pymanopt_rows(draws: int, seconds: float) -> Iterator[list[str]]:
    """Yield the race of the network for formulations against Pymanopt, on the downlink."""
    if importlib.util.find_spec("pymanopt") is None:
        yield ["Pymanopt", "not installed; run pip install pymanopt", ""]
        return
    model, source = load_model(GENERAL), DownlinkSumRate().source(Scenario())
    counts = [x for x in STEPS if 1 < x <= _MOST_ITERATIONS]  # Pymanopt counts its start as one
    sides = {
        "trained": network_ladders({"unfolded": model}),
        "untrained": network_ladders({"unfolded": untrained(model.architecture)}),
        "Pymanopt, preconditioned": [_pymanopt(all_variables, "max_iterations", counts)],
        "Pymanopt, zero forcing": [
            _pymanopt(phases_alone, "max_iterations", counts),
            _pymanopt(phases_alone, "min_gradient_norm", _GRADIENT_NORMS),
        ],
    }
    validation, test = (_course(source.draw(draws, 0, x)) for x in ("validation", "test"))
    yield from race("`downlink_sum_rate`", sides, validation, test, seconds)


@torch.no_grad()
def _layer_cost(name: str, draws: int, seconds: float) -> list[str]:
    """Time the first layers, in which all branches run, against the objective's gradient alone."""
    problem = SHIPPED[name]().source(Scenario()).draw(draws)
    network, rows, count = _shipped().network, prepare(FormulationBatch(problem)), 24
    offsets = network.offsets(rows)
    starts = network.starts(rows, offsets, network.architecture.branches)
    batch = rows.batch[torch.arange(len(problem)).repeat_interleave(starts.shape[1])]
    variables = rows.layout.decode(batch, starts.flatten(0, 1))

    def layers() -> int:
        unrolled = itertools.islice(network.unroll(rows, starts, offsets), count)
        return sum(len(owners) for _, _, owners in unrolled)

    @torch.enable_grad()
    def gradient_alone() -> None:
        leaves = {name: x.detach().requires_grad_() for name, x in variables.items()}
        found = batch.evaluate(leaves)
        (found.objective + found.values.sum(1)).sum().backward()

    whole, own = median_seconds([layers, gradient_alone], seconds)
    each = whole / layers()
    ratio = f"{ratio_text(each * len(batch) / own)} the function and its gradient"
    return [f"a layer of `{name}`, per branch", duration_text(each), ratio]


def _peak_tensor_bytes(job: Callable[[], object]) -> int:
    """Return the most that tensors hold at once, which tracemalloc does not see."""
    with profile(activities=[ProfilerActivity.CPU], profile_memory=True) as profiler:
        job()
    results: Any = profiler.profiler
    events = sorted(results.kineto_results.events(), key=lambda event: event.start_ns())
    return int(np.cumsum([event.nbytes() for event in events]).max())


def formulation_rows(draws: int, seconds: float) -> Iterator[list[str]]:
    """Yield the rows, on the downlink of the paper's scenario."""
    source = DownlinkSumRate().source(Scenario())
    problem, solve = source.draw(draws), _shipped()
    for name in ("downlink_sum_rate", "sum_rate"):
        yield _layer_cost(name, draws, seconds)
    problems = problem, source.draw(10 * draws)
    times = median_seconds([functools.partial(solve, x) for x in problems], seconds)
    shallow = _shipped(most_layers=20)  # by then the L-BFGS memory is full, and all branches run
    peaks = [_peak_tensor_bytes(functools.partial(shallow, x)) for x in problems]
    growth = ("", f"{ratio_text(times[1] / times[0])}, {ratio_text(peaks[1] / peaks[0])}")
    for part, taken, peak, ratios in zip(problems, times, peaks, growth, strict=True):
        result = f"{duration_text(taken / len(part))}, {peak / 1e6:.0f} MB"
        yield [f"`unfolded`, {len(part)} downlinks", result, ratios]
