"""The default network: the choice of starts, and the layers that run on them."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from unfold.nn.architecture import BUILT_IN_LAYER
from unfold.nn.branching import last, run_branches
from unfold.nn.controller import Adapter, by_name, lr_share, positive, stacked
from unfold.nn.curvature import steps as spec
from unfold.nn.curvature.evolution import evolution_loss
from unfold.nn.curvature.judge import Judge, trials
from unfold.nn.curvature.layer import CurvatureLayer
from unfold.nn.curvature.state import choose, first_branches, take
from unfold.nn.eager import BranchingNetwork, Layers, to_links
from unfold.nn.host import dimensions_of, filled
from unfold.nn.kernel.signs import observed
from unfold.nn.kernel.solver import KernelSolver
from unfold.nn.losses import UplinkBatch, teacher_target
from unfold.nn.minibatch import LossOptions
from unfold.nn.network import to_model
from unfold.nn.outcome import Outcome, Warm
from unfold.nn.starts import start_point
from unfold.solvers.user_sets import ECHO_LEVEL, blank_ranking, choose_starts, grams
from unfold.system.check import Designs
from unfold.system.physics.links import Links
from unfold.system.problem import Problem
from unfold.system.protocols import Solver
from unfold.system.scaling import blank_instance


class Starts(NamedTuple):
    """Each branch's instance, its rank there, its served users (K) and its `start_point` round."""

    owners: Tensor
    ranks: Tensor
    served: Tensor
    rounds: Tensor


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


class CurvatureNetwork(BranchingNetwork):
    """A `CurvatureLayer` on branches, each of which runs while it may become the best."""

    kind, layer_type = "curvature", CurvatureLayer
    settings = (
        "most_layers",
        "branches",
        "prune",
        "memory",
        "dual",
        "rounds",
        "break_symmetry",
        "most_work",
    )

    def assemble(self, layer: CurvatureLayer) -> None:
        self.adapter, self.start_selector, self.judge = Adapter(), StartSelector(), Judge()
        super().assemble(layer)

    def unroll(
        self,
        links: Links,
        most_branches: int | None = None,
        warm: Warm | None = None,
        limits: Tensor | None = None,
    ) -> Layers:
        widths = self.architecture.widths()
        width = min(widths[0], most_branches or widths[0])
        adapted = self.adapter(links)
        to_steps, to_starts = adapted.split([spec.STEPS, spec.START_SETTINGS], 1)
        starts = self.start_selector(links, to_starts, width, warm)
        if limits is None and self.architecture.most_work is not None:
            limits = starts.ranks.new_full((len(to_steps),), self.architecture.most_work)
        if limits is not None:
            starts = take(starts, (starts.ranks < limits[starts.owners]).nonzero()[:, 0])
        owners, ranks, served, rounds = starts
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
        return run_branches(self.layer, running, state, owners, ranks, widths, limits=limits)

    def settle(
        self, links: Links, warm: Warm | None = None, limits: Tensor | None = None
    ) -> Outcome:
        return last(self.unroll(links, warm=warm, limits=limits))[0]

    def observed(self, problem: Problem, out: Designs) -> Tensor:
        """Return what the judge reads of the instances and of their first designs."""
        return torch.from_numpy(observed(problem, out, self.adapter.by_distance.item()))

    def run(self, problem: Problem, start: Designs, limits: np.ndarray) -> Designs:
        out = super().run(problem, start, limits)
        if not len(start.faults):
            outlook = self.judge(self.observed(problem, out).to(self.device)).numpy(force=True)
            out.outlook[out.faults == 0] = outlook[out.faults == 0]
        return out

    @property
    def branches(self) -> int:
        return self.architecture.widths()[0]

    @property
    def compiles(self) -> bool:
        """Whether the kernel is the twin of its layer."""
        return self.architecture.layer == BUILT_IN_LAYER

    def solver(self, device: torch.device | None = None, threads: int | None = None) -> Solver:
        if device is None and self.compiles:
            return KernelSolver(to_model(self), threads)
        return super().solver(device)

    def gradients(self, device: torch.device) -> tuple[str, ...]:
        on_kernel = self.compiles and device.type == "cpu"
        return ("evolution", "autograd") if on_kernel else ("autograd",)

    def lr_share(self, name: str) -> float:
        return lr_share(name)

    def conclude(self, minibatches: Iterable[UplinkBatch], options: LossOptions) -> None:
        model = to_model(self)
        self.judge.fit((trials(model, x, options) for x in minibatches), options.seed)

    def loss(self, minibatch: UplinkBatch, options: LossOptions) -> Tensor:
        if options.evolves:
            return evolution_loss(self, minibatch, options)
        links = to_links(minibatch.problem).to(self.device)
        return self.through_layers(links, teacher_target(minibatch, self.device), options)
