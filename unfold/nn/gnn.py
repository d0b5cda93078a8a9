"""The black-box baseline: a graph neural network from channels to a design."""

import torch
from torch import Tensor, nn

from unfold.nn.pdd.selection import perceptron
from unfold.system.physics import floors
from unfold.system.physics.budget import within_budget
from unfold.system.physics.channels import Channels, Design
from unfold.system.physics.limits import LOWEST_POWER, TINY
from unfold.system.physics.links import Links, apply, effective_channels, normalised, power, unit
from unfold.system.physics.streams import Point

_NODE_FEATURES, _EDGE_FEATURES, _PATH_FEATURES = 7, 4, 8
_OUTPUT_SCALE = 4.0  # of the outputs that set powers and shares


class _MessagePass(nn.Module):
    """One round of messages between the streams, which updates their features and filters."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.own, self.other = nn.Linear(width, width), nn.Linear(width, width, bias=False)
        self.edge = nn.Linear(_EDGE_FEATURES, width, bias=False)
        self.message, self.turn = nn.Linear(width, width), nn.Linear(width, 1)
        self.update = nn.Sequential(nn.LayerNorm(3 * width), perceptron(3 * width, width, width))
        for weight in self.turn.parameters():
            nn.init.zeros_(weight)

    def forward(self, nodes: Tensor, vectors: Tensor, arrivals: Tensor) -> tuple[Tensor, Tensor]:
        """Return new features (S, width) and unit vectors (S, Nr), given unit `arrivals`."""
        overlaps = vectors @ arrivals.mH
        cross, received = power(arrivals @ arrivals.mH), power(overlaps)
        level = (received + 1e-3).log() / 2
        edges = torch.stack([4 * cross, 4 * received, 4 * received.mT, level], -1)
        mixed = self.own(nodes)[:, :, None] + self.other(nodes)[:, None]
        mixed = nn.functional.silu(mixed + self.edge(edges.to(nodes)))
        messages = self.message(mixed)
        nodes = nodes + self.update(torch.cat([nodes, messages.mean(2), messages.amax(2)], -1))
        others = 1 - torch.eye(len(overlaps[0]), device=nodes.device)
        shares = self.turn(mixed)[..., 0] * others
        return nodes, normalised(vectors - (shares * overlaps) @ arrivals)


def _node_features(links: Links, arrivals: Tensor) -> Tensor:
    """Return the gains, the weight, the floor and the kind of each stream, shape (S, 7)."""
    K, R = links.weights.shape[1], links.h_T.shape[1]
    reflected = power(links.incident[:, :K]).sum(-1).double()
    gains = torch.cat([power(arrivals[:, :K]).sum(-1), links.bounds], 1).log1p()
    users = [gains[:, :K] - gains[:, :K].mean(1, keepdim=True), reflected.log1p() / 2]
    users += [links.weights, torch.ones_like(reflected)]
    leak = power(links.direct[..., K:]).sum((1, 2))[:, None].log1p().expand_as(gains)
    shared = [gains / 2 - 2, links.floors.log1p(), leak / 4]
    return torch.stack([*shared, *(nn.functional.pad(x, (0, R)) for x in users)], -1)


class Gnn(nn.Module):
    """A module from Channels to a Design that knows the problem's symmetries, but no algorithm.

    Its nodes are the users and the echoes, each with features and a receive filter.
    It takes any size, and is equivariant in the users and in the elements. For another `width`
    or number of `rounds`, set them in a subclass.
    """

    width, rounds = 64, 4

    def __init__(self) -> None:
        super().__init__()
        self.embed = nn.Linear(_NODE_FEATURES, self.width)
        self.passes = nn.ModuleList(_MessagePass(self.width) for _ in range(self.rounds))
        self.norm = nn.LayerNorm(self.width)  # without it, the powers often saturate for good
        self.outputs = perceptron(self.width, self.width, 3 + _PATH_FEATURES)
        self.path = perceptron(_PATH_FEATURES + 3, 16, 1)
        for weight in (*self.outputs[-1].parameters(), *self.path[-1].parameters()):
            weight.data *= 0.1

    def forward(self, channels: Channels) -> Design:
        """Return one beam, at the least probing power that the targets need."""
        links = channels.scaled()
        K = links.weights.shape[1]
        arrivals = torch.cat([links.direct[..., :K].mT, links.h_R], 1)
        nodes = self.embed(_node_features(links, arrivals).to(self.embed.weight))
        # The mean of the reflections stands in for a direct link that is blocked.
        faint = effective_channels(links, torch.ones_like(links.reflect[:, 0])).H[..., :K].mT
        vectors = arrivals = normalised(torch.cat([arrivals[:, :K] + 1e-6 * faint, links.h_R], 1))
        for one in self.passes:
            nodes, vectors = one(nodes, vectors, arrivals)

        outputs = self.outputs(self.norm(nodes))
        level, share, avoidance = (_OUTPUT_SCALE * outputs[..., :3].double()).unbind(-1)
        phi = self.phases(links, vectors[:, :K], share[:, :K], outputs[:, :K, 3:])
        least = (links.needs.amax(1, keepdim=True) + TINY).log().clamp_min(LOWEST_POWER)
        x = within_budget(links, torch.cat([nn.functional.logsigmoid(2 + level[:, :K]), least], 1))
        v = self.beam(links, phi, vectors, avoidance)
        p = floors.on_radar_floor(links, Point(phi, x, v)).point.x[:, K:].exp()
        W = v * (p * channels.P_BS[:, None] + TINY).sqrt()
        return Design(phi, W[..., None], x[:, :K].exp() * channels.user_budgets)

    def phases(self, links: Links, vectors: Tensor, shares: Tensor, users: Tensor) -> Tensor:
        """Return phases (M) that align a learned mix of the paths user → element → vector."""
        K = vectors.shape[1]
        paths = (vectors @ links.reflect.conj()) * links.incident[:, :K].conj()
        paths = normalised(paths) * paths.shape[-1] ** 0.5
        weighted = shares.softmax(1)[..., None] * paths
        total = weighted.sum(1, keepdim=True)
        inputs = [power(paths), power(total).expand_as(paths.real), (paths * total.conj()).real]
        spread = users[:, :, None].expand(-1, -1, paths.shape[-1], -1)
        gates = self.path(torch.cat([spread, torch.stack(inputs, -1).to(users).asinh()], -1))
        return unit((weighted * (1 + gates[..., 0])).sum(1) + 1e-12)

    def beam(self, links: Links, phi: Tensor, vectors: Tensor, avoidance: Tensor) -> Tensor:
        """Return a unit beam (Nt) to the targets, less learned shares of its leak to each node."""
        H, h_T, _ = effective_channels(links, phi)
        leaks = normalised(vectors @ H[..., links.weights.shape[1] :].conj())
        v = normalised(apply(normalised(h_T).mT, (links.needs + TINY).sqrt()))
        return normalised(v - apply(leaks.mT, avoidance * apply(leaks.conj(), v)))
