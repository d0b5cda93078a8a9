import unfold

from helpers import drawn
from plain import assert_feasible


def test_the_command_trains_the_gnn(cli, refused):
    job = ["train", "model=gnn", "loss=rate", "teacher=none", "scenario.M=8", "trainer.steps=30"]
    text = cli(*job, "trainer.batch_size=8", "trainer.validation_instances=8", "output=run")
    assert "it is a black box" in text and "training bought +" in text
    assert_feasible(drawn(2, M=30, K=2), unfold.solver(model="run")(drawn(2, M=30, K=2)))
    assert "no depth to set" in refused(*job, "depth=3")
