"""The network: one stack of layers, run on each instance's branches until they have settled."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from unfold.network import steps as spec
from unfold.network.architecture import Architecture
from unfold.network.controller import Adapter, by_name, positive, stacked
from unfold.network.layer import CurvatureLayer, Trial
from unfold.network.starts import start_point
from unfold.network.state import choose, first_branches, take
from unfold.network.traits import traits
from unfold.optimizers.openings import choose_starts, grams
from unfold.physics.channels import Channels
from unfold.physics.links import Links
from unfold.physics.streams import Point
from unfold.system.problem import Problem
from unfold.system.scaling import Instance
from unfold.system.solution import Solution
from unfold.system.warm import warm_start


class Starts(NamedTuple):
    """Each branch's instance, its place there, the users that it serves (K) and its round."""

    owners: Tensor
    ranks: Tensor
    served: Tensor
    rounds: Tensor


class Outcome(NamedTuple):
    """Each instance's best point so far with its merit, and the layers that it has run.

    `work` counts the layers of all its branches. It has `converged` once none goes on.
    """

    point: Point
    merit: Tensor
    layers: Tensor
    work: Tensor
    converged: Tensor


def to_links(problem: Problem) -> Links:
    """Return a problem in solver units, with the arrays over M in single precision."""
    links = Channels.from_problem(problem).scaled()
    kind = torch.complex64
    return links._replace(incident=links.incident.to(kind), reflect=links.reflect.to(kind))


def warm_point(problem: Problem, start: Solution | None, device: torch.device) -> Point | None:
    """Return a solution as a point to start from."""
    if start is None:
        return None
    phi, powers, v = (torch.from_numpy(x).to(device) for x in warm_start(problem, start))
    return Point(phi, powers.log(), v)


class Opener(nn.Module):
    """Chooses the starts, by ln opening = constant + the instance's offset. It runs on the host."""

    def __init__(self) -> None:
        super().__init__()
        self.constant = by_name(spec.Opening._fields, torch.tensor(spec.FIRST_OPENING))

    def forward(self, links: Links, offsets: Tensor, most: int, warm: bool) -> Starts:
        """Return up to `most` starts per instance. A `warm` one comes first, as round −1."""
        arrays = [field.detach().cpu().resolve_conj().numpy() for field in links]
        openings = positive(stacked(self.constant) + offsets).detach().cpu().numpy()
        parts = []
        for owner, fields in enumerate(zip(*arrays, strict=True)):
            *matrices, h_T, h_R = (np.array(x, complex, order="C") for x in fields[:5])
            limits = fields[5].copy(), fields[6].copy(), int(fields[7])
            instance = Instance(*matrices, h_T[0], h_R[0], *limits)  # type: ignore[call-arg,arg-type]
            served, rounds = choose_starts(instance, grams(instance), openings[owner], most)
            if warm:
                served, rounds = (
                    np.vstack([served[:1], served])[:most],
                    np.append(-1, rounds)[:most],
                )
            parts.append((np.full_like(rounds, owner), np.arange(len(rounds)), served, rounds))
        columns = map(np.concatenate, zip(*parts, strict=True))
        return Starts(*(torch.from_numpy(column).to(links.floors.device) for column in columns))


class Stack(nn.Module):
    """The unfolded optimizer in PyTorch: batched, differentiable, and of any problem size."""

    settles = True  # as for `Model`

    def __init__(self, architecture: Architecture, layer: CurvatureLayer | None = None) -> None:
        super().__init__()
        self.architecture = architecture
        self.adapter, self.opener = Adapter(), Opener()
        self.layer = CurvatureLayer() if layer is None else layer
        self.layer.attach(architecture)

    def unroll(
        self, links: Links, most_branches: int | None = None, warm: Point | None = None
    ) -> Iterator[tuple[Outcome, Trial, Tensor]]:
        """Yield the outcome after each layer, the running branches' trials, and their instances."""
        n, widths = len(links.floors), self.architecture.widths()
        width = min(widths[0], most_branches or widths[0])
        to_steps, to_opening = self.adapter(traits(links)).split([spec.STEPS, spec.OPENINGS], 1)
        owners, ranks, served, rounds = self.opener(links, to_opening, width, warm is not None)
        running = take(links, owners)
        start = start_point(running, served, rounds, warm and take(warm, owners))
        pairs = self.architecture.memory
        state = first_branches(running, start, ranks.double(), to_steps[owners], pairs)
        best = take(start, (ranks == 0).nonzero()[:, 0])
        merit = links.floors.new_full((n,), -torch.inf)
        layers = work = torch.zeros_like(merit, dtype=torch.long)

        def by_instance(values: Tensor) -> Tensor:
            table = values.new_full((n, width), -torch.inf)
            return table.index_put((owners, ranks), values.masked_fill(values.isnan(), -torch.inf))

        for index, kept in enumerate([*widths[1:], width]):
            state, trial, promise = self.layer(index, running, state)
            top, rank = by_instance(trial.merit).max(1)
            places = by_instance(torch.arange(len(owners)).to(merit)).gather(1, rank[:, None])
            better = top > merit
            best = choose(better, take(trial.point, places[:, 0].clamp_min(0).long()), best)
            merit, count = torch.where(better, top, merit), owners.bincount(minlength=n)
            layers, work = layers + (count > 0), work + count

            promises = by_instance(promise)
            place = promises.argsort(dim=1, descending=True, stable=True).argsort(1)
            going = (promises > merit[:, None]) & (place < kept)
            yield Outcome(best, merit, layers, work, ~going.any(1)), trial, owners
            rows = going[owners, ranks].nonzero()[:, 0]
            if not len(rows):
                return
            if len(rows) < len(owners):
                state, running = take(state, rows), take(running, rows)
                owners, ranks = owners[rows], ranks[rows]

    def settle(self, links: Links, warm: Point | None = None) -> Outcome:
        """Return the outcome once every instance has settled or reached `most_layers`."""
        for outcome, _, _ in self.unroll(links, warm=warm):  # noqa: B007
            pass
        return outcome
