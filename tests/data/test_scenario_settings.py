import pytest
import yaml

import unfold
from unfold.data.scenario import Scenario

from helpers import ROOT, drawn_downlink


@pytest.mark.parametrize("setting", [{"Gamma_r_dB": 3}, {"P_U_dBm": 1}, {"Nr": 8}, {"si_dB": 0}])
def test_a_downlink_scenario_refuses_what_it_would_ignore(setting):
    with pytest.raises(unfold.InputError, match=f"scenario.{next(iter(setting))} is"):
        drawn_downlink(**setting)


def test_the_paper_config_is_the_default_scenario():
    assert yaml.safe_load((ROOT / "conf/scenario/paper.yaml").read_text()) == vars(Scenario())
