"""The paper's Algorithm 2 as layers. docs/wmmse_pdd.md sets each step beside its subproblem."""

from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import softsign

from unfold.nn.architecture import Architecture
from unfold.nn.finishing import repaired_rate
from unfold.nn.pdd.selection import UserSelection, alternatives
from unfold.nn.pdd.turns import best_length, leakage, shortened
from unfold.nn.schedule import Schedule
from unfold.nn.starts import start_point
from unfold.solvers.exact.algorithm2 import Exact
from unfold.solvers.exact.pdd import PROGRESS
from unfold.system.physics import floors
from unfold.system.physics import streams as physics
from unfold.system.physics.budget import budget_costs, within_budget
from unfold.system.physics.floors import Iterate
from unfold.system.physics.limits import TINY
from unfold.system.physics.links import (
    Links,
    apply,
    dot,
    inverse,
    nearest_phase,
    normalised,
    power,
    unit,
)
from unfold.system.physics.streams import Point

_MARGIN = 0.02  # ln of the factor by which the powers that the floors need stay under the budgets
_LONGEST_POWER_STEP = 4.0  # in ln q
_LEAST_SNR = 1e-3  # of a user that is switched off, so that it can come back
_NUDGE = 1e-12  # gives 0 an angle with a finite gradient
Step = Tensor | float


class PddSteps(NamedTuple):
    """A layer's steps. The untrained values are the algorithm's: whole steps and no momentum.

    Those that start at 0 are learned as they are, and the others as logarithms.
    """

    price_step: Step = 0.5
    beam_step: Step = 1.0
    beam_damping: Step = 0.01
    beam_momentum: Step = 0.0
    power_step: Step = 1.0
    power_momentum: Step = 0.0
    phase_step: Step = 1.0
    phase_momentum: Step = 0.0
    rho: Step = Exact.pdd_rho
    rho_shrink: Step = Exact.pdd_shrink
    dual_step: Step = 1.0
    power_backoff: Step = 0.5
    user_curvature: Step = 1.0
    si_curvature: Step = 1.0


class Split(NamedTuple):
    """Algorithm 1's state beside ψ: the free copy φ (M) of the phases, and the dual λ (M).

    `scale` is the factor by which ρ has shrunk so far, and `gap` the last ‖φ − ψ‖∞.
    """

    phi: Tensor
    dual: Tensor
    scale: Tensor
    gap: Tensor


class PddState(NamedTuple):
    """What a layer hands to the next.

    `iterate` is the design, whose phases are ψ, and `previous` the one before it. `prices` (K+1)
    are the multipliers of the power budgets.
    """

    iterate: Iterate
    previous: Point
    split: Split
    prices: Tensor


class PddLayer(nn.Module):
    """One iteration of the paper's Algorithm 2, with one step of its Algorithm 1 for the phases.

    An object holds all the layers of a network. To try an idea, subclass it and override the
    method of one block.
    """

    def attach(self, architecture: Architecture) -> None:
        """Make the learned steps and the learned start.

        A `linearised` layer has no curvature, back-off or ranked start, and ranks before repair.
        """
        self.architecture = architecture
        self.linearised = architecture.extra.get("linearised", False)
        steps = PddSteps()._asdict()
        if self.linearised:
            steps = dict(list(steps.items())[:-3]) | {"price_step": 0.05}
        self.schedule = Schedule(steps, architecture.layers)
        self.selection = UserSelection(ranked=not self.linearised)

    def steps_of(self, index: int) -> PddSteps:
        """Return a layer's steps."""
        steps = PddSteps(*self.schedule(index))
        return steps._replace(rho_shrink=torch.as_tensor(steps.rho_shrink).clamp_max(1))

    def merit(self, links: Links, iterate: Iterate) -> Tensor:
        """Return what ranks the designs: the repaired rate, or below 0 where the repair fails."""
        if self.linearised:
            return iterate.merit
        bits, phi = links.phase_bits.view(-1, 1), iterate.point.phi
        if bits.any():
            rounded = torch.where(bits > 0, nearest_phase(phi, bits), phi)
            iterate = floors.on_radar_floor(links, iterate.point._replace(phi=rounded))
        rate, feasible = repaired_rate(links, iterate)
        return torch.where(feasible, rate, -1 / (2 + iterate.merit))

    def start(self, links: Links, ranks: Tensor, warm: Point | None) -> PddState:
        """Serve the users that `selection` picks, and steer the surface to them."""
        served = alternatives(self.selection(links), ranks).sigmoid()
        perturbed = self.architecture.break_symmetry
        point = start_point(links, served, ranks.clamp_max(0), warm, perturbed)
        ones = torch.ones_like(served[:, 0])
        split = Split(point.phi, torch.zeros_like(point.phi), ones, torch.inf * ones)
        iterate = self.update_receivers(links, point)
        return PddState(iterate, iterate.point, split, torch.zeros_like(point.x))

    def forward(self, index: int, links: Links, state: PddState) -> PddState:
        """Return the state after layer `index`. The blocks come in the paper's order."""
        steps, point = self.steps_of(index), state.iterate.point
        state = state._replace(prices=self.update_prices(links, state, steps))
        v, x = self.update_beam(links, state, steps), self.update_powers(links, state, steps)
        state = state._replace(iterate=floors.assess(links, Point(point.phi, x, v)))

        phi = self.update_phases(links, state, steps)
        psi = self.project_phases(phi, state.split, steps)
        split = self.update_duals(phi, psi, state.split, steps)
        return PddState(self.update_receivers(links, Point(psi, x, v)), point, split, state.prices)

    def update_receivers(self, links: Links, point: Point) -> Iterate:
        """Return the design with its MMSE filters u and weights ω, and the least probing power."""
        return floors.on_radar_floor(links, point)

    def update_prices(self, links: Links, state: PddState, steps: PddSteps) -> Tensor:
        """Take a dual ascent step on the budgets of (P3) and (P4), shape (K+1)."""
        excess = state.iterate.needs.clamp(-2, 2) + _MARGIN
        scale = physics.activity(links, state.iterate.streams)[:, None]
        return (state.prices + steps.price_step * scale * excess).relu()

    def update_beam(self, links: Links, state: PddState, steps: PddSteps) -> Tensor:
        """(P3): take a damped Newton step on its quadratic form; return the unit beam (Nt)."""
        now, v = state.iterate, state.iterate.point.v
        c = floors.lagrangian_weights(links, now, state.prices)
        slope = physics.phase_and_beam_slopes(links, now.point, now.streams, c)[1]
        A = physics.beam_form(links, now.point, now.streams, c)
        ridge = steps.beam_damping * dot(v, apply(A, v)).real.relu() + state.prices[:, -1]
        ridge = ridge + 1e-6 * physics.activity(links, now.streams)
        identity = torch.eye(v.shape[1], device=v.device)
        newton = apply(inverse(A + ridge[:, None, None] * identity), slope)
        return normalised(
            v + steps.beam_step * newton + steps.beam_momentum * (v - state.previous.v)
        )

    def update_powers(self, links: Links, state: PddState, steps: PddSteps) -> Tensor:
        """(P4): scale each power by the rate it gains over the rate it costs; return x (K+1)."""
        now, x, K = state.iterate, state.iterate.point.x, links.weights.shape[1]
        c = floors.lagrangian_weights(links, now, state.prices)
        gains, harms = floors.gains_and_harms(now.power_slopes, c)
        harms = harms + budget_costs(links, x, apply(now.power_slopes.mT, c))
        ratios = (links.weights * gains[:, :K] + TINY) / harms[:, :K].clamp_min(1e-12)
        step = _LONGEST_POWER_STEP * softsign(ratios.log() / _LONGEST_POWER_STEP)
        users = x[:, :K] + steps.power_step * step
        users = users + steps.power_momentum * (x - state.previous.x)[:, :K]
        if not self.linearised:  # the radar constraint, once the probing power is spent
            users = users.clamp_max(0) - steps.power_backoff * now.needs[:, K:].clamp(0, 2)
        quiet = (_LEAST_SNR / (1 + power(now.streams.channels.H[..., :K]).sum(1))).log()
        least = torch.maximum(quiet, now.needs[:, :K])
        users = torch.maximum(users, least).clamp_max(0)
        return within_budget(links, torch.cat([users, x[:, K:]], 1))

    def update_phases(self, links: Links, state: PddState, steps: PddSteps) -> Tensor:
        """(P14): step along (P11)'s slope at ψ, less far where T is steep; return φ (M)."""
        now, psi, split = state.iterate, state.iterate.point.phi, state.split
        c = floors.lagrangian_weights(links, now, state.prices)
        slope = physics.phase_and_beam_slopes(links, now.point, now.streams, c)[0]
        direction = normalised(slope) * psi.shape[1] ** 0.5  # of unit RMS, as in `Exact`
        rho = _rho(split, steps)
        best = psi + rho * (direction - split.dual)
        momentum = steps.phase_momentum * (psi - state.previous.phi)
        phi = split.phi + steps.phase_step * (best - split.phi) + momentum
        if self.linearised or not psi.shape[1]:
            return phi
        # What (P16) would make of φ, relative to ψ. An element that lies further out turns less.
        aim = (phi + rho * split.dual) * psi.conj() + _NUDGE
        radius, (J, of_si) = aim.abs(), leakage(links, now, c)
        inertia = radius.detach().clamp_min(1).sqrt()
        reach = rho * steps.phase_step * (power(slope).detach().mean(1, True) + TINY).rsqrt()
        weights = reach * torch.where(of_si, steps.si_curvature, steps.user_curvature)
        turn = shortened(aim.angle() * inertia, J / inertia[:, None], weights.double()) / inertia
        turn = turn * best_length(links, now, c, turn)
        return psi * torch.polar(radius, turn) - rho * split.dual

    def project_phases(self, phi: Tensor, split: Split, steps: PddSteps) -> Tensor:
        """(P16): return ψ = exp(j∠(φ + ρλ)), shape (M)."""
        return unit(phi + _rho(split, steps) * split.dual)

    def update_duals(self, phi: Tensor, psi: Tensor, split: Split, steps: PddSteps) -> Split:
        """Algorithm 1's outer step: move λ if ‖φ − ψ‖∞ has fallen enough, or else shrink ρ."""
        gap = torch.nn.functional.pad((phi - psi).detach().abs(), (0, 1)).amax(1).double()
        fell = gap <= PROGRESS * split.gap
        moves = fell[:, None] & self.architecture.dual
        dual = split.dual + steps.dual_step * (moves * (phi - psi)) / _rho(split, steps)
        return Split(phi, dual, split.scale * torch.where(fell, 1, steps.rho_shrink), gap)


def _rho(split: Split, steps: PddSteps) -> Tensor:
    """Return each branch's ρ as a column, in the precision of the phases."""
    return (steps.rho * split.scale).clamp_min(1e-6)[:, None].to(split.phi.real)
