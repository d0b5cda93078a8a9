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
from unfold.nn.curvature.state import Move, choose
from unfold.nn.curvature.trust import bounded_move, expected_gain
from unfold.nn.formulation.coordinates import pulled_back, rounded_angles
from unfold.nn.formulation.scales import Rows, is_met, logarithm, merit_of
from unfold.nn.formulation.state import (
    ROUNDING_STAGES,
    Accepted,
    Constraints,
    Diagonal,
    FormulationState,
    FormulationSteps,
    FormulationTrial,
)
from unfold.system.formulation.sets import Kind

FEATURES = 11
_FIRST_PROGRESS = 0.3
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

    def start(self, rows: Rows, z: Tensor, offsets: Tensor) -> Tensor:
        """Return the starts with the learned shifts of their levels and powers."""
        steps, kind = self.steps(0, z.new_zeros(len(z), FEATURES), offsets), rows.layout.kind
        levels = _LEVEL_GAIN * steps.first_level.log()[:, None] * (kind == Kind.LEVEL)
        return z + levels + _POWER_GAIN * steps.first_power.log()[:, None] * (kind == Kind.POWER)

    def forward(
        self, index: int, rows: Rows, state: FormulationState
    ) -> tuple[FormulationState, FormulationTrial, Tensor]:
        """Return the state after layer `index`, its trial, and the merit that it may reach."""
        trial = self.evaluate(rows, state)
        steps = self.steps(index, self.features(index, state, trial), state.offsets)
        penalty = choose(trial.accepted, self.update_duals(state, trial, steps), state.penalty)
        gradient = self.gradient(rows, trial, penalty) * state.free
        now = Accepted(trial.z, trial.objective, trial.shortfalls, gradient)
        base = choose(trial.accepted, now, state.base)

        released = _released(index, rows, steps)
        squares, metric = self.metric(rows, state, gradient, steps, released)
        memory = remember(state, gradient, metric, steps.min_curvature)
        direction = newton_direction(memory, metric, base.gradient, index) * state.free
        move = self.propose(rows, state.move, base, trial, direction, steps)

        gain = (
            expected_gain(trial, move, steps)
            - steps.tolerance
            - _constraint_cost(penalty, base.shortfalls)
        )
        held = (base.gradient.abs() * (1 - released).float()[:, rows.layout.kind]).sum(1)
        predicted_merit = _raised(base.objective, trial.unit, gain + held)
        stuck = ((penalty.stiffness >= spec.MOST_STIFFNESS) & (trial.shortfalls > 0)).any(1)
        after = FormulationState(
            state.offsets, trial.unit, base, move, penalty, memory, squares, *state[-2:]
        )
        if rows.spacings.numel():
            after = self.round_phases(index, rows, after, steps)
        return after, trial, predicted_merit.masked_fill(stuck & (trial.merit < 0), -torch.inf)

    def evaluate(self, rows: Rows, state: FormulationState) -> FormulationTrial:
        """Evaluate the proposed step. It is accepted unless the cost rises by more than `slack`."""
        base, move, penalty = state.base, state.move, state.penalty
        z, found, shortfalls = rows.traced(base.z + move.step)
        objective = found.objective
        # A logarithm jumps where the objective changes sign, so the scale then grows to its size.
        near = torch.minimum(objective.abs(), base.objective.abs())
        crossed = (objective * base.objective.sign() < 0) & (near > state.unit)
        unit = torch.where(crossed, near, state.unit)

        pi = multipliers(penalty, shortfalls)
        before = augmented_cost(penalty, multipliers(penalty, base.shortfalls))
        fall = logarithm(objective, unit) - logarithm(base.objective, unit)
        fall = (fall + before - augmented_cost(penalty, pi)).nan_to_num(-1.0)
        progress = torch.lerp(move.progress, fall.clamp(0, 3), spec.FORGETTING)
        accepted = move.fresh | (fall > -move.slack)
        rounded = state.stage == ROUNDING_STAGES
        violation = shortfalls.relu().sum(1) + ~rounded
        kept, kept_objective, missed = (
            choose(accepted, *pair) for pair in zip((z, objective, shortfalls), base, strict=False)
        )
        return FormulationTrial(
            z,
            objective,
            shortfalls,
            unit,
            fall,
            torch.where(move.fresh, _FIRST_PROGRESS, progress),
            dual_gain(penalty, pi).nan_to_num(),
            accepted,
            torch.where(is_met(found) & rounded, merit_of(objective), -violation).detach(),
            kept,
            _raised(kept_objective, unit, -_constraint_cost(penalty, missed)).detach(),
        )

    def keep(
        self, rows: Rows, state: FormulationState, trial: FormulationTrial
    ) -> tuple[Tensor, Tensor]:
        """Return the point and the dual variables to store if the trial is the best so far."""
        return trial.z, state.penalty.duals.detach()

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
        duals, stiffness = outer_step(state.penalty, state.move, trial, steps)
        rho = steps.rho[:, None] * stiffness.exp() / trial.shortfalls.shape[1] ** 0.5
        return Constraints(duals.relu() * self.architecture.dual, rho, stiffness, steps.margin)

    def gradient(self, rows: Rows, trial: FormulationTrial, penalty: Constraints) -> Tensor:
        """Return the cost's gradient in z, in single precision, by one backward pass."""
        slope = -1 / torch.hypot(trial.objective, trial.unit)
        pairs = (trial.objective, slope), (trial.shortfalls, multipliers(penalty, trial.shortfalls))
        return pulled_back(trial.z, pairs).float()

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
        new = layout.group_sums(torch.stack([state.move.step, change], 1).square()).double()
        first = torch.stack([0.1 * layout.spans.expand_as(new[:, 1]), new[:, 1]], 1)
        blend = torch.lerp(state.squares, new, softsign(steps.forgetting)[:, None, None])
        squares = choose(fresh, first, blend)

        scaled = squares * layout.units
        blocks = (scaled @ layout.means)[..., layout.block_of_group]
        total = scaled.sum(-1, keepdim=True) + 1e-30
        own = ((scaled + steps.pooling[:, None, None] * blocks) / total + 1e-12).log()
        ratios = softsign(steps.adaptation)[:, None] * (own[:, 0] - own[:, 1])
        ratios = ((ratios + (total[:, 0] / total[:, 1]).log()) / 2).exp() * layout.units[1]
        priors = torch.stack([getattr(steps, f"{kind.name.lower()}_metric") for kind in Kind], 1)
        ratios = ratios * (priors * released)[:, layout.kind_of_group]
        return squares, Diagonal(ratios.float()[:, layout.group])

    def propose(
        self,
        rows: Rows,
        last: Move,
        base: Accepted,
        trial: FormulationTrial,
        direction: Tensor,
        steps: FormulationSteps,
    ) -> Move:
        """Return the next step: along −`direction` (z), within `radius` and the trust radius."""
        direction = direction.nan_to_num(0, 0, 0)
        decrement = inner(direction, base.gradient)[:, 0].double().relu()
        move, share = bounded_move(last, trial, rows.layout.length(direction), decrement, steps)
        return move._replace(step=-share[:, None].float() * direction)

    def round_phases(
        self, index: int, rows: Rows, state: FormulationState, steps: FormulationSteps
    ) -> FormulationState:
        """Round the few-bit phases that are nearest to allowed ones, whenever progress is slow."""
        base, move, few = state.base, state.move, rows.spacings > 0
        left = self.architecture.most_layers * (0.5 + 0.1 * state.stage) - index
        due = (state.stage < ROUNDING_STAGES) & (
            (move.progress < 3 * steps.tolerance) | (left <= 1)
        )
        is_last = index + 1 >= self.architecture.most_layers
        stage = (state.stage + due).clamp_min(ROUNDING_STAGES * is_last)
        due = stage > state.stage
        nearest = rounded_angles(base.z, rows.spacings)
        radius = rows.spacings * (stage[:, None] / ROUNDING_STAGES) / 2
        near = (base.z - nearest).abs() <= radius + 1e-9
        fixed = few & near & due[:, None]
        return state._replace(
            base=base._replace(z=torch.where(fixed, nearest, base.z)),
            move=move._replace(step=choose(~due, move.step, 0), fresh=due),
            free=state.free * ~fixed,
            stage=stage,
        )


def _released(index: int, rows: Rows, steps: FormulationSteps) -> Tensor:
    """Return how freely each kind of coordinate moves, from 0 to 1.

    Until phases and directions fit, a stream only disturbs the others, and would be switched off
    for good. So levels and columns wait for their delays, where there is anything else to fit.
    """
    waits = any(block.kind < Kind.LEVEL for block in rows.layout.blocks)
    delays = waits * torch.stack([steps.level_delay, steps.column_delay], 1)
    return 1 / (1 + (pad(delays, (int(Kind.LEVEL), 1)) / (index + 1)) ** 3)


def _constraint_cost(penalty: Constraints, shortfalls: Tensor) -> Tensor:
    """Return Σ π (shortfall + margin), the first-order cost of meeting the constraints."""
    return (multipliers(penalty, shortfalls) * (shortfalls + penalty.margin[:, None])).sum(1)
