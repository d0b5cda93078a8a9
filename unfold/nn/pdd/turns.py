"""What keeps a turn of the phases from filling in nulls: (P14)'s curvature, and a line search."""

import torch
from torch import Tensor

from unfold.system.physics import streams as physics
from unfold.system.physics.floors import Iterate
from unfold.system.physics.links import Links, power

_PAIRS = 32  # of a filter and a source; the paper's setting has 25
_LENGTHS = (1.0, 0.5, 0.25)  # shares of a turn
_PRECISION = 1e-6  # of a Gram matrix in float32, relative to its largest entry


@torch.no_grad()
def leakage(links: Links, now: Iterate, c: Tensor) -> tuple[Tensor, Tensor]:
    """Return J (rows, M) with T = J^T J in the angles of the phases, and flags on the SI's rows.

    A turn θ leaks Σ_m θ_m u_j^H reflect_m φ_m a_im from source i into filter j, which costs c_j ω_j
    times its square. The sources a_i are the users and the beam. The filters follow a user that
    they null, so its cost is cut by its error E_ii. Only the costliest pairs are kept, each as a
    real and an imaginary row.
    """
    K, streams, point, single = links.weights.shape[1], now.streams, now.point, links.reflect.dtype
    filters = (streams.U * (c / streams.errors).relu().sqrt()[:, None]).mH.to(single)
    heard = (filters @ links.reflect) * point.phi[:, None]
    beam = point.v[:, None].to(single) @ links.incident[:, K:]
    levels = point.x.exp() * torch.nn.functional.pad(streams.errors[:, :K], (0, 1), value=1)
    sent = torch.cat([links.incident[:, :K], beam], 1) * levels.sqrt()[..., None].to(single)
    costs = (power(heard) @ power(sent).mT).flatten(1)
    pairs = costs.topk(min(_PAIRS, costs.shape[1])).indices[..., None]
    J = heard.take_along_dim(pairs // (K + 1), 1) * sent.take_along_dim(pairs % (K + 1), 1)
    return torch.cat([J.real, J.imag], 1), (pairs[..., 0] % (K + 1) == K).repeat(1, 2)


def shortened(turn: Tensor, J: Tensor, weights: Tensor) -> Tensor:
    """Return the θ (M) that minimises ‖θ − turn‖² + Σ_r weights_r (J θ)_r², by Woodbury."""
    gram, identity = (J @ J.mT).double(), torch.eye(J.shape[1], device=J.device)
    largest = gram.diagonal(dim1=1, dim2=2).amax(1, keepdim=True)
    weights = (weights / (1 + _PRECISION * weights * largest))[..., None]
    leaks = (J @ turn[..., None]).double()
    pulls = torch.linalg.solve_ex(identity + weights * gram, weights * leaks).result
    return turn - (pulls.to(J).mT @ J)[:, 0]


@torch.no_grad()
def best_length(links: Links, now: Iterate, c: Tensor, turn: Tensor) -> Tensor:
    """Return the share (1) of a turn (M) among `_LENGTHS` at which Σ c_j ln ω_j is greatest."""
    points = (now.point._replace(phi=now.point.phi * (1j * x * turn).exp()) for x in _LENGTHS)
    values = torch.stack([(c * physics.receive(links, x).rates).sum(1) for x in points], 1)
    return turn.new_tensor(_LENGTHS)[values.argmax(1, keepdim=True)]
