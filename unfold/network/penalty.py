"""The augmented Lagrangian of PDD: prices on the SINR floors, and the split of few-bit phases."""

import torch
from torch import Tensor

from unfold.network.state import Penalty
from unfold.network.steps import SPLIT
from unfold.physics.links import Links, nearest_phase, power


def prices(links: Links, penalty: Penalty, shortfalls: Tensor) -> Tensor:
    """Return π = max(0, λ + ρ (shortfall + margin)) for each stream with a floor, shape (S)."""
    raised = penalty.duals + penalty.rho * (shortfalls + penalty.margin[:, None])
    return raised.relu() * (links.floors > 0)


def alphabet(links: Links, penalty: Penalty, phi: Tensor) -> Tensor:
    """Return ψ, the optimum of (P16): the allowed phases nearest to φ plus the scaled dual."""
    return nearest_phase(phi + penalty.split_dual, links.phase_bits[:, None])


def split_residual(links: Links, penalty: Penalty, phi: Tensor) -> Tensor:
    """Return φ − ψ plus the scaled dual (M), or 0 where the phases are not split."""
    residual = phi + penalty.split_dual - alphabet(links, penalty, phi)
    return torch.where(penalty.stage[:, None] == SPLIT, residual, 0)


def penalty_cost(links: Links, penalty: Penalty, shortfalls: Tensor, phi: Tensor) -> Tensor:
    """Return Σ (π² − λ²) / 2ρ + ρ_split ‖φ − ψ + dual‖² / 2, in nats."""
    floors = (prices(links, penalty, shortfalls) ** 2 - penalty.duals**2) / penalty.rho
    split = penalty.rho_split * power(split_residual(links, penalty, phi)).sum(-1)
    return (floors.sum(-1) + split) / 2
