"""Losses for autograd: the distance to the teacher, and the rate itself."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits, smooth_l1_loss

from unfold.errors import require
from unfold.nn.black_box import BlackBox, to_iterate
from unfold.nn.branching import clip_gradients
from unfold.nn.curvature.layer import Trial
from unfold.nn.curvature.state import take
from unfold.nn.finishing import repaired_rate
from unfold.nn.pdd.layer import PddLayer
from unfold.nn.pdd.selection import LEFT_OUT
from unfold.nn.stack import Stack, to_links
from unfold.system.physics.channels import Channels, Design
from unfold.system.physics.floors import Iterate, repair_cost
from unfold.system.physics.limits import TINY
from unfold.system.physics.links import Links
from unfold.system.problem import Problem, user_budgets
from unfold.system.solution import UNSERVED_RATE
from unfold.training.data import Minibatch
from unfold.training.settings import TrainSettings

OwnLoss = Callable[[Channels, Design], Tensor]


class Target(NamedTuple):
    """The teacher's rates in nats and amplitudes √(q / P_U), (n, K), and its feasibility (n)."""

    rates: Tensor
    amplitudes: Tensor
    feasible: Tensor


def teacher_target(minibatch: Minibatch, device: torch.device | str) -> Target | None:
    """Return what the network imitates in a minibatch, or None if that has no teacher."""
    if minibatch.teacher is None:
        return None
    amplitudes = np.sqrt(minibatch.teacher.q / (user_budgets(minibatch.problem) + 1e-300))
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


def _trial_loss(links: Links, trial: Trial | Iterate, target: Target | None) -> Tensor:
    """Return each branch's distance to the teacher, or else its penalty − ln(repaired rate).

    Near a budget the repair can cost nearly all the rate. With the rate before it, training would
    learn to miss the floors. The penalty gives a gradient where the repair fails.
    """
    K = trial.point.x.shape[1] - 1
    if target is not None:
        return teacher_distance(
            trial.streams.rates[:, :K], (trial.point.x[:, :K] / 2).exp(), target
        )
    rate = repaired_rate(links, trial)[0]
    return repair_cost(trial.unmet, trial.shortfalls) - (rate + TINY).log()


def _through_layers(
    network: Stack, links: Links, target: Target | None, settings: TrainSettings
) -> Tensor:
    """Return the mean loss of each instance's best branch, over the first `layers` steps.

    A layer that can undo a step is judged by its best trial so far.
    """
    limit = settings.optimizer.layer_clip / len(links.floors)
    layers = network.unroll(links, settings.trainer.most_branches)
    best = unset = torch.full_like(links.floors[:, 0], torch.inf)
    losses = []
    with network.layer.register_forward_hook(lambda _, __, out: clip_gradients(out[0], limit)):
        for _, trial, owners in itertools.islice(layers, network.architecture.layers + 1):
            loss = _trial_loss(take(links, owners), trial, target and take(target, owners))
            best = (best if network.settles else unset).scatter_reduce(0, owners, loss, "amin")
            losses.append(best.mean())
    return over_layers(losses, settings.loss.earlier_layers)


def _label_loss(logits: Tensor, target: Target) -> Tensor:
    """Return the cross-entropy between the start's choice of served users and the teacher's.

    Where the teacher serves a user whom the start cannot add, the label is to drop nobody else.
    """
    served = target.rates > UNSERVED_RATE * np.log(2)
    served = served | (served & (logits == LEFT_OUT)).any(1, keepdim=True)
    losses = binary_cross_entropy_with_logits(logits, served.to(logits), reduction="none")
    return (losses.mean(1) * target.feasible).mean()


def unrolled_loss(network: Stack, minibatch: Minibatch, settings: TrainSettings) -> Tensor:
    """Return the loss by backpropagation through the layers.

    A `PddLayer` adds two terms. Its choice of served users imitates the teacher's. Its tied steps
    (one value for all layers, the baseline "best constants") are trained by a second run from the
    same start, which changes neither the loss's value nor the gradient of any other weight.
    """
    device, layer = next(network.parameters()).device, network.layer
    links, target = to_links(minibatch.problem).to(device), teacher_target(minibatch, device)
    loss = _through_layers(network, links, target, settings)
    if not isinstance(layer, PddLayer):
        return loss
    if target is not None:
        loss = loss + _label_loss(layer.selection(links), target)
    if tied := [x for x in layer.schedule.tied.values() if x.requires_grad]:
        with layer.schedule.tying():
            tied_loss = _through_layers(network, links, target, settings)
        gradients = torch.autograd.grad(tied_loss, tied, materialize_grads=True)
        loss = loss + sum((x - x.detach()) * g for x, g in zip(tied, gradients, strict=True))
    return loss


def black_box_loss(network: BlackBox, minibatch: Minibatch) -> Tensor:
    """Return a black box's loss, which is that of an unfolded network's last layer."""
    device = next(network.parameters()).device
    channels = Channels.from_problem(minibatch.problem).to(device)
    links = channels.scaled()
    iterate = to_iterate(channels, links, network(channels))
    return _trial_loss(links, iterate, teacher_target(minibatch, device)).mean()


def own_loss(network: torch.nn.Module, problem: Problem, loss: OwnLoss) -> Tensor:
    """Return the mean of a user's loss(channels, design) on the module's own designs."""
    channels: Any = problem  # a formulation's instances go to the loss as they are
    if isinstance(problem, Problem):
        channels = Channels.from_problem(problem).to(next(network.parameters()).device)
    value = loss(channels, network(channels))
    require(
        isinstance(value, Tensor) and value.is_floating_point(),
        f"the loss is {getattr(value, 'dtype', type(value).__name__)}; expected a real tensor",
    )
    return value.mean()
