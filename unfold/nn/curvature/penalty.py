"""The augmented Lagrangian of PDD, for the SINR floors and for few-bit phases.

λ is a constraint's dual variable, ρ its penalty parameter, and π the estimate of its multiplier.
The functions without `links` serve `FormulationLayer` too.
"""

from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import softsign

from unfold.nn.curvature.state import Move, Penalty
from unfold.nn.curvature.steps import MOST_STIFFNESS, SOFT_SHORTFALL, SPLIT
from unfold.system.physics.links import Links, nearest_phase, power


def _aimed(penalty: Any, shortfalls: Tensor) -> Tensor:
    """Return the shortfalls plus the margin, which is one for each branch or each constraint."""
    return shortfalls + (penalty.margin if penalty.margin.ndim > 1 else penalty.margin[:, None])


def multipliers(penalty: Any, shortfalls: Tensor) -> Tensor:
    """Return π = max(0, λ + ρ (shortfall + margin)) for each constraint."""
    return (penalty.duals + penalty.rho * _aimed(penalty, shortfalls)).relu()


def augmented_cost(penalty: Any, pi: Tensor) -> Tensor:
    """Return Σ (π² − λ²) / 2ρ."""
    return ((pi**2 - penalty.duals**2) / penalty.rho).sum(-1) / 2


def dual_gain(penalty: Any, pi: Tensor) -> Tensor:
    """Return Σ (π − λ)² / ρ, what a full dual step would add to the cost."""
    return ((pi - penalty.duals) ** 2 / penalty.rho).sum(-1)


def outer_step(
    penalty: Any,
    move: Move,
    trial: Any,
    steps: Any,
    costs: Tensor | float = 1.0,
    most_stiffness: float = MOST_STIFFNESS,
) -> tuple[Tensor, Tensor]:
    """Return λ and `Penalty.stiffness` after PDD's outer step.

    PDD takes that step once its inner loop has converged. Here every layer takes a share of it,
    which nears 1 as the cost's remaining fall becomes small beside the dual gain. ρ grows with
    each shortfall times its entry in `costs`.
    """
    remaining = steps.patience * (move.decrement + trial.progress)
    converged = (trial.dual_gain / (trial.dual_gain + remaining + 1e-14))[:, None]
    share = 1.5 * softsign(steps.dual_step[:, None] * converged)
    violation = _aimed(penalty, trial.shortfalls).clamp_max(1)
    duals = penalty.duals + share * torch.maximum(penalty.rho * violation, -penalty.duals)
    violated = softsign(trial.shortfalls.relu() * costs / SOFT_SHORTFALL)
    stiffness = penalty.stiffness + steps.rho_growth[:, None] * converged * violated
    return duals, stiffness.clamp_max(most_stiffness)


def floor_multipliers(links: Links, penalty: Penalty, shortfalls: Tensor) -> Tensor:
    """Return π of each stream (S), and 0 where it has no floor."""
    return multipliers(penalty, shortfalls) * (links.floors > 0)


def alphabet(links: Links, penalty: Penalty, phi: Tensor) -> Tensor:
    """Return ψ, the optimum of (P16): the allowed phases nearest to φ plus the scaled dual."""
    return nearest_phase(phi + penalty.split_dual, links.phase_bits[:, None])


def split_residual(links: Links, penalty: Penalty, phi: Tensor) -> Tensor:
    """Return φ − ψ plus the scaled dual (M), or 0 where the phases are not split."""
    residual = phi + penalty.split_dual - alphabet(links, penalty, phi)
    return torch.where(penalty.stage[:, None] == SPLIT, residual, 0)


def penalty_cost(links: Links, penalty: Penalty, shortfalls: Tensor, phi: Tensor) -> Tensor:
    """Return Σ (π² − λ²) / 2ρ + ρ_split ‖φ − ψ + dual‖² / 2, in nats."""
    split = penalty.rho_split * power(split_residual(links, penalty, phi)).sum(-1)
    return augmented_cost(penalty, floor_multipliers(links, penalty, shortfalls)) + split / 2
