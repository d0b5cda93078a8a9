import pytest
import torch

import unfold
from unfold import Ball, Interval, at_least, at_most, maximize
from unfold.nn.formulation.scales import prepare, tightened
from unfold.studies.optima.known import balanced_sinr
from unfold.system.formulation.batch import FormulationBatch

from formulation_helpers import gaussian, stated


@pytest.mark.parametrize(
    ("evaluate", "cause"),
    [
        (lambda a, x: maximize((-a * x**2).sum().log()), "the objective is NaN"),
        (lambda a, x: maximize(x.sum(), f=at_least((-(x**2)).sqrt(), 1)), "f is NaN"),
        (lambda a, x: maximize(1j * x.sum()), "the objective is complex"),
        (lambda a, x: maximize(x), r"has the shape \(2,\); expected one number"),
        (lambda a, x: maximize((x @ torch.ones(3).double()).sum()), "at line .* of test_scales"),
        (lambda a, x: maximize(x.sum(), f=at_least(x, [1, 2, 3])), "f has values of shape"),
        (lambda a, x: maximize(x.sum(), f=x[0] > 1), "the constraint f is Tensor"),
        (lambda a, x: maximize(a.sum()), "x reaches neither"),
        (lambda a, x: maximize((x + (0 * x).sqrt()).sum()), "the slope in x is NaN"),
        (lambda a, x: x.sum(), "it returns Tensor"),
        (lambda a, y: maximize(y.sum()), "unexpected keyword argument 'x'"),
        (lambda a, x: maximize((x + torch.rand(2)).sum()), "random numbers"),
    ],
)
def test_a_mistake_gets_one_message_that_points_at_the_code(evaluate, cause):
    with pytest.raises(unfold.InputError, match=rf"Own.evaluate \(formulation_helpers.py.*{cause}"):
        unfold.solver()(stated(evaluate))


@pytest.mark.parametrize(
    ("a", "cause"), [((0.0, 2.0), "the slope in x is NaN"), ((-1.0, 2.0), "the objective is NaN")]
)
def test_a_mistake_that_only_some_data_show_is_found_in_a_known_function(a, cause):
    def root(a, x):
        return maximize((a * (1 + x**2)).sqrt().sum())

    assert unfold.solver()(stated(root, a=(1.0, 2.0))).feasible.all()
    with pytest.raises(unfold.InputError, match=cause):
        unfold.solver()(stated(root, a=a))


def sinrs(W):
    return unfold.nn.downlink_sinrs(H, W, torch.tensor(1e-6))


def with_total(W):
    heard = (H @ W).abs() ** 2
    return at_least((1 + 1e-3) * heard.diagonal(), heard.sum(1) + 1e-6)


H = torch.tensor(gaussian(3, 3))


@pytest.mark.parametrize(
    "floor",
    [
        lambda W: at_least(sinrs(W) - 1e3, 0),
        lambda W: at_least((sinrs(W) - 1e3).min(), 0),
        with_total,
    ],
    ids=["less the floor", "the least of that", "against the total"],
)
def test_a_floor_gives_the_least_power_of_duality_however_it_is_written(floor):
    def statement(a, W):
        return unfold.minimize((W.abs() ** 2).sum(), floor=floor(W))

    solution = unfold.solver()(stated(statement, {"W": unfold.Ball((3, 3), 1.0)}, (1, 2)))
    assert balanced_sinr(H.numpy(), 1e6 * solution.objective[0]) == pytest.approx(1e3, rel=1e-3)
    assert solution.converged[0]


def test_an_epigraph_with_a_far_upper_end_gives_the_balanced_sinr():
    sets = {"W": unfold.Ball((3, 3), 1e-3), "t": unfold.Interval(1, 0, 1e7)}
    problem = stated(lambda a, W, t: maximize(t, each=at_least(sinrs(W) - t, 0)), sets, (1, 2))
    best = balanced_sinr(H.numpy(), 1e3)
    assert unfold.solver()(problem).objective[0] == pytest.approx(best, rel=1e-3)


def test_an_equalitys_leeway_is_the_same_for_all_coordinates_of_a_design():
    def evaluate(a, w):
        return maximize((a @ w).real, above=at_least(w[0].imag, 0), below=at_most(w[0].imag, 0))

    rows = prepare(FormulationBatch(stated(evaluate, {"w": Ball(2, 1.0)})))
    z = rows.layout.random(torch.Generator().manual_seed(0)).repeat(2, 1)
    shorter = z.where(rows.layout.logits, z / 10)
    torch.testing.assert_close(rows.decode(shorter), rows.decode(z))
    usual, other = (tightened(rows, x).leeway for x in (z, shorter))
    assert (usual > 0).all()
    torch.testing.assert_close(other, usual, rtol=1e-3, atol=0)


def test_only_what_remains_at_no_power_is_the_origin_of_a_bound_of_0():
    def evaluate(a, x, q):
        floor, total = at_least(5 * q.sum() - 2, 0), at_most(x.sum() + q.sum(), 0)
        return maximize(a @ x, floor=floor, total=total, alone=at_most(x[0], 0))

    problem = stated(evaluate, {"x": Interval(2, -3, 3), "q": Interval(2, 0, 1)})
    assert prepare(FormulationBatch(problem)).origins.tolist() == [[-2, 0, 0]] * 2
