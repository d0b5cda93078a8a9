import io
import sys
from pathlib import Path

import pytest
from matplotlib.figure import Figure
from PIL import Image

from unfold.cli.main import main
from unfold.studies import figures
from unfold.studies.context import Study

from helpers import ROUGH


def test_findings_print_on_a_cp1252_console(monkeypatch):
    console = io.TextIOWrapper(io.BytesIO(), "cp1252", write_through=True)
    monkeypatch.setattr(sys, "stdout", console)
    monkeypatch.setitem(figures.STUDIES, "layout", lambda _: Study([], [["φ", "holds", "1 ± 2"]]))
    small = ["draws=2", "grids.convergence_M=[2,3]", "style.dpi=30"]
    assert main(["figures", "only=[layout,convergence]", *small]) == 0
    text = console.buffer.getvalue().decode("cp1252")
    assert "1 ± 2" in text and "|phi - psi|" in text and text.count("\\u") == 1


@pytest.mark.rendered
def test_figures_resume_and_restyle_without_solving(cli, monkeypatch):
    grids = {"convergence_M": [4, 8], "M": [4, 32], "si_dB": [-110, -80], "Gamma_r_dB": [0, 20]}
    grids |= {"min_rate": [0, 0.2], "phase_bits": [1, 2], "csi_nmse_dB": [-30, -20]}
    job = ["figures", "draws=2", "outage_draws=10", "scenario.M=8", "scenario.K=2", *ROUGH]
    job += ["scenarios=[huge_si]", "beam_scenarios=[three_targets]", "hidden_scenario=clutter"]
    grids |= {"hidden_Gamma_r_dB": [0, 5], "speed": [1, 100]}
    job += [f"grids.{name}={values}" for name, values in grids.items()]
    monkeypatch.setattr("unfold.studies.mobility._TIMED_SECONDS", 1e-9)
    with monkeypatch.context() as unsaved:  # every figure is built, and the last one saved too
        unsaved.setattr(Figure, "savefig", lambda _, path, **__: Path(path).write_text("figure"))
        cli(*job, "only=[layout,si]")
        assert cli(*job).count("from stored data") == 2
    claims = Path("runs/figures/claims.md").read_text()
    assert "| The sum rate rises monotonically | holds |" in claims
    assert len(claims.splitlines()) == 2 + 15
    for name in figures.STUDIES:
        monkeypatch.setitem(figures.STUDIES, name, None)
    cli(*job, "style.width=7", "only=[M]")
    assert Image.open("runs/figures/figures/rate_against_M.png").width == 7 * 30
    kept = Path("runs/figures/claims.md").read_text().splitlines()
    assert set(kept) < set(claims.splitlines())
    assert any(line.startswith("| The rate rises with M |") for line in kept)
