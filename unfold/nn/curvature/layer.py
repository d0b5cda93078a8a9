"""One WMMSE/PDD iteration with learned steps. docs/network.md has the equations."""

from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import pad
from torch.nn.functional import softsign as squash

from unfold.compat import with_former_keywords
from unfold.nn.architecture import Architecture
from unfold.nn.controller import Controller
from unfold.nn.curvature import steps as spec
from unfold.nn.curvature.lbfgs import Metric, inner, newton_direction, remember
from unfold.nn.curvature.penalty import (
    alphabet,
    dual_gain,
    outer_step,
    penalty_cost,
    prices,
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
    """A layer's one evaluation.

    `rate` is in nats. `activity` is Σ weight_k SINR_k / (1 + SINR_k), the scale of every slope.
    `shortfalls` (S) are ln(floor / SINR), and `power_slopes` (S, K+1) are ∂ ln ω_j / ∂ x_i.
    `unmet` sums the shortfalls left once the probing power has risen to mend a target's. `fall`
    is the cost's fall from the base, and `progress` its running mean. `dual_gain` is
    Σ (π − λ)² / ρ, what a full dual step would add to the cost. `merit` is the rate of a feasible
    point, and else negative. `budget_costs` (K+1) are each power's slope of the shared budget's
    price, once the duals have moved.
    """

    point: Point
    streams: Streams
    rate: Tensor
    activity: Tensor
    shortfalls: Tensor
    power_slopes: Tensor
    unmet: Tensor
    fall: Tensor
    progress: Tensor
    dual_gain: Tensor
    accepted: Tensor
    merit: Tensor
    budget_costs: Any = 0.0


class CurvatureLayer(nn.Module):
    """All layers of a network: `forward` runs the one with the given number.

    To try an idea, subclass this and override `features`, `update_duals`, `metric` or `propose`.
    """

    def attach(self, architecture: Architecture) -> None:
        """Make the learned steps for the network that takes this layer."""
        self.architecture = architecture
        self.controller = Controller(architecture.layers)

    def forward(self, index: int, links: Links, state: Branches) -> tuple[Branches, Trial, Tensor]:
        """Return the state after layer `index`, its trial, and each branch's promise in nats.

        A branch goes on while its promise is above the best merit of its instance.
        """
        trial = self.evaluate(links, state)
        steps = self.controller(index, self.features(index, links, state, trial), state.offsets)
        penalty = self.update_duals(index, links, state, trial, steps)
        penalty = self.update_split(index, links, penalty, trial, steps)
        penalty = choose(trial.accepted, penalty, state.penalty)

        price = prices(links, penalty, trial.shortfalls)
        c = physics.stream_weights(links) + price / (1 - trial.streams.errors)
        costs = budget_costs(links, trial.point.x, apply(trial.power_slopes.mT, c))
        trial, binds = trial._replace(budget_costs=costs), (costs > 0).any(-1)
        gradient, free, phase_slopes = self.gradient(links, penalty, trial, c)
        charge = torch.minimum(price, spec.MOST_PRICE * trial.activity[:, None])
        value = trial.rate - (charge * (trial.shortfalls + penalty.margin[:, None])).sum(-1)
        cost = penalty_cost(links, penalty, trial.shortfalls, trial.point.phi) - trial.rate
        base = Base(trial.point, cost, gradient, free, value, binds)
        base = choose(trial.accepted, base, state.base)

        metric = self.metric(links, penalty, trial, c, phase_slopes, steps)
        metric = metric._replace(powers=metric.powers * base.free)
        memory = remember(state, gradient, metric, steps.min_curvature)
        direction = newton_direction(memory, metric, base.gradient, index)
        move = self.propose(state.move, base, trial, direction, steps)
        move = self.share_budget(links, base, move)

        ahead = expected_gain(trial, move, steps)
        predicted_rate = (base.value + ahead - steps.tolerance * trial.rate).relu()
        predicted_rate = predicted_rate.masked_fill(
            (state.rank == 0) & (index < spec.LEAST_STEPS), torch.inf
        )
        predicted_rate = predicted_rate.masked_fill(trial.rate < spec.LEAST_RATE, 0)
        stuck = (penalty.stiffness.amax(-1) >= spec.MOST_STIFFNESS) & (trial.unmet > 0)
        after = state._replace(base=base, move=move, penalty=penalty, memory=memory)
        after = self.fix_phases(index, links, after)
        return after, trial, predicted_rate.masked_fill(stuck, -torch.inf)

    def evaluate(self, links: Links, state: Branches) -> Trial:
        """Take the proposed step, and judge it by the cost. One that does not help is undone."""
        K, penalty, move = links.weights.shape[-1], state.penalty, state.move
        point = moved(state.base.point, move.step)
        streams = physics.receive(links, point)
        rate, shortfalls = physics.weighted_rate(links, streams), physics.shortfalls(links, streams)
        activity = physics.activity(links, streams)
        fall = state.base.cost + rate - penalty_cost(links, penalty, shortfalls, point.phi)
        progress = torch.lerp(move.progress, fall.relu(), spec.FORGETTING)

        slopes = physics.power_slopes(links, streams)
        rises = probing_rises(streams, shortfalls, slopes).relu()
        mending = rises.amax(-1)  # a user's worst loss
        users = (shortfalls[:, :K] + mending[:, None]).relu().sum(-1)
        unmet = users + (rises + point.x[:, K:]).relu().sum(-1)
        broken = unmet + (penalty.stage == SPLIT)
        trimmed = rate / (1 + spec.TRIM_COST * mending)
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
            dual_gain(penalty, prices(links, penalty, shortfalls)),
            move.fresh | (fall > -move.slack),
            torch.where(broken > 0, -broken, trimmed),
        )

    def keep(self, links: Links, state: Branches, trial: Trial) -> tuple[Point, Tensor]:
        """Return what the stack keeps of a trial that is the best so far: its point and prices."""
        return trial.point, prices(links, state.penalty, trial.shortfalls).detach()

    def features(self, index: int, links: Links, state: Branches, trial: Trial) -> Tensor:
        """Return what the controller sees (16); none depends on scale, order or size."""
        Nr, K = links.reflect.shape[1], links.weights.shape[-1]
        move, penalty, floors = state.move, state.penalty, links.floors[:, :K]

        def level(x: Tensor) -> Tensor:
            return (x / trial.activity + 1e-7).log() / 4 + 1

        columns = [
            squash(2 * trial.fall / (move.predicted + 1e-12) - 1) * ~move.fresh,
            level(trial.progress),
            level(move.predicted) * ~move.fresh,
            level(trial.dual_gain),
            (trial.unmet + 1e-4).log() / 4 + 1,
            (penalty.duals.sum(-1) / trial.activity + 1e-3).log() / 3 + 1,
            state.memory.scale.log() / 3,
            (move.length + 1e-4).log() / 3 + 0.5,
            trial.streams.E[:, -1, -1].real.clamp_min(TINY).log() / 4,
            (trial.rate / trial.activity + 1e-3).log() - 1,
            2 * squash(state.rank.relu() / 4) - 0.5,
            2 * squash(trial.point.x[:, K] / 2) + 1,
            (penalty.stage == SPLIT).double(),
            2 * (floors / (1 + floors)).sum(-1) / Nr,
            penalty.stiffness.amax(-1) / 3,
            torch.full_like(trial.rate, 2 * index / (index + 24) - 1),
        ]
        return torch.stack(columns, -1)

    def update_duals(
        self, index: int, links: Links, state: Branches, trial: Trial, steps: Steps
    ) -> Penalty:
        """PDD's outer step: move the duals and stiffen what stays broken, as the point settles.

        The first duals are a warm start's, or else a share of what each stream's power costs the
        users.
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
        phi, calm = trial.point.phi, 1 / (1 + trial.progress / (spec.CALM * trial.activity))
        growth = 1 + steps.rho_split_growth * calm
        first = spec.FIRST_RHO_SPLIT * trial.activity / max(phi.shape[1], 1)
        rho = ((penalty.rho_split if index else first) * growth).clamp_max(1 / TINY)
        pace = (squash(steps.split_step) * self.architecture.dual)[:, None].to(phi.real)
        dual = penalty.split_dual + pace * (phi - alphabet(links, penalty, phi))
        after = penalty._replace(split_dual=dual / growth[:, None].to(phi.real), rho_split=rho)
        return choose(penalty.stage == SPLIT, after, penalty)

    def gradient(
        self, links: Links, penalty: Penalty, trial: Trial, c: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Return the cost's gradient (z), the powers that may move (K+1), and |∂/∂φ*| (M).

        `c` (S) weights the streams. A power at its budget that wants to rise is held there.
        """
        point, K = trial.point, links.weights.shape[-1]
        in_phi, in_v = physics.phase_and_beam_slopes(links, point, trial.streams, c)
        drawn = penalty.rho_split[:, None].to(in_phi) * split_residual(links, penalty, point.phi)
        angles = ((drawn - 2 * in_phi) * point.phi.conj()).imag * (penalty.stage != FIXED)[:, None]
        in_x = trial.budget_costs - apply(trial.power_slopes.mT, c)
        senses = pad((links.floors[:, K:] > 0).any(-1, keepdim=True), (K, 0), value=True)
        free = (senses & ((point.x < AT_BUDGET) | (in_x > 0))).double()
        return flatten(angles, in_x * free, -2 * in_v), free, (power(in_phi) + TINY).sqrt()

    @with_former_keywords
    def metric(
        self,
        links: Links,
        penalty: Penalty,
        trial: Trial,
        c: Tensor,
        phase_slopes: Tensor,
        steps: Steps,
    ) -> Metric:
        """Return the inverse of the curvature that each block has on its own.

        A phase bends by twice its pull, a power by the slopes that it moves, and the beam by the
        WMMSE surrogate's quadratic form in (P3).
        """
        K, v, slopes = links.weights.shape[-1], trial.point.v, trial.power_slopes
        price = prices(links, penalty, trial.shortfalls)
        typical = (
            (phase_slopes**2).sum(-1, keepdim=True) / max(phase_slopes.shape[1], 1) + TINY
        ).sqrt()
        bend = 2 * torch.lerp(
            phase_slopes, typical, squash(steps.phase_floor)[:, None].to(phase_slopes)
        )
        phases = steps.phase_metric[:, None].to(bend) / (bend + penalty.rho_split[:, None].to(bend))

        stiff = penalty.rho * (price > 0) / (1 - trial.streams.errors) ** 2
        bend = apply(slopes.abs().mT, c) + apply(slopes.square().mT, stiff) + trial.budget_costs
        powers = steps.power_metric[:, None] / (
            bend + (steps.power_floor * trial.activity)[:, None]
        )

        A = physics.beam_form(links, trial.point, trial.streams, c)
        stake = dot(v, apply(A, v)).real.relu() + price[:, K:].sum(-1) + 1e-4 * trial.activity
        trace = A.diagonal(dim1=-2, dim2=-1).real.sum(-1)
        ridge = steps.damping * stake + 1e-9 * steps.curvature * trace
        identity = torch.eye(v.shape[-1], device=v.device)
        Q = inverse(steps.curvature[:, None, None] * A + ridge[:, None, None] * identity) / 2
        outward = apply(Q, v)  # taken out, so that steps stay on the sphere
        Q = Q - outward[..., None] * outward.conj()[:, None] / dot(v, outward).real[:, None, None]
        return Metric(phases, powers, Q)

    def propose(
        self, last: Move, base: Base, trial: Trial, direction: Tensor, steps: Steps
    ) -> Move:
        """Return the next step: against `direction` (z), within the radius and the reach."""
        angles, x, v = unflatten(direction, base.point)
        x = x * base.free
        squares = (angles**2).sum(-1) / max(angles.shape[1], 1) + spec.BEAM_LENGTH * power(v).sum(
            -1
        )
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
        """Put few-bit phases on their alphabet once they are near it; the rest then refits."""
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
