import numpy as np
import pytest

import unfold
from unfold.formulations import DownlinkLeastPower

from formulation_helpers import SMALL_SCENARIO


@pytest.mark.parametrize("ending", ["npz", "mat"])
@pytest.mark.parametrize("n", [1, 2])
def test_problems_and_solutions_come_back_from_files(ending, n):
    formulation = DownlinkLeastPower()
    problem = formulation.source(SMALL_SCENARIO).draw(n)
    solution = unfold.solver("unfolded", unfold.nn.Network(2, formulation=formulation))(problem)
    problem.save(f"in.{ending}")
    solution.save(f"out.{ending}")
    again = unfold.load_problem(f"in.{ending}", formulation=formulation)
    for name in formulation.axes:
        np.testing.assert_array_equal(getattr(again, name), getattr(problem, name), err_msg=name)
    np.testing.assert_equal(unfold.load_solution(f"out.{ending}").arrays(), solution.arrays())
