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
