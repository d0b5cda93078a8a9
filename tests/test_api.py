"""The Python API: sources, scores, warm starts, training, comparisons and the examples."""

import csv
import io
import re
import runpy
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import ROOT, assert_same_problem, drawn
from plain import assert_feasible, assert_honest

import unfold
from unfold.methods import METHODS
from unfold.runtime import progress

SHORT = {"trainer": {"batch_size": 8, "validation_instances": 8}}
EXAMPLES = sorted((ROOT / "docs/examples").glob("*.py"))


@pytest.mark.parametrize(
    "make", [lambda: unfold.Scenario(M=3), unfold.Mixture, lambda: unfold.Dataset(drawn(60, M=3))]
)
def test_every_source_draws_in_the_same_way(make):
    source = make()
    assert isinstance(source, unfold.Source)
    assert_same_problem(source.draw(3, 5, "train", 2), make().draw(3, 5, "train", 2))
    drawn = [source.draw(3, 0, split) for split in ("train", "validation", "test")]
    drawn.append(source.draw(3, batch=1))
    assert len({entry for problem in drawn for entry in problem.h_BU[:, 0, 0]}) == 12
    for arguments, cause in (((0,), "count is 0"), ((2, -1), "seed is -1"), ((2, 0, "x"), "split")):
        with pytest.raises(unfold.InputError, match=cause):
            source.draw(*arguments)


def test_a_site_is_a_source_with_the_settings_of_trace():
    site = unfold.site(K=2, ris_shape=[2, 3])
    assert isinstance(site, unfold.Source) and site.scenario().M == 6
    first, second = (site.user_positions(range(2), split) for split in ("train", "test"))
    assert first.shape == (2, 2, 3) and not np.isin(first[..., 0], second[..., 0]).any()


def test_scenarios_take_numpy_values_and_names():
    scenario = unfold.Scenario(M=np.int64(5), ris_position=(0, -50, 2), weights=np.ones(4))
    assert scenario.draw(2).sizes == (2, 5, 4, 4, 4)
    assert unfold.named_scenario("fair", M=8) == unfold.Scenario(M=8, min_rate=1.5)


def test_score_gives_a_design_its_own_rate_in_every_layout():
    problem = drawn(3, M=8)
    s = unfold.solver()(problem)
    spread = s.W[..., :1] * np.ones(9) / 3
    for W in (s.W, s.W[..., 0], torch.tensor(s.W[..., :1]), spread):
        scored = unfold.score(problem, phi=s.phi, W=W, q=s.q.tolist(), iterations=7)
        assert_feasible(problem, scored)
        np.testing.assert_allclose(scored.sum_rate, s.sum_rate, rtol=1e-5)
    assert scored.iterations.tolist() == [7] * 3
    assert_honest(problem, unfold.score(problem, phi=1, W=s.W[0], q=s.q[0]))


def test_score_flags_and_never_repairs():
    problem = drawn(2, M=8)
    s = unfold.solver()(problem)
    good = {"phi": s.phi, "W": s.W, "q": s.q}
    for limits, changes, reason in (
        ({}, {"phi": 1.01 * s.phi}, "phases are outside"),
        ({"phase_bits": 2}, {}, "phases are outside"),
        ({}, {"W": 0.9 * s.W}, "radar floor"),
        ({}, {"W": 100 * s.W}, "budget"),
        ({"P_U": 0}, {}, "budget"),
        ({}, {"q": s.q * np.nan}, "not finite"),
    ):
        scored = unfold.score(problem.replace(**limits), **good | changes)
        assert not scored.sum_rate.any() and re.search(reason, scored.status[0]), reason
    for changes, cause in (
        ({"phi": s.phi.T}, "phi has shape"),
        ({"q": 1j * s.q}, "q is complex"),
        ({"q": -s.q}, "q is negative"),
    ):
        with pytest.raises(unfold.InputError, match=cause):
            unfold.score(problem, **good | changes)
    with pytest.raises(unfold.InputError, match="one matrix for all"):
        unfold.score(drawn(4, M=2), phi=1, W=np.eye(4), q=0)


@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("unfolded", {"most_layers": 1}),
        ("unfolded", {"most_layers": 1, "device": "cpu"}),
        ("search", {"starts": 1, "iterations": 4}),
        ("exact", {"iterations": 1}),
    ],
)
def test_a_warm_start_saves_the_work_of_reaching_it(method, options):
    problem, solve = drawn(4, M=100), unfold.solver(method, **options)
    best = unfold.solver()(problem)
    warm, cold = solve(problem, start=best), solve(problem)
    assert_feasible(problem, warm)
    assert cold.sum_rate.mean() < 0.98 * best.sum_rate.mean() < 0.99 * warm.sum_rate.mean()


@pytest.mark.parametrize("method", ["unfolded", "unfolded_fast", "search", "random_ris", "no_ris"])
@pytest.mark.parametrize("scene", [{"min_rate": 0.3, "phase_bits": 2}, {"csi_nmse": 1e-3}], ids=str)
def test_a_stale_start_never_costs_feasibility(method, scene):
    problem = drawn(3, M=8, **scene)
    stale = unfold.solver()(drawn(3, 1, M=8, Gamma_r_dB=None, P_U_dBm=40.0))
    solution = unfold.solver(method)(problem, start=stale)
    assert solution.feasible.all()
    for start, cause in ((stale[:2], "start does not fit"), (stale.phi, "expected a Solution")):
        with pytest.raises(unfold.InputError, match=cause):
            unfold.solver(method)(problem, start=start)


def test_kernel_and_pytorch_agree_from_a_warm_start():
    problem = drawn(6, M=20).replace(Gamma_r_dB=[5, 5, 5, 20, 20, -np.inf])
    start = unfold.solver()(problem.replace(h_BU=1.2 * problem.h_BU, Gamma_r_dB=3))
    kernel, eager = (unfold.solver(device=x, most_layers=5)(problem, start) for x in (None, "cpu"))
    np.testing.assert_allclose(kernel.rates, eager.rates, atol=2e-3)


def test_training_in_place_lifts_the_rate_and_leaves_no_files():
    scenario, net = unfold.Scenario(M=24, K=3), unfold.nn.Network(layers=3).requires_grad_(False)
    problem, solve = scenario.draw(64), unfold.solver(model=net)
    scores = unfold.train(net, scenario, 30, optimizer={"lr": 0.05})
    assert (
        unfold.solver(model=net)(problem).sum_rate.mean() > 1.002 * solve(problem).sum_rate.mean()
    )
    assert scores["feasible"] == 1 and net.trained_with["settings"]["scenario"]["M"] == 24
    assert not list(Path().iterdir()) and not any(x.requires_grad for x in net.parameters())


def test_a_problem_serves_as_data_and_keeps_its_test_rows_apart():
    problem, net = drawn(30, M=4), unfold.nn.Network(2)
    unfold.train(net, problem, 2, output="run", **SHORT)
    assert "3 held-out instances" in str(unfold.evaluate({"net": net, "best": "run"}, problem))
    for arguments, settings, cause in (
        ((net, problem, 2), {"output": "run"}, "already holds a run"),
        ((net, problem, 0), {}, "steps is 0"),
        ((net, "a.npz"), {}, "expected a Scenario"),
        ((net, problem), {"optimizer": {"rate": 1}}, "no setting optimizer.rate"),
        ((net, problem), {"lr": 1}, "no setting lr"),
    ):
        with pytest.raises(unfold.InputError, match=cause):
            unfold.train(*arguments, **settings)


def test_a_comparison_checks_each_design_and_keeps_names_as_text():
    problem, name = drawn(3, M=6), "=<b>_50%&$x^$"

    def boastful(seen):
        return unfold.solver()(seen.replace(noise_power=seen.noise_power / 100))

    methods = {name: boastful, "net": unfold.nn.Network(3), "all": "search"}
    report = unfold.evaluate(methods | {"bare": unfold.solver("no_ris"), "also": "no_ris"}, problem)
    assert report.table[name]["sum_rate"] == 0 and report.table["all"]["share_of_search"] == 1
    assert report.table["bare"]["sum_rate"] == report.table["also"]["sum_rate"] > 0
    assert_feasible(problem, report.solutions["net"])
    assert name in str(report) and "did not converge" not in str(report)  # of fixed depth
    page = report.save("out", unfold.Style(dpi=30)).read_text()
    assert "=<b>" not in page and "=&lt;b&gt;_50%&amp;" in page
    assert r"=\textless{}b\textgreater{}\_50\%" in Path("out/results.tex").read_text()
    assert list(csv.reader(Path("out/results.csv").read_text().splitlines()))[1][0] == f"'{name}"
    for methods, cause in (
        ({"mine": lambda p: p}, "the result of mine is Problem"),
        ({"mine": lambda p: unfold.solver()(p[:1])}, "does not fit"),
        ({"mine": "serach"}, "expected one of unfolded"),
        ({}, "one method or more"),
    ):
        with pytest.raises(unfold.InputError, match=cause):
            unfold.evaluate(methods, problem)


def test_problems_and_solutions_print_a_summary():
    problem = drawn(2, M=4).replace(Gamma_r_dB=[5, 60])
    assert "M=4" in str(problem) and "Gamma_r 5.0 to 60.0 dB" in str(problem)
    text = str(unfold.solver()(problem))
    assert "1 of 2 feasible" in text and "instance 1: radar floor provably unreachable" in text


def test_progress_in_a_log_file_is_lines(monkeypatch):
    monkeypatch.setattr(sys, "stderr", log := io.StringIO())
    monkeypatch.setattr(progress, "_LINE_INTERVAL", 0.0)
    with progress.progress("work", 2) as bar:
        bar.update()
    assert "\r" not in log.getvalue() and "work: 1 of 2 in 00:00" in log.getvalue().splitlines()[1]


def test_the_python_in_the_docs_runs(monkeypatch):
    train = unfold.train
    monkeypatch.setattr(unfold, "train", lambda *x, steps, **y: train(*x, min(steps, 5), **y))
    for page in (
        "README.md",
        "docs/api.md",
        "docs/downlink.md",
        "docs/formulations.md",
        "docs/sensing.md",
        "docs/tracking.md",
        "docs/wmmse_pdd.md",
    ):
        blocks = re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)
        exec("".join(blocks), names := {})
        assert names["solution"].feasible.all()
    assert Path("runs/comparison/report.html").exists()


@pytest.mark.parametrize("path", EXAMPLES, ids=lambda path: path.stem)
def test_the_examples_are_short_public_and_right(path):
    source = path.read_text()
    assert len(source.splitlines()) < 60
    assert set(re.findall(r"(?:from|import) (unfold\S*)", source)) <= {"unfold", "unfold.nn"}
    names = runpy.run_path(str(path), run_name="__main__")
    if path.stem == "denoiser":
        gains = names["rates"]["denoised"] - names["rates"]["noisy"]
        assert gains.mean() > 3 * gains.std() / len(gains) ** 0.5
        return
    rates = [row["sum_rate"] for row in names["report"].table.values()]
    assert {"own_method": rates[1] > rates[0] > 0, "own_layer": rates[0] > rates[2]}[path.stem]


def test_names_of_the_first_release_import_from_where_they_stood():
    from unfold.evaluation.studies import FigureContext
    from unfold.network.weights import load_model

    from unfold.data.scenario import draw

    homes = [x.__module__.removeprefix("unfold.") for x in (draw, FigureContext, load_model)]
    assert homes == ["channels.drawing", "studies.bench", "network.model"]
    with pytest.raises(ImportError):
        from unfold.network.weights import nothing  # noqa: F401


def test_a_power_that_a_solver_left_just_below_zero_counts_as_zero():
    problem = drawn(3, M=8)
    s = unfold.solver()(problem)
    q = np.where(np.arange(4) == s.q.argmin(1)[:, None], 0, s.q)
    off, rounded = (unfold.score(problem, phi=s.phi, W=s.W, q=x) for x in (q, q - 1e-10 * (q == 0)))
    assert off.feasible.all() and (rounded.sum_rate == off.sum_rate).all()


def test_numpy_integers_serve_as_sizes():
    two = np.int64(2)
    net = unfold.nn.Network(two, branches=two, most_layers=two + 1, prune=np.array([[1, 1]]))
    unfold.train(net, unfold.Scenario(M=4), two, trainer={"validation_instances": two})
    net.save("a.npz")
    assert unfold.nn.Network.load("a.npz").architecture == net.architecture
    assert unfold.solver(most_layers=two)(drawn(2, M=4)).iterations.max() == 2


@pytest.mark.parametrize("method", METHODS)
def test_a_solver_says_that_it_takes_a_problem(method):
    with pytest.raises(unfold.InputError, match=r"Scenario; expected a Problem, such as its draw"):
        unfold.solver(method)(unfold.Scenario())


@pytest.mark.parametrize("prune", [[[1, 1.5]], [1, 2], [[1]], [[1, 0]], "12", 3], ids=str)
def test_a_network_refuses_bad_settings(prune):
    with pytest.raises(unfold.InputError, match="expected pairs"):
        unfold.nn.Network(prune=prune)
    with pytest.raises(unfold.InputError, match="set most_layers"):
        unfold.nn.Network.load("unfolded", layers=4)
