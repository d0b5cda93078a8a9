"""Evaluating many designs of each instance, such as those around a point."""

from collections.abc import Callable
from typing import Protocol

import torch
from torch import Tensor

from unfold.system.formulation.batch import FormulationBatch, Values
from unfold.system.formulation.coordinates import Coordinates

_SAMPLES, _NUDGE = 8, 1e-6
MOST_NUMBERS = 2**22  # in the designs of one call of the user's function
Evaluate = Callable[[Tensor, Tensor], Values]  # from the instances' numbers and their designs z


class Twin(Protocol):
    """A faster `Evaluate` than the user's function."""

    def __call__(self, owners: Tensor, z: Tensor) -> Values: ...

    def gradients(self, z: Tensor) -> Tensor:
        """Return the gradients (n, 1 + C, z) of the objective and of each value less its bound."""


def in_chunks(
    batch: FormulationBatch, layout: Coordinates, splits: bool = False
) -> Callable[..., Values]:
    """Return the user's function as an `Evaluate`, which also takes a softness."""
    size = max(MOST_NUMBERS // (layout.size + sum(x[0].numel() for x in batch.own.values())), 1)

    def evaluate(owners: Tensor, z: Tensor, softness: Tensor | None = None) -> Values:
        parts = []
        for part in (slice(first, first + size) for first in range(0, len(z), size)):
            rows, soft = batch[owners[part]], None if softness is None else softness[part]
            parts.append(rows.evaluate(layout.decode(rows, z[part]), soft, splits=splits))
        return Values(*map(torch.cat, zip(*parts, strict=True)))

    return evaluate


def nudged(evaluate: Evaluate, layout: Coordinates, z: Tensor) -> Values:
    """Return the values (n, samples, …) after tiny random steps from z, in opposite pairs."""
    noise = torch.randn(_SAMPLES, layout.size, generator=torch.Generator().manual_seed(0)).to(z)
    moved = z.detach()[:, None] + _NUDGE * torch.cat([noise, -noise]) / layout.metric.sqrt()
    owners = torch.arange(len(z), device=z.device).repeat_interleave(2 * _SAMPLES)
    return evaluate(owners, moved.flatten(0, 1)).by_instance(len(z))


def sensitivities(evaluate: Evaluate, layout: Coordinates, z: Tensor) -> tuple[Tensor, Tensor]:
    """Return about how much each constraint (C) changes per step of length 1, and the equalities.

    An equality with 0 has no bound to be relative to, so its tolerance is relative to this.
    """
    found = nudged(evaluate, layout, z)
    gaps = found.values - found.bounds
    spreads = (gaps - gaps.mean(1, keepdim=True)).square().mean(1).sqrt()
    return spreads.nan_to_num(0, 0, 0) / _NUDGE, found.equalities()
