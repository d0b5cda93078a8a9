"""Any module from Channels to a Design as a model, with the same repair as the other networks."""

import inspect

import torch
from torch import nn

from unfold.errors import require
from unfold.nn.architecture import Architecture, layer_name
from unfold.solvers.finish import complete
from unfold.system.check import allocate
from unfold.system.physics import floors
from unfold.system.physics.budget import within_budget
from unfold.system.physics.channels import Channels, Design, check_design
from unfold.system.physics.limits import LOWEST_POWER, TINY
from unfold.system.physics.links import Links, normalised, power, unit
from unfold.system.physics.streams import Point
from unfold.system.problem import Problem, chunk_rows
from unfold.system.solution import Solution


def takes_channels(kind: type[nn.Module]) -> bool:
    """Return whether a module's `forward` takes one argument, where a layer's takes several."""
    try:
        inspect.signature(kind.forward).bind("self", "channels")
    except TypeError:
        return False
    return True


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


class BlackBox(nn.Module):
    """A module as a model of one layer, so that it trains, is stored and solves as the others."""

    settles = first_order = general = False  # as for `Model`

    def __init__(self, module: nn.Module, architecture: Architecture | None = None) -> None:
        super().__init__()
        name = layer_name(module)
        require(
            takes_channels(type(module)),
            f"{name} is no module from Channels to a Design; put a layer into unfold.nn.Network",
        )
        self.architecture = architecture or Architecture(1, layer=name, most_layers=1)
        require(
            self.architecture.layers == self.architecture.most_layers == 1,
            f"{name} gives its designs in one pass, so it has no depth to set; use model=gnn",
        )
        self.layer, self.trained_with = module, getattr(module, "trained_with", {})

    def forward(self, channels: Channels) -> Design:
        """Return the module's own designs."""
        return self.layer(channels)


class BlackBoxSolver:
    """Runs the module on `device` in evaluation mode, and repairs its designs on the host."""

    def __init__(self, network: BlackBox, device: torch.device) -> None:
        self.device, self.network = device, network.to(device).eval()

    @torch.no_grad()
    def __call__(self, problem: Problem, start: Solution | None = None) -> Solution:
        require(start is None, "a black box takes no start; use unfolded, wmmse_pdd or search")
        out = allocate(len(problem), problem.dimensions)
        for rows in chunk_rows(len(problem), problem.sizes.M * problem.sizes.K):
            channels = Channels.from_problem(problem[rows]).to(self.device)
            point = to_iterate(channels, channels.scaled(), self.network(channels)).point
            complete(problem, rows, point.arrays(), out)
        out.iterations[:], out.work[:], out.converged[:] = 1, 1, True
        return Solution(out)
