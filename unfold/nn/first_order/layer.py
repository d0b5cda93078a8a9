"""One WMMSE/PDD iteration of first-order steps, block by block."""

from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import pad, softsign

from unfold.nn.first_order import steps as spec
from unfold.nn.first_order.receiver import View
from unfold.nn.first_order.schedule import Schedule
from unfold.nn.first_order.state import Batch, State
from unfold.system.physics import streams as physics
from unfold.system.physics.floors import gains_and_harms, stationary_weights
from unfold.system.physics.limits import TINY
from unfold.system.physics.links import apply, dot, inverse, nearest_phase, power, unit


class Slopes(NamedTuple):
    """The weighted rate's gradient in ψ* at unit RMS (M), that RMS, and the beam's model.

    Moving the beam to w costs w^H A w; A (Nt, Nt) includes the multiplier of the BS budget.
    """

    d: Tensor
    size: Tensor
    A: Tensor


def _mean(x: Tensor) -> Tensor:
    return x.sum(-1) / max(x.shape[-1], 1)


class FirstOrderLayer(nn.Module):
    """A stack of `depth` layers: `forward` runs the one with the given number.

    To try an idea, subclass this and override `update_streams`, `update_phases` or
    `update_beam`, or all of `forward`.
    """

    def __init__(self, depth: int, dual: bool) -> None:
        super().__init__()
        self.depth, self.dual = depth, dual
        self.shared = Schedule(spec.SHARED_STEPS, spec.SHARED_FEATURES, depth)
        self.stream = Schedule(spec.STREAM_STEPS, 0, depth)
        with torch.no_grad():
            early = (spec.WARM_LAYERS - torch.arange(depth)).clamp_min(0)
            self.stream.table["power_step"] -= 1.5 * early
        self.rounding = spec.rounding_steps(depth)

    def forward(self, index: int, batch: Batch, state: State, view: View) -> State:
        """Return the state after layer `index`, given the view of the state before it."""
        progress = softsign(100 * (view.merit - state.merit).detach()) * (index > 0)
        activity = (batch.weights * (1 - (-view.rates).exp())).sum(-1) + TINY
        after = self.update_streams(index, batch, state, view, activity)
        slopes = self.slopes(batch, state._replace(c=after.c, prices=after.prices), view)
        with torch.no_grad():
            features = self.features(batch, after, view, slopes, activity)
        steps = [step[..., None] for step in self.shared(index, [*features, progress])]
        after = self.update_phases(index, batch, after, slopes, *steps[:4])
        if batch.quantised and self.rounding[index] >= 0:
            after = self.round_phases(index, batch, state, after, slopes)
        after = self.update_beam(batch, after, slopes, *steps[4:])
        return after._replace(merit=view.merit)

    def update_streams(
        self, index: int, batch: Batch, state: State, view: View, activity: Tensor
    ) -> State:
        """Update the budgets' multipliers `prices`, the stream weights c and the users' powers."""
        links, K = batch.links, state.log_q.shape[-1]
        slopes = physics.power_slopes(links, view.streams(links))
        weights = physics.stream_weights(links)

        activity, need = activity[..., None], view.need.clamp(-2, 2)
        step, momentum, price_step, margin = self.stream(index)
        prices = (state.prices + price_step * activity * (need + margin)).relu()
        prices = prices * (batch.floors > 0)
        gate = pad((2 * view.shortfall.clamp_max(0)).exp(), (0, 1), value=1.0) * (batch.floors > 0)
        c = stationary_weights(slopes, weights, gate, prices, state.c)
        gains, harms = gains_and_harms(slopes, c)
        balance = 4 * softsign(((weights * gains + TINY) / (harms + TINY)).log() / 4)
        log_q = state.log_q + step * balance[..., :K] + momentum * state.log_q_move
        lowest = (spec.LOWEST_SNR / (1 + power(view.H[..., :K]).sum(-2))).log().detach()
        log_q = torch.maximum(log_q, torch.maximum(lowest, view.need[..., :K])).clamp_max(0)
        return state._replace(log_q=log_q, log_q_move=log_q - state.log_q, prices=prices, c=c)

    def slopes(self, batch: Batch, state: State, view: View) -> Slopes:
        """Return the WMMSE surrogate's slope in ψ, and its quadratic form in the beam."""
        links, x = batch.links, torch.cat([state.log_q, view.probing[..., None].log()], -1)
        point, K = physics.Point(state.psi, x, state.v), state.log_q.shape[-1]
        streams = view.streams(links)
        d = physics.phase_and_beam_slopes(links, point, streams, state.c)[0].to(view.H)
        size = (_mean(power(d)) + TINY).sqrt()
        price = state.prices[..., K, None, None] * torch.eye(state.v.shape[-1], device=x.device)
        A = physics.beam_form(links, point, streams, state.c) + price
        return Slopes((d / size[..., None]).to(state.psi), size, A)

    def features(
        self, batch: Batch, state: State, view: View, slopes: Slopes, activity: Tensor
    ) -> list[Tensor]:
        """Return the features of the shared controller. None depends on units, order or size."""
        d, A, move = slopes.d, slopes.A, state.v_move
        turn, moved = (d * state.psi.conj()).imag, (state.psi_move * state.psi.conj()).imag
        turning, moving = (_mean(turn**2) + 1e-8).sqrt(), (_mean(moved**2) + 1e-8).sqrt()
        A_v = apply(A, state.v)
        cost = dot(state.v, A_v).real.clamp_min(0) + TINY
        toward = dot(state.v, batch.h_T)
        along = dot(move, batch.h_T) * toward.conj() / (power(toward) + TINY)
        slope = cost * along.real - dot(move, A_v).real
        return [
            view.E[..., -1, -1].real.clamp_min(TINY).log() / 3,
            softsign(view.need[..., -1] / 2),
            softsign(state.prices[..., -1] / cost * 2),
            softsign(slope / (dot(move, apply(A, move)).real + 1e-6 * cost)),
            softsign((cost / activity).log() / 3),
            _mean(turn * moved) / (turning * moving),
            2 * turning,
            2 * moving,
            softsign((slopes.size * d.shape[-1] / activity + TINY).log() / 2),
        ]

    def update_phases(
        self,
        index: int,
        batch: Batch,
        state: State,
        slopes: Slopes,
        rho: Tensor,
        tau: Tensor,
        kappa: Tensor,
        momentum: Tensor,
    ) -> State:
        """One PDD step: (P14) linearised at ψ, the projection (P16), then the dual update."""
        real = state.psi.real.dtype
        rho, tau, kappa, momentum = (step.to(real) for step in (rho, tau, kappa, momentum))
        phi = state.psi + rho * (slopes.d - state.dual) + momentum * state.psi_move
        psi = unit(phi + kappa * rho * state.dual)
        dual = state.dual + tau / rho * (phi - psi) if self.dual else state.dual
        return state._replace(psi=psi, psi_move=psi - state.psi, dual=dual)

    def round_phases(
        self, index: int, batch: Batch, before: State, after: State, slopes: Slopes
    ) -> State:
        """Replace the PDD step of few-bit instances by one whose (P16) lands on the alphabet.

        The scaled dual carries what rounding left over, so small slopes add up to a flip.
        """
        bits = batch.phase_bits[..., None]
        carried = before.dual if index and self.rounding[index - 1] >= 0 else 0
        phi = unit(before.psi + carried + self.rounding[index] * slopes.d)
        psi = torch.where(bits > 0, nearest_phase(phi, bits), after.psi)
        dual = torch.where(bits > 0, phi - psi, after.dual)
        return after._replace(psi=psi, psi_move=psi - before.psi, dual=dual)

    def update_beam(
        self,
        batch: Batch,
        state: State,
        slopes: Slopes,
        curvature: Tensor,
        damping: Tensor,
        momentum: Tensor,
    ) -> State:
        """A damped Gauss-Newton step on v^H A v that keeps the gain h_T^H v at the target.

        With curvature 1 and no damping it gives the optimum of (P3), v ∝ A⁻¹ h_T. The filters
        follow the beam, so the true curvature is lower, and far lower under strong SI.
        """
        A, v, price = slopes.A, state.v, state.prices[..., -1:]
        A_v = apply(A, v)
        trace = A.diagonal(dim1=-2, dim2=-1).real.sum(-1, keepdim=True) + TINY
        cost = dot(v, A_v).real[..., None].clamp_min(0) + TINY
        ridge = damping * cost + 1e-10 * curvature * trace + (1 - curvature).relu() * price
        identity = torch.eye(v.shape[-1], device=v.device)
        Q = inverse((curvature[..., None] * A + ridge[..., None] * identity) / trace[..., None])
        descent, to_target = apply(Q, A_v / trace), apply(Q, batch.h_T)
        share = dot(batch.h_T, descent) / (dot(batch.h_T, to_target).real + TINY)
        move = share[..., None] * to_target - descent + momentum * state.v_move
        shrink = (power(v + move).sum(-1, keepdim=True) + TINY).rsqrt()
        return state._replace(v=(v + move) * shrink, v_move=move * shrink)
