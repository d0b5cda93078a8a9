"""What makes an instance hard, as numbers that steer its starts and its steps."""

import math

import torch
from torch import Tensor
from torch.nn.functional import softsign

from unfold.physics.limits import TINY
from unfold.physics.links import Links, power


def _alike(gram: Tensor) -> Tensor:
    """Return ‖Γ‖² / (tr Γ)² of Gram matrices: 1 for parallel vectors, 1 / n for n orthogonal."""
    trace = gram.diagonal(dim1=-2, dim2=-1).real.sum(-1)
    return power(gram).sum((-2, -1)) / (trace**2 + TINY)


def traits(links: Links) -> Tensor:
    """Return 12 numbers per instance that no unit or order changes; near 0 in the paper's setting.

    They are the RIS's share of the gain, the SNR, the SI and the probing power at the radar
    floor, the users' interference at the radar, the load of the minimum rates, few-bit phases,
    users per antenna, how alike the BS's links to the RIS are and how alike the users, the size
    of the RIS, and how much of the gain passes through links that are alike.
    """
    (Nr, M), K = links.reflect.shape[1:], links.weights.shape[-1]
    users, incident = links.direct[..., :K], links.incident.to(links.direct)
    reflect, floors = links.reflect.to(links.direct), links.floors[:, :K]
    direct, reflected = power(users).sum((1, 2)), power(incident[:, :K]).sum((1, 2))
    si = power(links.direct[..., K:]).sum((1, 2)) + Nr * power(incident[:, K:]).sum((1, 2))
    needs = (links.floors[:, K:] / (power(links.h_T).sum(-1) + TINY)).clamp_max(1)
    least, along = needs.amax(-1), power(links.h_R.conj() @ users).sum(-1)

    share = 4 * softsign(((M * reflected + 1e-9) / (direct + 1e-9)).log() / 3 - 0.5)
    surface = 4 * _alike(reflect @ reflect.mH) - 2.5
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
    ]
    return torch.stack(columns, -1)
