import numpy as np

import unfold
from unfold.studies.beams import with_any_beams

from plain import assert_feasible


def test_a_second_beam_is_found_where_one_cannot_light_every_target():
    """Four targets at the corners of a tetrahedron on the Bloch sphere need W W^H ∝ I."""
    h_T = np.array([[3**0.5, 0], *([1, 2**0.5 * 1j ** (4 * k / 3)] for k in range(3))]).T / 3**0.5
    h_R, h_BU = np.eye(5, 4) + 0.1 * np.eye(5)[:, 4:], 10 * np.eye(5)[:, 4:]
    echoes = {"h_T": h_T[:, 0], "h_R": h_R[:, 0], "scatter_T": h_T[:, 1:], "scatter_R": h_R[:, 1:]}
    limits = {"P_BS": 100, "P_U": 1, "noise_power": 1, "Gamma_r": 3, "scatter_Gamma": 3}
    problem = unfold.Problem(h_BU=h_BU, **echoes, **limits)
    single = unfold.solver("search")(problem)
    several = with_any_beams(problem, single)
    assert_feasible(problem, several)
    assert np.linalg.matrix_rank(several.W[0], 0.1) == 2 and several.sum_rate > single.sum_rate
