"""Factorisations of matrices of symbols, over any leading axes.

A tape has no branches, so nothing is pivoted. That is stable for the positive definite matrices
of filters, capacities and bounds. `traced` finds out where it is not.
"""

import numpy as np

from unfold.nn.formulation.tape import machine as op
from unfold.nn.formulation.tape.symbols import Symbol, concatenated


def eliminated(A: Symbol) -> Symbol:
    """Return L − I + U for A = L U, of shape (…, n, n + m). The last m columns become L⁻¹ B."""
    LU = A.moved(np.copy)
    for k in range(A.shape[-2]):
        row, column = LU[..., k, k:], LU[..., k + 1 :, k]
        if k:
            row = row - LU[..., k, None, :k].dot(LU[..., :k, k:].mT)
            column = column - LU[..., k + 1 :, :k].dot(LU[..., None, :k, k])
        LU[..., k, k:], LU[..., k + 1 :, k] = row, column / row[..., :1]
    return LU


def pivots(A: Symbol) -> Symbol:
    """Return the numbers (…, n) whose product is det A."""
    return eliminated(A).moved(lambda x: x.diagonal(0, -2, -1))


def solved(A: Symbol, B: Symbol) -> Symbol:
    """Return A⁻¹ B."""
    n, outer = A.shape[-1], np.broadcast_shapes(A.shape[:-2], B.shape[:-2])
    A, B = (x.moved(lambda y: np.broadcast_to(y, outer + y.shape[-2:])) for x in (A, B))
    LU = eliminated(concatenated(A, B))
    X = LU[..., n:]
    for k in reversed(range(n)):
        rest = LU[..., k, None, k + 1 : n].dot(X[..., k + 1 :, :].mT)
        X[..., k, :] = (X[..., k, :] - rest) / LU[..., k, k, None]
    return X


def cholesky(A: Symbol) -> Symbol:
    """Return the lower triangular L with A = L Lᴴ."""
    U = eliminated(A).moved(np.triu)
    roots = U.real.moved(lambda x: x.diagonal(0, -2, -1)).call(op.SQRT)
    return (U / roots[..., None]).conj().mT


def orthonormalised(A: Symbol) -> tuple[Symbol, Symbol]:
    """Return Q and R of a tall or square A, by Gram and Schmidt. R's diagonal is positive."""
    Q, R = A.mT.moved(np.copy), A[..., : A.shape[-1], :].moved(np.zeros_like)
    for k in range(A.shape[-1]):
        R[..., k, k] = norm = Q[..., k, :].power().total().call(op.SQRT)
        Q[..., k, :] = q = Q[..., k, :] / norm[..., None]
        R[..., k, k + 1 :] = along = q[..., None, :].conj().dot(Q[..., k + 1 :, :])
        Q[..., k + 1 :, :] = Q[..., k + 1 :, :] - along[..., None] * q[..., None, :]
    return Q.mT, R
