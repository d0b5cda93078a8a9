import subprocess
import sys
from pathlib import Path

import pytest
import torch

import unfold

from helpers import assert_same_problem
from writers import LIMITS, assert_reads, channels, draws


def test_pytorch_files_hold_only_named_tensors(said):
    torch.save({"h_BU": torch.ones(2, 2), "origin": Path("site.xml")}, "a.pt")
    assert "never loaded" in said("a.pt")
    torch.save(torch.ones(2, 2), "a.pt")
    assert "save a dictionary" in said("a.pt")
    Path("a.pt").write_bytes(Path("a.pt").read_bytes()[:200])
    assert "truncated" in said("a.pt")


@pytest.mark.parametrize("name", ["a.pt", "a.pth", "a.bin"])
@pytest.mark.usefixtures("no_warning")
def test_pytorch_files(problem, name):
    tensors = {k: torch.tensor(v, requires_grad=True) for k, v in channels(problem).items()}
    tensors["G_r"] = torch.tensor(problem.G_r.conj()).conj()
    torch.save({"links": tensors, "note": None, **LIMITS, "weights": [1, 2, 3]}, name)
    assert_reads(name, problem.replace(weights=[1, 2, 3]))
    torch.save([{k: torch.tensor(v) for k, v in x.items()} | LIMITS for x in draws(problem)], name)
    assert_reads(name, problem)


@pytest.mark.usefixtures("no_warning")
def test_bfloat16_tensors(problem):
    weights = torch.tensor([0.5, 1.0, 2.0], dtype=torch.bfloat16)
    expected = problem.replace(weights=[0.5, 1, 2])
    assert_same_problem(problem.replace(weights=weights), expected)
    assert_same_problem(problem.replace(weights=list(weights)), expected)
    tensors = {k: torch.tensor(v) for k, v in channels(problem).items()}
    torch.save(tensors | LIMITS | {"weights": weights}, "a.pt")
    assert_reads("a.pt", expected)


@pytest.mark.usefixtures("no_warning")
def test_other_formats_leave_pytorch_alone(problem):
    problem.save("a.npz")
    problem.save("a.mat")
    code = "import sys, unfold; [unfold.load_problem(x) for x in sys.argv[1:]]; print(*sys.modules)"
    modules = subprocess.check_output([sys.executable, "-c", code, "a.npz", "a.mat"], text=True)
    assert "unfold.io.formats.matlab" in modules.split() and "torch" not in modules.split()


def test_indices_and_masks_keep_their_types():
    formulation = type("Own", (unfold.Formulation,), {"axes": {"cell": "K", "active": "K"}})()
    torch.save({"cell": torch.tensor([0, 2, 1]), "active": torch.tensor([1, 0, 1]) > 0}, "a.pt")
    problem = unfold.load_problem("a.pt", formulation=formulation)
    assert (problem.cell.dtype.kind, problem.active.dtype.kind) == ("i", "b")
    assert (problem.cell.tolist(), problem.active.tolist()) == ([[0, 2, 1]], [[True, False, True]])
