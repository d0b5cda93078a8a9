"""Matrices with orthonormal columns."""

import torch
from torch import Tensor

from unfold.errors import require, require_counts
from unfold.system.formulation.sets.base import Limits, Parametrised, Shape, real_parts
from unfold.system.formulation.sets.blocks import Block, Matrices, orthonormalised

MOST_UNITARY = 256  # a step costs size³, and each branch remembers dozens of steps
_SINGULAR = 1e-6  # a singular value this far below the largest counts as that much in a gradient


def _takagi(X: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return U, S and Uᵀ, which are a singular value decomposition of a symmetric X."""
    N, halves = X.shape[-1], ([X.real, X.imag], [X.imag, -X.real])
    S, V = (
        x[..., N:].flip(-1)
        for x in torch.linalg.eigh(torch.cat([torch.cat(x, -1) for x in halves], -2))
    )
    U = orthonormalised(torch.complex(V[..., :N, :], V[..., N:, :]))  # mends those of S = 0
    return U, S, U.mT


def _polar(X: Tensor, U: Tensor, S: Tensor, Vh: Tensor) -> Tensor:
    """Return U Vh for X = U S Vh, with its derivative in X.

    PyTorch's own is NaN where singular values are equal, as they are for every member.
    """
    S = torch.where(S[..., :1] > 0, S.maximum(_SINGULAR * S[..., :1]), 1)
    change = (X - X.detach()) @ Vh.mH
    A = U.mH @ change
    turn = (A - A.mH) / (S[..., None] + S[..., None, :])
    return (U + U @ turn + (change - U @ A) / S[..., None, :]) @ Vh


class Unitary(Parametrised):
    """Complex matrices with orthonormal columns. `size` is N for N×N, or (rows, columns).

    With `groups`, they are block diagonal, with so many equal blocks. `symmetric` ones equal their
    transpose, as the scattering matrix of a reciprocal surface does.
    """

    def __init__(self, size: Shape, symmetric: bool = False, groups: int = 1) -> None:
        super().__init__(size if isinstance(size, tuple | list) else (size, size))
        require_counts(1, groups=groups)
        shape, self.symmetric, self.groups = self.shape, symmetric, groups
        require(
            len(shape) == 2 and (shape[0] == shape[1] or (shape[0] > shape[1] and not symmetric)),
            f"Unitary has the shape {shape}; expected a square matrix, or unless it is symmetric, "
            "one with more rows than columns",
        )
        require(
            shape[0] % groups == shape[1] % groups == 0,
            f"Unitary has the shape {shape}, which {groups} groups do not divide",
        )
        self.rows, self.columns = shape[0] // groups, shape[1] // groups  # of one block
        require(
            self.columns <= MOST_UNITARY,
            f"Unitary has the size {self.columns}; the limit is {MOST_UNITARY}, so connect the "
            "elements in smaller groups",
        )

    def _diagonal(self, x: Tensor) -> Tensor:
        """Return the blocks (…, groups, rows, columns) of matrices."""
        parts = x.reshape(*x.shape[:-2], self.groups, self.rows, self.groups, self.columns)
        return parts.diagonal(0, -4, -2).movedim(-1, -3)

    def _members(self, X: Tensor) -> Tensor:
        return X.movedim(-3, -1).diag_embed(0, -4, -2).reshape(*X.shape[:-3], *self.shape)

    def project(self, x: Tensor) -> Tensor:
        X = self._diagonal(x.to(self.dtype))
        if self.symmetric:
            X = (X + X.mT) / 2
            return self._members(_polar(X, *_takagi(X.detach())))
        return self._members(_polar(X, *torch.linalg.svd(X.detach(), full_matrices=False)))

    def blocks(self) -> list[Block]:
        return [Matrices(self.groups, 2 * self.rows * self.columns, self.columns / 2)]

    def decode(self, z: Tensor, limits: Limits) -> Tensor:
        Q = orthonormalised(self.from_parts(z, (self.groups, self.rows, self.columns)))
        return self._members(Q @ Q.mT if self.symmetric else Q)

    def encode(self, x: Tensor, limits: Limits) -> Tensor:
        X = self._diagonal(x)
        return real_parts(_takagi(X.detach())[0] if self.symmetric else orthonormalised(X))

    def excess(self, x: Tensor, limits: Limits) -> Tensor:
        identity = torch.eye(self.shape[1], device=x.device)
        misses = [x.mH @ x - identity, x - self._members(self._diagonal(x))]
        return torch.cat([*misses, x - x.mT] if self.symmetric else misses, 1).abs()
