from unfold.evaluation.settings import EvaluateSettings

from helpers import typed_settings


def test_scenario_settings_and_sweeps():
    words = ("scenario.si_dB=\N{MINUS SIGN}90dB", "scenario.ris_position=[0 -50 2.5]", "draws=1e2")
    s = typed_settings(
        EvaluateSettings, "evaluate", *words, "sweep.M=[8 16]", "sweep.P_BS_dBm=[1W,2dBm]"
    )
    assert (s.scenario.si_dB, s.scenario.ris_position, s.draws) == (-90, [0, -50, 2.5], 100)
    assert s.sweep == {"M": [8, 16], "P_BS_dBm": [30, 2]}
