"""A step of training an `Iteration`, against a plain PyTorch loop over the same code."""

import contextlib
import functools
import io
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from unfold.data.scenario import Scenario
from unfold.evaluation.timing import duration_text, in_turns, ratio_text
from unfold.formulations import DownlinkSumRate
from unfold.nn.iteration.base import Steps
from unfold.nn.iteration.wmmse import GradientWmmse
from unfold.nn.network import Network
from unfold.system.formulation.batch import Tensors
from unfold.system.formulation.problem import FormulationProblem
from unfold.system.formulation.statement import Data
from unfold.training.api import train

_BATCH, _STEPS = 48, 40
_SIZES = ((8, 100), (2, 16))  # layers, and elements


def _plain_loop(problem: FormulationProblem, layers: int, steps: int) -> None:
    """Train the steps of `GradientWmmse` with vmap and Adam alone: no baseline, log or check."""
    iteration, formulation = GradientWmmse(), DownlinkSumRate()
    weights = {k: torch.tensor([x] * layers).double() for k, x in iteration.steps.items()}
    optimizer = torch.optim.Adam([x.requires_grad_() for x in weights.values()], 0.01)
    arrays = {k: x.expand(len(problem), *x.shape[1:]) for k, x in problem.tensors.items()}

    def rate(own: Tensors) -> Tensor:
        data = Data(**own)
        state = formulation.start(data)[0] | {"angles": torch.zeros(len(data.G))}
        for layer in range(layers):
            own_steps = Steps(**{name: x[layer] for name, x in weights.items()})
            state = iteration.update(data, own_steps, **state)
        return torch.as_tensor(formulation.evaluate(data, state["phi"], state["W"]).objective)

    for _ in range(steps):
        rows = torch.randint(len(problem), (_BATCH,))
        optimizer.zero_grad()
        (-torch.vmap(rate)({name: x[rows] for name, x in arrays.items()}).mean()).backward()
        optimizer.step()


def _ours(problem: FormulationProblem, layers: int, steps: int) -> None:
    net: Network = Network(layers, formulation=problem.formulation, layer=GradientWmmse())
    with contextlib.redirect_stderr(io.StringIO()):
        train(net, problem, steps, trainer={"batch_size": _BATCH, "validation_instances": 1})


def iteration_rows(seconds: float) -> Iterator[list[str]]:
    """Yield the time of a step: that of a run, less that of a run of one step."""
    for layers, M in _SIZES:
        problem = DownlinkSumRate().source(Scenario(M=M)).draw(10 * _BATCH, split="train")
        jobs = [
            [functools.partial(way, problem, layers, steps)]
            for way in (_plain_loop, _ours)
            for steps in (1, 1 + _STEPS)
        ]
        times = np.array([np.median(x) for x in in_turns(jobs, 10 * seconds)])
        plain, ours = (times[1::2] - times[::2]) / _STEPS
        name = f"training `GradientWmmse`, {layers} layers, M = {M}"
        yield [name, f"{duration_text(ours)} per step", f"{ratio_text(ours / plain)} a plain loop"]
