"""The two losses: the distance to the teacher, and the rate itself."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import smooth_l1_loss, softplus

from unfold.network.model import best
from unfold.network.receiver import View
from unfold.network.state import State
from unfold.training.lessons import Target

_BUDGET_REPAIR, _FLOOR_REPAIR = 4.0, 0.8  # loss per unit of ln(power / budget), ln(floor / SINR)
_BUDGET_SOFTNESS = 0.005


def imitation_loss(state: State, view: View, target: Target) -> Tensor:
    """Return the smooth L1 distance to the teacher's user rates and amplitudes.

    Phases and beams have many equally good values, so they are not compared. Instances that
    the teacher failed on do not count.
    """
    scale = target.rates.mean(-1, keepdim=True) + 1e-3
    ours = torch.cat([view.rates[:, 0] / scale, (state.log_q[:, 0] / 2).exp()], -1)
    theirs = torch.cat([target.rates / scale, target.amplitudes], -1)
    distance = smooth_l1_loss(ours, theirs, reduction="none", beta=0.1).mean(-1)
    return (distance * target.feasible).mean()


def rate_loss(view: View) -> Tensor:
    """Return minus the best branch's merit: the log of the rate, less broken limits."""
    return -view.merit.amax(1).mean()


def repair_loss(state: State, view: View) -> Tensor:
    """Return what the best branch's broken limits cost once no layer is left to mend them.

    Mending with powers and beam alone costs far more than the merit charges: a budget passed
    by 1% can lose a fifth of the rate.
    """
    view = best(state, view)[1]
    excess = softplus(view.need, 1 / _BUDGET_SOFTNESS).sum(-1)
    cost = _BUDGET_REPAIR * excess + _FLOOR_REPAIR * view.shortfall.relu().sum(-1)
    return cost.log1p().mean()


def network_loss(
    layers: Sequence[tuple[State, View]], target: Target | None, earlier_layers: float
) -> Tensor:
    """Return the last layer's loss, plus `earlier_layers` times the mean over the last 2/3."""
    losses = torch.stack(
        [
            rate_loss(view) if target is None else imitation_loss(state, view, target)
            for state, view in layers[max(len(layers) // 3, 1) :]
        ]
    )
    loss = losses[-1] + earlier_layers * losses.mean()
    return loss + repair_loss(*layers[-1]) if target is None else loss
