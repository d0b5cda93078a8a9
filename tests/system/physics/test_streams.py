import numpy as np
import pytest
import torch

from unfold.system.physics import streams as physics
from unfold.system.physics.links import Links, normalised, unit
from unfold.system.physics.streams import Point

M, K, L, NT, NR = 5, 2, 3, 3, 4


@pytest.fixture
def scene():
    torch.manual_seed(0)

    def normal(*shape):
        return torch.randn(1, *shape, dtype=torch.complex128)

    channels = normal(NR, K + NT), normal(K + NT, M), normal(NR, M), normal(L, NT), normal(L, NR)
    limits = normal(K).abs(), normal(K + L).abs(), torch.zeros(1)
    links = Links(*channels, *limits, normal(L, M), normal(L, M), normal(L).abs())
    links = links._replace(budget_shares=torch.zeros(1, K))
    return links, Point(unit(normal(M)), -normal(K + 1).abs(), normalised(normal(NT)))


def test_each_sinr_is_that_of_the_best_linear_filter(scene):
    direct, incident, reflect, h_T, h_R, *_, inward, outward, _, _ = (
        x[0].numpy() for x in scene[0]
    )
    phi, x, v = (field[0].numpy() for field in scene[1])
    h_T, h_R = h_T + (outward * phi @ incident[K:].T).conj(), h_R + inward * phi @ reflect.T
    H, w = direct + reflect @ np.diag(phi) @ incident.T, np.exp(x[K] / 2) * v
    signals = [np.exp(x[k] / 2) * H[:, k] for k in range(K)]
    signals += [h_R[i] * np.vdot(h_T[i], w) for i in range(L)] + [H[:, K:] @ w]
    expected = []
    for wanted in signals[:-1]:
        others = sum(np.outer(s, s.conj()) for s in signals if s is not wanted) + np.eye(NR)
        expected.append(np.vdot(wanted, np.linalg.solve(others, wanted)).real)
    np.testing.assert_allclose(physics.receive(*scene).sinrs[0], expected, rtol=1e-9)


def test_the_slopes_are_those_of_autograd(scene):
    links, point = scene[0], Point(*(field.requires_grad_() for field in scene[1]))
    streams, c = physics.receive(links, point._replace(v=normalised(point.v))), links.floors
    (c * streams.rates).sum().backward()
    in_phi, in_v = physics.phase_and_beam_slopes(links, point, streams, c)
    torch.testing.assert_close(2 * in_phi, point.phi.grad)
    torch.testing.assert_close(2 * in_v, point.v.grad)
    torch.testing.assert_close(
        (c[:, None] @ physics.power_slopes(links, streams))[:, 0], point.x.grad
    )
