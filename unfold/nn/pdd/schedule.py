"""The numbers that `PddLayer` learns, layer by layer."""

import math
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import torch
from torch import nn

from unfold.nn.controller import by_name, positive, stacked
from unfold.solvers.exact.algorithm2 import Exact


class PddSteps(NamedTuple):
    """A layer's steps. The untrained values are the algorithm's: whole steps and no momentum.

    Those that start at 0 are learned as they are, and the others as logarithms.
    """

    price_step: Any = 0.5
    beam_step: Any = 1.0
    beam_damping: Any = 0.01
    beam_momentum: Any = 0.0
    power_step: Any = 1.0
    power_momentum: Any = 0.0
    phase_step: Any = 1.0
    phase_momentum: Any = 0.0
    rho: Any = Exact.pdd_rho
    rho_shrink: Any = Exact.pdd_shrink
    dual_step: Any = 1.0
    power_backoff: Any = 0.5
    user_curvature: Any = 1.0
    si_curvature: Any = 1.0


UNTRAINED = [math.log(value) if value else 0.0 for value in PddSteps()]


class PddSchedule(nn.Module):
    """A step is `constant` + `table`[layer], and the constant alone from layer `depth` on.

    `tied` is a baseline that trains beside them: the best single value of each step for all layers.
    It takes no part in the network's designs.
    """

    def __init__(self, depth: int) -> None:
        super().__init__()
        names, self.depth, self.is_tied = PddSteps._fields, depth, False
        self.constant = by_name(names, torch.tensor(UNTRAINED))
        self.table = by_name(names, torch.zeros(len(names), depth))
        self.tied = by_name(names, torch.tensor(UNTRAINED))

    def forward(self, layer: int) -> PddSteps:
        """Return a layer's steps as float64 scalars."""
        raw = stacked(self.tied if self.is_tied else self.constant)
        if layer < self.depth and not self.is_tied:
            raw = raw + stacked(self.table)[:, layer]
        pairs = zip(PddSteps(), positive(raw).unbind(), raw.unbind(), strict=False)
        steps = PddSteps(*(grown if first else plain for first, grown, plain in pairs))
        return steps._replace(rho_shrink=steps.rho_shrink.clamp_max(1))

    def keep(self, names: Collection[str]) -> None:
        """Drop the weights of all other steps. They must be the last ones of `PddSteps`."""
        for weights in (self.constant, self.table, self.tied):
            for name in [name for name in weights if name not in names]:
                del weights[name]

    @contextmanager
    def tying(self) -> Iterator[None]:
        """Inside the block, every layer takes the steps of `tied`."""
        self.is_tied = True
        try:
            yield
        finally:
            self.is_tied = False
