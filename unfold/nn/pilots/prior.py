"""The distribution of one user's channel, and how the surface's patterns measure it.

A user's channel is a vector x of N + M E entries: its direct link to the N antennas, and then E
entries for each element. These are the cascade (E = N), or the user's own hop where the BS knows
the other (E = 1).
"""

from typing import NamedTuple

import torch
from torch import Tensor


class Sounding(NamedTuple):
    """The linear map A from x to the T N channels under `patterns` (g, T, M).

    `hop` (g, M, N) is the known hop or None. g is the number of instances, or 1 if all share A.
    """

    patterns: Tensor
    hop: Tensor | None
    antennas: int

    def paths(self, dtype: torch.dtype) -> Tensor:
        """Return the gain (g, T N, M) from each element to each entry of A x, with a known hop."""
        assert self.hop is not None
        return (self.patterns[:, :, None] * self.hop.mT[:, None]).flatten(1, 2).to(dtype)

    def __call__(self, x: Tensor) -> Tensor:
        """Return A x (g, T N, X) for the columns of x (N + M E, X)."""
        N, (_, T, M) = self.antennas, self.patterns.shape
        if self.hop is not None:
            return x[:N].repeat(T, 1) + self.paths(x.dtype) @ x[N:]
        reflected = self.patterns.to(x.dtype) @ x[N:].reshape(M, N * x.shape[1])
        return (reflected + x[:N].flatten()).reshape(len(reflected), T * N, x.shape[1])

    def adjoint(self, v: Tensor) -> Tensor:
        """Return the elements' part (g, M, E, U) of A^H v, for v (g, T N, U)."""
        if self.hop is not None:
            return (self.paths(v.dtype).mH @ v)[:, :, None]
        by_pattern = v.reshape(len(v), self.patterns.shape[1], -1)
        return (self.patterns.to(v.dtype).mH @ by_pattern).unflatten(2, (self.antennas, -1))


class Prior(NamedTuple):
    """A mixture of L J complex Gaussians. Component j of level l has `weights[l, j]`, and

        x = basis · factors[:, l, j] · [1, z] + e,    z ~ CN(0, I_r).

    `basis` is (N + M E, Q) and `factors` (Q, L, J, 1 + r), with the mean first. The rest e has the
    covariance `levels[l, 0] · direct` (N, N) on the direct link. Apart from that it has
    `levels[l, 1]` times the sum of common · common^H and one of `blocks` (M, E, E) per element.
    """

    weights: Tensor
    basis: Tensor
    factors: Tensor
    levels: Tensor
    direct: Tensor
    blocks: Tensor
    common: Tensor

    def coarse(self, L: int) -> "Prior":
        """Return the prior with at most L levels, by merging neighbours. It is cheaper to use."""
        L = min(L, len(self.levels))
        shares = self.weights.sum(1).double().reshape(L, -1, 1)
        return self._replace(
            weights=self.weights.reshape(L, -1),
            factors=self.factors.flatten(1, 2).unflatten(1, (L, -1)),
            levels=(shares * self.levels.reshape(L, -1, 2)).sum(1) / shares.sum(1),
        )

    def seen(self, a: Sounding) -> Tensor:
        """Return the components' means and factors after A, shape (g, L, T N, J (1 + r))."""
        seen = a(self.basis) @ self.factors.flatten(1)
        return seen.unflatten(2, (len(self.levels), -1)).movedim(2, 1)

    def covariance(self, a: Sounding, b: Sounding) -> Tensor:
        """Return the covariance (g, L, T_a N, T_b N) of A_a e and A_b e at each level."""
        T_a, T_b = a.patterns.shape[1], b.patterns.shape[1]
        if a.hop is None:
            pairs = a.patterns[:, :, None] * b.patterns[:, None].conj()
            own = torch.einsum("gstm,mij->gsitj", pairs, self.blocks).flatten(3).flatten(1, 2)
        else:
            own = a.paths(torch.cdouble) * self.blocks.flatten() @ b.paths(torch.cdouble).mH
        reflected = own + a(self.common) @ b(self.common).mH
        on_direct, on_reflected = self.levels.T[..., None, None]
        return on_direct * self.direct.repeat(T_a, T_b) + on_reflected * reflected[:, None]

    def lift(self, a: Sounding, v: Tensor) -> Tensor:
        """Return Σ_l Cov_l(e, A e) v_l as (g, N + M E, U), for v (g, L, T N, U)."""
        on_direct, on_reflected = torch.einsum("lp,glou->pgou", self.levels.to(v.dtype), v)
        direct = self.direct.to(v.dtype) @ on_direct.unflatten(1, (-1, a.antennas)).sum(1)
        own = (self.blocks.to(v.dtype) @ a.adjoint(on_reflected)).flatten(1, 2)
        common = self.common.to(v.dtype)
        return torch.cat([direct, own], 1) + common @ (a(common).mH @ on_reflected)
