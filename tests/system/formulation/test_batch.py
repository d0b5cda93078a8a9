import logging

import numpy as np

import unfold
from unfold import minimize

from formulation_helpers import distance, stated


def test_what_vmap_lacks_runs_with_one_warning(caplog):
    def branching(a, x):
        return minimize(distance(a, x) + (1 if a[0] > 1.5 else 2))

    with caplog.at_level(logging.WARNING):
        solution = unfold.solver("search", starts=1, iterations=20, rounds=0)(stated(branching))
    np.testing.assert_allclose(solution.objective, [2, 1], rtol=1e-3)
    assert caplog.text.count("one design at a time") == 1


def test_writing_in_place_changes_neither_the_design_nor_the_problem():
    def doubling(a, x):
        a *= 2
        x -= a
        return minimize(1 + (x**2).sum())

    for a in ([0.5, 1.0], [[0.5, 1.0], [0.5, 1.0]]):
        problem = stated(doubling, a=a)
        np.testing.assert_allclose(unfold.solver()(problem).variables["x"][0], [1, 2], atol=1e-3)
        assert problem.tensors["a"][0].tolist() == [0.5, 1]
