"""What the layer for any formulation takes and returns. Every tensor has a row per branch."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from unfold.nn.curvature.state import Memory, Move, first_move
from unfold.nn.formulation.scales import Rows

ROUNDING_STAGES = 3  # few-bit phases are rounded in this many stages


class FormulationSteps(NamedTuple):
    """The numbers that a layer learns, untrained. Those that `Steps` has too mean the same."""

    dual_step: Any = 0.5
    patience: Any = 1.0
    rho: Any = 1.5
    rho_growth: Any = 0.5
    margin: Any = 1e-3
    angle_metric: Any = 1.0  # this and the next five scale the steps of each `Kind` of coordinate
    direction_metric: Any = 1.0
    matrix_metric: Any = 1.0
    level_metric: Any = 1.0
    column_metric: Any = 1.0
    power_metric: Any = 1.0
    level_delay: Any = 30.0  # this and the next: the layers for which that kind moves slowly
    column_delay: Any = 30.0
    adaptation: Any = 1.0  # how far a group's metric may differ from that of all groups
    pooling: Any = 0.3  # the weight of its block in a group's metric
    forgetting: Any = 0.5  # the weight of the last step in that metric's running means
    min_curvature: Any = 0.25
    step: Any = 1.0
    radius: Any = 1.0
    shrink: Any = 1.0
    slack: Any = 0.01
    extrapolation: Any = 40.0
    tolerance: Any = 1e-3
    first_level: Any = 1.0  # this and the next shift the starts' logits of that kind
    first_power: Any = 1.0


class Constraints(NamedTuple):
    """Each constraint's λ, ρ and ln of the growth of ρ (C), and the margin, as in `Penalty`."""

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
    once its constraints are met.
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
    zero, none = torch.zeros_like(rows.unit), torch.zeros_like(rows.units)
    step = torch.zeros_like(z).float()
    move, memory = first_move(step, pairs)
    return FormulationState(
        offsets,
        rows.unit,
        Accepted(z, zero, none, step),
        move,
        Constraints(none, none + 1, none, zero),
        memory,
        z.new_zeros(len(z), 2, len(rows.layout.spans)),
        step + 1,
        ROUNDING_STAGES * ~rows.spacings.any(1) + zero,
    )
