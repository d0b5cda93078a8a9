import inspect

import pytest
import torch

import unfold
from unfold.nn import Iteration, Network


def missing(self, data, steps, W):
    return {"w": steps.size * W}


def forgotten(self, data, steps, W, **more):
    return {"W": steps.size * W} | ({} if more else {"speed": W})


def reshaped(self, data, steps, W):
    return {"W": steps.size * W[:, :1]}


def misspelt(self, data, steps, W):
    return {"W": steps.sise * W}  # here


def unused(self, data, steps, W):
    return {"W": W / 2}


def detached(self, data, steps, W):
    return {"W": steps.size.item() * W}


def broken(self, data, steps, W, count=0):
    rest = (1.5 - count * steps.size).sqrt()  # here
    return {"W": W * rest, "count": count + 1}


def stranger(self, data, steps, W):
    return self.project(data, V=steps.size * W)  # here


@pytest.mark.parametrize(
    ("update", "message"),
    [
        (missing, "lacks the variable W; it has w"),
        (forgotten, "lacks speed"),
        (reshaped, r"gives W the shape \(3, 1\), and its set has \(3, 3\)"),
        (misspelt, "no step sise; steps lists size"),
        (unused, "the step size does not reach the design"),
        (detached, "the step size does not reach the design"),
        (broken, "becomes NaN in layer 3"),
        (stranger, "the variables are W, and it got V"),
    ],
)
def test_a_mistake_is_named_with_its_line(rayleigh, update, message):
    problem, (lines, first) = rayleigh(20), inspect.getsourcelines(update)
    layer = type("Mine", (Iteration,), {"steps": {"size": 1.0}, "update": update})
    marked = [first + number for number, line in enumerate(lines) if "# here" in line]
    for use in (lambda x: unfold.solver(model=x)(problem), lambda x: unfold.train(x, problem, 1)):
        with pytest.raises(unfold.InputError, match=message) as error:
            use(Network(4, formulation=problem.formulation, layer=layer()))
        assert f"(test_mistakes.py, line {first})" in str(error.value)
        assert all(f"at line {line} of test_mistakes.py" in str(error.value) for line in marked)


@pytest.mark.parametrize(
    ("steps", "message"),
    [
        ({"size": "big"}, "expected a real number"),
        ({"size": [1, torch.nan]}, "expected a real number"),
        ({"size": []}, "expected a real number"),
        ({"values": 1.0}, "does not allow the name values"),
        ([0.1], "must be a dict"),
    ],
)
def test_bad_steps_are_refused(rayleigh, steps, message):
    with pytest.raises(unfold.InputError, match=message):
        Network(
            formulation=rayleigh(1).formulation, layer=type("A", (Iteration,), {"steps": steps})()
        )


def test_an_iteration_needs_a_formulation():
    with pytest.raises(unfold.InputError, match="need formulation="):
        Network(layer=unfold.nn.ProjectedAscent())
