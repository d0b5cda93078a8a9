"""Install from a wheel and from a git URL into new environments, and run every verb elsewhere.

Dependencies and compiled code come from the calling environment, unless --isolated installs and
compiles them anew. It also adds the slow verbs and the Python of docs/api.md, and runs all of them
from the git install.
"""

import os
import re
import subprocess
import sys
import sysconfig
import tempfile
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
SMALL = ["scenario.M=6", "draws=2"]
SHORT_RUN = ["experiment=smoke", "trainer.steps=2", "loss=rate", "teacher=none"]
VERBS = [
    ["--help"],
    ["generate", "output=a.mat", *SMALL],
    ["solve", "input=a.mat", "output=b.mat"],
    ["solve", "input=a.mat", "output=b.npz", "method=unfolded_fast"],
    ["train", *SHORT_RUN],
    ["ablate", "--help"],
    ["trace", "--help"],
]
REPORTS = [  # without --isolated they share one process, since each would import PyTorch again
    ["evaluate", *SMALL, "baselines=[]", "budgets=false", "style.dpi=30"],
    ["figures", "only=[layout]"],
    ["benchmark", "only=[files]", "instances=1"],
]
SLOW_VERBS = [
    ["ablate", "only=[full]", "seeds=[0]", "draws=1", "scenarios=[]", f"base={SHORT_RUN}"]
]


def run(*command: object, folder: Path = ROOT) -> str:
    """Return a command's output, or stop with it."""
    words = [str(word) for word in command]
    result = subprocess.run(words, cwd=folder, capture_output=True, text=True)
    if result.returncode:
        sys.exit(f"{' '.join(words)} failed:\n{result.stdout}{result.stderr}")
    return result.stdout


def contents(folder: Path) -> set[Path]:
    """Return the files under a folder, apart from Python's own bytecode."""
    return {path for path in folder.rglob("*") if path.is_file() and path.suffix != ".pyc"}


def check(source: str, place: Path, verbs: list[list[str]]) -> None:
    """Install `source` under `place`, make the package read-only, and run the verbs."""
    venv.create(place / "env")
    python = place / "env/bin/python"
    site = next(place.glob("env/lib/python*/site-packages"))
    pip = [sys.executable, "-m", "pip", "--python", python, "install", "--no-compile", source]
    if "--isolated" in sys.argv:
        run(*pip, "-c", ROOT / "constraints.txt")
    else:
        run(*pip, "--no-deps")
        (site / "dependencies.pth").write_text(sysconfig.get_path("purelib"))
    run("chmod", "-R", "a-w", site / "unfold")
    files = contents(site / "unfold")
    found = run(python, "-c", "import unfold; print(unfold.__file__)", folder=place)
    assert Path(found.strip()).is_relative_to(site), found
    for words in verbs:
        run(place / "env/bin/unfold", *words, folder=place)
    if "--isolated" in sys.argv:
        blocks = re.findall(r"```python\n(.*?)```", (ROOT / "docs/api.md").read_text(), re.DOTALL)
        run(python, "-c", "".join(blocks), folder=place)
    elif verbs is VERBS:
        code = f"from unfold.cli.main import main; assert not any(map(main, {REPORTS}))"
        run(python, "-c", f"{code}; from unfold import *", folder=place)
    assert contents(site / "unfold") == files, "something wrote into the package"
    print(f"the commands work when installed from {source}")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name).resolve()
        if "--isolated" in sys.argv:
            os.environ["NUMBA_CACHE_DIR"] = str(scratch / "cache")
        run(sys.executable, "-m", "build", "--outdir", scratch)
        everything = VERBS + REPORTS + SLOW_VERBS if "--isolated" in sys.argv else None
        check(str(next(scratch.glob("*.whl"))), scratch / "wheel", everything or VERBS)
        check(f"git+{ROOT.as_uri()}", scratch / "git", everything or VERBS[:2])
