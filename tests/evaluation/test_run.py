import csv
import json
import os
import re
from dataclasses import replace
from pathlib import Path

import pytest
from PIL import Image
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import unfold
from unfold.io import charts
from unfold.io.charts import Chart, Curve, draw
from unfold.nn.model import load_model

from helpers import ROUGH, drawn

SMALL = ("evaluate", "draws=4", "timed_draws=1", "scenario.M=6", "output=out")
QUICK = (*SMALL, "budgets=false", *ROUGH)
ALL_BASELINES = "[exact,search,random_ris,no_ris,wmmse_pdd,gnn]"


def test_evaluate_counts_them(cli):
    model = load_model("unfolded")
    most = model.architecture.layers + 1  # any fewer would be a fixed depth, which is no failure
    replace(model, architecture=replace(model.architecture, most_layers=most)).save("cut.npz")
    quick = ("draws=3", "scenario=iid_rayleigh", "baselines=[]", "budgets=false", "style.dpi=30")
    text = cli("evaluate", "model=[cut.npz,unfolded_fast]", *quick, "output=out")
    assert "cut.npz: 3 of 3 did not converge" in text and text.count("did not converge") == 1
    row = json.loads(Path("out/results.json").read_text())["table"][0]
    assert (row["iterations"], row["converged"]) == (most, 0)


def table():
    return {row["method"]: row for row in json.loads(Path("out/results.json").read_text())["table"]}


@pytest.mark.rendered
def test_the_whole_report(cli):
    cli(*SMALL, "model=[wmmse_pdd,unfolded]", f"baselines={ALL_BASELINES}", *ROUGH)
    rows, problem = table(), drawn(4, M=6)
    assert list(rows) == [
        *("wmmse_pdd", "wmmse_pdd, untrained", "wmmse_pdd, best constants"),
        *("unfolded", "unfolded, untrained"),
        *("exact", "exact, 8 its", "search", "search, one start", "random_ris", "no_ris", "gnn"),
    ]
    results = json.loads(Path("out/results.json").read_text())
    rows |= {row["method"]: row for row in results["budgets"]}
    for method in ("unfolded", "exact", "search", "random_ris", "no_ris"):
        rate = unfold.solver(method)(problem).sum_rate.mean()
        assert rows[method]["sum_rate"] == pytest.approx(rate)
        assert rows[method]["share_of_exact"] == pytest.approx(rate / rows["exact"]["sum_rate"])
        assert rows[method]["sum_rate_low"] < rate < rows[method]["sum_rate_high"]
    lead = curves("rate_against_layers")
    for label in ("wmmse_pdd", "wmmse_pdd, untrained", "wmmse_pdd, best constants", "gnn"):
        assert lead[label][8] == pytest.approx(rows[label]["sum_rate"])
    assert lead["exact, cut"][8] == pytest.approx(rows["exact, 8 its"]["sum_rate"])
    assert lead["exact, converged"][0] == pytest.approx(rows["exact"]["sum_rate"])
    page, pictures = Path("out/report.html").read_text(), list(Path("out/figures").glob("*.png"))
    assert page.count("data:image/png") == len(pictures)
    shown = re.findall(r"<figcaption><b>(\w+)", page)
    assert shown[:3] == ["rate_against_layers", "rate_against_layers_2", "rate_against_time"]
    assert "radar_margin_cdf" not in shown and "radar_margin_cdf" in results["notes"][-1]
    assert not re.search(r'(src|href)="(?!data:)', page)
    for picture in pictures:
        assert Image.open(picture).width == 3.5 * 30
        assert picture.with_suffix(".pdf").read_bytes().startswith(b"%PDF")
        assert len(picture.with_suffix(".csv").read_text().splitlines()) > 1
    assert "test_sum_rate/exact" in EventAccumulator("out/tensorboard").Reload().Tags()["scalars"]


def test_the_newest_model_is_the_default(cli):
    assert "model: unfolded (shipped" in cli(*QUICK, "baselines=[]")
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
    text = cli(*SMALL, "model=runs/two", "baselines=[exact]")
    assert {label: list(x) for label, x in curves("rate_against_layers").items()} == {
        "two": [0, 1, 2],
        "two, untrained": [0, 1, 2],
        "exact, cut": [1, 2],
        "exact, converged": [0, 2],
    }
    assert "exact, 2 its" in table()
    assert len(curves("rate_against_time")["two, untrained"]) == 1
    assert "did not converge" not in text and table()["runs/two"]["label"] == "two"


def test_models_take_labels(cli, refused):
    job = (*QUICK, "model=[unfolded_fast,gnn]", "baselines=[]")
    cli(*job, "labels=[Proposed,GNN]")
    assert list(table()) == ["Proposed", "Proposed, untrained", "GNN", "GNN, untrained"]
    assert list(curves("sum_rate_cdf")) == ["Proposed", "GNN"]
    for labels in ("[a]", "[a,a]", "[a,search]"):
        assert "expected 2 different names" in refused(*job, f"labels={labels}")


def test_users_text_is_escaped(cli, monkeypatch):
    name = "=<b>_50%&$x^$.npz"
    load_model("unfolded_fast").save(name)
    cli(*QUICK, f"model=[{name},unfolded]", "baselines=[]")
    assert {name, "unfolded"} < set(table())
    page = Path("out/report.html").read_text()
    assert "=<b>" not in page and "=&lt;b&gt;_50%&amp;" in page
    assert r"=\textless{}b\textgreater{}\_50\%\&\$x" in Path("out/results.tex").read_text()
    for path in ("out/results.csv", "out/figures/rate_against_layers.csv"):
        assert list(csv.reader(Path(path).read_text().splitlines()))[1][0] == f"'{name}"
    lines = [Curve(name, [0, 1], [0, 1]), Curve("$x^$", [0, 1], [1, 0])]  # broken as math
    monkeypatch.setattr(charts, "draw", draw)
    charts.save(Chart("a", "", name, name, lines), Path(), unfold.Style(dpi=30))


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
    assert table()["unfolded"]["outage"] < 0.15
    assert table()["unfolded, ignoring the error"]["outage"] > 0.5
    assert {"radar_margin_cdf"} == {x.stem for x in Path("out/figures").glob("radar_*")}
    assert not any(Path("out/figures").glob("rate_against_layers*"))  # those would see the truth


def test_sweeps(cli):
    sweeps = ("sweep.scenario.M=[4,64]", "sweep.Gamma_r_dB=[null,20]", "sweep.P_U=[0.01,1]")
    cli(*QUICK, *sweeps, "baselines=[]")
    results = json.loads(Path("out/results.json").read_text())["sweeps"]
    rates = {k: [r["sum_rate"] for r in v if r["method"] == "unfolded"] for k, v in results.items()}
    assert rates["M"][1] == pytest.approx(unfold.solver()(drawn(4, M=64)).sum_rate.mean())
    assert rates["Gamma_r_dB"][0] > rates["Gamma_r_dB"][1] and rates["P_U"][0] < rates["P_U"][1]
    assert curves("sweep_M")["unfolded"][64] == pytest.approx(rates["M"][1])
