import pytest

import unfold
from unfold.nn.model import load_model
from unfold.nn.variants import initial_model

from helpers import TINY_TRAINING, drawn


@pytest.mark.parametrize("gradient", ["evolution", "autograd"])
def test_training_lifts_the_rate_of_a_few_layers(cli, gradient):
    words = ["scenario.M=32", "model.most_layers=4", "model.branches=1", "optimizer.lr=0.05"]
    words += ["trainer.steps=25", "trainer.validate_every=25", "trainer.batch_size=16"]
    cli(*TINY_TRAINING, *words, f"optimizer.gradient={gradient}", "output=run")
    trained, problem = load_model("run"), drawn(100, M=32)
    after, before = (
        unfold.solver(model=x)(problem) for x in (trained, initial_model(trained.architecture))
    )
    assert after.sum_rate.mean() > 1.003 * before.sum_rate.mean()
