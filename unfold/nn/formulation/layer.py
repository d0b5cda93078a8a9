"""The layer for any formulation. docs/formulations.md has the method.

Its duals, memory, controller, step bounds and stopping rule are those of `CurvatureLayer`.
"""

import torch
from torch import Tensor, nn
from torch.nn.functional import pad, softsign

from unfold.nn.architecture import Architecture
from unfold.nn.controller import Controller
from unfold.nn.curvature import steps as spec
from unfold.nn.curvature.lbfgs import inner, newton_direction, remember
from unfold.nn.curvature.penalty import augmented_cost, dual_gain, multipliers, outer_step
from unfold.nn.curvature.state import Memory, Move, choose
from unfold.nn.curvature.trust import bounded_move, expected_gain
from unfold.nn.formulation import constants
from unfold.nn.formulation.constants import FEATURES, ROUNDING_STAGES, FormulationSteps
from unfold.nn.formulation.rows import Rows, logarithm, merit_of, pulled_back
from unfold.nn.formulation.stages import advanced
from unfold.nn.formulation.state import (
    Accepted,
    Constraints,
    Diagonal,
    FormulationState,
    FormulationTrial,
)
from unfold.system.formulation.sets.blocks import MOVES

# Factors from ln `first_level` and ln `first_power` to logits. Phases converge fastest at a power
# tens of dB down, where no stream disturbs another. Training reaches that only with large factors.
_LEVEL_GAIN, _POWER_GAIN = 3.0, 8.0


def _raised(objective: Tensor, unit: Tensor, gain: Tensor) -> Tensor:
    """Return the merit after a gain in the objective's logarithm."""
    return merit_of(unit * (logarithm(objective, unit) + gain).clamp(-700, 700).sinh())


class FormulationLayer(nn.Module):
    """All layers of a network for a `Formulation`: `forward` runs the one with the given number.

    Its weights do not depend on the formulation. To try an idea, subclass it and override
    `features`, `update_duals`, `metric` or `propose`.
    """

    def attach(self, architecture: Architecture) -> None:
        """Make the learned steps for the network that takes this layer."""
        self.architecture = architecture
        self.controller = Controller(architecture.layers, FormulationSteps(), FEATURES)

    def steps(self, index: int, features: Tensor, offsets: Tensor) -> FormulationSteps:
        """Return the steps. The `offsets` are to the constants, the feedback and the table."""
        added = offsets[..., 0]
        if offsets.shape[-1] > 1:
            feedback = (offsets[..., 1 : 1 + FEATURES] * features[:, None]).sum(-1)
            table = offsets[..., 1 + FEATURES + index :][..., :1].sum(-1)
            added = added + spec.CONTROLLER_SHARE * feedback + table
        return self.controller(index, features, added)

    def shifts(self, rows: Rows, offsets: Tensor) -> Tensor:
        """Return the learned shifts (n, z) of the starts' levels and powers."""
        steps = self.steps(0, offsets.new_zeros(len(offsets), FEATURES), offsets)
        level, power = (x.log()[:, None] for x in (steps.first_level, steps.first_power))
        return _LEVEL_GAIN * level * rows.layout.levels + _POWER_GAIN * power * rows.layout.budgets

    def forward(
        self, index: int, rows: Rows, state: FormulationState, most_layers: int, pairs: int
    ) -> tuple[FormulationState, FormulationTrial, Tensor]:
        """Return the state after layer `index`, its trial, and the merit that it may reach."""
        trial, course = self.evaluate(rows, state), state.course
        steps = self.steps(index, self.features(index, state, trial), state.offsets)
        new, climbs = self.update_duals(state, trial, steps), course.climb >= 0
        rho = new.rho.where(~(rows.equalities & climbs[:, None]), constants.CLIMBING_RHO * new.rho)
        new = new._replace(rho=rho, margin=new.margin * ~rows.equalities)
        penalty = choose(trial.accepted, new, state.penalty)
        slope = self.gradient(rows, trial, penalty)
        gradient = slope * course.free
        now = Accepted(trial.z, trial.objective, trial.shortfalls, gradient)
        base = choose(trial.accepted, now, state.base)

        released = _released(index, rows, steps)
        squares, metric = self.metric(rows, state, gradient, steps, released)
        pairs = min(pairs, constants.FIRST_PAIRS + index // constants.LAYERS_PER_PAIR)
        roomy = state._replace(memory=_with_room(state.memory, pairs))
        memory = remember(roomy, gradient, metric, steps.min_curvature)
        direction = newton_direction(memory, metric, base.gradient, index) * course.free
        move = self.propose(rows, state, base, trial, direction, steps)

        waiting = (1 - released)[:, rows.layout.kind_of_group[rows.layout.group]]
        held = (base.gradient.abs() * waiting).sum(1)
        gain = expected_gain(trial, move, steps) - steps.tolerance + held
        gain = gain - _constraint_cost(penalty, base.shortfalls)
        gain = gain + constants.SOFT_LOSS * course.softness * (course.softness > course.sharpest)
        steep = (rows.layout.steepness(base.gradient) > course.steepest) | (trial.merit < 0)
        steep |= ~trial.accepted & ((base.shortfalls > 0) & ~rows.equalities).any(1)
        steep &= course.steepest.isfinite() & (move.length > constants.SHORTEST)
        predicted_merit = _raised(base.objective, trial.unit, gain.where(~steep, 1.0))
        stuck = ((penalty.stiffness >= constants.MOST_STIFFNESS) & (trial.shortfalls > 0)).any(1)
        predicted_merit = predicted_merit.masked_fill(stuck & (trial.merit < 0), -torch.inf)

        after = state._replace(
            unit=trial.unit, base=base, move=move, penalty=penalty, memory=memory, squares=squares
        )
        wants_less = (slope * (1 - course.free)).sum(1) >= 0
        after = advanced(index, most_layers, rows, after, trial, steps, wants_less)
        unfinished = after.move.fresh | climbs
        return after, trial, predicted_merit.masked_fill(unfinished, torch.inf)

    def evaluate(self, rows: Rows, state: FormulationState) -> FormulationTrial:
        """Evaluate the proposed step. It is accepted unless the cost rises by more than `slack`."""
        base, move, penalty, course = state.base, state.move, state.penalty, state.course
        softness = course.softness if course.softness.any() else None
        z, found, shortfalls = rows.traced(base.z + move.step, softness)
        objective, climbs = found.objective, course.climb >= 0
        # A logarithm jumps where the objective changes sign, so the scale then grows to its size.
        near = torch.minimum(objective.abs(), base.objective.abs())
        crossed = (objective * base.objective.sign() < 0) & (near > state.unit)
        unit = torch.where(crossed, near, state.unit)

        pi, misses = multipliers(penalty, shortfalls), shortfalls.relu()
        before = augmented_cost(penalty, multipliers(penalty, base.shortfalls))
        fall = logarithm(objective, unit) - logarithm(base.objective, unit)
        fall = (fall + before - augmented_cost(penalty, pi)).nan_to_num(-1.0, -1.0, -1.0)
        progress = torch.lerp(move.progress, fall.clamp(0, 3), spec.FORGETTING)
        accepted = move.fresh | (fall > -move.slack)
        ready = (course.stage == ROUNDING_STAGES) & ~climbs
        merit = merit_of(objective) - 2 * (pi * misses * rows.equalities).sum(1)
        kept, kept_objective, missed = (
            choose(accepted, *pair) for pair in zip((z, objective, shortfalls), base, strict=False)
        )
        value = _raised(kept_objective, unit, -_constraint_cost(penalty, missed))
        return FormulationTrial(
            z,
            objective,
            shortfalls,
            unit,
            fall,
            torch.where(move.fresh, constants.FIRST_PROGRESS, progress),
            dual_gain(penalty, pi).nan_to_num(0, 0) * ~climbs,
            accepted,
            torch.where(rows.is_met(found) & ready, merit, -misses.sum(1) - ~ready * 1.0).detach(),
            kept,
            value.masked_fill(climbs, -torch.inf).detach(),
            state.rank,
        )

    def keep(
        self, rows: Rows, state: FormulationState, trial: FormulationTrial
    ) -> tuple[Tensor, Tensor]:
        """Return the point and the dual variables to store if the trial is the best so far."""
        return trial.z, torch.cat([state.penalty.duals, state.penalty.stiffness], 1).detach()

    def features(self, index: int, state: FormulationState, trial: FormulationTrial) -> Tensor:
        """Return the 11 branch features. None depends on units, order or size."""
        move, penalty = state.move, state.penalty
        violation, duals = trial.shortfalls.relu().sum(1).nan_to_num(), penalty.duals.sum(1)
        sizes = trial.progress, move.predicted, trial.dual_gain, violation, duals, move.length
        levels = (torch.stack(sizes, 1).clamp_max(100) + 1e-5).log() / 4 + 1
        columns = [
            softsign(2 * trial.fall / (move.predicted + 1e-12) - 1) * ~move.fresh,
            state.memory.scale.log() / 3,
            softsign(penalty.stiffness.sum(1) / 3),
            move.fresh.double(),
            torch.full_like(violation, 2 * index / (index + 24) - 1),
        ]
        return torch.cat([levels, torch.stack(columns, 1)], 1)

    def update_duals(
        self, state: FormulationState, trial: FormulationTrial, steps: FormulationSteps
    ) -> Constraints:
        """PDD's outer step: update the dual variables, and raise ρ where a violation remains."""
        if not trial.shortfalls.numel():
            return state.penalty
        # A large λ means that a small shortfall, or the margin, costs much.
        costs = 1 + state.penalty.duals
        duals, stiffness = outer_step(
            state.penalty, state.move, trial, steps, costs, constants.MOST_STIFFNESS
        )
        duals = duals.relu() * self.architecture.dual
        rho = steps.rho[:, None] * stiffness.exp() / trial.shortfalls.shape[1] ** 0.5
        margin = steps.margin / duals.sum(1).clamp_min(1)
        return Constraints(duals, rho, stiffness, margin[:, None].expand_as(duals))

    def gradient(self, rows: Rows, trial: FormulationTrial, penalty: Constraints) -> Tensor:
        """Return the cost's gradient in z, by one backward pass."""
        slope = -1 / torch.hypot(trial.objective, trial.unit)
        pairs = (trial.objective, slope), (trial.shortfalls, multipliers(penalty, trial.shortfalls))
        return pulled_back(trial.z, pairs)

    def metric(
        self,
        rows: Rows,
        state: FormulationState,
        gradient: Tensor,
        steps: FormulationSteps,
        released: Tensor,
    ) -> tuple[Tensor, Diagonal]:
        """Return the running squares, and a guess of the inverse curvature of each group.

        That is the group's ratio of step to change of gradient, pooled with its block's, and drawn
        toward the ratio of all groups by 1 − `adaptation`. At first, a step of a share of its span
        is taken to undo a group's gradient.
        """
        layout, fresh = rows.layout, state.move.fresh
        change = gradient - state.base.gradient * ~fresh[:, None]
        new = layout.group_sums(torch.stack([state.move.step, change], 1).square())
        first = torch.stack([0.1 * layout.spans.expand_as(new[:, 1]), new[:, 1]], 1)
        blend = torch.lerp(state.squares, new, softsign(steps.forgetting)[:, None, None])
        squares = choose(fresh, first, blend)

        scaled = squares * layout.units
        blocks = (scaled @ layout.means)[..., layout.block_of_group]
        total = scaled.sum(-1, keepdim=True) + 1e-30
        own = ((scaled + steps.pooling[:, None, None] * blocks) / total + 1e-12).log()
        ratios = softsign(steps.adaptation)[:, None] * (own[:, 0] - own[:, 1])
        ratios = ((ratios + (total[:, 0] / total[:, 1]).log()) / 2).exp() * layout.units[1]
        priors = torch.stack([getattr(steps, f"{name}_metric") for name in MOVES], 1)
        ratios = ratios * (priors * released)[:, layout.kind_of_group]
        return squares, Diagonal(ratios[:, layout.group])

    def propose(
        self,
        rows: Rows,
        state: FormulationState,
        base: Accepted,
        trial: FormulationTrial,
        direction: Tensor,
        steps: FormulationSteps,
    ) -> Move:
        """Return the next step: along −`direction` (z), within `radius` and the trust radius."""
        direction = direction.nan_to_num(0, 0, 0)
        decrement = inner(direction, base.gradient)[:, 0].relu()
        move, share = bounded_move(
            state.move, trial, rows.layout.length(direction), decrement, steps, state.course.reach
        )
        return move._replace(step=-share[:, None] * direction)


def _with_room(memory: Memory, pairs: int) -> Memory:
    """Return the memory with empty places before its oldest pair, up to `pairs` in all."""
    if (more := pairs - memory.moves.shape[1]) <= 0:
        return memory
    moves, changes = (pad(x, (0, 0, more, 0)) for x in memory[:2])
    return Memory(moves, changes, pad(memory.inverse_curvatures, (more, 0)), memory.scale)


def _released(index: int, rows: Rows, steps: FormulationSteps) -> Tensor:
    """Return how freely each of the `MOVES` is made, from 0 to 1.

    Until phases and directions fit, a stream only disturbs the others, and would be switched off
    for good. So levels and columns wait for their delays, where there is anything else to fit.
    """
    none = torch.zeros_like(steps.level_delay)
    delays = torch.stack([getattr(steps, f"{name}_delay", none) for name in MOVES], 1)
    return 1 / (1 + (rows.layout.waits * delays / (index + 1)) ** 3)


def _constraint_cost(penalty: Constraints, shortfalls: Tensor) -> Tensor:
    """Return Σ π (shortfall + margin), the first-order cost of meeting the constraints."""
    return (multipliers(penalty, shortfalls) * (shortfalls + penalty.margin)).sum(1)
