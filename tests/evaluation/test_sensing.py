import json
import re
from pathlib import Path

import numpy as np
import pytest

import unfold
from unfold.evaluation.named_methods import classical
from unfold.evaluation.sensing import beampatterns, detection

from helpers import CLUTTER, SCENE, drawn, simulate


@pytest.mark.parametrize("false_alarm", [0.1, 0.001])
def test_the_detection_probability_agrees_with_trials(false_alarm):
    problem = drawn(1, M=8, K=2, Nr=6, **SCENE)
    solution = unfold.solver()(problem)
    _, echoes, received = simulate(problem, solution)
    found = []
    for u, echo in zip((solution.u_0[0], solution.scatter_u[0, :, 0]), echoes, strict=False):
        threshold = np.quantile(np.abs(u.conj() @ (received - echo)), 1 - false_alarm)
        found.append(np.mean(np.abs(u.conj() @ received) > threshold))
    assert detection(problem, solution, false_alarm)[0] == pytest.approx(min(found), rel=0.06)


@pytest.mark.parametrize("rows", [1, 2])
def test_the_beampatterns_mark_the_gain_that_a_reflector_gets(rows):
    scenario = unfold.Scenario(M=4, bs_rows=rows, **CLUTTER)
    problem = scenario.draw(1)
    solution = unfold.solver()(problem)
    transmit, _ = beampatterns([(classical("search"), solution)], problem, scenario, 0)
    pattern, target, *others = transmit.curves
    h_T = problem.h_T[0] / abs(problem.h_T[0, 0])
    gain = 30 + 20 * np.log10(np.linalg.norm(h_T.conj() @ solution.W[0]))
    assert target.y == [pytest.approx(gain)] and target.x == [
        pytest.approx(np.degrees(np.arccos(0.6)))
    ]
    assert np.interp(target.x[0], pattern.x, pattern.y) == pytest.approx(gain, abs=0.01)
    assert [(x.label, len(x.x)) for x in others] == [("clutter", 2), ("users", 4), ("RIS", 1)]


def test_the_report_shows_the_sensing_side(cli, refused):
    job = ["evaluate", "scenario=three_targets", "scenario.M=4", "draws=2", "budgets=false"]
    job += ["output=out", "baselines=[exact]", "style.dpi=20"]
    text = cli(*job, "false_alarm=0.01")
    assert re.search("exact is left out: .* scatter_Gamma", text)
    found = json.loads(Path("out/results.json").read_text())["table"][0]["detection"]
    assert found == pytest.approx(0.01 ** (1 / (1 + 10**0.5)), rel=1e-4)
    assert {"detection", "receive_beampattern"} < {x.stem for x in Path("out/figures").iterdir()}
    assert "false_alarm is 5.0" in refused(*job, "false_alarm=5")
    assert "teacher=search" in refused("train", "scenario=three_targets")
