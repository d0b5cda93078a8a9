import pytest
import torch

import unfold
from unfold import at_least, maximize

from formulation_helpers import stated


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
        (lambda a, x: x.sum(), "it returns Tensor"),
        (lambda a, y: maximize(y.sum()), "unexpected keyword argument 'x'"),
        (lambda a, x: maximize((x + torch.rand(2)).sum()), "random numbers"),
    ],
)
def test_a_mistake_gets_one_message_that_points_at_the_code(evaluate, cause):
    with pytest.raises(unfold.InputError, match=rf"Own.evaluate \(formulation_helpers.py.*{cause}"):
        unfold.solver()(stated(evaluate))
