"""All of a formulation's variables as one real vector z."""

import functools
from collections.abc import Sequence

import torch
from torch import Tensor

from unfold.system.formulation.batch import FormulationBatch, Tensors
from unfold.system.formulation.sets.blocks import MOVES, Block


class Layout:
    """The layout of z: blocks, which are made of groups such as a column's entries.

    Flags (z) mark the `logits`. Those are `budgets` or `switches`, and a switch is one of the
    `levels` or of the `columns`.
    """

    def __init__(self, blocks: tuple[Block, ...], device: torch.device) -> None:
        self.blocks, self._key = blocks, (blocks, device)

        def by_group(values: Sequence[float]) -> Tensor:
            groups = torch.tensor([block.groups for block in blocks])
            return torch.tensor(values).repeat_interleave(groups).to(device)

        self.block_of_group = by_group(list(range(len(blocks))))
        self.kind_of_group = by_group([MOVES.index(block.moves_like) for block in blocks])
        self.spans = by_group([float(block.span) for block in blocks]).double()
        self.group = torch.repeat_interleave(by_group([block.size for block in blocks]))
        self.block = self.block_of_group[self.group]
        members = torch.eye(len(blocks), dtype=torch.float64, device=device)[self.block_of_group]
        self.means = members / members.sum(0)  # takes values by group to their means by block
        entry = self.spans / by_group([block.size for block in blocks])  # of one coordinate
        self.units = torch.stack([1 / entry, entry])  # of squared steps, and of squared gradients
        self.size = len(self.group)
        self.logits = by_group([block.is_logit for block in blocks])[self.group]
        self.switches = by_group([block.is_switch for block in blocks])[self.group]
        self.columns = by_group([block.is_relative for block in blocks])[self.group]
        self.levels, self.budgets = self.switches & ~self.columns, self.logits & ~self.switches
        self.independent = by_group([block.independent for block in blocks])[self.group]
        self.waits = not self.logits.all()  # switches wait for the rest to fit, if there is any
        # A step of length 1 moves the groups of one block by their spans, in the mean.
        self.metric = (1 / (self.spans * members.sum(0)[self.block_of_group]))[self.group]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Layout) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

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

    def random(self, random: torch.Generator) -> Tensor:
        """Return the coordinates (z) of a random point, in which half of each budget is used."""
        parts = [
            block.random(
                torch.randn(block.groups, block.size, generator=random, dtype=torch.double)
            )
            for block in self.blocks
        ]
        return torch.cat([x.flatten() for x in parts]).to(self.metric)

    def amplitudes(self, z: Tensor) -> Tensor:
        """Return the root of each share in z: of an interval, a ball or its columns."""
        parts = zip(z.split([x.groups * x.size for x in self.blocks], 1), self.blocks, strict=True)
        logs = [block.ln_shares(x) for x, block in parts if block.is_logit]
        return (torch.cat([z[:, :0], *logs], 1) / 2).exp()


@functools.lru_cache(64)
@torch.inference_mode(False)  # or a later gradient could not pass through its tensors
def _layout(blocks: tuple[Block, ...], device: torch.device) -> Layout:
    return Layout(blocks, device)


class Coordinates(Layout):
    """The layout for some sets. `places` has the part of z that belongs to each variable."""

    def __init__(self, batch: FormulationBatch) -> None:
        self.sets, by_set = batch.sets, [one.blocks() for one in batch.sets.values()]
        vars(self).update(vars(_layout(tuple(x for own in by_set for x in own), batch.device)))
        lengths = [sum(block.groups * block.size for block in own) for own in by_set]
        self.places = {
            name: slice(sum(lengths[:i]), sum(lengths[: i + 1])) for i, name in enumerate(self.sets)
        }

    def decode(self, batch: FormulationBatch, z: Tensor) -> Tensors:
        """Return the variables of each row."""
        sets = self.sets.items()
        return {name: one.decode(z[:, self.places[name]], batch.limits[name]) for name, one in sets}

    def encode(self, batch: FormulationBatch, variables: Tensors) -> Tensor:
        """Return the coordinates of each row's variables."""
        parts = [one.encode(variables[name], batch.limits[name]) for name, one in self.sets.items()]
        return torch.cat(parts, 1)

    def _gathered(self, batch: FormulationBatch, parts: Sequence[Tensor | float]) -> Tensor:
        whole = self.metric.new_zeros(len(batch), self.size)
        for place, part in zip(self.places.values(), parts, strict=True):
            whole[:, place] = part
        return whole

    def spacings(self, batch: FormulationBatch) -> Tensor:
        """Return the distance between a coordinate's allowed values, or 0 if it is continuous."""
        return self._gathered(batch, [x.spacings(batch.limits[k]) for k, x in self.sets.items()])

    def powers(self, batch: FormulationBatch) -> Tensor:
        """Return which coordinates (n, z) scale a signal, down to nothing."""
        return self._gathered(batch, [x.powers(batch.limits[k]) for k, x in self.sets.items()]) > 0
