"""The factored posterior against dense Gaussian formulas."""

import numpy as np
import pytest
import torch

from unfold.nn.pilots.posterior import Likelihood, Posterior
from unfold.nn.pilots.prior import Prior, Sounding

M, N, T, K, VARIANCE = 4, 2, 2, 2, 0.7


def normal(*shape):
    return torch.randn(*shape, dtype=torch.cdouble)


def dense_map(patterns, hop):
    """Return A for one instance."""
    if hop is None:
        return np.kron(np.column_stack([np.ones(len(patterns)), patterns]), np.eye(N))
    return np.vstack([np.hstack([np.eye(N), hop.T * pattern]) for pattern in patterns])


def dense_posterior(prior, A, y):
    """Return the mean and the second moment of x."""
    terms, (L, J) = [], prior.weights.shape
    for level, j in np.ndindex(L, J):
        (on_direct, on_rest), F = prior.levels[level], prior.basis @ prior.factors[:, level, j]
        own = torch.block_diag(on_direct * prior.direct, *(on_rest * prior.blocks))
        C = (own + on_rest * prior.common @ prior.common.mH + F[:, 1:] @ F[:, 1:].mH).numpy()
        mean = F[:, 0].numpy()
        inverse = np.linalg.inv(A @ C @ A.conj().T + VARIANCE * np.eye(len(A)))
        rest, gain = y - A @ mean, C @ A.conj().T @ inverse
        density = np.linalg.det(inverse).real * np.exp(-(rest.conj() @ inverse @ rest).real)
        m = mean + gain @ rest
        second = C - gain @ A @ C + np.outer(m, m.conj())
        terms.append((float(prior.weights[level, j]) * density, m, second))
    weights, means, seconds = map(np.array, zip(*terms, strict=True))
    return np.average(means, 0, weights), np.average(seconds, 0, weights)


@pytest.mark.parametrize("known", [False, True], ids=["cascade", "known hop"])
def test_the_mean_and_the_samples_are_those_of_the_dense_mixture(known):
    torch.manual_seed(0)
    E = 1 if known else N
    direct, blocks, common = normal(N, N), 0.4 * normal(M, E, E), 0.3 * normal(N + M * E, 2)
    common[:N] = 0
    prior = Prior(
        torch.rand(2, 3),
        normal(N + M * E, 5).cfloat(),
        0.2 * normal(5, 2, 3, 3).cfloat(),
        0.5 + torch.rand(2, 2).double(),
        direct @ direct.mH,
        blocks @ blocks.mH,
        common,
    )
    patterns, phi = normal(T, M).sgn(), normal(3, M).sgn()
    hop, Y = normal(3, M, N) if known else None, 2 * normal(3, K, T, N)
    posterior = Posterior(Likelihood(prior, Sounding(patterns[None], hop, N), VARIANCE), Y)
    means, samples = posterior.mean().numpy(), posterior.draw(phi, 8192).numpy()
    for i, k in np.ndindex(3, K):
        own = hop[i].numpy() if known else None
        A, at = dense_map(patterns.numpy(), own), dense_map(phi[i, None].numpy(), own)
        mean, second = dense_posterior(prior, A, Y[i, k].flatten().numpy())
        assert np.allclose(means[i, k], mean, atol=1e-4)
        h, expected = samples[i, k], at @ second @ at.conj().T
        assert np.allclose(h.mean(0), at @ mean, atol=0.02 * abs(expected).max() ** 0.5)
        assert np.allclose(h.T @ h.conj() / len(h), expected, atol=0.02 * abs(expected).max())
