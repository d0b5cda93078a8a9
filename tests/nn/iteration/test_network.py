import math
from pathlib import Path

import numpy as np
import pytest
import torch

import unfold
from unfold.nn import Iteration, Network
from unfold.nn.model import load_model

from helpers import ROUGH, events, last_weights

SHORT = {"trainer": {"batch_size": 16, "validation_instances": 16}}


class Ascent(Iteration):
    steps = {"size": 0.1, "momentum": 0.5}

    def start(self, data):
        W = data.H.mH * (data.P.sqrt() / data.H.norm())
        return {"W": W, "speed": 0 * W}

    def update(self, data, steps, W, speed):
        speed = steps.momentum * speed + steps.size * self.gradient(data, W=W)["W"]
        return self.project(data, W=W + speed) | {"speed": speed}


class Nearest(unfold.Formulation):
    axes = {"a": "N"}

    def variables(self, data):
        return {"x": unfold.Interval(len(data.a), -1, 1)}

    def evaluate(self, data, x):
        return unfold.minimize(1 + (x - data.a).square().sum())


class Fista(Iteration):
    """It carries a Python number, a counter, and a list that grows."""

    steps = {"size": 0.2}

    def start(self, data):
        return {"x": 0 * data.a, "t": 1.0, "count": 0, "past": [0 * data.a]}

    def update(self, data, steps, x, t, count, past):
        after = (1 + math.sqrt(1 + 4 * t * t)) / 2
        y = x + (t - 1) / after * (x - past[count])
        moved = self.project(data, x=y + steps.size * self.gradient(data, x=y)["x"])
        return moved | {"t": after, "count": count + 1, "past": [*past, x]}


def network(problem, layer, layers=3, **settings):
    return Network(layers, formulation=problem.formulation, layer=layer, **settings)


def test_the_layers_are_the_iteration_and_it_settles_at_the_optimum(caplog):
    a = np.array([[0.5, -3.0, 0.1], [2.0, 0.9, -0.4]])
    problem, x, before, t = Nearest().problem(a=a), 0 * a, 0 * a, 1.0
    net = network(problem, Fista())
    for cut in net.by_layer(problem, [1, 2, 3]):
        after = (1 + math.sqrt(1 + 4 * t * t)) / 2
        y = x + (t - 1) / after * (x - before)
        x, before, t = (y - 0.4 * (y - a)).clip(-1, 1), x, after
        np.testing.assert_allclose(cut.variables["x"], x, 1e-6)
    for rows in (slice(None), slice(1)):
        np.testing.assert_allclose(
            unfold.solver(model=net)(problem[rows]).variables["x"], x[rows], 1e-6
        )
    settled = unfold.solver(model=net.baselines()["algorithm"])(problem)
    np.testing.assert_allclose(settled.variables["x"], a.clip(-1, 1), atol=1e-3)
    assert settled.converged.all() and settled.iterations.max() < 100 and not caplog.records


def test_the_gradient_is_that_of_finite_differences(rayleigh):
    class Probe(Iteration):
        def update(self, data, steps, W):
            return {"W": W / 2 + 1e-6 * self.gradient(data, W=W / 2)["W"]}

    problem = rayleigh(2)
    net = network(problem, Probe(), 1)
    start, moved = (x.variables["W"] for x in net.by_layer(problem, [0, 1]))
    gain = unfold.score(problem, W=moved).objective - unfold.score(problem, W=start / 2).objective
    np.testing.assert_allclose(gain, 1e6 * (abs(moved - start / 2) ** 2).sum((1, 2)), 1e-4)


def test_training_beats_the_algorithm_at_twice_the_depth_and_is_stored(rayleigh):
    test = rayleigh(32, seed=1)
    net = network(test, Ascent(), 2)
    before = unfold.solver(model=net)(test).objective
    unfold.train(net, rayleigh(300), 40, optimizer={"lr": 0.15}, **SHORT)
    others = net.baselines()
    assert list(others) == ["untrained", "best constants", "algorithm, 4 its", "algorithm"]
    rates = {k: unfold.solver(model=x)(test).objective for k, x in list(others.items())[:3]}
    trained = unfold.solver(model=net)(test).objective
    np.testing.assert_array_equal(rates["untrained"], before)
    assert trained.mean() > rates["algorithm, 4 its"].mean()
    assert trained.mean() > rates["best constants"].mean() > 1.05 * before.mean()
    net.save("net.npz")
    again = Network.load("net.npz", formulation=test.formulation, layer=Ascent())
    np.testing.assert_array_equal(unfold.solver(model=again)(test).objective, trained)
    np.testing.assert_allclose(net(test).objective.detach(), trained)


def test_its_modules_learn_from_its_own_steps_alone(rayleigh):
    class Predicted(Ascent):
        def __init__(self):
            super().__init__()
            torch.manual_seed(0)
            self.predictor = torch.nn.Linear(1, 1)

        def update(self, data, steps, W, speed):
            factor = self.predictor(data.H.norm().float()[None]).exp()
            return super().update(data, steps, W, factor * speed)

    problem, weights = rayleigh(100), []
    for frozen in ([], ["*.tied.*"]):
        net = network(problem, Predicted(), 2)
        unfold.train(net, problem, 4, optimizer={"freeze": frozen, "clip": 1e9}, **SHORT)
        weights.append(net.layer.predictor.bias.item())
    assert weights[0] == pytest.approx(weights[1], abs=1e-6)
    assert abs(weights[0] - Predicted().predictor.bias.item()) > 1e-3


def test_a_design_is_repaired_or_flagged_whatever_the_iteration_does():
    class Floored(Nearest):
        axes = {"a": "N", "floor": ""}

        def evaluate(self, data, x):
            return unfold.minimize(x.square().sum(), total=unfold.at_least(x.sum(), data.floor))

    class Wild(Iteration):
        def update(self, data, steps, x):
            return {"x": data.a.sqrt() * 1e3 - 999.7}

    a = np.array([[1.0, 1.0], [1.0, 1.0], [4.0, 4.0], [-1.0, 1.0]])
    problem = Floored().problem(a=a, floor=[1.0, 3.0, 1.0, 1.0])
    solution = unfold.solver(model=network(problem, Wild()))(problem)
    assert solution.feasible.tolist() == [True, False, True, False]
    assert solution.objective[:3:2] == pytest.approx([0.5, 2], 0.03)
    assert "total is" in solution.reason[1] and "becomes NaN in layer 1" in solution.reason[3]


def test_a_warm_start_replaces_the_first_variables(rayleigh):
    problem = rayleigh(2)
    solve = unfold.solver(model=network(problem, Ascent(), 1))
    assert (solve(problem, solve(problem)).objective > solve(problem).objective).all()


def test_an_iteration_that_branches_on_values_runs_one_instance_at_a_time(rayleigh, caplog):
    class Branching(Ascent):
        def update(self, data, steps, W, speed):
            return super().update(data, steps, W, speed if W.norm() > 0 else 0 * speed)

    problem = rayleigh(3)
    ours, plain = (
        unfold.solver(model=network(problem, x))(problem) for x in (Branching(), Ascent())
    )
    np.testing.assert_allclose(ours.objective, plain.objective)
    assert "one design at a time" in caplog.text


@pytest.mark.rendered
def test_the_commands_train_resume_and_compare_it(cli, refused):
    Path("mine.py").write_text(
        "import unfold\nclass Mine(unfold.nn.PowerWmmse):\n"
        "    steps = {'size': 0.5, 'momentum': 0}\n"
    )
    problem = ["formulation=power_control", "scenario.K=3", "layer=mine.Mine"]
    job = ["train", *problem, "model.layers=2", "trainer.batch_size=4", "trainer.steps=4"]
    job += ["trainer.validation_instances=4", "teacher=algorithm", "loss.teacher_instances=4"]
    assert "a fixed depth of 2 layers" in cli(*job, "output=run")
    assert {"loss/imitation", "val/share_of_teacher"} <= set(events("run").Tags()["scalars"])
    assert "figures/step_schedule" in events("run").Tags()["images"]
    assert "add layer=mine.Mine" in refused("train", "resume=run")
    cli("train", "resume=run", "layer=mine.Mine", "trainer.steps=5")
    assert last_weights("run")["network.layer.schedule.table.size"].all()
    assert load_model("run").kind == "iteration"
    text = cli("evaluate", *problem, "model=run", "draws=4", "baselines=[]", "output=out", *ROUGH)
    for row in ("untrained", "best constants", "algorithm, 4 its", "algorithm "):
        assert f"run, {row}" in text
    assert "run, algorithm, 4 its" in Path("out/figures/share_against_layers.csv").read_text()
    assert "needs an Iteration" in refused("train", problem[0], "teacher=algorithm")
