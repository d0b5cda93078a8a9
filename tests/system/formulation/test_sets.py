import numpy as np
import pytest

import unfold
from unfold import Ball, Interval, Phases, maximize

from formulation_helpers import stated


def test_a_design_outside_its_set_is_flagged():
    sets = {"phi": Phases(2, 1), "W": Ball(2, 1.0), "U": unfold.Unitary(2), "x": Interval(1, 0, 1)}
    problem = stated(lambda a, **_: maximize(a.sum()), sets)
    good = {"phi": [1.0, -1], "W": [0.6, 0.8j], "U": np.eye(2), "x": [0.0]}
    assert unfold.score(problem, **good).feasible.all()
    for name, value in (
        ("phi", [1, 1j]),
        ("phi", [1, 1.001]),
        ("W", [0.6, 0.801]),
        ("U", np.ones((2, 2)) / 2**0.5),
        ("x", [-1e-9]),
        ("x", [np.nan]),
    ):
        assert unfold.score(problem, **good | {name: value}).reason[0] == (
            f"{name} is outside its set"
        )


def test_a_unitary_matrix_past_the_limit_is_refused():
    with pytest.raises(unfold.InputError, match="size 1024; the limit is 256"):
        unfold.Unitary(1024)
