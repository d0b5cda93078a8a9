"""The parts that sets build their coordinates from, and how starts draw and vary each of them."""

import math
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

MOVES = ("angle", "direction", "matrix", "level", "column", "power")  # each has a learned metric
LEAST_SHARE, MOST_LOGIT = 1e-26, 30.0  # keep a share off 0 and 1, where gradients may be NaN


def logit(share: Tensor) -> Tensor:
    """Return ln(share / (1 − share)), which stays finite, and so does its gradient."""
    return share.clamp(LEAST_SHARE, 1 - 1e-15).logit().clamp_max(MOST_LOGIT)


def orthonormalised(X: Tensor) -> Tensor:
    """Return Q of X = Q R, with a diagonal of R that is not negative.

    With LAPACK's own signs Q is not continuous in X, nor uniform for a Gaussian X.
    """
    Q, R = torch.linalg.qr(X)
    return Q * torch.where(R.diagonal(0, -2, -1).real < 0, -1, 1)[..., None, :]


@dataclass(frozen=True)
class Block:
    """`groups` × `size` real coordinates. `span` is the norm² of a large step in a group.

    A switch turns one stream on or off. Of other coordinates a variation draws whole groups anew,
    or single ones if they are `independent`.
    """

    groups: int
    size: int = 1
    span: float = 4.0

    moves_like: ClassVar[str]  # its entry in MOVES
    is_logit: ClassVar[bool] = False
    is_switch: ClassVar[bool] = False
    is_relative: ClassVar[bool] = False  # adding one number to all of them changes nothing
    is_beam: ClassVar[bool] = False
    independent: ClassVar[bool] = False

    def random(self, normal: Tensor) -> Tensor:
        """Return random coordinates, from as many standard normal numbers (groups, size)."""
        return torch.zeros_like(normal)

    def ln_shares(self, z: Tensor) -> Tensor:
        """Return the ln of the shares that logits z (n, groups) stand for."""
        return logsigmoid(z)


class Angles(Block):
    """The angles of phases."""

    moves_like, independent = "angle", True

    def random(self, normal: Tensor) -> Tensor:
        return math.pi * normal.div(2**0.5).erf()


class Directions(Block):
    """The real and imaginary parts of each beam before it is normalised."""

    moves_like, is_beam = "direction", True

    def random(self, normal: Tensor) -> Tensor:
        return normal / normal.norm(dim=1, keepdim=True)


class Matrices(Block):
    """The real and imaginary parts of each matrix before its QR decomposition."""

    moves_like = "matrix"

    def random(self, normal: Tensor) -> Tensor:
        columns = round(2 * self.span)
        matrices = torch.view_as_complex(normal.view(self.groups, -1, columns, 2))
        return torch.view_as_real(orthonormalised(matrices))


class Entries(Block):
    """An array's own real numbers, in units of their typical size."""

    moves_like, independent = "matrix", True

    def random(self, normal: Tensor) -> Tensor:
        return normal / 2


class Gain(Block):
    """The ln of a factor on the power of an array that has no budget."""

    moves_like = "power"

    def random(self, normal: Tensor) -> Tensor:
        return 2 * normal


class Levels(Block):
    """The logits of places in intervals."""

    moves_like, is_logit, is_switch = "level", True, True

    def random(self, normal: Tensor) -> Tensor:
        return torch.special.ndtr(normal).logit()


class Columns(Block):
    """The ln of the powers of streams that share a budget, up to a constant."""

    moves_like, is_logit, is_switch, is_relative = "column", True, True, True

    def ln_shares(self, z: Tensor) -> Tensor:
        return z.log_softmax(1)


class Budgets(Block):
    """The logits of the shares of budgets that are used."""

    moves_like, is_logit = "power", True
