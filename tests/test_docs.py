import os
import re
import runpy
import shutil
import subprocess
import sysconfig
from pathlib import Path

import pytest

import unfold

from helpers import ROOT, SMALL_BATCHES

EXAMPLES = sorted((ROOT / "docs/examples").glob("*.py"))


def test_the_python_in_the_docs_runs(monkeypatch):
    train = unfold.train
    monkeypatch.setattr(unfold, "train", lambda *x, steps, **y: train(*x, min(steps, 5), **y))
    for page in (
        "README.md",
        "docs/api.md",
        "docs/downlink.md",
        "docs/formulations.md",
        "docs/iterations.md",
        "docs/pilots.md",
        "docs/sensing.md",
        "docs/tracking.md",
        "docs/tutorial.md",
        "docs/wmmse_pdd.md",
    ):
        blocks = re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)
        exec("".join(blocks), names := {})
        assert names["solution"].feasible.all()
    assert Path("runs/comparison/report.html").exists()
    figure = Path("figure.pdf").read_bytes()
    assert b"/MediaBox [ 0 0 252 " in figure and b"/Type3" not in figure  # 3.5 inches of 72 points


def test_the_links_in_the_docs_lead_somewhere():
    for page in [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]:
        for target, anchor in re.findall(r"\]\((?!http)([^)#\s]*)#?([^)\s]*)\)", page.read_text()):
            path = page.parent / target if target else page
            assert path.exists(), (page.name, target)
            if anchor:
                headings = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
                slugs = [re.sub(r"[^\w -]", "", x).lower().replace(" ", "-") for x in headings]
                assert anchor in slugs, (page.name, target, anchor)


@pytest.mark.parametrize("path", EXAMPLES, ids=lambda path: path.stem)
def test_the_examples_are_short_public_and_right(path, monkeypatch):
    def briefly(net, source, steps, train=unfold.train, **options):
        return train(net, source, 6, trainer=SMALL_BATCHES, **options)

    if path.stem == "own_layer":
        monkeypatch.setattr(unfold, "train", briefly)
    source = path.read_text()
    assert len(source.splitlines()) < 60
    assert set(re.findall(r"(?:from|import) (unfold\S*)", source)) <= {"unfold", "unfold.nn"}
    names = runpy.run_path(str(path), run_name="__main__")
    if path.stem == "denoiser":
        found = names["report"].solutions
        gains = found["denoised"].sum_rate - found["least squares"].sum_rate
        assert gains.mean() > 3 * gains.std() / len(gains) ** 0.5
        return
    rates = [row["sum_rate"] for row in names["report"].table.values()]
    assert {"own_method": rates[1] > rates[0] > 0, "own_layer": rates[0] > rates[2]}[path.stem]


@pytest.mark.skipif(not shutil.which("octave"), reason="needs Octave")
def test_the_matlab_round_trip(monkeypatch):
    monkeypatch.setenv("PATH", f"{sysconfig.get_path('scripts')}{os.pathsep}{os.environ['PATH']}")
    command = ["octave", "--no-gui", "--quiet", str(ROOT / "docs/round_trip.m")]
    result = subprocess.run(command, capture_output=True, text=True, timeout=300)
    assert result.returncode == 0, result.stdout + result.stderr
    assert "the rates agree" in result.stdout
