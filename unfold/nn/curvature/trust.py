"""How far a layer steps without a line search, and when a branch has no more to gain."""

from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import softsign

from unfold.nn.curvature.state import Move
from unfold.nn.curvature.steps import FIRST_TRUST_RADIUS, TRUST_GROWTH


def bounded_move(
    last: Move, trial: Any, length: Tensor, decrement: Tensor, steps: Any
) -> tuple[Move, Tensor]:
    """Return the next move but for its step, and the share of the direction that it takes.

    The direction has this `length`, and `decrement` fall. The step stays within the learned radius
    and the reach, which shrinks after a step that was undone and grows after one that was kept.
    """
    grown = torch.maximum(last.trust_radius, TRUST_GROWTH * last.length)
    trust_radius = torch.where(trial.accepted, grown, softsign(steps.shrink) * last.length)
    trust_radius = trust_radius.masked_fill(last.fresh, FIRST_TRUST_RADIUS)
    share = torch.minimum(steps.step, torch.minimum(trust_radius, steps.radius) / length)
    predicted, fresh = share * decrement, torch.zeros_like(last.fresh)
    slack = steps.slack * predicted
    return Move(
        last.step, share * length, trust_radius, decrement, predicted, slack, trial.progress, fresh
    ), share


def expected_gain(trial: Any, move: Move, steps: Any) -> Tensor:
    """Return the fall in cost to come: `extrapolation` times the recent and predicted one."""
    ahead = trial.progress + torch.minimum(3 * move.predicted, move.decrement) + trial.dual_gain
    return steps.extrapolation * ahead
