"""What makes an instance hard, as numbers that steer its starts and its steps."""

import math

import torch
from torch import Tensor
from torch.nn.functional import softsign

from unfold.system.physics.limits import TINY
from unfold.system.physics.links import Links, power


def _alike(gram: Tensor) -> Tensor:
    """Return ‖Γ‖² / (tr Γ)² of Gram matrices: 1 for parallel vectors, 1 / n for n orthogonal."""
    trace = gram.diagonal(dim1=-2, dim2=-1).real.sum(-1)
    return power(gram).sum((-2, -1)) / (trace**2 + TINY)


def instance_features(links: Links) -> Tensor:
    """Return 16 numbers per instance that no unit or order changes; near 0 in the paper's setting.

    They are the RIS's share of the gain, the SNR, the SI with the clutter and the probing power at
    the floors, the users' interference at the radar, the load of the minimum rates, few-bit phases,
    users per antenna, how alike the BS's links to the RIS are and how alike the users, the size
    of the RIS, how much of the gain passes through links that are alike, the RIS's share of a
    target's echo, and the antennas that further reflectors take. Then come the distance of all
    those from 0, by which a model can be patient with what it has seldom seen, and how far the
    users' own budgets exceed their shared one.
    """
    (Nr, M), K = links.reflect.shape[1:], links.weights.shape[-1]
    users, incident = links.direct[..., :K], links.incident.to(links.direct)
    reflect, floors = links.reflect.to(links.direct), links.floors[:, :K]
    direct, reflected = power(users).sum((1, 2)), power(incident[:, :K]).sum((1, 2))
    si = power(links.direct[..., K:]).sum((1, 2)) + Nr * power(incident[:, K:]).sum((1, 2))
    si, needs = si + (power(links.h_T).sum(-1) * links.clutter).sum(-1), links.needs
    least, along = needs.amax(-1), power(links.h_R.conj() @ users).sum(-1)

    share = 4 * softsign(((M * reflected + 1e-9) / (direct + 1e-9)).log() / 3 - 0.5)
    surface = 4 * _alike(reflect @ reflect.mH) - 2.5
    goals, seen = links.floors[:, K:], power(links.h_T).sum(-1) * power(links.h_R).sum(-1)
    echoes = goals + least[:, None] * seen * (goals == 0)
    taken = echoes / (1 + echoes)
    columns = [
        share,
        ((direct + M * reflected) / K).log1p() / 1.5 - 3,
        (least * si).log1p() / 1.5 - 0.5,
        4 * (least + 1e-9).sqrt() - 0.3,
        (needs * (along + reflected[:, None])).amax(-1).log1p(),
        4 * ((floors / (1 + floors)).sum(-1) / Nr + 1e-9).sqrt(),
        3 * (links.phase_bits > 0).to(share),
        torch.full_like(share, 4 * (K - Nr) / (2 + abs(K - Nr))),
        surface,
        5 * _alike(users.mH @ users + incident[:, :K].conj() @ incident[:, :K].mT) - 2.5,
        torch.full_like(share, 1.5 * math.log((M + 1) / 100)),
        share * (surface + 2.5) / 2,
        3 * ((links.bounds - seen) / (links.bounds + TINY) * (goals > 0)).amax(-1),
        6 * (taken.sum(-1) - taken.amax(-1)) / Nr,
    ]
    distance = sum(x**2 for x in columns) / 4
    columns += [3 * softsign(distance) - 1, 2 * softsign((links.budget_shares.sum(-1) - 1).relu())]
    return torch.stack(columns, -1)
