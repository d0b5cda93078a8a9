"""All of a formulation's variables as one real vector z."""

import math

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from unfold.system.formulation.batch import FormulationBatch, Tensors
from unfold.system.formulation.sets import Kind


class Coordinates:
    """The layout of z: blocks of one kind, which are made of groups such as a column's entries.

    `places` has the part of z that belongs to each variable.
    """

    def __init__(self, batch: FormulationBatch) -> None:
        self.sets, device = batch.sets, batch.device
        by_set = [one.blocks() for one in self.sets.values()]
        self.blocks = blocks = [block for own in by_set for block in own]
        lengths = [sum(block.groups * block.size for block in own) for own in by_set]
        self.places = {
            name: slice(sum(lengths[:i]), sum(lengths[: i + 1])) for i, name in enumerate(self.sets)
        }

        def by_group(values: list) -> Tensor:
            groups = torch.tensor([block.groups for block in blocks])
            return torch.tensor(values).repeat_interleave(groups).to(device)

        self.block_of_group = by_group(list(range(len(blocks))))
        self.kind_of_group = by_group([block.kind.value for block in blocks])
        self.spans = by_group([float(block.span) for block in blocks]).double()
        self.group = torch.repeat_interleave(by_group([block.size for block in blocks]))
        self.kind, self.block = self.kind_of_group[self.group], self.block_of_group[self.group]
        members = torch.eye(len(blocks), dtype=torch.float64, device=device)[self.block_of_group]
        self.means = members / members.sum(0)  # takes values by group to their means by block
        entry = self.spans / by_group([block.size for block in blocks])  # of one coordinate
        self.units = torch.stack([1 / entry, entry])  # of squared steps, and of squared gradients
        self.size = len(self.group)
        self.switches = (self.kind == Kind.LEVEL) | (self.kind == Kind.COLUMN)
        # A step of length 1 moves the groups of one block by their spans, in the mean.
        self.metric = (1 / (self.spans * members.sum(0)[self.block_of_group]))[self.group]

    def group_sums(self, x: Tensor) -> Tensor:
        """Return the sums along the last axis over each group."""
        parts = x.split([block.groups * block.size for block in self.blocks], -1)
        pairs = zip(parts, self.blocks, strict=True)
        return torch.cat(
            [x if b.size == 1 else x.unflatten(-1, (b.groups, -1)).sum(-1) for x, b in pairs], -1
        )

    def length(self, step: Tensor) -> Tensor:
        """Return each row's length in units of the spans."""
        return (step.square() @ self.metric + 1e-30).sqrt()

    def steepness(self, gradient: Tensor) -> Tensor:
        """Return the most that a step of length 1 gains to first order."""
        return (gradient.square() @ (1 / self.metric)).sqrt()

    def tops(self, z: Tensor) -> Tensor:
        """Return, for each coordinate, the largest one of its block."""
        tops = z.new_full((len(z), len(self.blocks)), -torch.inf)
        return tops.scatter_reduce(1, self.block.expand_as(z), z, "amax")[:, self.block]

    def decode(self, batch: FormulationBatch, z: Tensor) -> Tensors:
        """Return the variables of each row."""
        sets = self.sets.items()
        return {name: one.decode(z[:, self.places[name]], batch.limits[name]) for name, one in sets}

    def encode(self, batch: FormulationBatch, variables: Tensors) -> Tensor:
        """Return the coordinates of each row's variables."""
        parts = [one.encode(variables[name], batch.limits[name]) for name, one in self.sets.items()]
        return torch.cat(parts, 1)

    def amplitudes(self, z: Tensor) -> Tensor:
        """Return the root of each share in z: of an interval, a ball or its columns."""
        parts = zip(z.split([x.groups * x.size for x in self.blocks], 1), self.blocks, strict=True)
        logs = [
            x.log_softmax(1) if block.kind == Kind.COLUMN else logsigmoid(x)
            for x, block in parts
            if block.kind >= Kind.LEVEL
        ]
        return (torch.cat([z[:, :0], *logs], 1) / 2).exp()

    def first_limits(self, batch: FormulationBatch, kind: Kind) -> Tensor:
        """Return the `bits` of each angle or the `low` of each level, and NaN elsewhere."""
        limits = self.metric.new_full((n := len(batch), self.size), torch.nan)
        for name, one in self.sets.items():
            if one.blocks()[0].kind == kind:
                limits[:, self.places[name]] = batch.limits[name][0].detach().reshape(n, -1)
        return limits

    def spacings(self, batch: FormulationBatch) -> Tensor:
        """Return the distance between a coordinate's allowed angles, or 0 if it is continuous."""
        bits = self.first_limits(batch, Kind.ANGLE)
        return torch.where(bits > 0, 2 * math.pi / 2**bits, 0)
