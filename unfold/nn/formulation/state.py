"""What the layer for any formulation takes and returns. Every tensor has a row per branch."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from unfold.nn.curvature.state import Memory, Move
from unfold.nn.formulation.scales import Rows

ROUNDING_STAGES = 3  # few-bit phases are rounded in this many stages


class FormulationSteps(NamedTuple):
    """A layer's steps with their untrained values. All are positive, and learned as logarithms."""

    dual_step: Any = 0.5
    patience: Any = 1.0
    rho: Any = 1.5
    rho_growth: Any = 0.5
    margin: Any = 1e-3
    angle_metric: Any = 1.0
    direction_metric: Any = 1.0
    matrix_metric: Any = 1.0
    level_metric: Any = 1.0
    column_metric: Any = 1.0
    power_metric: Any = 1.0
    level_delay: Any = 30.0
    column_delay: Any = 30.0
    adaptation: Any = 1.0
    pooling: Any = 0.3
    forgetting: Any = 0.5
    min_curvature: Any = 0.25
    step: Any = 1.0
    radius: Any = 1.0
    shrink: Any = 1.0
    slack: Any = 0.01
    extrapolation: Any = 40.0
    tolerance: Any = 1e-3
    first_level: Any = 1.0
    first_power: Any = 1.0


class Constraints(NamedTuple):
    """Each constraint's dual, penalty ρ and the ln of its growth (C), and the margin aimed for."""

    duals: Tensor
    rho: Tensor
    stiffness: Tensor
    margin: Tensor


class Accepted(NamedTuple):
    """The last accepted point z, with its objective, shortfalls (C) and the cost's gradient."""

    z: Tensor
    objective: Tensor
    shortfalls: Tensor
    gradient: Tensor


class FormulationState(NamedTuple):
    """The state of each branch between two layers.

    `offsets` (steps, inputs) are added to the controller's weights, as evolution does. `unit` is
    the objective's scale. `squares` (2, groups) are running means of the squared steps and changes
    of gradient. `free` (z) is 0 for few-bit phases that have been rounded, in `stage` stages so
    far.
    """

    offsets: Tensor
    unit: Tensor
    base: Accepted
    move: Move
    penalty: Constraints
    memory: Memory
    squares: Tensor
    free: Tensor
    stage: Tensor


class FormulationTrial(NamedTuple):
    """A layer's one evaluation. `merit` is negative unless z is feasible.

    `fall`, `progress` and `dual_gain` are as in `Trial`, in units of the objective's logarithm.
    `kept` is z if the step was accepted and else the base, and `value` the merit expected of it
    once its constraints are mended.
    """

    z: Tensor
    objective: Tensor
    shortfalls: Tensor
    unit: Tensor
    fall: Tensor
    progress: Tensor
    dual_gain: Tensor
    accepted: Tensor
    merit: Tensor
    kept: Tensor
    value: Tensor


class Diagonal(NamedTuple):
    """A guess of the inverse Hessian with one number per coordinate."""

    entries: Tensor

    def times(self, z: Tensor) -> Tensor:
        """Return the metric applied to a vector z."""
        return self.entries * z


def first_state(rows: Rows, z: Tensor, offsets: Tensor, pairs: int) -> FormulationState:
    """Return branches at z, with no duals and an empty memory of `pairs` places."""
    zero, none, step = (
        torch.zeros_like(rows.unit),
        torch.zeros_like(rows.units),
        torch.zeros_like(z).float(),
    )
    empty, fresh = step.new_zeros(len(z), pairs, z.shape[1]), zero == 0
    return FormulationState(
        offsets,
        rows.unit,
        Accepted(z, zero, none, step),
        Move(step, zero + 1, zero, zero, zero, zero, zero, fresh),
        Constraints(none, none + 1, none, zero),
        Memory(empty, empty, empty[..., 0], zero + 1),
        z.new_zeros(len(z), 2, len(rows.layout.spans)),
        step + 1,
        ROUNDING_STAGES * ~rows.spacings.any(1) + zero,
    )
