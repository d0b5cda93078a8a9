"""The trust radius that replaces a line search, and the gain that a branch can still expect."""

from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import softsign

from unfold.nn.curvature.state import Move
from unfold.nn.curvature.steps import FIRST_TRUST_RADIUS, TRUST_GROWTH


def bounded_move(
    last: Move,
    trial: Any,
    length: Tensor,
    decrement: Tensor,
    steps: Any,
    first_radius: Tensor | float = FIRST_TRUST_RADIUS,
) -> tuple[Move, Tensor]:
    """Return the next move, whose `step` the caller fills, and the multiple of the direction.

    The quasi-Newton direction has this `length`, and lowers the cost by `decrement` to first order.
    The trust radius shrinks after a rejected step and grows after an accepted one.
    """
    grown = torch.maximum(last.trust_radius, TRUST_GROWTH * last.length)
    trust_radius = torch.where(trial.accepted, grown, softsign(steps.shrink) * last.length)
    trust_radius = trust_radius.where(~last.fresh, first_radius)
    share = torch.minimum(steps.step, torch.minimum(trust_radius, steps.radius) / length)
    predicted, fresh = share * decrement, torch.zeros_like(last.fresh)
    slack = steps.slack * predicted
    bounds = share * length, trust_radius
    return Move(last.step, *bounds, decrement, predicted, slack, trial.progress, fresh), share


def expected_gain(trial: Any, move: Move, steps: Any) -> Tensor:
    """Return the estimated fall in cost over all further layers."""
    ahead = trial.progress + torch.minimum(3 * move.predicted, move.decrement) + trial.dual_gain
    return steps.extrapolation * ahead
