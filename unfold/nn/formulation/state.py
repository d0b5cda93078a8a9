"""What the layer for any formulation takes and returns. Every tensor has a row per branch."""

from typing import NamedTuple

import torch
from torch import Tensor

from unfold.nn.curvature.state import Memory, Move, first_move
from unfold.nn.outcome import Outcome


class Course(NamedTuple):
    """The stages that a branch has before it.

    While `climb` is 0 or more, the powers that are not `free` (z) are held, and have that far to
    rise, in ln. They rise whenever the progress is below `settled`. If it `leaks`, a stage follows
    in which all is free and the clamps still leak. Then the `softness` of `Dialect` falls to
    `sharpest`. Few-bit phases are turned by `dither` times their spacing, and rounded; `stage`
    counts the stages of that. `reach` bounds each stage's first step. With a finite `steepest`, the
    branch goes on until it is no steeper, its trial is feasible, and so is its base in the
    inequalities.
    """

    climb: Tensor
    settled: Tensor
    leaks: Tensor
    reach: Tensor
    softness: Tensor
    sharpest: Tensor
    dither: Tensor
    stage: Tensor
    steepest: Tensor
    free: Tensor


class Starts(NamedTuple):
    """Each instance's branches, with the axes (n, branches, …).

    `duals` (2 C) has λ and then the stiffness. `changes` are added to the ln of the steps.
    """

    z: Tensor
    duals: Tensor
    changes: Tensor
    course: Course


class Constraints(NamedTuple):
    """Each constraint's λ, ρ, ln of the growth of ρ and margin (C), as in `Penalty`."""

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
    of gradient. `rank` is the branch's place among its instance's.
    """

    offsets: Tensor
    unit: Tensor
    base: Accepted
    move: Move
    penalty: Constraints
    memory: Memory
    squares: Tensor
    course: Course
    rank: Tensor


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
    rank: Tensor


class Run(NamedTuple):
    """Each instance's outcome, the `kept` point and `value` of the leader among its last trials,
    and the last value that each of its branches has `reached` (n, branches)."""

    outcome: Outcome
    kept: Tensor
    value: Tensor
    reached: Tensor


class Diagonal(NamedTuple):
    """A guess of the inverse Hessian with one number per coordinate."""

    entries: Tensor

    def times(self, z: Tensor) -> Tensor:
        """Return the metric applied to a vector z."""
        return self.entries * z


def first_state(starts: Starts, unit: Tensor, offsets: Tensor, groups: int) -> FormulationState:
    """Return the branches at their starts, one instance after another, with an empty memory."""
    n, count = starts.z.shape[:2]
    z, duals, changes, *course = (x.flatten(0, 1) for x in (*starts[:3], *starts.course))
    (duals, stiffness), zero = duals.tensor_split(2, 1), z.new_zeros(len(z))
    move, memory = first_move(torch.zeros_like(z), 0)
    offsets = offsets.repeat_interleave(count, 0)
    return FormulationState(
        torch.cat([offsets[..., :1] + changes[..., None], offsets[..., 1:]], 2),
        unit.repeat_interleave(count),
        Accepted(z, zero, torch.zeros_like(duals), move.step),
        move,
        Constraints(duals, torch.ones_like(duals), stiffness, torch.zeros_like(duals)),
        memory,
        z.new_zeros(len(z), 2, groups),
        Course(*course),
        torch.arange(count, device=z.device).repeat(n),
    )
