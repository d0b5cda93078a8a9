"""Losses for autograd: the distance to the teacher, and the rate itself."""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import smooth_l1_loss

from unfold.network.layer import Trial
from unfold.network.stack import Stack, to_links
from unfold.network.state import take
from unfold.physics.limits import TINY
from unfold.training.data import Minibatch
from unfold.training.settings import TrainSettings

_UNMET_COST, _SHORTFALL_COST = 0.8, 0.15  # loss per unit of ln(floor / SINR)


class Target(NamedTuple):
    """The teacher's rates in nats and amplitudes √(q / P_U), (n, K), and its verdicts (n)."""

    rates: Tensor
    amplitudes: Tensor
    feasible: Tensor


def teacher_target(minibatch: Minibatch, device: torch.device | str) -> Target | None:
    """Return what a minibatch's teacher determines, if it has one."""
    if minibatch.teacher is None:
        return None
    amplitudes = np.sqrt(minibatch.teacher.q / (minibatch.problem.P_U + 1e-300))
    fields = minibatch.teacher.rates * np.log(2), amplitudes, minibatch.teacher.feasible
    return Target(*(torch.tensor(field, device=device) for field in fields))


def teacher_distance(rates: Tensor, amplitudes: Tensor, target: Target) -> Tensor:
    """Return the smooth L1 distance to the teacher's user rates and amplitudes, shape (n).

    Phases and beams have many equally good values, so they are not compared. Instances that
    the teacher failed on do not count.
    """
    scale = target.rates.mean(-1, keepdim=True) + 1e-3
    ours = torch.cat([rates / scale, amplitudes], -1)
    theirs = torch.cat([target.rates / scale, target.amplitudes], -1)
    return smooth_l1_loss(ours, theirs, reduction="none", beta=0.1).mean(-1) * target.feasible


def over_layers(losses: Sequence[Tensor], earlier_layers: float) -> Tensor:
    """Return the last layer's loss, plus `earlier_layers` times the mean over the last 2/3."""
    return losses[-1] + earlier_layers * torch.stack(list(losses[len(losses) // 3 :])).mean()


def _trial_loss(trial: Trial, target: Target | None) -> Tensor:
    """Return each branch's distance to the teacher, or minus the log of its rate, with charges."""
    K = trial.point.x.shape[1] - 1
    if target is not None:
        return teacher_distance(
            trial.streams.rates[:, :K], (trial.point.x[:, :K] / 2).exp(), target
        )
    charge = _UNMET_COST * trial.unmet + _SHORTFALL_COST * trial.shortfalls.relu().sum(-1)
    return charge - (trial.rate + TINY).log()


def _leaves(tree: Any) -> Iterator[Tensor]:
    if isinstance(tree, Tensor):
        yield tree
    else:
        yield from itertools.chain.from_iterable(map(_leaves, tree))


def unrolled_loss(network: Stack, minibatch: Minibatch, settings: TrainSettings) -> Tensor:
    """Return the mean loss of each instance's best trial so far, over the first `layers` steps.

    A few branches bounce between layers, and their exact gradients explode, so each part of a
    branch's state passes back a gradient of at most `layer_clip`.
    """
    device, n = next(network.parameters()).device, len(minibatch.problem)
    target, limit = teacher_target(minibatch, device), settings.optimizer.layer_clip / n

    def capped(gradient: Tensor | None) -> Tensor | None:
        if gradient is None or not gradient.numel():
            return None
        norms = torch.linalg.vector_norm(gradient.reshape(len(gradient), -1), dim=1)
        return gradient * (limit / norms).clamp_max(1).view(-1, *[1] * (gradient.ndim - 1))

    def cap_state(_: Any, __: Any, result: tuple) -> None:
        for tensor in _leaves(result[0]):
            if tensor.requires_grad:
                tensor.register_hook(capped)

    layers = network.unroll(to_links(minibatch.problem).to(device), settings.trainer.most_branches)
    best, losses = torch.full((n,), torch.inf, dtype=torch.float64, device=device), []
    with network.layer.register_forward_hook(cap_state):
        for _, trial, owners in itertools.islice(layers, network.architecture.layers + 1):
            loss = _trial_loss(trial, target and take(target, owners))
            best = best.scatter_reduce(0, owners, loss, "amin")
            losses.append(best.mean())
    return over_layers(losses, settings.loss.earlier_layers)
