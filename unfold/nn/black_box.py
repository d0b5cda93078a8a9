"""Any module from Channels to a Design as a model, with the same repair as the other networks."""

import inspect

import torch
from torch import Tensor, nn

from unfold.errors import require
from unfold.nn.losses import UplinkBatch, teacher_target, trial_loss
from unfold.nn.minibatch import LossOptions, P, S
from unfold.nn.network import Network
from unfold.solvers.finish import complete
from unfold.system.check import allocate
from unfold.system.physics import floors
from unfold.system.physics.budget import within_budget
from unfold.system.physics.channels import Channels, Design, check_design
from unfold.system.physics.limits import LOWEST_POWER, TINY
from unfold.system.physics.links import Links, normalised, power, unit
from unfold.system.physics.streams import Point
from unfold.system.problem import Problem, chunk_rows
from unfold.system.solution import Solution, UplinkSolver


def to_iterate(channels: Channels, links: Links, design: Design) -> floors.Iterate:
    """Return a design as the repair takes it: unit phases, and powers within their budgets.

    Only the beam's direction counts, since the probing power is the least that the targets need.
    """
    phi, W, q = check_design(channels, design)
    require(
        not (power(W[..., 1:]) > 0).any(),
        "the module's W has several beams, and the repair takes one; to compare several, pass a "
        "function that returns unfold.score(problem, phi=..., W=..., q=...)",
    )
    shares = torch.cat([q / (channels.user_budgets + TINY), links.needs.amax(1, keepdim=True)], 1)
    x = within_budget(links, shares.clamp_min(TINY).log().clamp(LOWEST_POWER, 0))
    phi = unit(phi.to(links.reflect))
    point = Point(torch.where(phi == 0, 1, phi), x, normalised(W[..., 0].to(links.direct)))
    return floors.on_radar_floor(links, floors.on_radar_floor(links, point).point)


class OnePass(Network[P, S]):
    """Any module of one argument as a network, so that it trains, is stored and solves as ours."""

    @classmethod
    def takes(cls, layer: type[nn.Module]) -> bool:
        try:
            inspect.signature(layer.forward).bind("self", "channels")
        except TypeError:
            return False
        return layer.forward is not nn.Module.forward

    def assemble(self, layer: nn.Module) -> None:
        spec = self.architecture
        require(
            spec.layers == spec.most_layers == 1,
            f"{spec.layer} gives its designs in one pass, so it has no depth to set; use model=gnn",
        )
        self.layer, self.trained_with = layer, getattr(layer, "trained_with", {})

    def lr_share(self, name: str) -> float | None:
        return 1.0 if self.get_parameter(name).requires_grad else None  # as its author left it

    @property
    def depth(self) -> int:
        return 0

    def depth_in_words(self) -> str:
        return "no layers to unfold: it is a black box"


class BlackBox(OnePass[Problem, Solution]):
    """A module from Channels to a Design. As a solver it runs in evaluation mode."""

    kind = "black_box"

    def forward(self, channels: Channels) -> Design:
        """Return the module's own designs."""
        return self.layer(channels)

    def inputs(self, problem: Problem) -> Channels:
        return Channels.from_problem(problem).to(self.device)

    def _iterate(self, problem: Problem) -> tuple[Links, floors.Iterate]:
        channels = self.inputs(problem)
        links = channels.scaled()
        return links, to_iterate(channels, links, self(channels))

    def solver(
        self, device: torch.device | None = None, threads: int | None = None
    ) -> UplinkSolver:
        return self.to(device or "cpu").eval()._solve

    @torch.no_grad()
    def _solve(self, problem: Problem, start: Solution | None = None) -> Solution:
        require(start is None, "a black box takes no start; use unfolded, wmmse_pdd or search")
        out = allocate(len(problem), problem.dimensions)
        for rows in chunk_rows(len(problem), problem.sizes.M * problem.sizes.K):
            complete(problem, rows, self._iterate(problem[rows])[1].point.arrays(), out)
        out.iterations[:], out.work[:], out.converged[:] = 1, 1, True
        return Solution(out)

    def loss(self, minibatch: UplinkBatch, options: LossOptions) -> Tensor:
        """Return the loss of an unfolded network's last layer."""
        target = teacher_target(minibatch, self.device)
        return trial_loss(*self._iterate(minibatch.problem), target).mean()
