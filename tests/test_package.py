import ast
import re
import subprocess
import sys
import tomllib
from importlib.metadata import version
from pathlib import Path

from packaging.requirements import Requirement

import unfold

from helpers import ROOT, drawn_downlink

PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]


def test_imports_point_down_the_table_in_the_docs():
    layout = (ROOT / "docs/development.md").read_text().partition("| in `unfold/` |")[2]
    rows = [line.split("|")[1] for line in layout.partition("\n\n")[0].splitlines()[2:]]
    levels = {name: i for i, row in enumerate(rows) for name in re.findall(r"`(\w+)", row)}
    paths = [
        x for x in (ROOT / "unfold").rglob("*.py") if x.parent.name != "unfold" or x.stem in levels
    ]
    assert len(paths) > 200
    for path in paths:
        own = levels[Path(path.relative_to(ROOT / "unfold").parts[0]).stem]
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("unfold."):
                assert levels[node.module.split(".")[1]] >= own, (path, node.module)


def test_solving_loads_no_heavy_library():
    code = (
        "import sys, unfold; unfold.solver()(unfold.load_problem(sys.argv[1]));"
        "print({'torch', 'lightning', 'hydra', 'cvxpy', 'matplotlib'} & set(sys.modules))"
    )
    command = [sys.executable, "-c", code, ROOT / "data/example.npz"]
    assert subprocess.check_output(command, text=True).strip() == "set()"


def test_the_least_versions_work_with_numpy_2_and_admit_the_installed_ones():
    needs = {x.name: x.specifier for x in map(Requirement, PROJECT["dependencies"])}
    assert "3.10" not in needs["h5py"] and "2.17.1" not in needs["tensorboard"]
    assert all(version(name) in specifier for name, specifier in needs.items())


def test_solving_a_downlink_does_not_load_pytorch():
    drawn_downlink().save("downlink.npz")
    code = (
        "import sys; from unfold.cli.main import main; "
        "sys.exit(main(['solve', 'input=downlink.npz', 'output=w.npz']) or 'torch' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code], capture_output=True).returncode == 0


def test_numba_is_capped_at_the_version_that_is_tested():
    (needed,) = (x for x in map(Requirement, PROJECT["dependencies"]) if x.name == "numba")
    (cap,) = (x.version for x in needed.specifier if x.operator == "<=")
    assert f"numba=={cap}" in (ROOT / "constraints.txt").read_text().split()


def test_the_package_and_the_command_give_the_version(cli):
    assert unfold.__version__ == cli("--version").strip() == PROJECT["version"]
