"""The instance features, from which `Adapter` adjusts the starts and the steps."""

import math

import torch
from torch import Tensor
from torch.nn.functional import softsign

from unfold.system.physics.limits import TINY
from unfold.system.physics.links import Links, power


def _correlation(gram: Tensor) -> Tensor:
    """Return ‖Γ‖² / (tr Γ)² of Gram matrices: 1 for parallel vectors, 1 / n for n orthogonal."""
    trace = gram.diagonal(dim1=-2, dim2=-1).real.sum(-1)
    return power(gram).sum((-2, -1)) / (trace**2 + TINY)


def instance_features(links: Links, by_distance: Tensor | float = 0.0) -> Tensor:
    """Return 16 numbers per instance. None depends on units or on the order of users or elements.

    They are shifted and scaled to be near 0 in the paper's setting. With `by_distance` at 1, the
    15th is the length of the first 14, on which the models of format versions up to 4 were trained.
    """
    (Nr, M), K = links.reflect.shape[1:], links.weights.shape[-1]
    users, incident = links.direct[..., :K], links.incident.to(links.direct)
    reflect, floors = links.reflect.to(links.direct), links.floors[:, :K]
    direct, reflected = power(users).sum((1, 2)), power(incident[:, :K]).sum((1, 2))
    si = power(links.direct[..., K:]).sum((1, 2)) + Nr * power(incident[:, K:]).sum((1, 2))
    si, needs = si + (power(links.h_T).sum(-1) * links.clutter).sum(-1), links.needs
    least, along = needs.amax(-1), power(links.h_R.conj() @ users).sum(-1)

    share = 4 * softsign(((M * reflected + 1e-9) / (direct + 1e-9)).log() / 3 - 0.5)
    surface = 4 * _correlation(reflect @ reflect.mH) - 2.5
    targets, gains = links.floors[:, K:], power(links.h_T).sum(-1) * power(links.h_R).sum(-1)
    echoes = targets + least[:, None] * gains * (targets == 0)
    taken = echoes / (1 + echoes)
    gram = users.mH @ users + incident[:, :K].conj() @ incident[:, :K].mT
    via_ris = (links.bounds - gains) / (links.bounds + TINY) * (targets > 0)
    columns = [
        share,  # the users' gain through the RIS, against their direct gain
        ((direct + M * reflected) / K).log1p() / 1.5 - 3,  # the SNR
        (least * si).log1p() / 1.5 - 0.5,  # the SI and the clutter, at the least probing power
        4 * (least + 1e-9).sqrt() - 0.3,  # the least probing power that the radar's floors need
        (needs * (along + reflected[:, None])).amax(-1).log1p(),  # the users' power at the radar
        4 * ((floors / (1 + floors)).sum(-1) / Nr + 1e-9).sqrt(),  # the load of the minimum rates
        3 * (links.phase_bits > 0).to(share),  # few-bit phases
        torch.full_like(share, 4 * (K - Nr) / (2 + abs(K - Nr))),  # users beyond the antennas
        surface,  # the correlation of the receive antennas' links to the RIS
        5 * _correlation(gram) - 2.5,  # the correlation of the users' channels
        torch.full_like(share, 1.5 * math.log((M + 1) / 100)),  # the size of the RIS
        share * (surface + 2.5) / 2,  # the gain that passes through correlated links
        3 * via_ris.amax(-1),  # the RIS's share of a target's echo
        6 * (taken.sum(-1) - taken.amax(-1)) / Nr,  # the antennas that further reflectors take up
    ]
    spare = links.h_T.shape[-1] - Nr  # transmit antennas beyond the receive antennas
    distance = 3 * softsign(sum(x**2 for x in columns) / 4) - 1
    columns.append((1 - by_distance) * 4 * spare / (2 + abs(spare)) + by_distance * distance)
    excess = (links.budget_shares.sum(-1) - 1).relu()  # of the users' budgets over their shared one
    return torch.stack([*columns, 2 * softsign(excess)], -1)
