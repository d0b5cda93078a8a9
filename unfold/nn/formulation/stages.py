"""The stages of a branch: it climbs in power, sharpens its minima and rounds its phases."""

import torch
from torch import Tensor

from unfold.nn.curvature.state import choose
from unfold.nn.formulation import constants as spec
from unfold.nn.formulation.constants import ROUNDING_STAGES, FormulationSteps
from unfold.nn.formulation.rows import Rows
from unfold.nn.formulation.state import FormulationState, FormulationTrial
from unfold.system.formulation.dialect import LEAKING


def rounded_angles(z: Tensor, spacings: Tensor) -> Tensor:
    """Return z with its few-bit phases on their alphabet, where no gradient passes."""
    return torch.where(spacings > 0, (z.detach() / spacings).round() * spacings, z)


def advanced(
    index: int,
    most_layers: int,
    rows: Rows,
    state: FormulationState,
    trial: FormulationTrial,
    steps: FormulationSteps,
    wants_less: Tensor,
) -> FormulationState:
    """Return the branches, with those whose progress has become slow in their next stage.

    A climb ends early if the cost `wants_less` power and the constraints are nearly met.
    """
    course, z, progress = state.course, state.base.z, state.move.progress
    climbs, late = course.climb >= 0, index >= spec.CLIMBING_SHARE * most_layers
    settled = climbs & ((progress < course.settled) | late)
    nearly_met = (state.base.shortfalls < 1).all(1) & bool(rows.units.shape[1])
    arrives = settled & ((course.climb == 0) | (wants_less & nearly_met))
    rise = (course.climb if late else course.climb.clamp_max(spec.CLIMB)) * (settled & ~arrives)
    z = z + rise[:, None] * (1 - course.free) * ~rows.layout.columns

    slow = steps.extrapolation * (progress + trial.dual_gain) < course.softness
    sharpens = ~climbs & (course.softness > course.sharpest) & slow
    softness = torch.maximum(course.softness / spec.SHARPENING, course.sharpest)
    softness = softness.where(sharpens, course.softness)
    softness = softness.masked_fill(arrives, spec.SOFTNESS * rows.batch.has_extremes)
    softness = softness.masked_fill(arrives & (course.leaks > 0), LEAKING)

    left = most_layers * (0.5 + 0.1 * course.stage) - index
    rounds = ~climbs & (course.stage < ROUNDING_STAGES)
    rounds &= (progress < 3 * steps.tolerance) | (left <= 1)
    stage = (course.stage + rounds).masked_fill(
        rounds & (index + 1 >= most_layers), ROUNDING_STAGES
    )
    free = course.free.masked_fill(arrives[:, None], 1)
    if rounds.any():
        z = z + (course.dither * rounds * (course.stage == 0))[:, None] * rows.spacings
        nearest = rounded_angles(z, rows.spacings)
        near = (z - nearest).abs() <= rows.spacings * stage[:, None] / ROUNDING_STAGES / 2 + 1e-9
        fixed = (rows.spacings > 0) & near & rounds[:, None]
        z, free = torch.where(fixed, nearest, z), free * ~fixed

    due, climb = (
        settled | sharpens | rounds,
        torch.where(arrives, course.leaks - 1, course.climb - rise),
    )
    # The climb's objective may have changed its sign, which says nothing of the true one's scale.
    return state._replace(
        unit=rows.unit.where(arrives, state.unit),
        base=state.base._replace(z=z, objective=state.base.objective.masked_fill(arrives, 0)),
        move=state.move._replace(step=choose(~due, state.move.step, 0), fresh=due),
        course=course._replace(
            climb=climb, leaks=course.leaks * ~arrives, softness=softness, stage=stage, free=free
        ),
    )
