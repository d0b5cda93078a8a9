"""All of a formulation's variables as one real vector z, and the starts in it."""

import math

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from unfold.system.formulation.batch import FormulationBatch, Tensors
from unfold.system.formulation.sets import Kind

_OFF = 7.0  # subtracted from the logit of a level or a column to switch it off
_FULL = 3.0  # the logit of a start's levels and powers
_OFF_SHARES = (0.0, 0.0, 0.5, 0.0, 0.75, 0.25, 0.0, 0.6)  # switched off, by a start's rank
_LOWERED = (0.0, 3.0, 0.0, 0.0, 0.0, 0.0, 9.0, 0.0)  # subtracted from that start's logits
_FURTHER_OFF = 2.0  # added to `_OFF` whenever the share that is switched on is halved


class Coordinates:
    """The layout of z: blocks of one kind, which are made of groups such as a column's entries."""

    def __init__(self, batch: FormulationBatch) -> None:
        self.sets, device = batch.sets, batch.device
        by_set = [one.blocks() for one in self.sets.values()]
        self.blocks = blocks = [block for own in by_set for block in own]
        self.lengths = [sum(block.groups * block.size for block in own) for own in by_set]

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

    def __getitem__(self, rows: Tensor) -> "Coordinates":
        return self  # all rows share it

    def group_sums(self, x: Tensor) -> Tensor:
        """Return the sums along the last axis over each group."""
        parts = x.split([block.groups * block.size for block in self.blocks], -1)
        pairs = zip(parts, self.blocks, strict=True)
        return torch.cat(
            [x if b.size == 1 else x.unflatten(-1, (b.groups, -1)).sum(-1) for x, b in pairs], -1
        )

    def length(self, step: Tensor) -> Tensor:
        """Return each row's length in units of the spans."""
        return ((step.square() @ self.metric.to(step)).double() + 1e-30).sqrt()

    def decode(self, batch: FormulationBatch, z: Tensor) -> Tensors:
        """Return the variables of each row."""
        parts = zip(self.sets.items(), z.split(self.lengths, 1), strict=True)
        return {name: one.decode(part, batch.limits[name]) for (name, one), part in parts}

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

    def spacings(self, batch: FormulationBatch) -> Tensor:
        """Return the distance between a coordinate's allowed angles, or 0 if it is continuous."""
        parts = []
        for (name, one), length in zip(self.sets.items(), self.lengths, strict=True):
            bits = torch.zeros(len(batch), length, dtype=torch.float64, device=batch.device)
            if one.blocks()[0].kind == Kind.ANGLE:
                bits = batch.limits[name][0].reshape(len(batch), -1)
            parts.append(2 * math.pi / 2**bits * (bits > 0))
        return torch.cat(parts, 1)

    def starts(self, count: int, seed: int) -> Tensor:
        """Return starts (count, z). They are the same for all instances.

        Angles and directions are random. Some starts switch columns and levels off, which helps
        where few should be on, and some begin at a low power. These kinds of start repeat. With no
        angle or direction to tell the repeats apart, each has half as many levels on as the last.
        """
        rows, levels_only = [], bool((self.kind == Kind.LEVEL).all())
        for rank in range(count):
            random = torch.Generator().manual_seed(seed * 1_000_003 + rank)
            repeat, kind = divmod(rank, len(_OFF_SHARES))
            halvings = repeat * levels_only
            share = 1 - (1 - _OFF_SHARES[kind]) * 0.5**halvings
            drop = _OFF + _FURTHER_OFF * halvings
            off = self._chosen(random, self.switches.cpu(), share)
            logits = (self.kind == Kind.LEVEL) | (self.kind == Kind.POWER)
            # Unequal levels, so that no start sits on a symmetry of the problem.
            noise = torch.randn(self.size, generator=random, dtype=torch.float64)
            z = self._random(random) + (logits * (_FULL - _LOWERED[kind])).cpu()
            rows.append(z + 0.1 * noise * self.switches.cpu() - drop * off)
        return torch.stack(rows).to(self.kind.device)

    def variations(self, z: Tensor, count: int, seed: int) -> Tensor:
        """Return variations (n, count, z) of designs, which are the same for all instances.

        They toggle or swap switches, draw a share of the angles and directions anew, or add noise.
        """
        tops = z.new_full((len(z), len(self.blocks)), -torch.inf)
        tops = tops.scatter_reduce(1, self.block.expand_as(z), z, "amax")[:, self.block]
        relative = torch.where(self.kind == Kind.COLUMN, z - tops + _FULL, z)
        on = relative > _FULL - 0.6 * _OFF
        # The gradient vanishes at extreme logits, so every variation limits them.
        logits = self.switches | (self.kind == Kind.POWER)
        z = torch.where(self.switches, relative.clamp(_FULL - 2 * _OFF, _FULL + 1), z)
        z = torch.where(logits, z.clamp_max(_FULL + 1), z)
        smooth, rows = ~logits, []
        for number in range(count):
            random = torch.Generator().manual_seed(seed * 1_000_003 + number)
            order = torch.rand(self.size, generator=random).to(z.device) + 1
            fresh, kind = self._random(random).to(z.device), number % 8
            if self.switches.any() and kind < 5:
                switched_on, switched_off = ((1, 1), (1, 0), (0, 1), (1, 1), (2, 2))[kind]
                row = z
                for among, how_many, level in (
                    (~on, switched_on, _FULL - 1),
                    (on, switched_off, _FULL - 1.5 * _OFF),
                ):
                    row = torch.where(
                        self._first(order * (among & self.switches), how_many), level, row
                    )
                rows.append(row + 0.05 * fresh * smooth)
            elif kind % 2:
                whole = torch.rand(len(self.spans), generator=random).to(z.device)[self.group] + 1
                anew = torch.where(self.kind == Kind.ANGLE, order, whole) < 1.2 + 0.1 * kind
                rows.append(torch.where(anew & smooth, fresh, z + 0.05 * fresh * smooth))
            else:
                rows.append(z + (0.2 + 0.1 * kind) * fresh * smooth)
        return torch.stack(rows, 1)

    def _first(self, scores: Tensor, count: int) -> Tensor:
        """Return flags on the `count` highest positive scores of each row and block."""
        chosen = torch.zeros_like(scores, dtype=torch.bool)
        for _ in range(count):
            left = scores * ~chosen
            tops = left.new_zeros(len(left), len(self.blocks))
            tops = tops.scatter_reduce(1, self.block.expand_as(left), left, "amax")
            chosen = chosen | ((left > 0) & (left == tops[:, self.block]))
        return chosen

    def _chosen(self, random: torch.Generator, among: Tensor, share: float) -> Tensor:
        """Return flags on a random share of each block's coordinates, and never on all of them."""
        chosen, blocks = torch.zeros_like(among), self.block.cpu()
        for number in blocks[among].unique():
            places = (blocks == number).nonzero()[:, 0]
            count = min(round(share * len(places)), len(places) - 1)
            chosen[places[torch.randperm(len(places), generator=random)[:count]]] = True
        return chosen

    def _random(self, random: torch.Generator) -> Tensor:
        """Return uniform angles, directions and unitary matrices, and 0 elsewhere, on the host."""
        parts = []
        for kind, groups, size, _ in self.blocks:
            x = torch.randn(groups, size, generator=random, dtype=torch.float64)
            if kind == Kind.ANGLE:
                x = math.pi * x.div(2**0.5).erf()
            elif kind == Kind.MATRIX:
                square = torch.view_as_complex(x.view(round((size / 2) ** 0.5), -1, 2))
                x = torch.view_as_real(torch.linalg.qr(square).Q)
            else:
                x = x / x.norm(dim=1, keepdim=True) * (kind == Kind.DIRECTION)
            parts.append(x.flatten())
        return torch.cat(parts)


def rounded_angles(z: Tensor, spacings: Tensor) -> Tensor:
    """Return z with its few-bit phases on their alphabet, where no gradient passes."""
    if not spacings.numel():
        return z
    return torch.where(spacings > 0, (z.detach() / spacings).round() * spacings, z)


def pulled_back(z: Tensor, pairs: tuple[tuple[Tensor, Tensor], ...]) -> Tensor:
    """Return Σ weightsᵀ ∂outputs/∂z over pairs (outputs, weights), and 0 where it is not finite."""
    used = [pair for pair in pairs if pair[0].requires_grad and pair[0].numel()]
    outputs, weights = zip(*used, strict=True)
    (slope,) = torch.autograd.grad(outputs, z, weights, create_graph=torch.is_grad_enabled())
    return slope.nan_to_num(0, 0, 0).clamp(-1e15, 1e15)
