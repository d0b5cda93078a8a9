"""One WMMSE/PDD iteration with learned steps. docs/network.md has the equations."""

from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import pad, softsign

from unfold.nn.architecture import Architecture
from unfold.nn.controller import Controller
from unfold.nn.curvature import steps as spec
from unfold.nn.curvature.lbfgs import Metric, inner, newton_direction, remember
from unfold.nn.curvature.penalty import (
    alphabet,
    dual_gain,
    floor_multipliers,
    outer_step,
    penalty_cost,
    split_residual,
)
from unfold.nn.curvature.state import (
    Base,
    Branches,
    Move,
    Penalty,
    choose,
    flatten,
    moved,
    unflatten,
)
from unfold.nn.curvature.steps import FIXED, SPLIT, Steps
from unfold.nn.curvature.trust import bounded_move, expected_gain
from unfold.system.physics import streams as physics
from unfold.system.physics.budget import back_on_budget, budget_costs
from unfold.system.physics.floors import probing_rises
from unfold.system.physics.limits import AT_BUDGET, LOWEST_POWER, TINY
from unfold.system.physics.links import Links, apply, dot, inverse, power
from unfold.system.physics.streams import Point, Streams


class Trial(NamedTuple):
    """A layer's one evaluation, of the design that the layer before it proposed."""

    point: Point
    streams: Streams
    rate: Tensor  # the weighted sum rate, in nats
    activity: Tensor  # Σ weight_k SINR_k / (1 + SINR_k), the scale of the rate's derivatives
    shortfalls: Tensor  # (S) ln(floor / SINR)
    power_slopes: Tensor  # (S, K+1) ∂ ln ω_j / ∂ x_i
    unmet: Tensor  # the sum of the shortfalls that are left once the probing power has been raised
    fall: Tensor  # how much lower the cost is than at the base
    progress: Tensor  # the running mean of that fall
    dual_gain: Tensor  # Σ (π − λ)² / ρ, what a full dual step would add to the cost
    accepted: Tensor  # whether this design becomes the base
    merit: Tensor  # the rate after that raise if the design is then feasible, and else negative
    budget_costs: Tensor | float = 0.0  # (K+1) the shared budget's term in the cost's gradient in x


class CurvatureLayer(nn.Module):
    """All layers of a network: `forward` runs the one with the given number.

    To try an idea, subclass this and override `features`, `update_duals`, `metric` or `propose`.
    """

    def attach(self, architecture: Architecture) -> None:
        """Make the learned steps for the network that takes this layer."""
        self.architecture = architecture
        self.controller = Controller(architecture.layers)

    def forward(self, index: int, links: Links, state: Branches) -> tuple[Branches, Trial, Tensor]:
        """Return the state after layer `index`, its trial, and each branch's predicted final rate.

        That rate is in nats. A branch goes on while it is above the best merit of its instance.
        """
        trial = self.evaluate(links, state)
        steps = self.controller(index, self.features(index, links, state, trial), state.offsets)
        penalty = self.update_duals(index, links, state, trial, steps)
        penalty = self.update_split(index, links, penalty, trial, steps)
        penalty = choose(trial.accepted, penalty, state.penalty)

        pi = floor_multipliers(links, penalty, trial.shortfalls)
        c = physics.stream_weights(links) + pi / (1 - trial.streams.errors)
        costs = budget_costs(links, trial.point.x, apply(trial.power_slopes.mT, c))
        trial, binds = trial._replace(budget_costs=costs), (costs > 0).any(-1)
        gradient, free, phase_slopes = self.gradient(links, penalty, trial, c)
        capped = torch.minimum(pi, spec.MOST_MULTIPLIER * trial.activity[:, None])
        value = trial.rate - (capped * (trial.shortfalls + penalty.margin[:, None])).sum(-1)
        cost = penalty_cost(links, penalty, trial.shortfalls, trial.point.phi) - trial.rate
        base = Base(trial.point, cost, gradient, free, value, binds)
        base = choose(trial.accepted, base, state.base)

        metric = self.metric(links, penalty, trial, c, phase_slopes, steps)
        metric = metric._replace(powers=metric.powers * base.free)
        memory = remember(state, gradient, metric, steps.min_curvature)
        direction = newton_direction(memory, metric, base.gradient, index)
        move = self.propose(state.move, base, trial, direction, steps)
        move = self.share_budget(links, base, move)

        gain = expected_gain(trial, move, steps)
        predicted_rate = (base.value + gain - steps.tolerance * trial.rate).relu()
        early = (state.rank == 0) & (index < spec.LEAST_STEPS)
        predicted_rate = predicted_rate.masked_fill(early, torch.inf)
        predicted_rate = predicted_rate.masked_fill(trial.rate < spec.LEAST_RATE, 0)
        stuck = (penalty.stiffness.amax(-1) >= spec.MOST_STIFFNESS) & (trial.unmet > 0)
        after = state._replace(base=base, move=move, penalty=penalty, memory=memory)
        after = self.fix_phases(index, links, after)
        return after, trial, predicted_rate.masked_fill(stuck, -torch.inf)

    def evaluate(self, links: Links, state: Branches) -> Trial:
        """Evaluate the proposed step. It is accepted unless the cost rises by more than `slack`."""
        K, penalty, move = links.weights.shape[-1], state.penalty, state.move
        point = moved(state.base.point, move.step)
        streams = physics.receive(links, point)
        rate, shortfalls = physics.weighted_rate(links, streams), physics.shortfalls(links, streams)
        activity = physics.activity(links, streams)
        fall = state.base.cost + rate - penalty_cost(links, penalty, shortfalls, point.phi)
        progress = torch.lerp(move.progress, fall.relu(), spec.FORGETTING)

        slopes = physics.power_slopes(links, streams)
        rises = probing_rises(streams, shortfalls, slopes).relu()
        rise = rises.amax(-1)  # in ln p; no user's ln SINR can lose more than this
        users = (shortfalls[:, :K] + rise[:, None]).relu().sum(-1)
        unmet = users + (rises + point.x[:, K:]).relu().sum(-1)
        # Unrounded phases rank below all feasible designs, and among themselves by their rate.
        violation = unmet + (penalty.stage == SPLIT) * (1 + 1 / (1 + rate))
        repaired = rate / (1 + spec.PROBING_COST * rise)
        return Trial(
            point,
            streams,
            rate,
            activity,
            shortfalls,
            slopes,
            unmet,
            fall,
            torch.where(move.fresh, spec.FIRST_PROGRESS * activity, progress),
            dual_gain(penalty, floor_multipliers(links, penalty, shortfalls)),
            move.fresh | (fall > -move.slack),
            torch.where(violation > 0, -violation, repaired),
        )

    def keep(self, links: Links, state: Branches, trial: Trial) -> tuple[Point, Tensor]:
        """Return the point and the multipliers to store if the trial is the best so far."""
        return trial.point, floor_multipliers(links, state.penalty, trial.shortfalls).detach()

    def features(self, index: int, links: Links, state: Branches, trial: Trial) -> Tensor:
        """Return the 16 branch features. None depends on units, order or size."""
        Nr, K = links.reflect.shape[1], links.weights.shape[-1]
        move, penalty, floors = state.move, state.penalty, links.floors[:, :K]

        def level(x: Tensor) -> Tensor:
            return (x / trial.activity + 1e-7).log() / 4 + 1

        columns = [
            softsign(2 * trial.fall / (move.predicted + 1e-12) - 1) * ~move.fresh,
            level(trial.progress),
            level(move.predicted) * ~move.fresh,
            level(trial.dual_gain),
            (trial.unmet + 1e-4).log() / 4 + 1,
            (penalty.duals.sum(-1) / trial.activity + 1e-3).log() / 3 + 1,
            state.memory.scale.log() / 3,
            (move.length + 1e-4).log() / 3 + 0.5,
            trial.streams.E[:, -1, -1].real.clamp_min(TINY).log() / 4,
            (trial.rate / trial.activity + 1e-3).log() - 1,
            2 * softsign(state.rank.relu() / 4) - 0.5,
            2 * softsign(trial.point.x[:, K] / 2) + 1,
            (penalty.stage == SPLIT).double(),
            2 * (floors / (1 + floors)).sum(-1) / Nr,
            penalty.stiffness.amax(-1) / 3,
            torch.full_like(trial.rate, 2 * index / (index + 24) - 1),
        ]
        return torch.stack(columns, -1)

    def update_duals(
        self, index: int, links: Links, state: Branches, trial: Trial, steps: Steps
    ) -> Penalty:
        """PDD's outer step: update the dual variables, and raise ρ for floors that stay violated.

        The first layer keeps a warm start's dual variables. Otherwise it sets each to `dual_step`
        times the rate that the users lose per unit of the stream's ln power.
        """
        penalty, K, R = state.penalty, links.weights.shape[-1], links.h_T.shape[1]
        duals, stiffness = outer_step(penalty, state.move, trial, steps)
        if not index:
            harm = -apply(trial.power_slopes[:, :K].mT, links.weights)
            duals = steps.dual_step[:, None] * torch.cat([harm, *[harm[:, K:]] * (R - 1)], 1)
            duals = torch.where(penalty.duals > 0, penalty.duals, duals)
        rho = torch.stack([steps.rho_user] * K + [steps.rho_radar] * R, 1) * stiffness.exp()
        return penalty._replace(
            duals=duals.relu() * (links.floors > 0) * self.architecture.dual,
            rho=rho * (trial.activity[:, None] + spec.LEAST_ACTIVITY),
            stiffness=stiffness,
            margin=steps.margin,
        )

    def update_split(
        self, index: int, links: Links, penalty: Penalty, trial: Trial, steps: Steps
    ) -> Penalty:
        """PDD's outer step on φ = ψ for few-bit phases. Its penalty grows as progress slows."""
        phi = trial.point.phi
        slowness = 1 / (1 + trial.progress / (spec.SLOW_PROGRESS * trial.activity))
        growth = 1 + steps.rho_split_growth * slowness
        first = spec.FIRST_RHO_SPLIT * trial.activity / max(phi.shape[1], 1)
        rho = ((penalty.rho_split if index else first) * growth).clamp_max(1 / TINY)
        dual_step = (softsign(steps.split_step) * self.architecture.dual)[:, None].to(phi.real)
        dual = penalty.split_dual + dual_step * (phi - alphabet(links, penalty, phi))
        after = penalty._replace(split_dual=dual / growth[:, None].to(phi.real), rho_split=rho)
        return choose(penalty.stage == SPLIT, after, penalty)

    def gradient(
        self, links: Links, penalty: Penalty, trial: Trial, c: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Return the cost's gradient (z), flags on the powers that may move (K+1), and |∂f/∂φ*|.

        f = Σ c_j ln ω_j, with the stream weights `c` (S). A power is held if it is at its budget
        and the gradient would raise it.
        """
        point, K = trial.point, links.weights.shape[-1]
        in_phi, in_v = physics.phase_and_beam_slopes(links, point, trial.streams, c)
        residual = split_residual(links, penalty, point.phi)
        split_slope = penalty.rho_split[:, None].to(in_phi) * residual
        movable = (penalty.stage != FIXED)[:, None]
        angles = ((split_slope - 2 * in_phi) * point.phi.conj()).imag * movable
        in_x = trial.budget_costs - apply(trial.power_slopes.mT, c)
        senses = pad((links.floors[:, K:] > 0).any(-1, keepdim=True), (K, 0), value=True)
        free = (senses & ((point.x < AT_BUDGET) | (in_x > 0))).double()
        return flatten(angles, in_x * free, -2 * in_v), free, (power(in_phi) + TINY).sqrt()

    def metric(
        self,
        links: Links,
        penalty: Penalty,
        trial: Trial,
        c: Tensor,
        phase_slopes: Tensor,
        steps: Steps,
    ) -> Metric:
        """Return a block-diagonal estimate of the inverse Hessian, which L-BFGS then corrects.

        The curvature in the angle of φ_m is taken as 2 |∂f/∂φ_m*|, from `phase_slopes` (M). That in
        x_i is Σ_j c_j |∂ ln ω_j / ∂x_i| plus the terms of the constraints. That in the beam is the
        WMMSE surrogate's quadratic form in (P3).
        """
        K, v, slopes = links.weights.shape[-1], trial.point.v, trial.power_slopes
        pi = floor_multipliers(links, penalty, trial.shortfalls)
        mean_square = (phase_slopes**2).sum(-1, keepdim=True) / max(phase_slopes.shape[1], 1)
        blend = softsign(steps.phase_floor)[:, None].to(phase_slopes)
        curvature = 2 * torch.lerp(phase_slopes, (mean_square + TINY).sqrt(), blend)
        curvature = curvature + penalty.rho_split[:, None].to(curvature)
        phases = steps.phase_metric[:, None].to(curvature) / curvature

        active_rho = penalty.rho * (pi > 0) / (1 - trial.streams.errors) ** 2
        curvature = apply(slopes.abs().mT, c) + apply(slopes.square().mT, active_rho)
        curvature = curvature + trial.budget_costs + (steps.power_floor * trial.activity)[:, None]
        powers = steps.power_metric[:, None] / curvature

        A = physics.beam_form(links, trial.point, trial.streams, c)
        scale = dot(v, apply(A, v)).real.relu() + pi[:, K:].sum(-1) + 1e-4 * trial.activity
        trace = A.diagonal(dim1=-2, dim2=-1).real.sum(-1)
        ridge = steps.damping * scale + 1e-9 * steps.curvature * trace
        identity = torch.eye(v.shape[-1], device=v.device)
        Q = inverse(steps.curvature[:, None, None] * A + ridge[:, None, None] * identity) / 2
        outward = apply(Q, v)  # projected out, so that steps are tangent to the unit sphere
        Q = Q - outward[..., None] * outward.conj()[:, None] / dot(v, outward).real[:, None, None]
        return Metric(phases, powers, Q)

    def propose(
        self, last: Move, base: Base, trial: Trial, direction: Tensor, steps: Steps
    ) -> Move:
        """Return the next step: along −`direction` (z), within `radius` and the trust radius."""
        angles, x, v = unflatten(direction, base.point)
        x = x * base.free
        squares = (angles**2).sum(-1) / max(angles.shape[1], 1)
        squares = squares + spec.BEAM_LENGTH * power(v).sum(-1)
        length = (squares + spec.POWER_LENGTH * (x**2).mean(-1) + TINY).sqrt()
        decrement = inner(direction, base.gradient)[:, 0].double().relu()
        move, share = bounded_move(last, trial, length, decrement, steps)

        back = -share[:, None]
        x = (base.point.x + back * x).clamp(LOWEST_POWER, 0) - base.point.x
        return move._replace(step=flatten(back.to(angles) * angles, x, back * v))

    def share_budget(self, links: Links, base: Base, move: Move) -> Move:
        """Return the move with the users' powers scaled alike to fit their shared budget."""
        (angles, step, v), x = unflatten(move.step, base.point), base.point.x
        after = back_on_budget(links, x, x + step, base.free, base.budget_binds)
        return move._replace(step=flatten(angles, after - x, v))

    def fix_phases(self, index: int, links: Links, state: Branches) -> Branches:
        """Round few-bit phases once they are near allowed ones. Then only powers and beam move."""
        base, move, penalty = state.base, state.move, state.penalty
        phi, psi = base.point.phi, alphabet(links, penalty, base.point.phi)
        gap = power(phi - psi).sum(-1) * 4.0**links.phase_bits
        late = index >= spec.FIXING_SHARE * self.architecture.most_layers - 1
        due = (penalty.stage == SPLIT) & ((gap < spec.FIXING_GAP * phi.shape[1]) | late)
        return state._replace(
            base=base._replace(point=base.point._replace(phi=choose(due, psi, phi))),
            move=move._replace(step=choose(~due, move.step, 0), fresh=due),
            penalty=penalty._replace(stage=penalty.stage.masked_fill(due, FIXED)),
        )
