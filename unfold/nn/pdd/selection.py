"""The learned start: a small network that says whom to serve."""

import numpy as np
import torch
from torch import Tensor, nn

from unfold.nn.curvature.steps import StartSettings
from unfold.nn.host import dimensions_of, filled
from unfold.nn.starts import start_point
from unfold.solvers.user_sets import ECHO_LEVEL, blank_ranking, choose_starts, grams
from unfold.system.physics import floors
from unfold.system.physics import streams as physics
from unfold.system.physics.links import Links, apply, power
from unfold.system.scaling import blank_instance

_HIDDEN, _USER_FEATURES, _PAIR_FEATURES = 16, 8, 3
_SERVE_ALL, _OUTPUT_SCALE = 3.0, 4.0  # the untrained logit, and the scale of what is added to it
LEFT_OUT = -8.0  # the logit of a user outside the best ranked set


def perceptron(inputs: int, hidden: int, outputs: int) -> nn.Sequential:
    """Return a network of one hidden layer."""
    return nn.Sequential(nn.Linear(inputs, hidden), nn.SiLU(), nn.Linear(hidden, outputs))


def _features(links: Links) -> tuple[Tensor, Tensor]:
    """Return what describes each user (K, 8) and pair (K, K, 3) when all send at full power."""
    K, served = links.weights.shape[1], torch.ones_like(links.weights)
    first = start_point(links, served, torch.zeros_like(served[:, 0]).long())
    now = floors.on_radar_floor(links, first)
    rates, relief = now.streams.rates[:, :K], physics.relief(now.streams)[:, :, :K]
    among, for_radar = relief[:, :K], relief[:, K:].amax(1)
    net = apply(among.mT, links.weights) - links.weights * rates  # of switching each user off
    snr = power(now.streams.channels.H[..., :K]).sum(1).log1p()
    reflected = power(links.incident[:, :K]).sum(-1).double().log1p()
    users = [
        rates - 2,
        net,
        2 * (net - net.amax(1, keepdim=True)) + 1,
        snr - snr.mean(1, keepdim=True),
        reflected - snr,
        for_radar - 1,
        3 * links.floors[:, :K].log1p(),
        links.weights - 1,
    ]
    pairs = [among, among.mT, net[:, :, None] - net[:, None]]
    return torch.stack(users, -1).asinh(), torch.stack(pairs, -1).asinh()


def _left_out(links: Links) -> Tensor:
    """Flag the users (K) who have no floor, and whom the default network's first start omits."""
    dimensions, settings, served = dimensions_of(links), np.array(StartSettings()), []
    instance, ranking = blank_instance(dimensions), blank_ranking(dimensions, 1)
    for _ in filled(instance, links, range(len(links.floors))):
        grams(instance, ranking, ECHO_LEVEL)
        choose_starts(instance, ranking, settings)
        served.append(ranking.served[0].copy())
    unserved = ~torch.tensor(np.array(served), device=links.floors.device)
    return unserved & (links.floors[:, : dimensions.K] == 0)


class UserSelection(nn.Module):
    """One round of messages between the users, so that it is equivariant in them.

    If `ranked`, it chooses within the set of users whose estimated rate is the highest. It cannot
    add to that set: the gradient favours every added user, even where a smaller set ends higher.
    The last layer starts at 0, so untrained it serves the whole set.
    """

    def __init__(self, ranked: bool = True) -> None:
        super().__init__()
        self.user = perceptron(_USER_FEATURES, _HIDDEN, _HIDDEN)
        self.message = perceptron(2 * _HIDDEN + _PAIR_FEATURES, _HIDDEN, _HIDDEN)
        self.score = perceptron(3 * _HIDDEN, _HIDDEN, 1)
        for weight in self.score[-1].parameters():
            nn.init.zeros_(weight)
        self.ranked = ranked

    def forward(self, links: Links) -> Tensor:
        """Return the logit of each user's first power, as a share of its budget, shape (K)."""
        users, pairs = (x.to(next(self.parameters())) for x in _features(links))
        own = self.user(users)
        ends = torch.broadcast_tensors(own[:, :, None], own[:, None])
        messages = self.message(torch.cat([*ends, pairs], -1))
        received = torch.cat([own, messages.mean(2), messages.amax(2)], -1)
        logits = _SERVE_ALL + _OUTPUT_SCALE * self.score(received)[..., 0].double()
        return logits.masked_fill(_left_out(links), LEFT_OUT) if self.ranked else logits


def alternatives(logits: Tensor, ranks: Tensor) -> Tensor:
    """Return each branch's logits: bit i of its rank reverses the i-th least certain choice."""
    places = logits.abs().argsort(dim=1, stable=True).argsort(1).clamp_max(62)
    return torch.where((ranks.clamp_min(0)[:, None] >> places) % 2 == 1, -logits, logits)
