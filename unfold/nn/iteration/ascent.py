"""Projected gradient ascent with momentum, for any formulation."""

import torch
from torch import Tensor

from unfold.nn.iteration.base import Iteration, State, Steps
from unfold.system.formulation.batch import Tensors
from unfold.system.formulation.statement import Data
from unfold.system.physics.links import power


def norm(x: Tensor) -> Tensor:
    """Return ‖x‖, with a finite gradient at 0."""
    return (power(x).sum() + 1e-200).sqrt()


class ProjectedAscent(Iteration):
    """x ← project(x + speed − pull · 2V ∇V / ‖∇V‖²), speed ← momentum · speed + size · r g / ‖g‖.

    g is the objective's gradient, and r the norm of each variable's start, so no step has a unit.
    V is half the sum of the squared shortfalls, and its term is Newton's step to the constraints.
    """

    steps = {"size": 0.05, "momentum": 0.5, "pull": 1.0}

    def start(self, data: Data) -> State:
        x = super().start(data)
        return x | {"speeds": {k: 0 * x[k] for k in x}, "radii": {k: norm(x[k]) for k in x}}

    def update(
        self, data: Data, steps: Steps, speeds: Tensors, radii: Tensors, **x: Tensor
    ) -> State:
        def violation(y: Tensors) -> Tensor:
            return self.shortfalls(data, **y).square().sum() / 2

        g, (h, V) = self.gradient(data, **x), torch.func.grad_and_value(violation)(x)
        newton = 2 * V / (sum(power(radii[k] * h[k]).sum() for k in x) + 1e-100)
        for k in x:
            speeds[k] = steps.momentum * speeds[k] + steps.size * radii[k] * g[k] / norm(g[k])
            x[k] = x[k] + speeds[k] - steps.pull * newton * radii[k] ** 2 * h[k]
        return self.project(data, **x) | {"speeds": speeds, "radii": radii}
