import shutil

import hydra
import pytest

import unfold
from unfold.io import settings as settings_files

GENERATE = ("generate", "output=out.npz", "draws=2")


def test_the_api_works_inside_a_hydra_application():
    with hydra.initialize(version_base=None):
        assert unfold.named_scenario("huge_si").si_dB == -70
        assert hydra.compose(overrides=["+mine=1"]).mine == 1


@pytest.fixture
def scenario_file(tmp_path, monkeypatch):
    monkeypatch.setattr(
        settings_files, "FOLDER", shutil.copytree(settings_files.FOLDER, tmp_path / "conf")
    )
    return settings_files.FOLDER / "scenario/mine.yaml"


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
