import re

import numpy as np
import pytest
import torch

import unfold

from helpers import drawn
from plain import assert_feasible, assert_honest


def test_score_gives_a_design_its_own_rate_in_every_layout():
    problem = drawn(3, M=8)
    s = unfold.solver()(problem)
    spread = s.W[..., :1] * np.ones(9) / 3
    for W in (s.W, s.W[..., 0], torch.tensor(s.W[..., :1]), spread):
        scored = unfold.score(problem, phi=s.phi, W=W, q=s.q.tolist(), iterations=7)
        assert_feasible(problem, scored)
        np.testing.assert_allclose(scored.sum_rate, s.sum_rate, rtol=1e-5)
    assert scored.iterations.tolist() == [7] * 3
    assert_honest(problem, unfold.score(problem, phi=1, W=s.W[0], q=s.q[0]))


def test_score_flags_and_never_repairs():
    problem = drawn(2, M=8)
    s = unfold.solver()(problem)
    good = {"phi": s.phi, "W": s.W, "q": s.q}
    for limits, changes, reason in (
        ({}, {"phi": 1.01 * s.phi}, "phases are outside"),
        ({"phase_bits": 2}, {}, "phases are outside"),
        ({}, {"W": 0.9 * s.W}, "radar floor"),
        ({}, {"W": 100 * s.W}, "budget"),
        ({"P_U": 0}, {}, "budget"),
        ({}, {"q": s.q * np.nan}, "not finite"),
    ):
        scored = unfold.score(problem.replace(**limits), **good | changes)
        assert not scored.sum_rate.any() and re.search(reason, scored.status[0]), reason
    for changes, cause in (
        ({"phi": s.phi.T}, "phi has shape"),
        ({"q": 1j * s.q}, "q is complex"),
        ({"q": -s.q}, "q is negative"),
    ):
        with pytest.raises(unfold.InputError, match=cause):
            unfold.score(problem, **good | changes)
    with pytest.raises(unfold.InputError, match="one matrix for all"):
        unfold.score(drawn(4, M=2), phi=1, W=np.eye(4), q=0)


def test_a_power_that_a_solver_left_just_below_zero_counts_as_zero():
    problem = drawn(3, M=8)
    s = unfold.solver()(problem)
    q = np.where(np.arange(4) == s.q.argmin(1)[:, None], 0, s.q)
    off, rounded = (unfold.score(problem, phi=s.phi, W=s.W, q=x) for x in (q, q - 1e-10 * (q == 0)))
    assert off.feasible.all() and (rounded.sum_rate == off.sum_rate).all()
