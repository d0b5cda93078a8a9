import json
from pathlib import Path

from unfold.io import charts
from unfold.io.charts import draw
from unfold.io.settings import compose
from unfold.nn.architecture import BUILT_IN_LAYER
from unfold.studies import ablation
from unfold.training.settings import train_settings

from helpers import NO_TEACHER, TINY_RUN, write_file

ONE_STEP = [*TINY_RUN, *NO_TEACHER, "trainer.steps=1"]


def test_the_ablation_trains_again_after_other_settings_or_code(as_new_process):
    source = "from {} import {} as Layer\n".format(*BUILT_IN_LAYER.rsplit(".", 1))
    write_file("own_variant.py", source)

    def runs_after(*changes):
        as_new_process()
        words = [*ONE_STEP, "model.layer=own_variant.Layer", *changes]
        ablation._trained(train_settings(compose("train", words)), Path("runs"))
        return len(list(Path("runs").glob("*/finished.npz")))

    assert [runs_after(), runs_after(), runs_after("optimizer.lr=0.1")] == [1, 1, 2]
    write_file("own_variant.py", source + "x = 1\n")
    assert runs_after() == 3


def test_the_ablation_trains_each_variant_once(cli, monkeypatch):
    monkeypatch.setattr(charts, "draw", draw)  # its own chart, but not those of the runs
    base = json.dumps(ONE_STEP)
    job = ["ablate", f"base={base}", "seeds=[0]", "draws=1", "only=[full,no_dual]"]
    job += ["scenarios=[huge_si]"]
    assert cli(*job).count("training runs") == 2
    assert "training runs" not in cli(*job)
    rows = Path("runs/ablation/ablation.md").read_text().splitlines()[2:]
    assert [row.split()[1] for row in rows] == ["untrained", "full", "no_dual"]
    assert Path("runs/ablation/ablation.csv").read_text().startswith("variant,run,paper,")
