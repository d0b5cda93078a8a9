from pathlib import Path

import pytest

import unfold

from helpers import drawn, events, series
from plain import assert_feasible


@pytest.mark.rendered
def test_the_smoke_run_learns_and_logs(cli):
    cli("train", "experiment=smoke", "output=run")
    shares = series("run", "val/share_of_teacher")
    assert len(shares) == 3 and shares[-1] > shares[0]
    assert len(series("run", "loss/imitation")) == 4 and len(series("run", "loss/rate")) == 16
    tags = events("run").Tags()
    assert {"val/feasible", "val/radar_margin_dB", "rate_by_layer/04"} <= set(tags["scalars"])
    assert {"figures/penalty_schedule", "figures/rate_by_layer"} <= set(tags["images"])
    assert events("run").PluginTagToContent("hparams")
    assert Path("run/best.ckpt").exists()
    problem = drawn(4, M=50, K=6, Nt=2, Nr=5)
    assert_feasible(problem, unfold.solver(model="run")(problem))
