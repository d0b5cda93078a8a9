import numpy as np
import pytest

import unfold
from unfold import Phases, maximize
from unfold.studies.optima.statements import WAYS, family

from formulation_helpers import stated


@pytest.mark.parametrize("way", ["ratio", "SINR", "powers", "at 1", "unitary"])
def test_it_reaches_known_optima(way):
    one = family([x for _, x in WAYS].index(way), 1, most_users=2)
    solution = unfold.solver("slsqp", starts=1)(one.problem)
    np.testing.assert_allclose(solution.objective, one.optimum, rtol=1e-3)
    assert solution.converged.all()


def test_it_keeps_a_start_and_rounds_few_bit_phases_in_a_report():
    problem = stated(lambda a, x: maximize((3j + a @ x).abs()), {"x": Phases(2, 2)})
    best = unfold.score(problem, x=[1j, 1j])
    solution = unfold.solver("slsqp", starts=1, iterations=1)(problem, best)
    np.testing.assert_allclose(solution.objective, [6, 7])
    table = unfold.evaluate({"slsqp": "slsqp"}, problem[0]).table
    assert table["slsqp"]["objective"] == pytest.approx(6)


def test_it_refuses_what_it_cannot_take():
    with pytest.raises(unfold.InputError, match="solves formulations"):
        unfold.solver("slsqp")(unfold.Scenario(M=4).draw(1))
    with pytest.raises(unfold.InputError, match="up to 2100 real variables"):
        unfold.solver("slsqp")(stated(lambda a, x: maximize(x.real.sum()), {"x": Phases(3000)}))
