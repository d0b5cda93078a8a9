"""The paper's network: every instance runs all layers, so L layers are L updates."""

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits

from unfold.errors import require
from unfold.nn.architecture import pruned_widths
from unfold.nn.curvature.state import choose, take
from unfold.nn.eager import BranchingNetwork, Layers, to_links
from unfold.nn.losses import Target, UplinkBatch, teacher_target
from unfold.nn.minibatch import LossOptions
from unfold.nn.outcome import Outcome, Warm
from unfold.nn.pdd.layer import PddLayer
from unfold.nn.pdd.selection import LEFT_OUT
from unfold.system.physics.links import Links
from unfold.system.solution import UNSERVED_RATE


def _label_loss(logits: Tensor, target: Target) -> Tensor:
    """Return the cross-entropy between the start's choice of served users and the teacher's.

    Where the teacher serves a user whom the start cannot add, the label is to drop nobody else.
    """
    served = target.rates > UNSERVED_RATE * np.log(2)
    served = served | (served & (logits == LEFT_OUT)).any(1, keepdim=True)
    losses = binary_cross_entropy_with_logits(logits, served.to(logits), reduction="none")
    return (losses.mean(1) * target.feasible).mean()


class PddNetwork(BranchingNetwork):
    """A `PddLayer`, by default on one branch. A warm start is the only branch, or one more."""

    kind, layer_type = "pdd", PddLayer
    settings = ("most_layers", "branches", "prune", "dual", "break_symmetry")

    def assemble(self, layer: PddLayer) -> None:
        require(not self.architecture.rounds, "this layer has no model.rounds")
        super().assemble(layer)

    def unroll(
        self, links: Links, most_branches: int | None = None, warm: Warm | None = None
    ) -> Layers:
        architecture, n, device = self.architecture, len(links.floors), links.floors.device
        cold = 0 if warm and warm.alone else self.branches
        ranks = torch.arange(-bool(warm), cold, device=device)[:most_branches]
        instances = torch.arange(n, device=device)
        owners = instances.repeat_interleave(len(ranks))
        widths = pruned_widths(len(ranks), architecture.prune or [], architecture.most_layers)
        running = take(links, owners)
        state = self.layer.start(running, ranks.repeat(n), warm and take(warm.point, owners))

        count, duals = torch.zeros_like(instances), torch.zeros_like(links.floors)
        point, merit = take(state.iterate.point, instances * len(ranks)), duals[:, 0] - torch.inf
        best = Outcome(point, merit, count, count, count == 0, duals)
        for index, kept in enumerate([*widths, 0]):
            with torch.no_grad():
                merits = self.layer.merit(running, state.iterate).nan_to_num(-1.0).view(n, -1)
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
            state = self.layer(index, running, state)
            best = best._replace(layers=best.layers + 1, work=best.work + kept)

    def lr_share(self, name: str) -> float:
        return 0.5 if name.startswith("layer.selection.") else 1.0

    def loss(self, minibatch: UplinkBatch, options: LossOptions) -> Tensor:
        """Return the loss through the layers, and that of the start's choice of served users.

        The best constants are trained by a second run from the same start.
        """
        links, schedule = to_links(minibatch.problem).to(self.device), self.layer.schedule
        target = teacher_target(minibatch, self.device)
        loss = self.through_layers(links, target, options)
        if target is not None:
            loss = loss + _label_loss(self.layer.selection(links), target)
        if schedule.learned_ties:
            with schedule.tying():
                loss = loss + schedule.for_ties_alone(self.through_layers(links, target, options))
        return loss
