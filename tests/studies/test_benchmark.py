from pathlib import Path

import unfold
from unfold.studies import race, sweeps


def test_the_benchmark_writes_its_table(cli, monkeypatch):
    monkeypatch.setattr(race, "STEPS", (64,))
    monkeypatch.setattr(race, "STARTS", (1,))
    small = ("seconds=0.001", "draws=1", "instances=2")
    cli(
        "benchmark",
        "only=[methods,scenarios,slot,tracking,files]",
        "scenarios=[three_targets]",
        *small,
    )
    table = Path("runs/benchmark/benchmark.md").read_text()
    assert (
        "`search`, one start" in table
        and "three_targets, to 99%" in table
        and "`solve`, 20 instances" in table
    )
    assert "of the cold rate" in table and "a slot, from a cascade" in table


def test_the_benchmark_has_the_uplink_and_the_growth(cli):
    text = cli("benchmark", "only=[downlink]", "draws=1", "seconds=1e-6")
    for words in ("the paper's uplink", "M = 1000", "K = 40", "Nt = 40"):
        assert words in text


def test_the_benchmark_has_the_sweeps_and_the_slow_draws(cli, monkeypatch):
    monkeypatch.setattr(sweeps, "SWEEPS", {"small": unfold.Scenario(M=8, phase_bits=2)})
    text = cli("benchmark", "only=[headline,sweeps]", "draws=2", "instances=3", "seconds=1e-6")
    for words in ("small: `unfolded`", "in the geometric mean", "3 draws", "at most"):
        assert words.replace("`", "") in text.replace("`", "")
