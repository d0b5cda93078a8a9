"""The benchmark's rows on formulations: the downlink sum rate against Pymanopt, and growth."""

import functools
import importlib.util
import itertools
from collections.abc import Callable, Iterator
from dataclasses import replace
from types import SimpleNamespace
from typing import Any

import numpy as np
import torch
from torch.profiler import ProfilerActivity, profile

from unfold.data.scenario import Scenario
from unfold.evaluation.timing import duration_text, median_seconds, per_instance, ratio_text
from unfold.formulations import SHIPPED, DownlinkSumRate
from unfold.methods import formulation_solver
from unfold.nn.formulation.scales import prepare
from unfold.nn.model import GENERAL, load_model
from unfold.system.formulation.batch import FormulationBatch
from unfold.system.formulation.problem import FormulationProblem
from unfold.system.formulation.solution import FormulationSolution, scored

_DEPTHS, _BRANCHES = list(range(4, 129, 4)), (1, 2, 4)


def _by_autograd(data: Any, phi: np.ndarray, W: np.ndarray, gradients: bool) -> Any:
    """Return minus the sum rate, or its gradients, from the formulation's own code."""
    variables = [torch.from_numpy(x).requires_grad_(gradients) for x in (phi, W)]
    cost = -DownlinkSumRate().evaluate(data, *variables).objective
    return [x.numpy() for x in torch.autograd.grad(cost, variables)] if gradients else cost.item()


def _by_hand(data: Any, phi: np.ndarray, W: np.ndarray, gradients: bool) -> Any:
    """Return the same from closed-form expressions in NumPy."""
    H_d, H_r, G = data.H_d.numpy(), data.H_r.numpy(), data.G.numpy()
    H = H_d + (H_r * phi) @ G
    HW = H @ W
    total = (abs(HW) ** 2).sum(1) + data.noise_power.item()
    rest = total - abs(HW.diagonal()) ** 2
    if not gradients:
        return np.log2(rest / total).sum()
    # The gradient in H W. The chain rule then gives those in φ and W.
    by_HW = 2 / np.log(2) * HW * ((1 - np.eye(len(H))) / rest[:, None] - 1 / total[:, None])
    return [((H_r.conj().T @ by_HW) * (G @ W).conj()).sum(1), H.conj().T @ by_HW]


def conjugate_gradients(
    problem: FormulationProblem, cost: Callable[..., Any], **options: float
) -> FormulationSolution:
    """Run Pymanopt on the circles and the sphere of full power, from a matched filter."""
    import pymanopt
    from pymanopt.manifolds import ComplexCircle, Product, Sphere

    K, N, M = (problem.sizes[axis] for axis in "KNM")
    manifold = Product([ComplexCircle(M), Sphere(N, 2 * K)])
    optimizer = pymanopt.optimizers.ConjugateGradient(verbosity=0, **options)

    def solved(data: Any) -> tuple[np.ndarray, np.ndarray]:
        size = data.P.sqrt().item()

        @pymanopt.function.numpy(manifold)
        def value(phi: np.ndarray, parts: np.ndarray) -> float:
            return cost(data, phi, size * parts.view(complex), False)

        @pymanopt.function.numpy(manifold)
        def gradient(phi: np.ndarray, parts: np.ndarray) -> list[np.ndarray]:
            by_phi, by_W = cost(data, phi, size * parts.view(complex), True)
            return [by_phi, size * np.ascontiguousarray(by_W).view(float)]

        W = (data.H_d + data.H_r @ data.G).numpy().conj().T.copy()
        start = [np.ones(M, complex), W.view(float) / np.linalg.norm(W)]
        task = pymanopt.Problem(manifold, value, euclidean_gradient=gradient)
        phi, parts = optimizer.run(task, initial_point=start).point
        return phi, size * parts.view(complex)

    each = ({k: x[0] for k, x in problem[i].tensors.items()} for i in range(len(problem)))
    phi, W = zip(*(solved(SimpleNamespace(**data)) for data in each), strict=True)
    return scored(problem, {"phi": phi, "W": W}, "Pymanopt")


def _shipped(**cuts: int) -> Any:
    """Return the shipped model as a solver. With `cuts` to its size, it runs no restart rounds."""
    model = load_model(GENERAL)
    if cuts:
        changes: dict[str, Any] = {"rounds": 0} | cuts
        model.architecture = replace(model.architecture, **changes)
    return formulation_solver(model)


def _least_that_reaches(problem: FormulationProblem, mean: float) -> tuple[int, int]:
    """Return the branches and layers of least work that reach this mean, or else the largest."""
    shapes = [(_BRANCHES[-1], _DEPTHS[-1])]
    for branches in _BRANCHES:
        cuts = zip(_DEPTHS, _shipped(branches=branches).by_layer(problem, _DEPTHS), strict=True)
        shapes += [(branches, depth) for depth, cut in cuts if cut.objective.mean() >= mean]
    return min(shapes, key=np.prod)


def _against_pymanopt(problem: FormulationProblem, seconds: float) -> Iterator[list[str]]:
    if importlib.util.find_spec("pymanopt") is None:
        yield ["Pymanopt", "not installed; run pip install pymanopt", ""]
        return
    for name, cost, options in (
        ("autograd, its default tolerances", _by_autograd, {}),
        ("a gradient by hand, to a norm of 0.01", _by_hand, {"min_gradient_norm": 0.01}),
    ):
        rival: Any = functools.partial(conjugate_gradients, cost=cost, **dict[str, Any](options))
        mean = rival(problem).objective.mean()
        branches, layers = _least_that_reaches(problem, mean)
        solve = _shipped(branches=branches, most_layers=layers)
        theirs, ours = per_instance([rival, solve], problem, seconds)
        yield [f"Pymanopt, {name}", f"{duration_text(theirs)}, {mean:.3f} bit/s/Hz", ""]
        yield [
            f"`unfolded`, cut to {branches} × {layers} layers",
            f"{duration_text(ours)}, {solve(problem).objective.mean():.3f} bit/s/Hz",
            f"{ratio_text(theirs / ours)} that speed",
        ]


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
    yield from _against_pymanopt(problem, seconds)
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
