"""The terms that the networks' losses share."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import smooth_l1_loss

from unfold.nn.curvature.layer import Trial
from unfold.nn.finishing import repaired_rate
from unfold.nn.minibatch import Minibatch
from unfold.system.physics.floors import Iterate, repair_cost
from unfold.system.physics.limits import TINY
from unfold.system.physics.links import Links
from unfold.system.problem import Problem, user_budgets
from unfold.system.solution import Solution

UplinkBatch = Minibatch[Problem, Solution]
FIXED_WORK = 12  # scaling, choosing the starts and the check take as long as this many layers
_DAMPING_SCALE = 0.06  # a difference in loss above this counts less than in proportion


class Target(NamedTuple):
    """The teacher's rates in nats and amplitudes √(q / P_U), (n, K), and its feasibility (n)."""

    rates: Tensor
    amplitudes: Tensor
    feasible: Tensor


def teacher_target(minibatch: UplinkBatch, device: torch.device | str) -> Target | None:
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


def trial_loss(links: Links, trial: Trial | Iterate, target: Target | None) -> Tensor:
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


def work_charge(work: np.ndarray, cost: float | np.ndarray, layer_cost: float) -> np.ndarray:
    """Return the loss cost · ln(1 + work / 12) + layer_cost · work, as a share of the rate."""
    return cost * np.log1p(work / FIXED_WORK) + layer_cost * work


def damped(differences: np.ndarray) -> np.ndarray:
    """Shrink large differences in loss, so that a few hard instances do not dominate a batch."""
    return differences / np.sqrt(1 + np.abs(differences) / _DAMPING_SCALE)


def with_gradient(value: Tensor | float, linear: Tensor) -> Tensor:
    """Return a loss that equals `value` and has the gradient of `linear`."""
    return linear - linear.detach() + value
