"""The judge: whether restart rounds, or refining few-bit phases, will be worth their work."""

from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import softplus

from unfold.nn.controller import dense
from unfold.nn.curvature import steps as spec
from unfold.nn.kernel.signs import observed
from unfold.nn.kernel.solver import KernelSolver
from unfold.nn.losses import FIXED_WORK, UplinkBatch
from unfold.nn.minibatch import LossOptions
from unfold.nn.model import Model
from unfold.nn.restarts import with_rounds
from unfold.solvers.search.few_bits import FewBits
from unfold.system.physics.limits import TINY

# Making the variations, and the local searches of either kind, take as long as this many layers.
_VARYING_WORK, _SEARCH_WORK = 150, 1000
_BEFORE = [0, 0, 2]  # the outcome that each kind of further work is compared with
_POOR = 0.1  # a gain of this share counts twice: one poor design is worse than many fair ones
_STEPS, _SAMPLE, _LR, _DECAY = 800, 2048, 0.02, 2e-4  # of Adam in `fit`


class Trials(NamedTuple):
    """What the judge reads of n feasible first designs, and what more work made of them.

    `gains` and `charges` (n, 3) are shares of the rate, and 0 where that work does not apply.
    """

    inputs: np.ndarray
    gains: np.ndarray
    charges: np.ndarray


def trials(model: Model, minibatch: UplinkBatch, options: LossOptions) -> Trials:
    """Give every instance the rounds, and apart from them the refining, whether or not they pay.

    The charge is `work_cost` for each time that the work of the first run is spent again. That is
    the slope of `work_charge`, whose logarithm would let rare long solves take most of the time.
    """
    once = replace(model, architecture=replace(model.architecture, rounds=0, most_work=None))
    solver, problem = KernelSolver(once, options.threads), minibatch.problem
    first = solver(problem).designs
    feasible, every = first.sum_rate > 0, np.arange(len(problem))
    restarted, refined = first.take(every), first.take(every)
    with_rounds(solver.run, problem, restarted, np.flatnonzero(feasible), model.architecture)
    restarted.work[:] += _VARYING_WORK
    outcomes = [first, restarted]
    rows = np.flatnonzero(feasible & (problem.phase_bits > 0) & (problem.sizes.M > 0))
    for roundings in (False, True):
        FewBits(solver, options.threads).refine(problem, refined, rows, roundings)
        refined.work[rows] += _SEARCH_WORK
        outcomes.append(refined.take(every))

    rates = np.stack([x.sum_rate[feasible] for x in outcomes], 1)
    work = np.stack([x.work[feasible] for x in outcomes], 1)
    charges = minibatch.work_cost * (work[:, 1:] - work[:, _BEFORE]) / (work[:, :1] + FIXED_WORK)
    inputs = observed(problem, first, model.weights["adapter.by_distance"].item())[feasible]
    return Trials(inputs, 1 - rates[:, _BEFORE] / rates[:, 1:], charges)


class Judge(nn.Module):
    """Maps the instance features and the signs of a first run to `Designs.outlook`.

    Its weights are buffers, since `fit` sets them once the layers are trained.
    """

    w_in: Tensor
    bias: Tensor
    out: Tensor

    def __init__(self) -> None:
        super().__init__()
        for name, weight in spec.untrained_judge().items():
            self.register_buffer(name, torch.tensor(weight).float())

    def forward(self, inputs: Tensor) -> Tensor:
        """Return ln(expected gain / expected charge) (n, 3) for each kind of further work."""
        return dense(inputs, self.w_in, self.bias, self.out)

    @torch.enable_grad()
    def fit(self, tried: Iterable[Trials], seed: int) -> None:
        """Learn the output z from trials. Work that none of them had keeps being asked for.

        The mean of gain · softplus(−z) + charge · softplus(z) is least at that logarithm.
        """
        inputs, gains, charges = (torch.tensor(np.concatenate(x)) for x in zip(*tried, strict=True))
        if not len(inputs):
            return
        gains, random = gains * (1 + gains / _POOR), torch.Generator().manual_seed(seed)
        stakes = (gains + charges).mean(0) + TINY
        w_in = torch.randn(self.w_in.shape, generator=random) / spec.JUDGED**0.5
        weights = w_in, torch.zeros(self.bias.shape), torch.zeros(self.out.shape)
        optimizer = torch.optim.Adam([x.requires_grad_() for x in weights], weight_decay=_DECAY)
        for step in range(_STEPS):
            optimizer.param_groups[0]["lr"] = _LR * (1 - step / _STEPS)
            rows = torch.randint(len(inputs), (_SAMPLE,), generator=random)
            z = dense(inputs[rows], *weights)
            losses = gains[rows] * softplus(-z) + charges[rows] * softplus(z)
            optimizer.zero_grad()
            (losses.mean(0) / stakes).sum().backward()
            optimizer.step()
        for own, weight in zip(self.buffers(), weights, strict=True):
            own.copy_(weight.detach())
