import logging

import numpy as np
import pytest
import torch

import unfold
from unfold import Phases, at_most, maximize, minimize
from unfold.nn.formulation import compiling, probing

from formulation_helpers import distance, stated

QUICK = unfold.solver("search", starts=1, iterations=30, rounds=0)


def needs_pivots(x):
    return torch.linalg.inv(torch.stack([0 * x[0], 9 + x[1], 9 + x[0], x[1]]).view(2, 2)).sum()


class Rounded(torch.autograd.Function):
    generate_vmap_rule = True
    forward = staticmethod(lambda x: x.floor())
    setup_context = staticmethod(lambda *_: None)
    backward = staticmethod(lambda _, slope: slope)


@pytest.mark.parametrize(
    ("extra", "cause"),
    [
        (lambda x: 1e-9 * x.erf().sum(), "aten.erf"),
        (lambda x: 1e-9 * needs_pivots(x), "pivots"),
        (lambda x: 1e-9 * Rounded.apply(x).sum(), "a derivative of its own"),
        (lambda x: 1e-4 * x.tolist()[0], "a step outside PyTorch"),
    ],
)
def test_what_the_tape_lacks_runs_in_pytorch_with_one_notice(caplog, extra, cause):
    problem = stated(lambda a, x: minimize(1 + distance(a, x) + extra(x)), a=(1.0, 2.0))
    probing._tell_once.cache_clear()
    with caplog.at_level(logging.WARNING):
        solutions = QUICK(problem), QUICK(problem)
    np.testing.assert_allclose(solutions[1].objective, 1, rtol=1e-3)
    assert caplog.text.count("runs in PyTorch") == 1 and cause in caplog.text


def test_a_gradient_that_passes_straight_through_a_rounding_aligns_the_phases(caplog):
    def received(a, phi):
        angles = phi.angle() * 4 / np.pi
        angles = angles + ((angles + 0.5).floor() - angles).detach()
        return maximize((1j * (a + angles * np.pi / 4)).exp().sum().abs())

    problem = stated(received, {"phi": Phases(32)}, np.random.default_rng(0).uniform(0, 7, 32))
    # Rounding to 3 bits keeps sinc(1/8) = 0.974 of the sum, and random phases have 0.16.
    assert unfold.solver()(problem).objective[0] > 0.93 * 32 and not caplog.text


def test_one_instance_after_another_is_recorded_once(monkeypatch):
    compiling._known.cache_clear()
    recorded, record = [], compiling.record
    monkeypatch.setattr(compiling, "record", lambda *x: recorded.append(1) or record(*x))
    for a in ((1.0, 2.0), (-1.0, 0.5), (2.5, 0.0)):
        solution = QUICK(stated(lambda a, x: minimize(1.25 + distance(a, x)), a=a))
        np.testing.assert_allclose(solution.variables["x"][0], a, atol=0.02)
    assert len(recorded) == 1


def in_place(cap, kept=torch.zeros((), dtype=torch.float64)):  # noqa: B008
    kept.numpy()[...] = cap
    return kept


@pytest.mark.parametrize("n", [1, 2])
@pytest.mark.parametrize("given", [float, np.float64, torch.tensor, in_place])
def test_a_change_that_no_probe_shows_gets_its_own_tape(given, n):
    """The cap holds only near the optimum, and there decides which way x moves."""

    def statement(a, x):
        near = (-100 * distance(a, x)).exp()
        return minimize(1 + distance(a, x) - x[0] * near.clamp_min(0.5).clamp_max(limit) / 2)

    for cap in (0.5, 0.75):
        limit = given(cap)
        solution = unfold.solver()(stated(statement, a=[[1.0, 2.0]] * n))
        assert solution.converged.all()
        assert ((solution.objective < 0.7) == (cap > 0.5)).all()


@pytest.mark.parametrize(
    "read",
    [
        lambda a: torch.linalg.eigvalsh(a.diag()),
        lambda a: torch.tensor(a.tolist()),
        lambda a: a if a.sum() > 0 else a.flip(0).flip(0),
        lambda a: torch.func.grad(lambda y: y.square().sum() / 2)(a),
    ],
    ids=["eigenvalues", "a list", "an if", "a transform"],
)
def test_anything_may_be_done_to_the_data_of_one_instance(caplog, read):
    for a in ((1.0, 2.0), (0.5, 1.5)):
        solution = QUICK(stated(lambda a, x: minimize(1 + distance(read(a), x)), a=a))
        np.testing.assert_allclose(solution.variables["x"][0], a, atol=0.02)
    assert not caplog.text


def test_a_design_where_the_tape_is_wrong_is_tested_on_the_function():
    """Near the optimum the function takes another way, which the tape has not seen."""

    def statement(a, x):
        is_near = max(map(abs, (x - a).tolist())) < 0.01
        return minimize(1 + distance(a, x) + is_near * x.sum(), low=at_most(x.sum(), 5))

    solution = unfold.solver()(stated(statement, a=(1.0, 2.0)))
    assert solution.objective[0] == pytest.approx(4, abs=0.01) and not solution.converged[0]
