"""The loss of a first-order network, whose two stacks each take a part of the instances."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import softplus

from unfold.nn.first_order.model import TwoStacks, best
from unfold.nn.first_order.receiver import View
from unfold.nn.first_order.routing import stack_rows
from unfold.nn.first_order.state import State
from unfold.training.data import Minibatch
from unfold.training.losses import Target, over_layers, teacher_distance, teacher_target
from unfold.training.settings import TrainSettings

_BUDGET_REPAIR, _FLOOR_REPAIR = 4.0, 0.8  # loss per unit of ln(power / budget), ln(floor / SINR)
_BUDGET_SOFTNESS = 0.005


def _repair_loss(state: State, view: View) -> Tensor:
    """Return a penalty on the best branch's violations after the last layer.

    The final repair changes only the powers and the beam, and loses far more than the merit
    charges: exceeding a budget by 1% can cost a fifth of the rate.
    """
    view = best(state, view)[1]
    excess = softplus(view.need, 1 / _BUDGET_SOFTNESS).sum(-1)
    cost = _BUDGET_REPAIR * excess + _FLOOR_REPAIR * view.shortfall.relu().sum(-1)
    return cost.log1p().mean()


def _stack_loss(
    layers: Sequence[tuple[State, View]], target: Target | None, earlier_layers: float
) -> Tensor:
    """Return minus the best branch's merit, or the only branch's distance to the teacher."""
    if target is None:
        losses = [-view.merit.amax(1).mean() for _, view in layers]
        return over_layers(losses, earlier_layers) + _repair_loss(*layers[-1])
    designs = ((view.rates[:, 0], (state.log_q[:, 0] / 2).exp()) for state, view in layers)
    return over_layers([teacher_distance(*x, target).mean() for x in designs], earlier_layers)


def stacks_loss(network: TwoStacks, minibatch: Minibatch, settings: TrainSettings) -> Tensor:
    """Return the mean loss. Imitation runs the branch that starts nearest to the teacher."""
    device, size = next(network.parameters()).device, len(minibatch.problem)
    all_targets, loss = teacher_target(minibatch, device), torch.zeros((), device=device)
    for constrained, rows in stack_rows(minibatch.problem).items():
        most = settings.trainer.most_branches if all_targets is None else None
        batch, target = network.prepare(minibatch.problem[rows], constrained, most).to(device), None
        if all_targets is not None:
            target = Target(*(field[rows] for field in all_targets))
            gaps = (batch.start_powers.sqrt() - target.amplitudes[:, None]).square().sum(-1)
            start = batch.start_powers[np.arange(len(rows)), gaps.argmin(1)]
            batch = batch._replace(start_powers=start[:, None])
        layers = list(network.unroll(batch, settings.optimizer.layer_clip / size))
        loss = loss + _stack_loss(layers, target, settings.loss.earlier_layers) * len(rows) / size
    return loss
