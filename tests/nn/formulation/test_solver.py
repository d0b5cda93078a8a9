import numpy as np
import pytest
import torch

import unfold
from unfold import Interval, Phases, at_least, at_most, maximize, minimize
from unfold.formulations import DownlinkLeastPower, MultiAntennaUsers
from unfold.nn.formulation import scales, solver
from unfold.studies.optima.statements import family

from formulation_helpers import SMALL_SCENARIO, distance, gaussian, stated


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


def test_a_start_at_the_optimum_comes_back_no_worse_and_one_near_it_is_used():
    def needle(a, x):
        return maximize(1 + 0.01 * x.sum() + (-1e4 * distance(a, x)).exp())

    problem = stated(needle)
    exact, near = (unfold.score(problem, x=np.array([[1, 2], [2, 2]]) + x) for x in (5e-7, 0.01))
    assert (unfold.solver()(problem).objective < 1.5).all()
    assert (unfold.solver()(problem, exact).objective >= exact.objective).all()
    np.testing.assert_allclose(unfold.solver()(problem, near).objective, exact.objective, rtol=1e-4)


def test_the_ends_of_intervals_are_exact_and_a_tiny_optimum_is_not_taken_for_one():
    sets = {"x": Interval(3, 0, 2)}
    problem = stated(lambda a, x: maximize(9 + x[0] - x[1].sqrt() + x[2].log() - 1e7 * x[2]), sets)
    solution = unfold.solver()(problem)
    assert (solution.variables["x"][:, :2] == [2, 0]).all() and solution.converged.all()
    np.testing.assert_allclose(solution.variables["x"][:, 2], 1e-7, rtol=0.01)


@pytest.mark.parametrize("bound", [0.0, 1.0])
def test_an_equality_as_two_bounds_is_met(bound):
    def statement(a, x):
        total = x.sum()
        return minimize(distance(a, x), low=at_least(total, bound), high=at_most(total, bound))

    solution = unfold.solver()(stated(statement))
    np.testing.assert_allclose(solution.objective, (np.array([3, 4]) - bound) ** 2 / 2, rtol=1e-5)
    np.testing.assert_allclose(solution.constraints["low"], bound, atol=1e-6)
    assert solution.converged.all()


def test_no_single_few_bit_phase_can_gain():
    Q = gaussian(24, 24)
    tensor = torch.tensor(Q)
    problem = stated(lambda a, x: maximize((tensor @ x).abs().sum()), {"x": Phases(24, 2)}, (1, 1))
    solution = unfold.solver()(problem)
    turned = solution.variables["x"] * (1j ** np.arange(1, 4))[:, None, None] ** np.eye(24)
    assert np.abs(turned @ Q.T).sum(-1).max() <= solution.objective[0] * (1 + 1e-9)
    assert solution.converged.all()


def test_inference_mode_changes_nothing():
    def solved():
        problem = stated(lambda a, x: minimize(1 + distance(a, x)))
        net = unfold.nn.Network(8, formulation=problem.formulation)
        scored = unfold.score(problem, x=[2.0, 2.0])
        return unfold.solver()(problem).objective, net(problem).objective.detach(), scored.converged

    with torch.inference_mode():
        inside = solved()
    for ours, usual in zip(inside, solved(), strict=True):
        np.testing.assert_allclose(ours, usual, rtol=1e-6)


def test_ctrl_c_keeps_the_designs_that_are_done(monkeypatch):
    def prepare(batch, first, threads):
        if first:
            raise KeyboardInterrupt
        return scales.prepare(batch, first, threads)

    monkeypatch.setattr(solver, "prepare", prepare)
    monkeypatch.setattr(solver, "_MOST_INSTANCES", 1)
    with pytest.raises(KeyboardInterrupt, match="first 1 of 2") as stop:
        unfold.solver(threads=1)(stated(lambda a, x: minimize(1 + distance(a, x))))
    np.testing.assert_allclose(stop.value.solution.variables["x"], [[1, 2]], atol=1e-3)


def test_many_equalities_at_0_are_met_by_turning_the_beam_and_not_by_sending_nothing():
    one = family(239, 2, seed=2)
    assert one.name == "nulling, equalities at 0, K = 27, 1 dB"
    np.testing.assert_allclose(unfold.solver()(one.problem[0]).objective, one.optimum[0], rtol=1e-3)


def test_starts_that_all_just_miss_the_constraints_are_no_reason_to_stop():
    one = family(8, 2, seed=4)
    assert one.name == "least power, cone with equality, K = 9, 73 dB"
    np.testing.assert_allclose(unfold.solver()(one.problem).objective, one.optimum, rtol=2e-3)


def test_users_with_two_antennas_get_a_fourth_stream_where_that_is_better():
    scenario = unfold.Scenario(M=32, K=3, P_BS_dBm=40)
    problem = MultiAntennaUsers().source(scenario).draw(15, split="validation", seed=3)[[6, 9]]
    streams = np.linalg.svd(unfold.solver()(problem).variables["W"], compute_uv=False) ** 2 > 0.1
    assert streams.sum((1, 2)).tolist() == [4, 4]
