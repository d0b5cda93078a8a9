"""The layers for the paper's problem in PyTorch, on any device: their designs and their loss."""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from unfold.errors import require
from unfold.nn.branching import clip_gradients, last
from unfold.nn.curvature.layer import Trial
from unfold.nn.curvature.state import take
from unfold.nn.finishing import with_gradient
from unfold.nn.kinds import kind_of
from unfold.nn.losses import Target, over_layers, trial_loss
from unfold.nn.minibatch import LossOptions
from unfold.nn.network import Network
from unfold.nn.outcome import Outcome, Warm
from unfold.nn.restarts import solve_with_restarts
from unfold.solvers.finish import blank_workspace, complete
from unfold.solvers.warm_start import COLD, check_fit, take_snapshot, warm_candidate
from unfold.system.check import Designs, allocate
from unfold.system.physics.channels import Channels, Design
from unfold.system.physics.floors import Iterate
from unfold.system.physics.links import Links
from unfold.system.physics.streams import Point
from unfold.system.problem import Problem, chunk_rows
from unfold.system.scaling import scale
from unfold.system.solution import Solution, UplinkSolver

Layers = Iterator[tuple[Outcome, Trial | Iterate, Tensor]]
_BRANCHES_PER_CHUNK = 8  # an instance counts so many times in a chunk's size, for its branches


def to_links(problem: Problem) -> Links:
    """Return a problem in solver units, with the arrays over M in single precision."""
    links = Channels.from_problem(problem).scaled()
    names = "incident", "reflect", "inward", "outward"
    return links._replace(**{name: getattr(links, name).to(torch.complex64) for name in names})


def prepare(
    problem: Problem, given: Designs, device: torch.device, alone: bool
) -> tuple[Designs, Warm | None]:
    """Return designs that hold only each instance's snapshot, and the warm starts as tensors."""
    n, (instance, candidate, _) = len(problem), blank_workspace(problem.dimensions)
    out, rows = allocate(n, problem.dimensions), []
    for index in range(n):
        scale(problem.variables, index, instance)
        tracks = take_snapshot(problem.variables, index, instance, given, out) and alone
        each = len(given.faults) // n
        for row in range(index * each, (index + 1) * each):
            warm_candidate(problem.variables, index, instance, given, row, candidate)
            point = candidate.phi.copy(), candidate.x.copy(), candidate.W[0].copy()
            rows.append((*point, given.duals[row], tracks))
    if not rows:
        return out, None
    columns = (torch.tensor(np.array(x), device=device) for x in zip(*rows, strict=True))
    phi, x, v, duals, tracking = columns
    return out, Warm(Point(phi, x.log(), v), duals, tracking, alone)


def finish_outcome(problem: Problem, rows: range, outcome: Outcome, out: Designs) -> None:
    """Repair and check each instance's best point in float64, into `rows` of `out`."""
    complete(problem, rows, outcome.point.arrays(), out)
    out.iterations[rows], out.converged[rows] = outcome.layers.cpu(), outcome.converged.cpu()
    out.work[rows], out.duals[rows] = outcome.work.cpu(), outcome.duals.cpu()


class BranchingNetwork(Network[Problem, Solution]):
    """Layers that run on branches. Scaling, the choice of starts and the check stay on the host."""

    def unroll(
        self, links: Links, most_branches: int | None = None, warm: Warm | None = None
    ) -> Layers:
        """Yield the outcome so far, the running branches' designs, and the instance of each.

        The first item is that of the starts, and one more follows each layer.
        """
        raise NotImplementedError

    def settle(
        self, links: Links, warm: Warm | None = None, limits: Tensor | None = None
    ) -> Outcome:
        """Return the outcome once every instance has converged or reached `most_layers`.

        A kind that has `most_work` among its settings also holds their work to `limits` (n).
        """
        return last(self.unroll(links, warm=warm))[0]

    def forward(self, channels: Channels, start: Solution | None = None) -> Design:
        """Return the layers' designs, checked in float64 on the host.

        `unfold.solver` gives the same, and adds the further `rounds` and `refine_phases`.

        Gradients reach the weights and the channels. They are exact between discrete choices,
        unless the check had to turn the beam to meet a floor. A `start` joins the usual ones.
        """
        require(
            isinstance(channels, Channels),
            f"channels is {type(channels).__name__}; expected Channels.from_problem(problem)",
        )
        problem, links = channels.to_problem(), channels.scaled()
        require(
            not problem.csi_nmse.any(),
            "a Network takes its channels as exact: set csi_nmse=0, or use unfold.solver",
        )
        given = COLD if start is None else check_fit(problem, start, "start")
        out, warm = prepare(problem, given, links.floors.device, alone=False)
        outcome = self.settle(links, warm)
        finish_outcome(problem, range(len(problem)), outcome, out)
        return with_gradient(channels, links, outcome.point, Solution(out))

    def inputs(self, problem: Problem) -> Channels:
        return Channels.from_problem(problem).to(self.device)

    def solver(
        self, device: torch.device | None = None, threads: int | None = None
    ) -> UplinkSolver:
        return self.to(device or "cpu")._solve

    def _solve(self, problem: Problem, start: Solution | None = None) -> Solution:
        return solve_with_restarts(self.run, problem, start, self.architecture)

    def _chunks(self, problem: Problem) -> Iterator[tuple[range, Links]]:
        for rows in chunk_rows(len(problem), problem.sizes.M * _BRANCHES_PER_CHUNK):
            yield rows, to_links(problem[rows]).to(self.device)

    @torch.no_grad()
    def run(self, problem: Problem, start: Designs, limits: np.ndarray) -> Designs:
        """Return the designs of one run of the layers; see `BoundedRun`."""
        most = torch.tensor(limits, device=self.device).expand(len(problem))
        out, warm = prepare(problem, start, self.device, alone=True)
        each = len(start.faults) // max(len(problem), 1)
        for rows, links in self._chunks(problem):
            own = torch.arange(rows.start * each, rows.stop * each)
            given = warm and Warm(take(warm.point, own), warm.duals[own], warm.tracks[own], True)
            outcome = self.settle(links, given, most[rows.start : rows.stop])
            finish_outcome(problem, rows, outcome, out)
        return out

    @torch.no_grad()
    def by_layer(self, problem: Problem, depths: Sequence[int]) -> list[Solution]:
        outs = [allocate(len(problem), problem.dimensions) for _ in depths]
        for rows, links in self._chunks(problem):
            seen = [layer[0] for layer in itertools.islice(self.unroll(links), max(depths) + 1)]
            for depth, out in zip(depths, outs, strict=True):
                finish_outcome(problem, rows, seen[min(depth, len(seen) - 1)], out)
        return [Solution(out) for out in outs]

    def objectives(self, problem: Problem) -> Iterator[Tensor]:
        return (trial.rate for _, trial, _ in self.unroll(to_links(problem).to(self.device)))

    def through_layers(self, links: Links, target: Target | None, options: LossOptions) -> Tensor:
        """Return the mean loss of each instance's best branch, over the first `layers` steps.

        A layer that can undo a step is judged by its best trial so far.
        """
        limit, undoes = options.layer_clip / len(links.floors), kind_of(self).settles
        layers = self.unroll(links, options.most_branches)
        best = unset = torch.full_like(links.floors[:, 0], torch.inf)
        losses = []
        with self.layer.register_forward_hook(lambda _, __, out: clip_gradients(out[0], limit)):
            for _, trial, owners in itertools.islice(layers, self.architecture.layers + 1):
                loss = trial_loss(take(links, owners), trial, target and take(target, owners))
                best = (best if undoes else unset).scatter_reduce(0, owners, loss, "amin")
                losses.append(best.mean())
        return over_layers(losses, options.earlier_layers)
