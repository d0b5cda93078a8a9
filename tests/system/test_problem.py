import pickle

import torch

import unfold
from unfold.system.problem import describe

from helpers import assert_same_problem, drawn, variables


def test_problems_and_solutions_print_a_summary():
    problem = drawn(2, M=4).replace(Gamma_r_dB=[5, 60])
    assert "M=4" in str(problem) and "Gamma_r 5.0 to 60.0 dB" in str(problem)
    text = str(unfold.solver()(problem))
    assert "1 of 2 feasible" in text and "instance 1: radar floor provably unreachable" in text


def test_the_summary_shows_every_limit():
    problem = drawn(5, M=6, K=3, Nt=2)
    limits = {"weights": [1, 2, 3], "min_rate": 0.5, "phase_bits": 2, "csi_nmse": 0.01, "rcs": 0.1}
    text = describe(problem.replace(P_U_dBm=[10, 15, 20], H_s=0, **limits))
    assert text.endswith(
        "H_s none, h_T -52.0, h_R -52.0\nlimits: P_BS 30.0 dBm, P_U 10.0 to 20.0 dBm, "
        "noise_power -90.0 dBm, Gamma_r 5.0 dB, rcs 0.1, weights 1 to 3, min_rate 0.5 bit/s/Hz, "
        "phase_bits 2, csi_nmse -20.0 dB"
    )


def test_a_problem_takes_tensors_and_keeps_its_own_copy():
    problem = drawn(3, M=5)
    given = {name: torch.tensor(value) for name, value in variables(problem).items()}
    given["G_t"] = given["G_t"].conj().resolve_conj().conj().requires_grad_()
    copy = unfold.Problem(**given)
    given["h_BU"].zero_()
    assert_same_problem(copy, problem)
    assert_same_problem(pickle.loads(pickle.dumps(problem))[-1], problem[2:])
