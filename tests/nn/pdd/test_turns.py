import numpy as np
import torch

from unfold.nn import Channels, Network, PddLayer
from unfold.nn.pdd.turns import leakage, shortened
from unfold.system.physics import streams as physics

from helpers import drawn


def test_the_leakage_is_the_surrogates_quadratic_form():
    links = Channels.from_problem(drawn(1, M=6, K=3, si_dB=-80)).scaled()
    now = Network(1, layer=PddLayer()).layer.start(links, torch.zeros(1).long(), None).iterate
    c, turn = torch.rand(1, 4).double(), 1e-6 * torch.randn(1, 6).double()
    turned = physics.receive(links, now.point._replace(phi=now.point.phi * (1j * turn).exp()))
    costs = (now.streams.U.mH @ (turned.X - now.streams.X)).abs() ** 2 * (c / now.streams.errors).mT
    users, si = (costs[..., :3] * now.streams.errors[:, :3]).sum(), costs[..., -1].sum()
    J, of_si = leakage(links, now, c)
    squares = (J @ turn.mT)[..., 0] ** 2
    ours = [squares[~of_si].sum().item(), squares[of_si].sum().item()]
    np.testing.assert_allclose(ours, [users.item(), si.item()], rtol=1e-4)


def test_a_shortened_turn_solves_its_normal_equations():
    J, turn, weights = torch.randn(1, 3, 8), torch.randn(1, 8), torch.tensor([[0.0, 1.0, 5.0]])
    expected = torch.linalg.solve(torch.eye(8) + (J.mT * weights) @ J, turn)
    np.testing.assert_allclose(shortened(turn, J, weights.double()), expected, atol=1e-4)
