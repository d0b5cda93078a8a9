import numpy as np
import pytest

import unfold
from unfold import at_least, minimize

from formulation_helpers import stated


def test_an_infeasible_design_is_flagged_by_name_and_cannot_win_a_minimisation():
    problem = stated(lambda a, x: minimize(x.sum() + 7, reach=at_least(x[0], 2 * a[0])))
    solution = unfold.solver()(problem)
    assert solution.feasible.tolist() == [True, False] and solution.objective[1] == np.inf
    assert solution.reason[1].startswith("reach is 3 and misses its bound 4")
    assert solution.shortfall[1] == pytest.approx(0.25, rel=1e-3)

    def cheat(problem):
        return unfold.score(problem, x=[-3.0, -3.0])

    table = unfold.evaluate({"ours": "unfolded", "cheat": cheat}, problem[:1]).table
    assert table["cheat"]["share_of_best"] == 0 and table["cheat"]["objective"] is None
    assert table["ours"]["objective"] == pytest.approx(6, rel=0.01)
    assert unfold.evaluate({"ours": "unfolded"}, problem).table["ours"]["objective"] is None
