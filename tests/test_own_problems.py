"""Problems that users state: odd statements, mistakes, files, training and the commands."""

import json
import logging
from pathlib import Path

import numpy as np
import pytest
import torch

import unfold
from unfold import Ball, Interval, Phases, at_least, at_most, maximize, minimize
from unfold.formulations import DownlinkLeastPower, EnergyEfficiency, MaxMinRate

SMALL = unfold.Scenario(M=6, K=2, P_BS_dBm=40)
TINY = ("scenario.M=6", "scenario.K=2")
SHORT = ("depth=3", "trainer.batch_size=4", "trainer.validation_instances=4", "teacher=none")
SHORT += ("loss=rate", "trainer.validate_every=2")


def stated(evaluate, sets=None, a=((1.0, 2.0), (2.0, 2.0))):
    """Return instances with the data a (2), and by default a variable x from −3 to 3."""

    class Own(unfold.Formulation):
        axes = {"a": "K"}

        def variables(self, data):
            return sets or {"x": Interval(2, -3, 3)}

        def evaluate(self, data, **variables):
            return evaluate(data.a, **variables)

    return Own().problem(a=a)


def distance(a, x):
    return ((x - a) ** 2).sum()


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


@pytest.mark.parametrize(
    ("evaluate", "cause"),
    [
        (lambda a, x: maximize((-a * x**2).sum().log()), "the objective is NaN"),
        (lambda a, x: maximize(x.sum(), f=at_least((-(x**2)).sqrt(), 1)), "f is NaN"),
        (lambda a, x: maximize(1j * x.sum()), "the objective is complex"),
        (lambda a, x: maximize(x), r"has the shape \(2,\); expected one number"),
        (lambda a, x: maximize((x @ torch.ones(3).double()).sum()), "at line .* of test_own"),
        (lambda a, x: maximize(x.sum(), f=at_least(x, [1, 2, 3])), "f has values of shape"),
        (lambda a, x: maximize(x.sum(), f=x[0] > 1), "the constraint f is Tensor"),
        (lambda a, x: maximize(a.sum()), "x reaches neither"),
        (lambda a, x: x.sum(), "it returns Tensor"),
        (lambda a, y: maximize(y.sum()), "unexpected keyword argument 'x'"),
        (lambda a, x: maximize((x + torch.rand(2)).sum()), "random numbers"),
    ],
)
def test_a_mistake_gets_one_message_that_points_at_the_code(evaluate, cause):
    with pytest.raises(unfold.InputError, match=rf"Own.evaluate \(test_own_problems.py.*{cause}"):
        unfold.solver()(stated(evaluate))


def test_bad_data_is_refused_by_name():
    problem = DownlinkLeastPower().source(SMALL).draw(3)
    for changes, cause in (
        ({"gama": 1.0}, r"no data gama \(did you mean gamma"),
        ({"G": np.ones((5, 4))}, "M = 5, but H_r has M = 6"),
        ({"P": [1.0, 2.0]}, "instances = 2"),
        ({"P": np.nan}, "P has entries that are NaN"),
        ({"P": -1.0}, "W has a limit that is impossible"),
    ):
        with pytest.raises(unfold.InputError, match=cause):
            unfold.solver()(problem.replace(**changes))
    with pytest.raises(unfold.InputError, match="needs the data H_r, G"):
        DownlinkLeastPower().problem(H_d=np.eye(2))


def test_what_vmap_lacks_runs_with_one_warning(caplog):
    def branching(a, x):
        return minimize(distance(a, x) + (1 if a[0] > 1.5 else 2))

    with caplog.at_level(logging.WARNING):
        solution = unfold.solver("search", starts=1, iterations=20, rounds=0)(stated(branching))
    np.testing.assert_allclose(solution.objective, [2, 1], rtol=1e-3)
    assert caplog.text.count("one design at a time") == 1


def test_a_warm_start_is_never_lost_and_a_design_does_not_depend_on_its_batch():
    problem = DownlinkLeastPower().source(SMALL).draw(3)
    good = unfold.solver()(problem)
    np.testing.assert_allclose(unfold.solver()(problem[1]).objective, good.objective[1], rtol=5e-3)
    shallow = unfold.solver("unfolded", unfold.nn.Network(1, formulation=DownlinkLeastPower()))
    assert (shallow(problem, good).objective <= good.objective * (1 + 1e-9)).all()
    assert (shallow(problem).objective > 1.1 * good.objective).all()


def test_gradients_reach_the_data_and_match_finite_differences():
    problem = stated(lambda a, x: maximize(20 - distance(a, x) - (x**4).sum()))
    net = unfold.nn.Network(4, formulation=problem.formulation, branches=1)
    a = torch.tensor([1.0, 2.0], dtype=torch.float64, requires_grad=True)
    net(a=a).variables["x"].sum().backward()
    with torch.no_grad():
        ends = [net(a=a + h).variables["x"].sum() for h in 1e-3 * torch.eye(2)]
        starts = [net(a=a - h).variables["x"].sum() for h in 1e-3 * torch.eye(2)]
    slopes = (torch.stack(ends) - torch.stack(starts)) / 2e-3
    torch.testing.assert_close(a.grad, slopes, rtol=2e-3, atol=1e-4)
    assert slopes.abs().min() > 1e-3


@pytest.mark.parametrize("ending", ["npz", "mat"])
@pytest.mark.parametrize("n", [1, 2])
def test_problems_and_solutions_come_back_from_files(ending, n):
    formulation = DownlinkLeastPower()
    problem = formulation.source(SMALL).draw(n)
    solution = unfold.solver("unfolded", unfold.nn.Network(2, formulation=formulation))(problem)
    problem.save(f"in.{ending}")
    solution.save(f"out.{ending}")
    again = unfold.load_problem(f"in.{ending}", formulation=formulation)
    for name in formulation.axes:
        np.testing.assert_array_equal(getattr(again, name), getattr(problem, name), err_msg=name)
    np.testing.assert_equal(unfold.load_solution(f"out.{ending}").arrays(), solution.arrays())


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"optimizer": {"gradient": "autograd"}},
        {
            "loss": "both",
            "teacher": {
                "method": "search",
                "options": {"starts": 1, "iterations": 20, "rounds": 0},
            },
        },
    ],
    ids=["evolution", "autograd", "teacher"],
)
def test_training_improves_a_shallow_network(settings):
    problem = EnergyEfficiency().source(SMALL).draw(40)
    net = unfold.nn.Network(3, formulation=problem.formulation, branches=1)
    before = unfold.solver("unfolded", net)(problem).objective.mean()
    unfold.train(
        net, problem, 20, trainer={"batch_size": 16, "validation_instances": 4}, **settings
    )
    net.save("net.npz")
    assert unfold.solver("unfolded", "net.npz")(problem).objective.mean() > 1.2 * before


def test_each_kind_of_model_refuses_the_other_kind_of_problem():
    net = unfold.nn.Network(1, formulation=MaxMinRate())
    with pytest.raises(unfold.InputError, match="solves formulations"):
        unfold.solver("unfolded", net)(SMALL.draw(1))
    for method in ("unfolded_fast", "exact", "wmmse_pdd"):
        with pytest.raises(unfold.InputError, match="unfolded or search"):
            unfold.solver(method)(MaxMinRate().problem(SMALL.draw(1)))


def test_the_commands_take_a_formulation_of_the_users(cli, refused, monkeypatch):
    Path("mine.py").write_text(
        "from unfold.formulations import DownlinkLeastPower\nclass Mine(DownlinkLeastPower): ..."
    )
    monkeypatch.syspath_prepend(".")
    mine = ("formulation=mine.Mine", "data.gamma=2")
    cli("generate", *mine, *TINY, "draws=3", "output=in.mat")
    cli("train", *mine, *TINY, *SHORT, "trainer.steps=4", "output=whole")
    assert "name it again" in refused("train", "resume=whole")
    cli("train", "resume=whole", mine[0], "trainer.steps=6")
    assert torch.load("whole/last.ckpt", weights_only=True)["global_step"] == 6
    cli("solve", *mine, "input=in.mat", "output=out.npz", "model_file=whole")
    assert (unfold.load_solution("out.npz").constraints["sinr"] >= 2 * (1 - 1e-6)).all()
    sweep = ("baselines=[]", "sweep.data.gamma=[1,4]", "draws=3", "output=report")
    cli("evaluate", *mine, *TINY, "model=whole", *sweep)
    results = json.loads(Path("report/results.json").read_text())
    assert results["table"][0]["feasible"] == 1
    assert Path("report/figures/share_against_layers.csv").exists()
    assert "one of sum_rate" in refused(
        "solve", "formulation=sumrate", "input=in.mat", "output=o.npz"
    )
    assert "did you mean gamma" in refused("generate", mine[0], "data.gama=1", "output=o.npz")
