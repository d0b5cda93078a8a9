import numpy as np
import pytest

import unfold
from unfold import at_least, at_most, maximize, minimize
from unfold.formulations import DownlinkLeastPower

from formulation_helpers import SMALL_SCENARIO, distance, stated


@pytest.mark.parametrize(
    ("evaluate", "optimum"),
    [
        (lambda a, x: maximize(-1 - distance(a, x)), [-1, -1]),
        (lambda a, x: minimize(distance(a, x) - 4), [-4, -4]),
        (lambda a, x: minimize(1e-12 * (1 + distance(a, x))), [1e-12, 1e-12]),
        (lambda a, x: minimize(distance(a, x), total=at_most(x.sum(), 0)), [4.5, 8]),
        (lambda a, x: minimize(distance(a, x), each=at_most(x, -1)), [13, 18]),
        (lambda a, x: maximize((a * x).min(), total=at_most(1e-12 * x.sum(), 3e-12)), [2, 3]),
        (lambda a, x: maximize(x.sum(), near=at_least(-distance(a, x), -0.5)), [4, 5]),
    ],
    ids=["negative", "either sign", "tiny", "bound of 0", "bound below 0", "minimum", "disc"],
)
def test_any_sign_and_size_is_solved(evaluate, optimum):
    solution = unfold.solver()(stated(evaluate))
    np.testing.assert_allclose(solution.objective, optimum, rtol=0.01)


def test_a_warm_start_is_never_lost_and_a_design_does_not_depend_on_its_batch():
    problem = DownlinkLeastPower().source(SMALL_SCENARIO).draw(3)
    good = unfold.solver()(problem)
    np.testing.assert_allclose(unfold.solver()(problem[1]).objective, good.objective[1], rtol=5e-3)
    shallow = unfold.solver("unfolded", unfold.nn.Network(1, formulation=DownlinkLeastPower()))
    assert (shallow(problem, good).objective <= good.objective * (1 + 1e-9)).all()
    assert (shallow(problem).objective > 1.1 * good.objective).all()
