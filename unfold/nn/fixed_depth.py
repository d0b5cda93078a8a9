"""Layers that every instance runs to the end: L layers are L updates."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor, nn

from unfold.nn.architecture import Architecture, pruned_widths
from unfold.nn.curvature.state import choose, take
from unfold.nn.finishing import repaired_rate
from unfold.nn.outcome import Outcome, Warm
from unfold.system.physics.floors import Iterate, on_radar_floor
from unfold.system.physics.links import Links, nearest_phase
from unfold.system.physics.streams import Point


class FixedDepthLayer(nn.Module):
    """All layers of a network without a stopping rule. By default it runs one branch.

    A subclass gives `start`, and `forward(index, links, state)`. Both return a named tuple of
    tensors with a row per branch, whose field `iterate` holds the present design.
    """

    def attach(self, architecture: Architecture) -> None:
        """Make the weights for the network that takes this layer."""
        self.architecture = architecture

    def start(self, links: Links, ranks: Tensor, warm: Point | None) -> Any:
        """Return the state before the first layer. The rows of rank −1 begin at `warm`."""
        raise NotImplementedError

    def merit(self, links: Links, iterate: Iterate) -> Tensor:
        """Return what ranks the designs: the repaired rate, or below 0 where the repair fails."""
        bits, phi = links.phase_bits.view(-1, 1), iterate.point.phi
        if bits.any():
            rounded = torch.where(bits > 0, nearest_phase(phi, bits), phi)
            iterate = on_radar_floor(links, iterate.point._replace(phi=rounded))
        rate, feasible = repaired_rate(links, iterate)
        return torch.where(feasible, rate, -1 / (2 + iterate.merit))

    def unroll(
        self, links: Links, most_branches: int | None, warm: Warm | None
    ) -> Iterator[tuple[Outcome, Iterate, Tensor]]:
        """Yield what `Stack.unroll` does. A warm start is the only branch, or one more."""
        architecture, n, device = self.architecture, len(links.floors), links.floors.device
        cold = 0 if warm and warm.alone else architecture.branches or 1
        ranks = torch.arange(-bool(warm), cold, device=device)[:most_branches]
        instances = torch.arange(n, device=device)
        owners = instances.repeat_interleave(len(ranks))
        widths = pruned_widths(len(ranks), architecture.prune or [], architecture.most_layers)
        running = take(links, owners)
        state = self.start(running, ranks.repeat(n), warm and take(warm.point, owners))

        count, duals = torch.zeros_like(instances), torch.zeros_like(links.floors)
        point, merit = take(state.iterate.point, instances * len(ranks)), duals[:, 0] - torch.inf
        best = Outcome(point, merit, count, count, count == 0, duals)
        for index, kept in enumerate([*widths, 0]):
            with torch.no_grad():
                merits = self.merit(running, state.iterate).nan_to_num(-1.0).view(n, -1)
            order = merits.argsort(dim=1, descending=True, stable=True)
            rows = order + merits.shape[1] * instances[:, None]
            leader = Outcome(take(state.iterate.point, rows[:, 0]), merits.amax(1), *best[2:])
            best = choose(leader.merit >= best.merit, leader, best)
            yield best, state.iterate, owners
            if not kept:
                return
            if kept < merits.shape[1]:
                rows = rows[:, :kept].flatten()
                state, running, owners = take(state, rows), take(running, rows), owners[rows]
            state = self(index, running, state)
            best = best._replace(layers=best.layers + 1, work=best.work + kept)
