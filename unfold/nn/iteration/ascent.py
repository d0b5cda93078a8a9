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

    g is the objective's gradient, and r each variable's norm, so no step has a unit.
    V is half the sum of the squared shortfalls. Its term is Newton's step to the constraints, at
    most `reach` long, and the speed loses its part along ∇V. The steps shrink by `decay`.
    """

    steps = {"size": 0.05, "momentum": 0.5, "decay": 0.02, "pull": 1.0, "reach": 0.3}

    def start(self, data: Data) -> State:
        x = super().start(data)
        return x | {"speeds": {k: 0 * x[k] for k in x}, "age": 0}

    def update(self, data: Data, steps: Steps, speeds: Tensors, age: int, **x: Tensor) -> State:
        def violation(y: Tensors) -> Tensor:
            return self.shortfalls(data, **y).square().sum() / 2

        g, (h, V) = self.gradient(data, **x), torch.func.grad_and_value(violation)(x)
        size, radii = steps.size / (1 + steps.decay) ** age, {k: norm(x[k]) for k in x}
        speeds = {k: steps.momentum * speeds[k] + size * radii[k] * g[k] / norm(g[k]) for k in x}
        bend = torch.stack([power(radii[k] * h[k]).sum() for k in x]).sum() + 1e-100
        outward = torch.stack([(h[k].conj() * speeds[k]).real.sum() for k in x]).sum().relu() / bend
        newton = torch.minimum(steps.pull * 2 * V / bend, steps.reach / bend.sqrt())
        for k in x:
            speeds[k] = speeds[k] - outward * radii[k] ** 2 * h[k]
            x[k] = x[k] + speeds[k] - newton * radii[k] ** 2 * h[k]
        return self.project(data, **x) | {"speeds": speeds, "age": age + 1}
