import numpy as np
import pytest
import torch

import unfold
from unfold.data.drawing import complex_normal
from unfold.nn import Channels, Design
from unfold.solvers.finish import workspace_with

from helpers import SCENE, drawn
from plain import sinrs
from stress import extreme_problem


@pytest.mark.parametrize("seed", range(6))
def test_tensors_scale_as_the_compiled_code_does(seed):
    problem = extreme_problem(seed, 12, scene=seed % 2)
    links = Channels.from_problem(problem).scaled()
    for index in range(len(problem)):
        for ours, theirs in zip(links, workspace_with(problem, index).instance, strict=True):
            np.testing.assert_allclose(ours[index].resolve_conj().ravel(), np.ravel(theirs), 1e-12)


@pytest.mark.parametrize("beams", [1, 3])
def test_the_rates_of_any_design_are_those_of_the_plain_formulas(beams):
    torch.manual_seed(0)
    problem = drawn(5, M=7, K=3, si_dB=-95.0, weights=[1, 2, 0.5], Gamma_r_dB=-20.0)
    phi, W = (
        torch.randn(5, 7, dtype=torch.cdouble).sgn(),
        torch.randn(5, 4, beams, dtype=torch.cdouble),
    )
    design = Design(phi, W / 8, torch.rand(5, 3).double() * torch.tensor([0.1, 0.05, 0]) / 2)
    channels, scored = (
        Channels.from_problem(problem),
        unfold.score(problem, phi=phi, W=W / 8, q=design.q),
    )
    users, radar = sinrs(problem, scored)
    np.testing.assert_allclose(unfold.nn.user_sinrs(channels, design), users, 1e-8, 1e-12)
    np.testing.assert_allclose(unfold.nn.radar_sinr(channels, design), radar[:, 0], 1e-8)
    for given in (design, scored):
        np.testing.assert_allclose(unfold.nn.sum_rate(channels, given), scored.sum_rate, 1e-8)


def test_the_tensor_sinrs_are_those_of_the_plain_formulas():
    problem = drawn(3, M=8, **SCENE)
    random = np.random.default_rng(0)
    phi, W = np.exp(1j * random.uniform(0, 7, (3, 8))), complex_normal(random, (3, 4, 2)) / 5
    solution, channels = (
        unfold.score(problem, phi=phi, W=W, q=0.01),
        unfold.nn.Channels.from_problem(problem),
    )
    users, echoes = sinrs(problem, solution)
    np.testing.assert_allclose(unfold.nn.user_sinrs(channels, solution), users, 1e-8)
    np.testing.assert_allclose(unfold.nn.scatter_sinrs(channels, solution), echoes[:, 1:], 1e-8)
    np.testing.assert_allclose(solution.scatter_sinr, echoes[:, 1:], 1e-8)
    channels.scatter_RIS.requires_grad_()
    unfold.nn.sum_rate(channels, solution).sum().backward()
    assert torch.isfinite(channels.scatter_RIS.grad).all() and channels.scatter_RIS.grad.any()
