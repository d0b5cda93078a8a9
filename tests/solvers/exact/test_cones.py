import numpy as np
import pytest

import unfold

from helpers import CLUTTER, drawn
from plain import assert_feasible


@pytest.mark.parametrize("scene", [CLUTTER, {"Gamma_r_dB": None}, {"P_total_dBm": 21.0}], ids=str)
def test_both_subproblem_solvers_give_the_same_iterations(scene):
    problem, options = drawn(1, M=6, K=2, **scene), {"iterations": 2, "pdd_iterations": 8}
    direct, cones = (unfold.solver(name, **options)(problem) for name in ("exact", "exact_cvxpy"))
    assert_feasible(problem, cones)
    np.testing.assert_allclose(cones.history[0].sum_rates, direct.history[0].sum_rates, rtol=1e-3)
