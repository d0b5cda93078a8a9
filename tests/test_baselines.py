"""Every baseline is scored on its own channels, and claims say what their intervals show."""

import io
import sys
from dataclasses import replace

import numpy as np
import pytest
from helpers import drawn
from plain import accepted, assert_feasible, sinrs

import unfold
from unfold.cli.main import main
from unfold.evaluation.participants import Participants
from unfold.evaluation.settings import EvaluateSettings
from unfold.evaluation.statistics import proportion
from unfold.io.settings import checked, compose
from unfold.nn.eager import eager_solver, to_network
from unfold.nn.model import load_model
from unfold.studies import figures
from unfold.studies.context import Study, at_most

NOISY = "csi_nmse=1e-4"


@pytest.mark.parametrize(
    "options",
    [
        "phase_bits=1 weights=[2,1,0.5]",
        "min_rate=0.3",
        "scenario.Gamma_r_dB=null",
        NOISY,
        f"{NOISY} phase_bits=2 weights=[2,1,0.5]",
        f"{NOISY} min_rate=0.3 min_rate_outage=0.05",
        f"{NOISY} scenario.Gamma_r_dB=null",
    ],
)
def test_every_baseline_gets_the_rate_of_its_design_on_its_true_channels(options):
    words = ["draws=3", "scenario.M=16", "scenario.K=3", "cache.threads=1", *options.split()]
    settings = checked(EvaluateSettings, compose("evaluate", words))
    comparison = Participants(settings, {"unfolded": load_model("unfolded")})
    baselines = [
        replace(c, options=c.options | {"iterations": 15}) for c in comparison.table if not c.model
    ]
    assert {"search", "random_ris", "no_ris"} <= {c.label for c in baselines}
    for result in comparison.run(baselines, timed=False):
        truth, design = comparison.truth, result.method.solve(comparison.seen, settings.cache)
        if result.method.label == "no_ris":
            truth = truth.replace(G_r=np.zeros_like(truth.G_r))
        rates = (truth.weights * np.log2(1 + sinrs(truth, design)[0])).sum(1)
        expected = rates * accepted(truth, design)
        assert expected.mean() > 0.6 * design.sum_rate.mean() > 0, result.method.label
        np.testing.assert_allclose(result.solution.sum_rate, expected, rtol=1e-6)


def test_exact_can_begin_where_the_network_does():
    problem, model = drawn(2, M=8, si_dB=-90), load_model("unfolded")
    solution = unfold.solver("exact", start="network", iterations=5)(problem)
    assert_feasible(problem, solution)
    model.architecture.branches = 1
    first = eager_solver(to_network(model)).by_layer(problem, 0)[0]
    np.testing.assert_allclose([h.sum_rates[0] for h in solution.history], first.sum_rate, 1e-4)
    with pytest.raises(unfold.InputError, match="start is best; expected random or network"):
        unfold.solver("exact", start="best")


@pytest.mark.parametrize(
    "settings", [{"phase_bits": 1}, {"Gamma_r_dB": None}, {"Gamma_r_dB": 24}, {"K": 1, "Nr": 1}]
)
def test_the_networks_start_is_feasible_under_every_option(settings):
    problem = drawn(3, M=8, **settings)
    assert_feasible(problem, unfold.solver("exact", start="network", iterations=3)(problem))


def test_exact_stops_short_of_a_local_optimum():
    problem = drawn(1)
    stopped = unfold.solver("exact")(problem)
    (history,) = stopped.history
    longer = unfold.solver("exact", tolerance=0, iterations=2 * len(history.sum_rates))(problem)
    assert history.stop == "converged" and longer.sum_rate[0] > 1.001 * stopped.sum_rate[0]


@pytest.mark.parametrize(
    ("misses", "draws", "expected"),
    [
        (60, 2000, "holds"),
        (96, 2000, "holds in the mean only"),
        (4, 40, "not resolved"),
        (130, 2000, "does not hold"),
    ],
)
def test_an_outage_holds_only_if_its_interval_shows_it(misses, draws, expected):
    clear = proportion(np.arange(2000) < 20)
    assert at_most([clear, proportion(np.arange(draws) < misses)], 0.05) == expected


def test_forty_draws_do_not_confirm_an_outage_of_five_percent(cli):
    job = ("only=[csi_nmse]", "outage_draws=40", "scenario.M=8", "grids.csi_nmse_dB=[-30,-20]")
    verdict, measured = (
        cli("figures", *job, "style.dpi=30").split("at most 5%: ")[1].split("\n")[:2]
    )
    assert verdict in ("not resolved", "holds in the mean only") and measured.count(" to ") == 2


def test_findings_print_on_a_cp1252_console(monkeypatch):
    console = io.TextIOWrapper(io.BytesIO(), "cp1252", write_through=True)
    monkeypatch.setattr(sys, "stdout", console)
    monkeypatch.setitem(figures.STUDIES, "layout", lambda _: Study([], [["φ", "holds", "1 ± 2"]]))
    small = ["draws=2", "grids.convergence_M=[2,3]", "style.dpi=30"]
    assert main(["figures", "only=[layout,convergence]", *small]) == 0
    text = console.buffer.getvalue().decode("cp1252")
    assert "1 ± 2" in text and "|phi - psi|" in text and text.count("\\u") == 1
