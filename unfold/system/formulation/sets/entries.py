"""Sets that restrict each entry by itself."""

import math

import torch
from torch import Tensor

from unfold.system.formulation.sets.base import Limit, Limits, Parametrised, Shape, real_parts
from unfold.system.formulation.sets.blocks import (
    LEAST_SHARE,
    MOST_LOGIT,
    Angles,
    Block,
    Entries,
    Gain,
    Levels,
    logit,
)
from unfold.system.physics.links import power

AT_END = 1e-12  # a value this near an end of its interval stands for that end


class Phases(Parametrised):
    """Complex numbers of modulus 1. With `bits`, their angles are multiples of 2π / 2^bits.

    The gradient of `project` passes through the rounding as if there were none.
    """

    rule = "bits is a whole number from 0 to 16"

    def __init__(self, shape: Shape, bits: Limit = 0) -> None:
        super().__init__(shape)
        self.bits = self._limit("bits", bits, self.shape)

    def project(self, x: Tensor) -> Tensor:
        x = torch.where(power(x) > 1e-300, x + 0j, 1)
        x, spacing = x / x.abs(), 2 * math.pi / 2**self.bits
        angle = x.detach().angle()
        turn = (spacing * (angle / spacing).round() - angle) * (self.bits > 0)
        return x * (1j * turn.detach()).exp()

    def blocks(self) -> list[Block]:
        return [Angles(1, self.size, self.size)]

    def admits(self, limits: Limits) -> Tensor:
        return limits[0] == limits[0].round().clamp(0, 16)

    def decode(self, z: Tensor, limits: Limits) -> Tensor:
        return torch.complex(z.cos(), z.sin()).reshape(-1, *self.shape)

    def encode(self, x: Tensor, limits: Limits) -> Tensor:
        return real_parts(x.angle())

    def spacings(self, limits: Limits) -> Tensor:
        bits = real_parts(limits[0].detach())
        return torch.where(bits > 0, 2 * math.pi / 2**bits, 0)


class Unbounded(Parametrised):
    """All complex arrays, or all `real` ones. `scale` is about the size of an entry.

    The starts have that size. A common gain lets the array end orders of magnitude from it.
    """

    rule, is_probed = "scale is finite and above 0", True

    def __init__(self, shape: Shape, real: bool = False, scale: Limit = 1.0) -> None:
        super().__init__(shape)
        self.is_complex, self.scale = not real, self._limit("scale", scale, self.shape)

    def project(self, x: Tensor) -> Tensor:
        return x

    def blocks(self) -> list[Block]:
        count = self.size * (1 + self.is_complex)
        return [Entries(1, count, count / 2), Gain(1)]

    def admits(self, limits: Limits) -> Tensor:
        return limits[0].isfinite() & (limits[0] > 0)

    def decode(self, z: Tensor, limits: Limits) -> Tensor:
        return limits[0] * self.from_parts(z[:, :-1] * (z[:, -1:] / 2).exp())

    def encode(self, x: Tensor, limits: Limits) -> Tensor:
        parts = real_parts(x / limits[0])
        gain = parts.square().mean(1, keepdim=True).clamp_min(LEAST_SHARE**2)
        return torch.cat([parts * gain.rsqrt(), gain.log()], 1)


class Interval(Parametrised):
    """Real numbers from `low` to `high`."""

    rule, is_complex = "low and high are finite, and low is at most high", False

    def __init__(self, shape: Shape, low: Limit, high: Limit) -> None:
        super().__init__(shape)
        self.low = self._limit("low", low, self.shape)
        self.high = self._limit("high", high, self.shape)

    def project(self, x: Tensor) -> Tensor:
        return x.clamp(self.low, self.high)

    def blocks(self) -> list[Block]:
        return [Levels(self.size)]

    def admits(self, limits: Limits) -> Tensor:
        return (limits[1] - limits[0]).isfinite() & (limits[0] <= limits[1])

    def decode(self, z: Tensor, limits: Limits) -> Tensor:
        shares = z.clamp(math.log(LEAST_SHARE), MOST_LOGIT).sigmoid()
        return torch.lerp(limits[0], limits[1], self.from_parts(shares))

    def encode(self, x: Tensor, limits: Limits) -> Tensor:
        low, high = limits
        return logit(real_parts((x - low) / (high - low)).nan_to_num(0.5))

    def at_ends(self, x: Tensor, limits: Limits) -> Tensor:
        low, high = limits
        near = AT_END * (high - low)
        return torch.where(x - low < near, low, torch.where(high - x < near, high, x))

    def excess(self, x: Tensor, limits: Limits) -> Tensor:
        nearest = x.clamp(*limits)
        return torch.where(x != nearest, (x / nearest - 1).abs(), 0)

    def powers(self, limits: Limits) -> Tensor:
        return real_parts(limits[0]) == 0

    def bounds(self, limits: Limits) -> tuple[Tensor, Tensor]:
        return real_parts(limits[0]), real_parts(limits[1])
