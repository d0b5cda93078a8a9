"""Curvature from past steps: damped L-BFGS."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from unfold.nn.curvature.state import Memory, flatten, unflatten
from unfold.nn.curvature.steps import NOISE_CURVATURE, SCALES
from unfold.system.physics.limits import TINY
from unfold.system.physics.links import apply
from unfold.system.physics.streams import Point


class Metric(NamedTuple):
    """An estimate of the inverse Hessian: diagonals (M) and (K+1), and a matrix (Nt, Nt)."""

    phases: Tensor
    powers: Tensor
    beam: Tensor

    def times(self, z: Tensor) -> Tensor:
        """Return the metric applied to a vector z."""
        angles, x, v = unflatten(z, Point(*self))
        return flatten(self.phases * angles, self.powers * x, apply(self.beam, v))


def inner(a: Tensor, b: Tensor) -> Tensor:
    """Return aᵀb of each branch, shape (branches, 1)."""
    return (a * b).sum(-1, keepdim=True)


def remember(state: Any, gradient: Tensor, metric: Any, min_curvature: Tensor) -> Memory:
    """Add the step s just tried and the change of gradient y, and fit the metric's factor.

    Where sᵀy is below `min_curvature` times −sᵀ gradient, y is blended with the old gradient until
    it reaches that bound. Steps then grow through concave regions and never stall.
    """
    memory, s, before = state.memory, state.move.step, state.base.gradient
    y, slope = gradient - before, -inner(s, before)
    sy, least = inner(s, y), min_curvature[:, None].to(s) * slope
    valid = ~state.move.fresh[:, None] & (least > NOISE_CURVATURE)
    kept = (sy / least.clamp_min(NOISE_CURVATURE)).clamp(0, 1)
    y = torch.where(valid, kept * y - (1 - kept**2) * min_curvature[:, None].to(s) * before, 0)
    sy = torch.maximum(sy, least).clamp_min(NOISE_CURVATURE)
    # In single precision the gradient of this quotient overflows.
    scale = (sy.double() / (inner(y, metric.times(y)).double() + TINY)).clamp(*SCALES)
    return Memory(
        torch.cat([memory.moves, s[:, None]], 1)[:, 1:],
        torch.cat([memory.changes, y[:, None]], 1)[:, 1:],
        torch.cat([memory.inverse_curvatures * ~state.move.fresh[:, None], valid / sy], 1)[:, 1:],
        torch.where(valid[:, 0], scale[:, 0], memory.scale),
    )


def newton_direction(memory: Memory, metric: Any, gradient: Tensor, filled: int) -> Tensor:
    """Return the inverse Hessian times the gradient, from the metric and `filled` pairs.

    Each of the two loops of L-BFGS is a triangular system in the products sᵢᵀyⱼ.
    """
    unused = max(memory.moves.shape[1] - filled, 0)
    S, Y = memory.moves[:, unused:], memory.changes[:, unused:]
    weights, products = memory.inverse_curvatures[:, unused:, None], S @ Y.mT

    def solved(matrix: Tensor, right: Tensor, upper: bool) -> Tensor:
        return torch.linalg.solve_triangular(
            weights * matrix, right, upper=upper, unitriangular=True
        )

    alpha = solved(products, weights * (gradient[:, None] @ S.mT).mT, True)
    direction = metric.times(gradient - (alpha.mT @ Y)[:, 0]) * memory.scale[:, None].to(gradient)
    shares = solved(products.mT, alpha - weights * (direction[:, None] @ Y.mT).mT, False)
    return direction + (shares.mT @ S)[:, 0]
