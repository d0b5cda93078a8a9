import numpy as np
import pytest

import unfold
from unfold.solvers.finish import workspace_with

from plain import sinrs
from stress import extreme_problem


@pytest.mark.parametrize("seed", range(8))
def test_no_design_passes_the_bound_that_proves_a_floor_unreachable(seed):
    problem = extreme_problem(seed, 6, extras=False, scene=True)
    quiet = problem.replace(P_U=0, Gamma_r=1e12, scatter_Gamma=0 * problem.scatter_Gamma)
    bounds = [workspace_with(quiet, index).instance.bounds for index in range(6)]
    reached = sinrs(quiet, unfold.solver("search", starts=2)(quiet))[1]
    assert (reached <= np.array(bounds) * (1 + 1e-6)).all()
