"""Values as people type them work, or bring a message with the key or the file, and the fix."""

import shutil

import numpy as np
import pytest
from helpers import assert_same_problem, drawn

import unfold
from unfold.cli import config
from unfold.cli.solve import SolveSettings
from unfold.evaluation.settings import EvaluateSettings
from unfold.io import settings as compose

SOLVE = ("solve", "input=a.npz", "output=out.npz")
GENERATE = ("generate", "output=out.npz", "draws=2")


def settings(schema, verb, *words):
    overrides = [config.as_override(verb, word, False) for word in words]
    return compose.checked(schema, compose.compose(verb, overrides))


@pytest.fixture(autouse=True)
def problem():
    problem = drawn(3, M=4, K=2)
    problem.save("a.npz")
    return problem


@pytest.mark.parametrize(
    ("word", "name", "value"),
    [
        ("P_U=23dBm", "P_U", 10**-0.7),
        ("P_U_dBm=23 dbm", "P_U", 10**-0.7),
        ("P_U_dBm=0.5W", "P_U", 0.5),
        ("P_BS=200mW", "P_BS", 0.2),
        ("P_BS=3dBW", "P_BS", 10**0.3),
        ("noise_power=2\N{MICRO SIGN}W", "noise_power", 2e-6),
        ("noise_power_dBm=\N{MINUS SIGN}80", "noise_power", 1e-11),
        ("noise_power=1e\N{EN DASH}11", "noise_power", 1e-11),
        ("Gamma_r=10dB", "Gamma_r", 10),
        ("rcs_dB=-10", "rcs", 0.1),
        ("csi_nmse_dB=-20dB", "csi_nmse", 0.01),
        ("P_U=[0.1 0.2]", "P_U", [0.1, 0.2]),
        ("P_U_dBm=[10 -10]", "P_U", [0.01, 1e-4]),
        ("P_U=[10 dBm, 1 W]", "P_U", [0.01, 1]),
    ],
)
def test_limits_with_units_and_typeset_signs(problem, word, name, value):
    expected = problem.replace(**{name: value})
    assert_same_problem(settings(SolveSettings, "solve", "input=a.npz", word).read(), expected)
    assert_same_problem(unfold.load_problem("a.npz", **dict([word.split("=")])), expected)


def test_scenario_settings_and_sweeps():
    words = ("scenario.si_dB=\N{MINUS SIGN}90dB", "scenario.ris_position=[0 -50 2.5]", "draws=1e2")
    s = settings(EvaluateSettings, "evaluate", *words, "sweep.M=[8 16]", "sweep.P_BS_dBm=[1W,2dBm]")
    assert (s.scenario.si_dB, s.scenario.ris_position, s.draws) == (-90, [0, -50, 2.5], 100)
    assert s.sweep == {"M": [8, 16], "P_BS_dBm": [30, 2]}


def test_a_method_in_any_case(cli, problem):
    cli(*SOLVE, "method=Unfolded-Fast")
    expected = unfold.solver("unfolded_fast")(problem).sum_rate
    np.testing.assert_array_equal(unfold.load_solution("out.npz").sum_rate, expected)
    assert type(unfold.solver("Exact")) is type(unfold.solver("exact"))


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["P_U=20dB"], "P_U is '20dB'; expected a number such as 0.5 or 1e-3, in W, or one"),
        (["P_U=1MW"], "P_U is '1MW'"),
        (["P_U=-1mW"], "expected 0 mW or more"),
        (["P_U=true"], "P_U is true; expected a number"),
        (["P_BS=1 000"], "P_BS is '1 000'"),
        (["Gamma_r_dB=5dBm"], "Gamma_r_dB is '5dBm'"),
        (["noise_power=10^-12"], "a number looks like key=1e-3"),
        (["P_U=0,1"], "a decimal looks like P_U=0.5"),
        (["P_U=[0.1", "0.2]"], "a list looks like P_U=[1,2], with no spaces"),
        (["outage=5%"], "outage is '5%'; expected a number such as 0.5"),
        (["threads=1.5"], "threads is 1.5; expected a whole number"),
        (["csi_nmse_dB=20"], "below 0 dB"),
        (["convention=uplink"], "expected one of paper, downlink, as_applied"),
        (["complex_axis=3"], "expected one of first, last, none"),
        (["users=0"], "users is 0"),
    ],
)
def test_unclear_values(refused, words, message):
    assert message in refused(*SOLVE, *words)


def test_messages_in_python_have_no_jargon(problem):
    with pytest.raises(unfold.InputError, match="P_U holds the text 'high'; expected numbers"):
        problem.replace(P_U="high")
    with pytest.raises(unfold.InputError, match="outage is 5%; expected a probability"):
        unfold.solver(outage="5%")


@pytest.fixture
def scenario_file(tmp_path, monkeypatch):
    monkeypatch.setattr(compose, "FOLDER", shutil.copytree(compose.FOLDER, tmp_path / "conf"))
    return compose.FOLDER / "scenario/mine.yaml"


def test_a_scenario_file_with_units(cli, scenario_file):
    text = "M: 4\r\nK: 2\r\nP_U_dBm: [10 20]\r\nnoise_power_dBm: \N{MINUS SIGN}80 dBm\r\n"
    scenario_file.write_bytes(text.encode("utf-8-sig"))
    assert "P_U 10.0 to 20.0 dBm, noise_power -80.0 dBm" in cli(*GENERATE, "scenario=mine")


@pytest.mark.parametrize(
    ("content", "fix"),
    [
        ("M: 4\n".encode("utf-16"), "save it as UTF-8"),
        ("M: 4\n".encode("utf-16-le"), "save it as UTF-8"),
        ("M: 4  # André\n".encode("cp1252"), "save it as UTF-8"),
        ("K: 2\nM:\N{NO-BREAK SPACE}4\n".encode(), "line 2 has a no-break space"),
        (b"```yaml\nM: 4\n```\n", "line 1 is a Markdown fence"),
        (b"M: 064\n", "octal"),
        (b"M: 4\nM: 8\n", "each key once"),
        (b"\n", "is empty"),
    ],
)
def test_unclear_scenario_files(refused, scenario_file, content, fix):
    scenario_file.write_bytes(content)
    message = refused(*GENERATE, "scenario=mine")
    assert "mine.yaml" in message and fix in message
