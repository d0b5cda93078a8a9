"""The sets that a formulation's variables lie in, and their unconstrained coordinates z.

A set is made for one instance. Its methods take tensors with a first axis of instances, the
limits among them.
"""

import math
from enum import IntEnum
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from unfold.errors import require

Shape = int | tuple[int, ...]
MOST_UNITARY = 256  # a step costs size³, and each branch remembers dozens of steps
_AT_END = 1e-12  # a value this near an end of its interval stands for that end
_LEAST_SHARE, _MOST_LOGIT = 1e-26, 30.0  # keep a share off 0 and 1, where gradients may be NaN


class Kind(IntEnum):
    """What a coordinate stands for."""

    ANGLE = 0  # of a phase
    DIRECTION = 1  # a real or imaginary part of a column before it is normalised
    MATRIX = 2  # the same of a matrix before its QR decomposition
    LEVEL = 3  # the logit of a place in an interval
    COLUMN = 4  # the ln of a column's power, up to a constant
    POWER = 5  # the logit of the share of a ball's power that is used


class Block(NamedTuple):
    """`groups` × `size` coordinates of one kind. `span` is the norm² of a large step in a group."""

    kind: Kind
    groups: int
    size: int
    span: float


def fits_shape(x: Tensor, shape: tuple[int, ...]) -> bool:
    """Return whether a tensor broadcasts to a shape."""
    pairs = zip(x.shape[::-1], shape[::-1], strict=False)
    return x.ndim <= len(shape) and all(ours in (1, theirs) for ours, theirs in pairs)


def _logit(share: Tensor) -> Tensor:
    return share.clamp(_LEAST_SHARE, 1).logit().clamp_max(_MOST_LOGIT)


def _complex(z: Tensor, shape: tuple[int, ...]) -> Tensor:
    return torch.complex(z[:, ::2], z[:, 1::2]).reshape(-1, *shape)


def _real(x: Tensor) -> Tensor:
    return torch.stack([x.real, x.imag], -1).flatten(1)


class Set:
    """A set of arrays of one `shape`, with `limits` that may differ between instances."""

    rule = ""  # what `admits` asks of the limits, in words
    is_complex = True

    def __init__(self, shape: Shape) -> None:
        sizes = tuple(shape) if isinstance(shape, tuple | list) else (shape,)
        require(
            all(isinstance(size, Integral) and size > 0 for size in sizes),
            f"{type(self).__name__} has the shape {shape}; expected whole numbers from 1",
        )
        self.shape, self.size = tuple(map(int, sizes)), math.prod(sizes)
        self.limits: tuple[Tensor, ...] = ()

    def _limit(self, name: str, value: Any, shape: tuple[int, ...]) -> Tensor:
        given = value if isinstance(value, Tensor) else torch.tensor(np.array(value))
        require(
            not given.is_complex() and fits_shape(given, shape),
            f"{type(self).__name__}'s {name} is {given.dtype} of shape {tuple(given.shape)}; "
            f"expected real values that fit the shape {shape}",
        )
        return given.double().expand(shape)

    def blocks(self) -> list[Block]:
        """Return the layout of the coordinates."""
        raise NotImplementedError

    def admits(self, limits: tuple[Tensor, ...]) -> Tensor:
        """Return whether each of the limits' entries makes sense."""
        return torch.ones(1, dtype=torch.bool)

    def decode(self, z: Tensor, limits: tuple[Tensor, ...]) -> Tensor:
        """Return the points of the set that the coordinates stand for."""
        raise NotImplementedError

    def encode(self, x: Tensor, limits: tuple[Tensor, ...]) -> Tensor:
        """Return the coordinates of the points in the set that are near `x`."""
        raise NotImplementedError

    def at_ends(self, x: Tensor, limits: tuple[Tensor, ...]) -> Tensor:
        """Return `x` with the entries that `decode` leaves just short of an end at that end."""
        return x

    def excess(self, x: Tensor, limits: tuple[Tensor, ...]) -> Tensor:
        """Return by how much each entry of `x` is outside the set, relative to its limit."""
        raise NotImplementedError


class Phases(Set):
    """Complex numbers of modulus 1. With `bits`, their angles are multiples of 2π / 2^bits."""

    rule = "bits is a whole number from 0 to 16"

    def __init__(self, shape: Shape, bits: Any = 0) -> None:
        super().__init__(shape)
        self.limits = (self._limit("bits", bits, self.shape),)

    def blocks(self) -> list[Block]:
        return [Block(Kind.ANGLE, 1, self.size, self.size)]

    def admits(self, limits: tuple[Tensor, ...]) -> Tensor:
        return limits[0] == limits[0].round().clamp(0, 16)

    def decode(self, z: Tensor, limits: tuple[Tensor, ...]) -> Tensor:
        return torch.complex(z.cos(), z.sin()).reshape(-1, *self.shape)

    def encode(self, x: Tensor, limits: tuple[Tensor, ...]) -> Tensor:
        return x.angle().reshape(len(x), -1)

    def excess(self, x: Tensor, limits: tuple[Tensor, ...]) -> Tensor:
        spacing = 2 * math.pi / 2 ** limits[0]
        off = (x.angle() - spacing * (x.angle() / spacing).round()).abs() * (limits[0] > 0)
        return torch.maximum((x.abs() - 1).abs(), off)


class Ball(Set):
    """Complex arrays with a squared norm of at most `power`. Put each beam in a column.

    Each column has a direction and a power of its own, so it can fade out, and the whole can lie
    orders of magnitude below the budget.
    """

    rule = "power is finite and 0 or more"

    def __init__(self, shape: Shape, power: Any) -> None:
        super().__init__(shape)
        self.limits = (self._limit("power", power, ()),)
        self.length = self.shape[-2] if len(self.shape) > 1 else self.size
        self.columns = self.size // self.length

    def blocks(self) -> list[Block]:
        columns = [Block(Kind.COLUMN, self.columns, 1, 4.0)] * (self.columns > 1)
        direction = Block(Kind.DIRECTION, self.columns, 2 * self.length, 0.5)
        return [direction, *columns, Block(Kind.POWER, 1, 1, 4.0)]

    def admits(self, limits: tuple[Tensor, ...]) -> Tensor:
        return limits[0].isfinite() & (limits[0] >= 0)

    def decode(self, z: Tensor, limits: tuple[Tensor, ...]) -> Tensor:
        directions = z[:, : 2 * self.size].reshape(len(z), self.columns, -1)
        ln_shares = logsigmoid(z[:, -1:])
        if self.columns > 1:
            ln_shares = ln_shares + z[:, 2 * self.size : -1].log_softmax(1)
        amplitudes = (ln_shares.clamp_min(math.log(_LEAST_SHARE)) / 2).exp()
        gains = amplitudes * limits[0].sqrt()[:, None] * directions.square().sum(-1).rsqrt()
        parts = (directions * gains[..., None]).flatten(1)
        if len(self.shape) < 2:
            return _complex(parts, self.shape)
        return _complex(parts, (*self.shape[:-2], self.shape[-1], self.length)).mT

    def encode(self, x: Tensor, limits: tuple[Tensor, ...]) -> Tensor:
        columns = (x.mT if len(self.shape) > 1 else x).reshape(len(x), self.columns, -1)
        powers = columns.abs().square().sum(-1)
        norms = powers[..., None].sqrt()
        directions = torch.where(norms > 0, columns / norms, self.length**-0.5)
        total = powers.sum(1, keepdim=True)
        shares = [(powers / total).nan_to_num().clamp_min(_LEAST_SHARE).log()] * (self.columns > 1)
        used = _logit((total / limits[0][:, None]).nan_to_num())
        return torch.cat([_real(directions), *shares, used], 1)

    def excess(self, x: Tensor, limits: tuple[Tensor, ...]) -> Tensor:
        used = x.abs().square().reshape(len(x), -1).sum(1)
        return torch.where(used > limits[0], used / limits[0] - 1, 0)


class Interval(Set):
    """Real numbers from `low` to `high`."""

    rule, is_complex = "low and high are finite, and low is at most high", False

    def __init__(self, shape: Shape, low: Any, high: Any) -> None:
        super().__init__(shape)
        self.limits = self._limit("low", low, self.shape), self._limit("high", high, self.shape)

    def blocks(self) -> list[Block]:
        return [Block(Kind.LEVEL, self.size, 1, 4.0)]

    def admits(self, limits: tuple[Tensor, ...]) -> Tensor:
        return (limits[1] - limits[0]).isfinite() & (limits[0] <= limits[1])

    def decode(self, z: Tensor, limits: tuple[Tensor, ...]) -> Tensor:
        shares = z.clamp(math.log(_LEAST_SHARE), _MOST_LOGIT).sigmoid().reshape(-1, *self.shape)
        return torch.lerp(limits[0], limits[1], shares)

    def encode(self, x: Tensor, limits: tuple[Tensor, ...]) -> Tensor:
        low, high = limits
        return _logit(((x - low) / (high - low)).nan_to_num(0.5)).reshape(len(x), -1)

    def at_ends(self, x: Tensor, limits: tuple[Tensor, ...]) -> Tensor:
        low, high = limits
        near = _AT_END * (high - low)
        return torch.where(x - low < near, low, torch.where(high - x < near, high, x))

    def excess(self, x: Tensor, limits: tuple[Tensor, ...]) -> Tensor:
        nearest = x.clamp(*limits)
        return torch.where(x != nearest, (x / nearest - 1).abs(), 0)


class Unitary(Set):
    """Complex square matrices with orthonormal columns."""

    def __init__(self, size: int) -> None:
        super().__init__((size, size))
        require(
            size <= MOST_UNITARY,
            f"Unitary has the size {size}; the limit is {MOST_UNITARY}, so connect the elements in "
            "groups, with one Unitary for each",
        )

    def blocks(self) -> list[Block]:
        return [Block(Kind.MATRIX, 1, 2 * self.size, self.shape[0] / 2)]

    def decode(self, z: Tensor, limits: tuple[Tensor, ...]) -> Tensor:
        Q, R = torch.linalg.qr(_complex(z, self.shape))
        # LAPACK's choice of signs is not continuous in the matrix, so make R's diagonal positive.
        return Q * torch.where(R.diagonal(dim1=1, dim2=2).real < 0, -1, 1)[:, None]

    def encode(self, x: Tensor, limits: tuple[Tensor, ...]) -> Tensor:
        return _real(self.decode(_real(x), limits))

    def excess(self, x: Tensor, limits: tuple[Tensor, ...]) -> Tensor:
        return (x.mH @ x - torch.eye(self.shape[0], device=x.device)).abs()
