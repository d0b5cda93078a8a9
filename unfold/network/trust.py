"""How far a layer steps without a line search, and when a branch has no more to gain."""

from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import softsign

from unfold.network.state import Move
from unfold.network.steps import FIRST_REACH, REACH_GROWTH


def bounded_move(
    last: Move, trial: Any, length: Tensor, promised: Tensor, steps: Any
) -> tuple[Move, Tensor]:
    """Return the next move but for its step, and the share of the direction that it takes.

    The direction has this `length`, and `promised` fall. The step stays within the learned radius
    and the reach, which shrinks after a step that was undone and grows after one that was kept.
    """
    grown = torch.maximum(last.reach, REACH_GROWTH * last.length)
    reach = torch.where(trial.accepted, grown, softsign(steps.shrink) * last.length)
    reach = reach.masked_fill(last.fresh, FIRST_REACH)
    share = torch.minimum(steps.step, torch.minimum(reach, steps.radius) / length)
    predicted, fresh = share * promised, torch.zeros_like(last.fresh)
    slack = steps.slack * predicted
    return Move(
        last.step, share * length, reach, promised, predicted, slack, trial.progress, fresh
    ), share


def expected_gain(trial: Any, move: Move, steps: Any) -> Tensor:
    """Return the fall in cost still to come: `hope` times the recent and the predicted one."""
    ahead = trial.progress + torch.minimum(3 * move.predicted, move.promised) + trial.dual_gain
    return steps.hope * ahead
