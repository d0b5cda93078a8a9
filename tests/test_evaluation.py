"""Statistics, the report, the figures and the ablation."""

import csv
import json
import os
import re
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from helpers import NO_TEACHER, ROOT, TINY_RUN, drawn
from PIL import Image
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import unfold
from unfold.evaluation import statistics, tables, timing
from unfold.nn.model import load_model
from unfold.studies import figures
from unfold.studies.context import verdict

SMALL = ("evaluate", "draws=4", "timed_draws=1", "scenario.M=6", "output=out")
ROUGH = ("style.dpi=30", f"style.sheet={ROOT / 'tests/quick.mplstyle'}")
QUICK = (*SMALL, "budgets=false", *ROUGH)


def table():
    return {row["method"]: row for row in json.loads(Path("out/results.json").read_text())["table"]}


def test_intervals_cover_the_truth_95_times_in_100():
    random, covered = np.random.default_rng(0), []
    for _ in range(1500):
        theirs = random.normal(10, 2, 20)
        ours = 0.9 * theirs + random.normal(0, 0.3, 20)
        mean, share = statistics.mean(theirs), statistics.share(ours, theirs)
        covered.append([mean.low < 10 < mean.high, share.low < 0.9 < share.high])
    np.testing.assert_allclose(np.mean(covered, 0), 0.95, atol=0.015)
    assert statistics.proportion(np.ones(50, bool)).low == pytest.approx(0.025 ** (1 / 50))


@pytest.mark.parametrize("n", [32, 128])
@pytest.mark.parametrize("kind", ["lognormal", "one draw in six"])
def test_the_interval_of_a_share_holds_for_skewed_gaps(n, kind):
    random, covered = np.random.default_rng(0), []
    for _ in range(1500):
        best = random.normal(17, 2, n)
        if kind == "lognormal":
            gaps = random.lognormal(-0.5, 1, n)
        else:
            gaps = 6 * (random.random(n) < 1 / 6) * random.exponential(1, n)
        share = statistics.share(best * (1 - 0.002 * gaps), best)
        covered.append(share.low < 0.998 < share.high)
    assert 0.93 < np.mean(covered) < 0.99


def test_an_interval_over_seeds_and_draws_covers_both():
    random, covered = np.random.default_rng(0), []
    for seeds, draws in ((0.0, 1.0), (1.0, 0.0), (0.3, 1.0)) * 300:
        samples = seeds * random.normal(size=(3, 1)) + draws * random.normal(size=20)
        estimate = statistics.crossed_mean(samples)
        covered.append(estimate.low < 0 < estimate.high)
    assert (np.reshape(covered, (-1, 3)).mean(0) > 0.92).all() and np.mean(covered) < 0.98


def test_rivals_are_timed_in_turns(monkeypatch):
    clock, order = [0.0], []

    def job(name, seconds):
        return [lambda: (order.append(name), clock.append(clock[-1] + seconds))]

    monkeypatch.setattr(timing, "time", SimpleNamespace(perf_counter=lambda: clock[-1]))
    times = timing.in_turns([job("a", 1), job("b", 1), job("c", 20)], 9)
    assert "".join(order) == "abc" + "ab" * 8 and [x.sum() for x in times] == [9, 9, 20]


def test_verdicts():
    noise = np.array([-1.0, 1, -1, 1])
    assert verdict(np.array([noise + 9, noise + 5])) == "holds"
    assert verdict(np.array([noise + 9, noise + 0.1])) == "holds in the mean only"
    assert verdict(np.array([noise + 9, noise - 0.1])) == "not resolved"
    assert verdict(np.array([noise + 9, noise - 5])) == "does not hold"


@pytest.mark.rendered
def test_the_default_report(cli):
    assert "model: unfolded (shipped" in cli(*SMALL)
    rows, problem = table(), drawn(4, M=6)
    depth = load_model("unfolded").architecture.layers
    assert {"unfolded, untrained", "search, one start", f"exact, {depth} its"} < set(rows)
    for method in ("unfolded", "exact", "search", "random_ris", "no_ris"):
        rate = unfold.solver(method)(problem).sum_rate.mean()
        assert rows[method]["sum_rate"] == pytest.approx(rate)
        assert rows[method]["share_of_exact"] == pytest.approx(rate / rows["exact"]["sum_rate"])
        assert rows[method]["sum_rate_low"] < rate < rows[method]["sum_rate_high"]
    lead = curves("rate_against_layers")
    for label in ("wmmse_pdd", "wmmse_pdd, untrained", "wmmse_pdd, best constants", "gnn"):
        assert lead[label][8] == pytest.approx(rows[label]["sum_rate"])
    assert lead["Algorithm 2, cut"][8] == pytest.approx(rows["exact, 8 its"]["sum_rate"])
    assert lead["exact, converged"][0] == pytest.approx(rows["exact"]["sum_rate"])
    page, pictures = Path("out/report.html").read_text(), list(Path("out/figures").glob("*.png"))
    assert page.count("data:image/png") == len(pictures) >= 12
    assert not re.search(r'(src|href)="(?!data:)', page)
    for picture in pictures:
        assert Image.open(picture).width == 3.5 * 300
        assert picture.with_suffix(".pdf").exists() and picture.with_suffix(".csv").exists()
    assert "test_sum_rate/exact" in EventAccumulator("out/tensorboard").Reload().Tags()["scalars"]


def test_the_newest_model_is_the_default(cli):
    for age, name in enumerate(("new", "old")):
        load_model("unfolded_fast").save(path := f"runs/{name}/model.npz")
        os.utime(path, (1000 - age, 1000 - age))
    assert f"{Path('runs/new')} (the newest trained model)" in cli(*QUICK, "baselines=[]")


def curves(name):
    """Return the points of a saved figure by curve."""
    found = {}
    for label, x, y, *_ in list(
        csv.reader(Path(f"out/figures/{name}.csv").read_text().splitlines())
    )[1:]:
        found.setdefault(label, {})[float(x)] = float(y)
    return found


def test_a_shallow_network_is_drawn_and_compared_at_its_own_depth(cli):
    unfold.nn.Network(2, branches=1).save("runs/two/model.npz")
    text = cli(*SMALL, "model=runs/two", "baselines=[]")
    assert {label: list(x) for label, x in curves("rate_by_layer").items()} == {
        "two": [0, 1, 2],
        "two, untrained": [0, 1, 2],
    }
    assert len(curves("rate_against_time")["two, untrained"]) == 1
    assert "did not converge" not in text and table()["runs/two"]["label"] == "two"


def test_models_take_labels(cli, refused):
    job = (*QUICK, "model=[unfolded_fast,gnn]", "baselines=[]")
    cli(*job, "labels=[Proposed,GNN]")
    assert list(table()) == ["Proposed", "Proposed, untrained", "GNN", "GNN, untrained"]
    assert list(curves("sum_rate_cdf")) == ["Proposed", "GNN"]
    for labels in ("[a]", "[a,a]", "[a,search]"):
        assert "expected 2 different names" in refused(*job, f"labels={labels}")


def test_a_wide_table_is_split_and_loses_nothing():
    rows = [[f"head number {n}" for n in range(14)], [f"cell-{n:05}" for n in range(14)]]
    text = tables.console(rows)
    assert max(map(len, text.splitlines())) <= 100 and text.count("cell-00000") == 2
    assert all(cell in text for cell in rows[1])


@pytest.mark.rendered
def test_users_text_is_escaped(cli):
    name = "=<b>_50%&$x^$.npz"
    load_model("unfolded_fast").save(name)
    cli(*QUICK, f"model=[{name},unfolded]", "baselines=[]")
    assert {name, "unfolded"} < set(table())
    page = Path("out/report.html").read_text()
    assert "=<b>" not in page and "=&lt;b&gt;_50%&amp;" in page
    assert r"=\textless{}b\textgreater{}\_50\%\&\$x" in Path("out/results.tex").read_text()
    for path in ("out/results.csv", "out/figures/rate_by_layer.csv"):
        assert list(csv.reader(Path(path).read_text().splitlines()))[1][0] == f"'{name}"


def test_infeasible_designs_count_as_zero(cli):
    problem = drawn(4, M=6).replace(Gamma_r_dB=[5, 60, 5, 60])
    problem.save("a.npz")
    cli(*(word for word in QUICK if "scenario" not in word), "input=a.npz", "baselines=[exact]")
    row = table()["unfolded"]
    assert row["feasible"] == 0.5
    assert row["sum_rate"] == pytest.approx(unfold.solver()(problem[::2]).sum_rate.sum() / 4)


@pytest.mark.rendered
def test_one_hopeless_instance_still_gives_a_report(cli):
    cli(*QUICK, "draws=1", "Gamma_r_dB=60", "baselines=[exact]")
    row = table()["unfolded"]
    assert (row["sum_rate"], row["sum_rate_low"], row["share_of_exact"]) == (0, None, None)


def test_noisy_channels_are_scored_on_the_truth(cli):
    text = cli(*QUICK, "csi_nmse=0.01", "draws=100", "baselines=[exact]")
    assert "exact is left out: the exact optimizer does not support csi_nmse" in text
    assert (
        table()["unfolded"]["outage"]
        < 0.15
        < 0.5
        < table()["unfolded, ignoring the error"]["outage"]
    )


def test_sweeps(cli):
    sweeps = ("sweep.scenario.M=[4,64]", "sweep.Gamma_r_dB=[null,20]", "sweep.P_U=[0.01,1]")
    cli(*QUICK, *sweeps, "baselines=[]")
    results = json.loads(Path("out/results.json").read_text())["sweeps"]
    rates = {k: [r["sum_rate"] for r in v if r["method"] == "unfolded"] for k, v in results.items()}
    assert rates["M"][1] == pytest.approx(unfold.solver()(drawn(4, M=64)).sum_rate.mean())
    assert rates["Gamma_r_dB"][0] > rates["Gamma_r_dB"][1] and rates["P_U"][0] < rates["P_U"][1]
    assert Path("out/figures/sweep_M.pdf").exists()


@pytest.mark.rendered
def test_figures_resume_and_restyle_without_solving(cli, monkeypatch):
    grids = {"convergence_M": [4, 8], "M": [4, 32], "si_dB": [-110, -80], "Gamma_r_dB": [0, 20]}
    grids |= {"min_rate": [0, 0.2], "phase_bits": [1, 2], "csi_nmse_dB": [-30, -20]}
    job = ["figures", "draws=3", "outage_draws=40", "scenario.M=8", *ROUGH]
    job += ["scenarios=[huge_si]", "beam_scenarios=[three_targets]", "hidden_scenario=clutter"]
    grids |= {"hidden_Gamma_r_dB": [0, 5], "speed": [1, 100]}
    job += [f"grids.{name}={values}" for name, values in grids.items()]
    monkeypatch.setattr("unfold.studies.mobility._TIMED_SECONDS", 1e-9)
    cli(*job, "only=[layout,si]")
    assert cli(*job).count("from stored data") == 2
    claims = Path("runs/figures/claims.md").read_text()
    assert "| The sum rate rises monotonically | holds |" in claims
    assert len(claims.splitlines()) == 2 + 15
    for name in figures.STUDIES:
        monkeypatch.setitem(figures.STUDIES, name, None)
    cli(*job, "style.width=7", "only=[M]")
    assert Image.open("runs/figures/figures/rate_against_M.png").width == 7 * 30
    assert set(Path("runs/figures/claims.md").read_text().splitlines()) < set(claims.splitlines())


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
