"""The augmented Lagrangian of PDD: prices on the SINR floors, and the split of few-bit phases."""

from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import softsign

from unfold.nn.curvature.state import Move, Penalty
from unfold.nn.curvature.steps import MOST_STIFFNESS, SOFT_SHORTFALL, SPLIT
from unfold.system.physics.links import Links, nearest_phase, power


def multipliers(penalty: Any, shortfalls: Tensor) -> Tensor:
    """Return π = max(0, λ + ρ (shortfall + margin)) for each constraint."""
    return (penalty.duals + penalty.rho * (shortfalls + penalty.margin[:, None])).relu()


def augmented_cost(penalty: Any, price: Tensor) -> Tensor:
    """Return Σ (π² − λ²) / 2ρ."""
    return ((price**2 - penalty.duals**2) / penalty.rho).sum(-1) / 2


def dual_gain(penalty: Any, price: Tensor) -> Tensor:
    """Return Σ (π − λ)² / ρ, what a full dual step would add to the cost."""
    return ((price - penalty.duals) ** 2 / penalty.rho).sum(-1)


def outer_step(penalty: Any, move: Move, trial: Any, steps: Any) -> tuple[Tensor, Tensor]:
    """Return the duals and the ln of the penalties' growth after PDD's outer step.

    Both move only as far as the point has settled under the present ones.
    """
    waiting = steps.patience * (move.decrement + trial.progress)
    settled = (trial.dual_gain / (trial.dual_gain + waiting + 1e-14))[:, None]
    pace = 1.5 * softsign(steps.dual_step[:, None] * settled)
    aim = (trial.shortfalls + penalty.margin[:, None]).clamp_max(1)
    duals = penalty.duals + pace * torch.maximum(penalty.rho * aim, -penalty.duals)
    broken = softsign(trial.shortfalls.relu() / SOFT_SHORTFALL)
    stiffness = penalty.stiffness + steps.rho_growth[:, None] * settled * broken
    return duals, stiffness.clamp_max(MOST_STIFFNESS)


def prices(links: Links, penalty: Penalty, shortfalls: Tensor) -> Tensor:
    """Return the multiplier of each stream with a floor, shape (S)."""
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
    return augmented_cost(penalty, prices(links, penalty, shortfalls)) + split / 2
