import csv
import json
from pathlib import Path

import numpy as np
import pytest
from pilot_helpers import SITE
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import unfold
from unfold.evaluation.pilots import beams
from unfold.training.pilots import Recipe

WORDS = "input=site.npz", "pilots.patterns=2"


def points(name, curve):
    rows = csv.reader(Path(f"report/figures/{name}.csv").read_text().splitlines())
    return {float(row[1]): float(row[2]) for row in rows if row[0] == curve}


def test_the_commands_train_for_a_file_and_compare_on_its_other_instances(
    cli, refused, monkeypatch
):
    monkeypatch.setattr(Recipe, "default", lambda seed: Recipe(2, 8, 50, 0.02, seed))
    SITE.draw(200).save("site.npz")
    assert "true rate" in cli("train", *WORDS, "trainer.steps=4", "output=runs/mine")
    tags = EventAccumulator("runs/mine/tensorboard").Reload().Tags()["scalars"]
    assert {"val/sum_rate", "val/error_dB", "loss/rate"} <= set(tags)
    text = cli("evaluate", *WORDS, "pilots.compared=[4]", "pilots.coherence=40", "output=report")
    assert "model: runs/mine" in text and "held-out" in text
    table = json.loads(Path("report/results.json").read_text())["table"]
    rates = {row["method"]: row["sum_rate"] for row in table}
    assert rates["perfect knowledge"] > rates["mine"] > rates["least squares"] and len(rates) == 5
    gross, net = (points(f"{x}rate_against_symbols", "LMMSE") for x in ("", "net_"))
    assert gross[4] == rates["LMMSE"] and net[8] == pytest.approx(0.8 * gross[8])
    assert "has 2" in refused("evaluate", "pilots.patterns=3", "model=runs/mine")
    assert "has 15" in refused("evaluate", *WORDS, "pilots.P_dBm=0", "model=runs/mine")
    assert "needs pilots.patterns" in refused("train", "pilots.P_dBm=0")
    cli("train", WORDS[0], "pilots.patterns=runs/mine/patterns.mat", "output=fixed")
    assert np.array_equal(*(unfold.nn.Network.load(x).patterns for x in ("runs/mine", "fixed")))
    assert "one process" in refused("train", *WORDS, "trainer.devices=2")


def test_a_pattern_that_aims_at_a_user_is_drawn_as_a_beam_there():
    changes = {"K": 1, "user_box": None, "user_places": [[30, 40, 0]], "rician_users_dB": 60.0}
    site = unfold.named_scenario("pilots", rician_bs_ris_dB=60.0, **changes)
    truth = site.draw(2)
    aimed = np.exp(-1j * np.angle(truth.H_r[0] * truth.G[0, :, 0]))
    for curve in beams(unfold.Pilots(aimed, 15, -100), truth, site).curves:
        assert curve.x[np.argmax(curve.y)] == pytest.approx(0.8)
