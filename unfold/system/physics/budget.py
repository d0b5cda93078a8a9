"""The budget that the users share: Σ_k share_k exp(x_k) ≤ 1, where x_k = ln(q_k / own budget)."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from unfold.system.physics.limits import AT_BUDGET, LOWEST_POWER, SPENT, TINY
from unfold.system.physics.links import Links


def spending(links: Links, x: Tensor) -> Tensor:
    """Return the part of the shared budget that each power takes (K+1); the probing takes none."""
    return pad(links.budget_shares, (0, 1)) * x.exp()


def _shifted(x: Tensor, shift: Tensor) -> Tensor:
    return (x + pad(shift.expand_as(x)[:, :-1], (0, 1))).clamp(LOWEST_POWER, 0)


def within_budget(links: Links, x: Tensor) -> Tensor:
    """Return x (K+1) with all users lowered alike until they fit."""
    return _shifted(x, -spending(links, x).sum(-1, keepdim=True).clamp_min(1).log())


def budget_costs(links: Links, x: Tensor, gradient: Tensor) -> Tensor:
    """Return μ times each power's `spending` (K+1), for the shared budget's multiplier μ.

    `gradient` is that of the objective in x. μ is 0 until the budget is spent. Then it is the mean
    gain per unit of budget among the users whose power can move: those below their own budgets,
    and those that gain less than μ.
    """
    used = spending(links, x)
    spent, movable = used.sum(-1, keepdim=True) > SPENT, (x < AT_BUDGET) & (used > 0)
    for _ in range(2):
        gain, taken = ((term * movable).sum(-1, keepdim=True) for term in (gradient, used))
        costs = used * (gain * spent).relu() / (taken + TINY)
        movable = movable | ((costs > gradient) & (used > 0))
    return costs


def back_on_budget(links: Links, before: Tensor, x: Tensor, free: Tensor, binds: Tensor) -> Tensor:
    """Return x (K+1) after a step from `before`, with the `free` users scaled alike to fit.

    Where the budget `binds`, they are also raised until it is spent.
    """
    used = spending(links, before)
    available = (used * free).sum(-1) + (1 - used.sum(-1)).relu()
    shift = ((available + TINY) / ((spending(links, x) * free).sum(-1) + TINY)).log()
    return _shifted(x, torch.where(binds, shift, shift.clamp_max(0))[:, None] * free)
