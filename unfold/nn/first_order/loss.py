"""The loss of one stack of first-order layers."""

from collections.abc import Sequence

from torch import Tensor
from torch.nn.functional import softplus

from unfold.nn.first_order.receiver import View, best
from unfold.nn.first_order.state import State
from unfold.nn.losses import Target, over_layers, teacher_distance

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


def stack_loss(
    layers: Sequence[tuple[State, View]], target: Target | None, earlier_layers: float
) -> Tensor:
    """Return minus the best branch's merit, or the only branch's distance to the teacher."""
    if target is None:
        losses = [-view.merit.amax(1).mean() for _, view in layers]
        return over_layers(losses, earlier_layers) + _repair_loss(*layers[-1])
    designs = ((view.rates[:, 0], (state.log_q[:, 0] / 2).exp()) for state, view in layers)
    return over_layers([teacher_distance(*x, target).mean() for x in designs], earlier_layers)
