import logging

import numpy as np
import pytest
import torch

import unfold
from unfold import minimize
from unfold.nn.formulation import compiled, solver

from formulation_helpers import distance, stated

QUICK = unfold.solver("search", starts=1, iterations=30, rounds=0)


def needs_pivots(x):
    return torch.linalg.inv(torch.stack([0 * x[0], 9 + x[1], 9 + x[0], x[1]]).view(2, 2)).sum()


@pytest.mark.parametrize(
    ("extra", "cause"), [(lambda x: x.erf().sum(), "aten.erf"), (needs_pivots, "pivots")]
)
def test_what_the_tape_lacks_runs_in_pytorch_with_one_notice(caplog, extra, cause):
    problem = stated(lambda a, x: minimize(1 + distance(a, x) + 1e-9 * extra(x)))
    with caplog.at_level(logging.WARNING):
        solutions = QUICK(problem), QUICK(problem)
    np.testing.assert_allclose(solutions[1].objective, 1, rtol=1e-3)
    assert caplog.text.count("runs in PyTorch") == 1 and cause in caplog.text


def test_threads_change_no_design(monkeypatch):
    monkeypatch.setattr(compiled, "_WORTH_A_THREAD", 1)
    monkeypatch.setattr(solver, "_MOST_INSTANCES", 2)  # two threads then take 2 and 3 instances
    problem = stated(
        lambda a, x: minimize((1 + distance(a, x)) * (2 + (3 * x).sin().sum() / 2)),
        a=np.linspace(-2, 2, 10).reshape(5, 2),
    )
    one, two = (unfold.solver(threads=x)(problem).variables["x"] for x in (1, 2))
    np.testing.assert_array_equal(one, two)
