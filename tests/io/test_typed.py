import pytest

import unfold
from unfold.cli.solve import SolveSettings
from unfold.evaluation.settings import EvaluateSettings

from helpers import SOLVE_FILE, assert_same_problem, typed_settings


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
def test_limits_with_units_and_typeset_signs(saved_problem, word, name, value):
    expected = saved_problem.replace(**{name: value})
    assert_same_problem(
        typed_settings(SolveSettings, "solve", "input=a.npz", word).read(), expected
    )
    assert_same_problem(unfold.load_problem("a.npz", **dict([word.split("=")])), expected)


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
def test_unclear_values(refused, saved_problem, words, message):
    assert message in refused(*SOLVE_FILE, *words)


def test_messages_in_python_have_no_jargon(saved_problem):
    with pytest.raises(unfold.InputError, match="P_U holds the text 'high'; expected numbers"):
        saved_problem.replace(P_U="high")
    with pytest.raises(unfold.InputError, match="outage is 5%; expected a probability"):
        unfold.solver(outage="5%")


def test_scenario_settings_and_sweeps():
    words = ("scenario.si_dB=\N{MINUS SIGN}90dB", "scenario.ris_position=[0 -50 2.5]", "draws=1e2")
    s = typed_settings(
        EvaluateSettings, "evaluate", *words, "sweep.M=[8 16]", "sweep.P_BS_dBm=[1W,2dBm]"
    )
    assert (s.scenario.si_dB, s.scenario.ris_position, s.draws) == (-90, [0, -50, 2.5], 100)
    assert s.sweep == {"M": [8, 16], "P_BS_dBm": [30, 2]}
