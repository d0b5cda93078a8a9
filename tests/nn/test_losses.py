import pytest

from helpers import TINY_RUN, series


@pytest.mark.parametrize(("teacher", "gradient"), [("exact", "autograd"), ("search", "evolution")])
def test_imitation_alone_moves_toward_the_teacher(cli, teacher, gradient):
    options = ["loss=teacher", "loss.teacher_instances=16", "trainer.batch_size=16"]
    options += ["scenario.M=32", "scenario.K=2", "model.most_layers=3", "optimizer.lr=0.1"]
    options += ["trainer.steps=25", "trainer.validate_every=25", f"optimizer.gradient={gradient}"]
    options += ["model.break_symmetry=false"]
    cli("train", *TINY_RUN, *options, f"teacher={teacher}", "loss.work_cost=0", "output=run")
    losses = series("run", "loss/imitation")
    assert len(losses) == 25 and losses[-1] < 0.8 * losses[0]
