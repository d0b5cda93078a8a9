"""The WMMSE view of a state: MMSE receivers, probing power, rates and merit."""

from typing import NamedTuple

import torch
from torch import Tensor

from unfold.nn.first_order.state import Batch, State
from unfold.nn.first_order.steps import EXCESS_COST, SHORTFALL_COST
from unfold.solvers.search.reduced import MAX_PROBING
from unfold.system.physics.limits import TINY
from unfold.system.physics.links import Effective, Links, effective_channels, inverse, power
from unfold.system.physics.streams import Streams, mmse, signatures


class View(NamedTuple):
    """Quantities of each branch, behind the axes (n, branches).

    H (Nr, K+Nt) is [h_U, G], X (Nr, K+2) is [√q h_U, echo, SI] and E is (I + X^H X)⁻¹.
    `probing` is the power, in budgets, that puts the radar on its floor; it may exceed 1.
    `shortfall` (K) is ln(floor / SINR). `need` (K+1) is ln of the power, in budgets, at which a
    stream meets its floor. `rates` (K) are in nats. `merit` is the log of the weighted rate,
    less the cost of broken limits.
    """

    H: Tensor
    X: Tensor
    E: Tensor
    probing: Tensor
    shortfall: Tensor
    need: Tensor
    rates: Tensor
    merit: Tensor

    def streams(self, links: Links) -> Streams:
        """Return these channels and filters as the `Streams` of `unfold.system.physics`."""
        errors = self.E.diagonal(dim1=-2, dim2=-1).real[..., :-1].clamp(TINY, 1)
        channels = Effective(self.H, links.h_T, links.h_R)
        return Streams(channels, self.X, self.E, self.X @ self.E[..., :-1], errors)


def _probing_power(a: Tensor, e: Tensor, b: Tensor, floor: Tensor) -> Tensor:
    """Return the p at which the radar SINR is `floor`: (a e − b) p² + (a − Γ e) p − Γ = 0.

    With C the users' covariance plus noise, and echo t and SI g at unit power, a = t^H C⁻¹ t,
    e = g^H C⁻¹ g and b = |g^H C⁻¹ t|².
    """
    curve, slope = (a * e - b).clamp_min(0), a - floor * e
    root = (slope * slope + 4 * curve * floor + TINY).sqrt()
    rising = slope > 0
    p = torch.where(rising, 2 * floor, root - slope) / torch.where(
        rising, slope + root, 2 * curve + TINY
    )
    return torch.where(floor > 0, p, 0).clamp(TINY, MAX_PROBING)


def observe(batch: Batch, state: State) -> View:
    """Return the view of a state, with the probing power that just meets the radar floor."""
    K, channels = state.log_q.shape[-1], effective_channels(batch.links, state.psi)
    H, X = channels.H, signatures(channels, (state.log_q / 2).exp(), state.v[..., None])

    gram = X.mH @ X
    identity = torch.eye(K + 2, dtype=gram.dtype, device=gram.device)
    cross = gram[..., :K, K:]
    rest = gram[..., K:, K:] - cross.mH @ inverse((identity + gram)[..., :K, :K]) @ cross
    a, e, b = rest[..., 0, 0].real, rest[..., 1, 1].real, power(rest[..., 0, 1])
    p = _probing_power(a, e, b, batch.floors[..., K])
    stretch = torch.nn.functional.pad(p.sqrt()[..., None].expand(-1, -1, 2), (K, 0), value=1.0)
    X = X * stretch[..., None, :]
    E, errors = mmse(X, K)
    rates = -errors.log()
    shortfall = ((batch.floors[..., :K] * errors / (1 - errors)).clamp_min(TINY)).log()
    need = torch.cat([state.log_q + shortfall, p.log()[..., None]], -1)
    merit = (
        ((batch.weights * rates).sum(-1) + TINY).log()
        - EXCESS_COST * need.relu().sum(-1)
        - SHORTFALL_COST * shortfall.relu().sum(-1)
    )
    return View(H, X, E, p, shortfall, need, rates, merit)


def best(state: State, view: View, kept: int = 1) -> tuple[State, View]:
    """Return the `kept` branches of highest merit."""
    if view.merit.shape[1] <= kept:
        return state, view
    merit = view.merit.detach().nan_to_num(nan=-torch.inf)
    chosen = merit.argsort(dim=1, descending=True, stable=True)[:, :kept]
    rows = torch.arange(len(chosen), device=chosen.device)[:, None]
    return State(*(x[rows, chosen] for x in state)), View(*(x[rows, chosen] for x in view))
