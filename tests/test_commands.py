"""`solve`, `generate`, the help, and ray tracing."""

import subprocess
import sys
import tomllib
from importlib.metadata import version
from pathlib import Path

import hydra
import numpy as np
import pytest
import yaml
from helpers import ROOT, assert_same_problem, drawn, finish, start
from packaging.requirements import Requirement
from plain import assert_feasible, assert_honest

import unfold
from unfold.cli.main import VERBS


@pytest.mark.parametrize("name", ["plain.npz", "l'été à 5°, (a=b) [1].mat", "日本語 $x.npz"])
def test_generate_then_solve(cli, name):
    cli("generate", f"output={name}", "draws=5", "scenario.M=9", "scenario.min_rate=0.1")
    assert "5 of 5 feasible" in cli("solve", f"input={name}", f"output=new/{name}")
    assert_feasible(unfold.load_problem(name), unfold.load_solution(f"new/{name}"))


def test_chunks_do_not_change_the_files(cli):
    for chunk in (2, 100):
        cli("generate", f"output=a{chunk}.npz", "draws=7", f"chunk={chunk}")
        cli("solve", "input=a2.npz", f"output=b{chunk}.npz", f"chunk={chunk}")
    assert_same_problem(unfold.load_problem("a2.npz"), unfold.load_problem("a100.npz"), 1e-14)
    np.testing.assert_array_equal(np.load("b2.npz")["phi"], np.load("b100.npz")["phi"])


def test_generate_adds_the_teacher(cli):
    cli("generate", "output=a.mat", "draws=3", "scenario.M=6", "teacher=exact")
    assert_feasible(unfold.load_problem("a.mat"), unfold.load_solution("a.mat"))


def test_an_infeasible_instance_gives_status_3(cli):
    problem = drawn(3, M=6).replace(Gamma_r_dB=[5, 60, 5])
    problem.save("a.npz")
    text = cli("solve", "input=a.npz", "output=b.npz", status=3)
    assert "instance 1: radar floor provably unreachable" in text
    assert unfold.load_solution("b.npz").feasible.tolist() == [True, False, True]
    assert_honest(problem, unfold.load_solution("b.npz"))


def test_the_example_file(cli):
    assert "8 of 8 feasible" in cli("solve", f"input={ROOT / 'data/example.npz'}", "output=a.npz")


@pytest.mark.parametrize("verb", VERBS)
def test_help(cli, verb):
    assert VERBS[verb] in cli("--help")
    text = cli(verb, "--help")
    assert text.startswith(f"usage: unfold {verb}") and "output:" in text
    assert "_self_" not in text and "model_file" not in text


def test_solving_loads_no_heavy_library():
    code = (
        "import sys, unfold; unfold.solver()(unfold.load_problem(sys.argv[1]));"
        "print({'torch', 'lightning', 'hydra', 'cvxpy', 'matplotlib'} & set(sys.modules))"
    )
    command = [sys.executable, "-c", code, ROOT / "data/example.npz"]
    assert subprocess.check_output(command, text=True).strip() == "set()"


def test_the_benchmark_writes_its_table(cli):
    small = ("seconds=0.001", "draws=1", "instances=2")
    cli("benchmark", "only=[methods,scenarios,tracking,files]", "scenarios=[fair]", *small)
    table = Path("runs/benchmark/benchmark.md").read_text()
    assert "one start's speed" in table and "`fair`" in table and "`solve`, 20 instances" in table
    assert "of the cold rate" in table


def test_tracing_without_the_extra_says_what_to_install(refused, monkeypatch):
    monkeypatch.setitem(sys.modules, "sionna", None)
    monkeypatch.setitem(sys.modules, "sionna.rt", None)
    assert "raytracing extra" in refused("trace", "output=a.npz")


def test_traced_line_of_sight_is_free_space(cli):
    pytest.importorskip("sionna.rt", exc_type=ImportError)
    places = {"bs": [-35, 0, 10], "ris": [20, 7, 4], "user": [22, -2, 1.5]}
    options = ["max_depth=0", "direct_blockage_dB=0", "ris_shape=[1,1]", "Nt=1", "Nr=1"]
    cli("trace", "output=a.npz", f"users=[{places['user']}]", *options)
    problem, wavelength = unfold.load_problem("a.npz"), 299_792_458 / 3.5e9
    places["rx"] = np.add(places["bs"], [0, wavelength / 4, 0])
    places["tx"] = np.add(places["bs"], [0, -wavelength / 4, 0])
    places["target"] = [-22, 4, 16]
    for gain, a, b in (
        (problem.G_t, "tx", "ris"),
        (problem.G_r.conj(), "ris", "rx"),
        (problem.h_BU, "user", "rx"),
        (problem.h_RU, "user", "ris"),
        (problem.h_T.conj(), "tx", "target"),
        (problem.h_R, "target", "rx"),
    ):
        turns = np.linalg.norm(np.subtract(places[a], places[b])) / wavelength
        friis = np.exp(-2j * np.pi * turns) / (4 * np.pi * turns)
        assert gain.item() == pytest.approx(friis, rel=0.02)


def test_a_traced_scene_can_be_solved(cli):
    pytest.importorskip("sionna.rt", exc_type=ImportError)
    reflectors = ["scatter_positions=[[-20,-3,12],[-15,2,2]]", "scatter_area=[2,5]"]
    reflectors += ["scatter_Gamma_dB=[0,null]", "ris_echo=true"]
    cli("trace", "output=a.mat", "draws=2", "rays=20000", "bs_rows=2", *reflectors)
    problem = unfold.load_problem("a.mat")
    assert problem.sizes == (2, 100, 4, 4, 4) and problem.scatter_RIS.all()
    np.testing.assert_allclose(problem.scatter_rcs / problem.rcs[0], [[2, 5]] * 2)
    assert_feasible(problem, unfold.solver()(problem))


def test_cfg_prints_the_settings_and_runs_nothing(cli):
    settings = yaml.safe_load(cli("train", "--cfg", "job", "scenario=huge_si", "seed=3"))
    assert (settings["seed"], settings["scenario"]["si_dB"]) == (3, -70) and not Path(
        "runs"
    ).exists()
    assert yaml.safe_load(cli("train", "-c=job", "--resolve", "-p", "trainer"))["steps"] == 300
    assert list(yaml.safe_load(cli("solve", "--cfg", "hydra"))) == ["hydra"]


@pytest.mark.parametrize("head", ["", "defaults: [generate, _self_]\n"])
def test_a_user_keeps_their_own_yaml(cli, refused, head):
    Path("my conf/scenario").mkdir(parents=True)
    Path("my conf/scenario/lab.yaml").write_text("defaults: [paper, _self_]\nM: 3\n")
    Path("my conf/mine.yaml").write_text(f"{head}draws: 2\nscenario: {{K: 2}}\n")
    own = ("generate", "--config-dir", "my conf", "scenario=lab")
    cli(*own, "--config-name=mine", "output=a.npz")
    finish(start(*own, "-cn", "mine.yaml", "-m", "output=b.npz", "draws=5"))
    assert [unfold.load_problem(x).sizes[:3] for x in ("a.npz", "b.npz")] == [(2, 3, 2), (5, 3, 2)]
    Path("typo.yaml").write_text("drawz: 2\n")
    assert "drawz" in refused("generate", "--config-name", "typo", "output=a.npz")
    assert "no file" in refused(*own, "--config-name", "other")
    assert "needs a value" in refused("generate", "--config-dir")


def test_the_api_works_inside_a_hydra_application():
    with hydra.initialize(version_base=None):
        assert unfold.named_scenario("huge_si").si_dB == -70
        assert hydra.compose(overrides=["+mine=1"]).mine == 1


def test_the_least_versions_work_with_numpy_2_and_admit_the_installed_ones():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    needs = {x.name: x.specifier for x in map(Requirement, project["dependencies"])}
    assert "3.10" not in needs["h5py"] and "2.17.1" not in needs["tensorboard"]
    assert all(version(name) in specifier for name, specifier in needs.items())
