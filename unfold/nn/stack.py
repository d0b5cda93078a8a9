"""The network for the paper's problem: the choice of starts, and the layers that run on them."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from unfold.compat import former_attribute, rename_weights
from unfold.errors import require
from unfold.nn.architecture import Architecture
from unfold.nn.branching import last, run_branches
from unfold.nn.controller import Adapter, by_name, positive, stacked
from unfold.nn.curvature import steps as spec
from unfold.nn.curvature.layer import CurvatureLayer, Trial
from unfold.nn.curvature.state import choose, first_branches, take
from unfold.nn.fixed_depth import FixedDepthLayer
from unfold.nn.host import dimensions_of, filled
from unfold.nn.instance_features import instance_features
from unfold.nn.outcome import Outcome, Warm
from unfold.nn.starts import start_point
from unfold.solvers.user_sets import ECHO_LEVEL, blank_ranking, choose_starts, grams
from unfold.system.physics.channels import Channels
from unfold.system.physics.floors import Iterate
from unfold.system.physics.links import Links
from unfold.system.problem import Problem
from unfold.system.scaling import blank_instance


class Starts(NamedTuple):
    """Each branch's instance, its rank there, its served users (K) and its `start_point` round."""

    owners: Tensor
    ranks: Tensor
    served: Tensor
    rounds: Tensor


def to_links(problem: Problem) -> Links:
    """Return a problem in solver units, with the arrays over M in single precision."""
    links = Channels.from_problem(problem).scaled()
    names = "incident", "reflect", "inward", "outward"
    return links._replace(**{name: getattr(links, name).to(torch.complex64) for name in names})


class StartSelector(nn.Module):
    """Chooses the starts, with ln `StartSettings` = constant + offset. It runs on the host."""

    def __init__(self) -> None:
        super().__init__()
        untrained = spec.StartSettings()
        self.constant = by_name(untrained._fields, torch.tensor(np.log(untrained)))

    def forward(self, links: Links, offsets: Tensor, most: int, warm: Warm | None) -> Starts:
        """Return up to `most` starts per instance. Warm ones come first, as round −1."""
        all_settings = positive(stacked(self.constant) + offsets).detach().cpu().numpy()
        dimensions, parts = dimensions_of(links), []
        instance, ranking = blank_instance(dimensions), blank_ranking(dimensions, most)
        for owner in filled(instance, links, range(len(all_settings))):
            grams(instance, ranking, ECHO_LEVEL)
            count = choose_starts(instance, ranking, all_settings[owner])
            served, rounds = ranking.served[:count].copy(), ranking.rounds[:count].copy()
            if warm is not None:
                given = len(warm.tracks) // len(all_settings)
                count = given if warm.alone else most
                served = np.vstack([served[[0] * given], served])[:count]
                rounds = np.append([-1] * given, rounds)[:count]
            parts.append((np.full_like(rounds, owner), np.arange(len(rounds)), served, rounds))
        columns = map(np.concatenate, zip(*parts, strict=True))
        return Starts(*(torch.from_numpy(column).to(links.floors.device) for column in columns))


class Stack(nn.Module):
    """The unfolded optimizer in PyTorch: batched, differentiable, and of any problem size."""

    first_order = general = False  # these and `settles` are as for `Model`
    opener = former_attribute("opener")

    def __init__(
        self, architecture: Architecture, layer: CurvatureLayer | FixedDepthLayer | None = None
    ) -> None:
        super().__init__()
        self.architecture, self.settles = architecture, not isinstance(layer, FixedDepthLayer)
        require(self.settles or not architecture.rounds, "this layer has no model.rounds")
        if self.settles:
            self.adapter, self.start_selector = Adapter(), StartSelector()
        self.layer: Any = CurvatureLayer() if layer is None else layer
        self.layer.attach(architecture)
        self.register_load_state_dict_pre_hook(rename_weights)

    def unroll(
        self, links: Links, most_branches: int | None = None, warm: Warm | None = None
    ) -> Iterator[tuple[Outcome, Trial | Iterate, Tensor]]:
        """Yield the outcome so far, the running branches' designs, and the instance of each.

        The first item is that of the starts, and one more follows each layer.
        """
        if not self.settles:
            return self.layer.unroll(links, most_branches, warm)
        widths = self.architecture.widths()
        width = min(widths[0], most_branches or widths[0])
        adapted = self.adapter(instance_features(links))
        to_steps, to_starts = adapted.split([spec.STEPS, spec.START_SETTINGS], 1)
        owners, ranks, served, rounds = self.start_selector(links, to_starts, width, warm)
        running = take(links, owners)
        given = len(warm.tracks) // len(to_steps) if warm else 0
        rows, offsets = owners * given + ranks * (rounds < 0), to_steps[owners]
        points = warm and take(warm.point, rows)
        start = start_point(running, served, rounds, points, self.architecture.break_symmetry)
        duals, pairs = torch.zeros_like(running.floors), self.architecture.memory
        if warm is not None:
            duals = choose(rounds < 0, warm.duals[rows] * (running.floors > 0), duals)
            own = stacked(self.layer.controller.constant) * to_steps.new_tensor(spec.REPLACED)
            tracking = own.new_tensor(spec.TRACKING) - own
            varied = own.new_tensor(spec.VARIED)[ranks * (rounds < 0)]
            offsets = offsets + warm.alone * torch.where(warm.tracks[rows, None], tracking, varied)
        places = ranks.masked_fill(rounds < 0, -1).double()
        state = first_branches(running, start, duals, places, offsets, pairs)
        return run_branches(self.layer, running, state, owners, ranks, widths)

    def settle(self, links: Links, warm: Warm | None = None) -> Outcome:
        """Return the outcome once every instance has converged or reached `most_layers`."""
        return last(self.unroll(links, warm=warm))[0]
