import numpy as np
import pytest
import torch

import unfold


class Regularised(torch.nn.Module):
    def __init__(self, change=lambda W: {"W": W}):
        super().__init__()
        self.level, self.change = torch.nn.Parameter(torch.tensor(-5.0)), change

    def forward(self, data):
        each = data.P[:, None] / data.H.shape[1]
        return self.change(unfold.nn.mmse_precoder(data.H, each, each * self.level.exp(), 1.0))


def test_a_module_is_trained_and_compared_as_the_black_box(rayleigh):
    module, test = Regularised(), rayleigh(16, seed=1)
    before = unfold.solver(model=module)(test)
    unfold.train(module, rayleigh(200), 40, optimizer={"lr": 0.3})
    assert abs(module.level.item()) < 1  # the MMSE precoder has 0
    report = unfold.evaluate({"mine": module}, test, timed_draws=1)
    assert report.table["mine"]["objective"] > 1.3 * before.objective.mean()
    W = module(unfold.Data(H=torch.tensor(test.H), P=torch.tensor(test.P)))["W"].detach()
    np.testing.assert_allclose(
        report.solutions["mine"].objective, unfold.score(test, W=W).objective
    )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda W: W, "expected a dict with the variables W"),
        (lambda W: {"W": W.angle()}, "expected complex values"),
        (lambda W: {"W": W[0]}, r"of shape \(2, 3, 3\)"),
    ],
)
def test_a_wrong_output_is_named(rayleigh, change, message):
    with pytest.raises(unfold.InputError, match=f"Regularised.forward.*{message}"):
        unfold.solver(model=Regularised(change))(rayleigh(2))
