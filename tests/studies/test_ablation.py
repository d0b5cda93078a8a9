import json
from pathlib import Path

import pytest

from unfold.nn.architecture import BUILT_IN_LAYER
from unfold.studies import ablation

from helpers import NO_TEACHER, TINY_RUN, write_file


@pytest.mark.long
def test_the_ablation_trains_again_after_other_settings_or_code(cli, as_new_process, monkeypatch):
    monkeypatch.setattr(ablation, "per_instance", lambda solvers, _: [1.0] * len(solvers))
    source = "from {} import {} as Layer\n".format(*BUILT_IN_LAYER.rsplit(".", 1))
    write_file("own_variant.py", source)

    def trains(*changes):
        as_new_process()
        base = [*TINY_RUN, *NO_TEACHER, "trainer.steps=1", "model.layer=own_variant.Layer"]
        job = (f"base={json.dumps([*base, *changes])}", "seeds=[0]", "draws=1", "only=[full]")
        job += ("scenarios=[]",)
        return "training runs" in cli("ablate", *job)

    assert [trains(), trains(), trains("optimizer.lr=0.1")] == [True, False, True]
    write_file("own_variant.py", source + "x = 1\n")
    assert trains()


@pytest.mark.rendered
def test_the_ablation_trains_each_variant_once(cli):
    base = json.dumps([*TINY_RUN, *NO_TEACHER, "trainer.steps=1"])
    job = ["ablate", f"base={base}", "seeds=[0]", "draws=1", "only=[full,no_dual]"]
    job += ["scenarios=[huge_si]"]
    assert cli(*job).count("training runs") == 2
    assert "training runs" not in cli(*job)
    rows = Path("runs/ablation/ablation.md").read_text().splitlines()[2:]
    assert [row.split()[1] for row in rows] == ["untrained", "full", "no_dual"]
    assert Path("runs/ablation/ablation.csv").read_text().startswith("variant,run,paper,")
