import numpy as np
import pytest

import unfold

from helpers import drawn
from network_helpers import mixed_problem, perturbed_model
from plain import assert_feasible, assert_honest


@pytest.mark.parametrize("device", [None, "cpu"])
@pytest.mark.parametrize("size", [1.0, 1e3, 1e30])
def test_any_weights_give_a_feasible_design_or_a_reason(size, device):
    for problem in (drawn(8, M=16), drawn(8, M=16, Gamma_r_dB=24.0, phase_bits=1)):
        solution = unfold.solver(model=perturbed_model(size), device=device)(problem)
        (assert_feasible if size == 1 else assert_honest)(problem, solution)


def test_neighbours_do_not_change_a_design_in_pytorch():
    problem, solve = mixed_problem(4), unfold.solver(model=perturbed_model(0.1), device="cpu")
    alone = [solve(problem[index]).rates[0] for index in range(4)]
    np.testing.assert_allclose(solve(problem).rates, alone, atol=1e-4)
