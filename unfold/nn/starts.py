"""The point that each branch starts from, as a differentiable function of the channels."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from unfold.nn.curvature.state import choose
from unfold.solvers import user_sets
from unfold.solvers.starts import LEAST_NEED
from unfold.system.physics.budget import within_budget
from unfold.system.physics.limits import LOWEST_POWER, TINY
from unfold.system.physics.links import Links, apply, inverse, normalised, power, unit
from unfold.system.physics.streams import Point


def _rotations(rounds: Tensor, size: int) -> Tensor:
    """Return each round's fixed phase rotation of `size` antennas, shape (branches, size)."""
    table = torch.from_numpy(user_sets.ROTATIONS.take(range(size), 1, mode="wrap"))
    return table.to(rounds.device)[rounds % len(table)]


def _aims(links: Links, served: Tensor) -> Tensor:
    """Return the users' unit MMSE filters without the RIS (K, Nr), and 0 for those not served.

    The served users send at full power, and the echoes have the received powers of `grams`.
    """
    (Nr, _), K = links.reflect.shape[1:], served.shape[1]
    users = links.direct[..., :K] * served[:, None]
    echoes = user_sets.ECHO_LEVEL * (links.h_R.mT * links.floors[:, None, K:])
    echoes = echoes @ links.h_R.conj()
    whitened = inverse(echoes + torch.eye(Nr, device=users.device)) @ users
    filters = whitened @ inverse(users.mH @ whitened + torch.eye(K, device=users.device))
    return normalised(filters.mT + user_sets.FAINT) * served[..., None]


def start_point(
    links: Links,
    served: Tensor,
    rounds: Tensor,
    warm: Point | None = None,
    break_symmetry: bool = False,
) -> Point:
    """Return the starts for the sets of users `served` (K).

    A start's round counts the earlier starts with the same set. In round 0 the phases steer each
    served user's reflection into its filter, by its weight, and the beam is that of `start_beam`.
    Later rounds rotate the filters' entries and perturb the beam, and with `break_symmetry` round 0
    does so a little. Odd rounds lower the users' powers until a matched filter meets the radar's
    floor. Round −1 takes its row of `warm` instead.
    """
    Nr, K, Nt = links.reflect.shape[1], served.shape[1], links.h_T.shape[-1]
    direct, si, floors = links.direct[..., :K], links.direct[..., K:], links.floors
    reflected = power(links.incident[:, :K]).sum(-1).double()

    perturbed = (rounds > 0) | break_symmetry
    rotations = torch.where(perturbed[:, None], _rotations(rounds, Nr), 1)
    aims = _aims(links, served) * rotations[:, None] * links.weights[..., None]
    aims = aims.to(links.reflect.dtype)
    paths = (aims @ links.reflect.conj()) * links.incident[:, :K].conj()
    phi = unit(paths.sum(1) + user_sets.FAINT)

    share, hardest = links.needs.max(-1)
    h_R = links.h_R[torch.arange(len(share), device=share.device), hardest]
    leak = si.mH @ si + (links.h_T.mT * links.clutter[:, None]) @ links.h_T.conj()
    ridge = 1 + (share + 1e-9) * leak.diagonal(dim1=-2, dim2=-1).real.sum(-1)
    system = leak / ridge[:, None, None] + torch.eye(Nt, device=si.device)
    aim = apply(links.h_T.mT, ((links.needs + LEAST_NEED) / (links.bounds + TINY)).sqrt())
    v = normalised(apply(inverse(system), aim + user_sets.FAINT))
    size = torch.where(rounds > 0, user_sets.BEAM_NOISE, user_sets.FIRST_BEAM_NOISE)
    size = (1 - share) * size / Nt**0.5
    v = normalised(v + (size * perturbed)[:, None] * _rotations(rounds.clamp_min(1), Nt))

    if warm is not None:
        phi, v = choose(rounds < 0, warm.phi.to(phi), phi), choose(rounds < 0, warm.v, v)

    gains = power(apply(links.h_T.conj(), v)) * power(links.h_R).sum(-1)
    least = (floors[:, K:] / (gains + TINY)).amax(-1)
    allowed = (1 / (least + TINY) - 1).clamp_min(user_sets.LEAST_INTERFERENCE)
    allowed = allowed / served.sum(-1).clamp_min(1)
    lowered = allowed[:, None] / (power(apply(direct.mT, h_R.conj())) + reflected + TINY)
    low = user_sets.UNSERVED_SNR + user_sets.FLOOR_START * floors[:, :K]
    low = low / (power(direct).sum(1) + Nr * reflected + TINY)
    q = torch.maximum(low, torch.where(rounds[:, None] % 2 == 1, lowered, 1.0) * served)
    powers = torch.cat([q, user_sets.FLOOR_START * least[:, None]], 1)
    if warm is not None:
        kept = torch.maximum(warm.x.exp(), torch.cat([low, share[:, None]], 1))
        powers = choose(rounds < 0, kept * pad(least[:, None] > 0, (K, 0), value=True), powers)
    return Point(phi, within_budget(links, (powers + TINY).log().clamp(LOWEST_POWER, 0)), v)
