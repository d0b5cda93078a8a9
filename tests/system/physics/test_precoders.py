import logging

import cvxpy as cp
import numpy as np
import pytest
import torch

import unfold
from unfold.nn import bits, downlink_sinrs, power
from unfold.system.physics.precoders import matched_filter, mmse_precoder, zero_forcing

from formulation_helpers import SMALL_SCENARIO, covariances, gaussian

H, NOISE = torch.tensor(gaussian(3, 4)), torch.tensor([1.0, 2.0, 30.0]).double()
PRECODERS = {
    "matched": lambda H, P, noise: matched_filter(H, P),
    "zero forcing": zero_forcing,
    "mmse": lambda H, P, noise: mmse_precoder(H, P / 3, P / 3, noise),
}


def test_the_matched_filter_gives_one_user_all_of_its_gain():
    W = matched_filter(H[:1], 2.0)
    assert power(H[:1] @ W).item() == pytest.approx(2 * power(H[0]).sum().item())


def test_zero_forcing_has_the_most_weighted_rate_without_interference():
    weights, p = np.array([1, 2, 0.5]), cp.Variable(3, nonneg=True)
    costs = NOISE.numpy() * np.linalg.norm(np.linalg.pinv(H), axis=0) ** 2
    best = cp.Problem(cp.Maximize(weights @ cp.log1p(p)), [costs @ p <= 3]).solve() / np.log(2)
    W = zero_forcing(1e-7 * H, 3.0, 1e-14 * NOISE, torch.tensor(weights))
    np.testing.assert_allclose(H @ W, (H @ W).diagonal().diag(), atol=1e-12)
    assert weights @ bits(downlink_sinrs(H, W, NOISE)).numpy() == pytest.approx(best, rel=1e-6)
    assert power(W).sum() == pytest.approx(3) and not W[:, 2].any()
    with pytest.raises(unfold.InputError, match="4 users and 3 antennas"):
        zero_forcing(H.T, 1.0, 1.0)


@pytest.mark.parametrize(("antennas", "gamma"), [(4, 5.0), (2, 0.8)])
def test_the_dual_variables_of_the_least_power_give_its_precoder(antennas, gamma):
    h = H[:, :antennas]
    R, constraints = covariances((h / NOISE.sqrt()[:, None]).numpy(), gamma, 1e4)
    least = cp.Problem(cp.Minimize(cp.real(cp.trace(R))), constraints).solve("CLARABEL")
    q = torch.tensor([float(floor.dual_value) for floor in constraints[:3]]).double()
    gains = power(h @ mmse_precoder(h, 1.0, q, NOISE))
    p = torch.linalg.solve((1 + 1 / gamma) * gains.diagonal().diag() - gains, NOISE)
    W = mmse_precoder(h, p, q, NOISE)
    np.testing.assert_allclose(downlink_sinrs(h, W, NOISE), gamma)
    assert power(W).sum() == pytest.approx(least, rel=1e-5)


@pytest.mark.parametrize("name", PRECODERS)
def test_each_is_batched_and_differentiable_and_finite_without_rank(name):
    def precoder(H):
        return PRECODERS[name](H, 3.0, NOISE)

    assert torch.autograd.gradcheck(precoder, H.clone().requires_grad_(), fast_mode=True)
    many = torch.stack([H, H[[0, 0, 1]], H * torch.tensor([[1], [0], [1]]), 0 * H]).requires_grad_()
    W = precoder(many)
    torch.testing.assert_close(W, torch.vmap(precoder)(many))
    torch.testing.assert_close(W[0], precoder(H))
    assert (power(W).sum((1, 2)) < 3 + 1e-9).all()
    assert torch.autograd.grad(W.real.sum(), many)[0].isfinite().all()


@pytest.mark.parametrize("name", PRECODERS)
def test_each_runs_on_the_tape_and_is_not_softened(name, caplog):
    class PhasesOnly(unfold.formulations.DownlinkSumRate):
        def variables(self, data):
            return {"phi": unfold.Phases(len(data.G))}

        def evaluate(self, data, phi):
            H = unfold.nn.downlink_channel(data, phi)
            return super().evaluate(data, phi, PRECODERS[name](H, data.P, data.noise_power))

    with caplog.at_level(logging.WARNING):
        solution = unfold.solver()(PhasesOnly().source(SMALL_SCENARIO).draw(2))
    assert solution.converged.all() and not caplog.text
