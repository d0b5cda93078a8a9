"""Matrices with orthonormal columns."""

import torch
from torch import Tensor

from unfold.errors import require
from unfold.system.formulation.sets.base import Limits, Parametrised, real_parts
from unfold.system.formulation.sets.blocks import Block, Matrices

MOST_UNITARY = 256  # a step costs size³, and each branch remembers dozens of steps
_SINGULAR = 1e-6  # a singular value this far below the largest counts as that much in a gradient


def _polar(X: Tensor, U: Tensor, S: Tensor, Vh: Tensor) -> Tensor:
    """Return U Vh for X = U S Vh, with its derivative in X.

    PyTorch's own is NaN where singular values are equal, as they are for every member.
    """
    S = torch.where(S[..., :1] > 0, S.maximum(_SINGULAR * S[..., :1]), 1)
    A = U.mH @ (X - X.detach()) @ Vh.mH
    return (U + U @ ((A - A.mH) / (S[..., None] + S[..., None, :]))) @ Vh


class Unitary(Parametrised):
    """Complex square matrices with orthonormal columns."""

    def __init__(self, size: int) -> None:
        super().__init__((size, size))
        require(
            size <= MOST_UNITARY,
            f"Unitary has the size {size}; the limit is {MOST_UNITARY}, so connect the elements in "
            "groups, with one Unitary for each",
        )

    def project(self, x: Tensor) -> Tensor:
        X = x.to(self.dtype)
        return _polar(X, *torch.linalg.svd(X.detach()))

    def blocks(self) -> list[Block]:
        return [Matrices(1, 2 * self.size, self.shape[1] / 2)]

    def decode(self, z: Tensor, limits: Limits) -> Tensor:
        Q, R = torch.linalg.qr(self.from_parts(z))
        # LAPACK's choice of signs is not continuous in the matrix, so make R's diagonal positive.
        return Q * torch.where(R.diagonal(dim1=1, dim2=2).real < 0, -1, 1)[:, None]

    def encode(self, x: Tensor, limits: Limits) -> Tensor:
        return real_parts(self.decode(real_parts(x), limits))

    def excess(self, x: Tensor, limits: Limits) -> Tensor:
        return (x.mH @ x - torch.eye(self.shape[0], device=x.device)).abs()
