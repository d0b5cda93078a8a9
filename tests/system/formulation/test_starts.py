import numpy as np
import pytest
import torch

import unfold
from unfold import Ball, Interval, maximize
from unfold.system.formulation.starts import starts_of
from unfold.system.formulation.statement import Data

from formulation_helpers import SEARCH, distance, gaussian

A = np.array([[1.0, 2.0], [2.0, -1.0]])


class Needle(unfold.Formulation):
    """The optimum is near x = a and at w = 1, and no random start finds it."""

    axes = {"a": "K"}

    def __init__(self, start):
        self.offer = start

    def variables(self, data):
        return {"x": Interval(2, -3, 3), "w": Ball(1, 1.0)}

    def evaluate(self, data, x, w):
        return maximize(2 + w.real.sum() + 0.01 * x.sum() + (-1e4 * distance(data.a, x)).exp())

    def start(self, data):
        return self.offer(data.a)


@pytest.mark.parametrize("solve", [unfold.solver(), SEARCH, unfold.solver("slsqp", starts=1)])
def test_a_partial_start_among_several_leads_to_an_optimum_that_is_missed_without(solve):
    assert solve(Needle(lambda a: []).problem(a=A[0])).objective < 3.1
    solution = solve(Needle(lambda a: [{"w": [1j]}, {"x": a + 0.005}]).problem(a=A))
    np.testing.assert_allclose(solution.objective, 4 + 0.01 * A.sum(1), rtol=1e-3)


def test_one_layer_is_never_worse_than_a_whole_start():
    problem = Needle(lambda a: {"x": a, "w": torch.ones(1)}).problem(a=A)
    solve = unfold.solver("unfolded", unfold.nn.Network(1, formulation=problem.formulation))
    assert (solve(problem).objective >= unfold.score(problem, x=A, w=[1.0]).objective).all()


def test_training_sees_the_start_and_gradients_pass_through_it():
    formulation = Needle(lambda a: [{"x": a, "w": 0 * a[:1]}, {"x": a, "w": [0.5]}])
    net = unfold.nn.Network(2, formulation=formulation, branches=1)
    a = torch.tensor(A, requires_grad=True)
    net(a=a).variables["x"].sum().backward()
    np.testing.assert_allclose(a.grad, 1, atol=0.05)
    problem, trainer = formulation.problem(a=gaussian(20, 2).real), {"batch_size": 4}
    assert unfold.train(net, problem, 1, trainer=trainer)["objective"] > 3.3


def test_the_starts_of_one_instance_are_members_under_vmap():
    formulation = Needle(lambda a: {"x": 2 * a, "w": a[:1]})
    (start,) = torch.vmap(lambda a: starts_of(formulation, Data(a=a)))(torch.tensor(A))
    assert start["x"].tolist() == [[2, 3], [3, -2]] and start["w"].tolist() == [[1], [1]]


@pytest.mark.parametrize(
    ("start", "cause"),
    [
        (lambda a: {"y": a}, "it returns y; expected some of the variables x, w"),
        (lambda a: {"x": a[:1]}, r"x is .* of shape \(1,\); expected real values of shape \(2,\)"),
        (lambda a: {"x": 1j * a}, "expected real values"),
        (lambda a: {"x": a.log()}, "x has entries that are NaN"),
        (lambda a: a, "it returns Tensor; expected a dict"),
        (lambda a: {"x": a @ torch.ones(3)}, "at line .* of test_starts"),
    ],
)
def test_a_mistake_gets_one_message(start, cause):
    with pytest.raises(unfold.InputError, match=rf"Needle.start \(test_starts.py.*{cause}"):
        SEARCH(Needle(start).problem(a=A))
