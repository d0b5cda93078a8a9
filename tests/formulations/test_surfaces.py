import numpy as np
import pytest

from unfold import formulations as shipped

from formulation_helpers import SEARCH, gaussian


def test_one_user_gets_all_paths_in_phase():
    d, r, g = gaussian(1, 1), gaussian(1, 5, seed=1), gaussian(5, 1, seed=2)
    diagonal, connected = abs(r[0] * g[:, 0]).sum(), np.linalg.norm(r) * np.linalg.norm(g)
    for formulation, reflected in (
        (shipped.DownlinkSumRate(), diagonal),
        (shipped.StarSurface(), diagonal),
        (shipped.BeyondDiagonal(), connected),
    ):
        problem = formulation.problem(H_d=d, H_r=r, G=g, P=2.0, noise_power=3.0)
        rate = np.log2(1 + (abs(d[0, 0]) + reflected) ** 2 * 2 / 3)
        assert SEARCH(problem).objective[0] == pytest.approx(rate, rel=1e-3), formulation


def test_one_active_element_spends_its_budget():
    links = {"H_d": [[0j]], "H_r": [[0.5j]], "G": [[2 + 0j]], "noise_power": 0.1}
    solution = SEARCH(shipped.ActiveSurface().problem(**links, P=1.0, P_RIS=8.2))
    squared_gain = 8.2 / (4 + 0.1)
    snr = squared_gain / (0.1 * (1 + 0.25 * squared_gain))
    assert solution.objective[0] == pytest.approx(np.log2(1 + snr), rel=1e-3)
